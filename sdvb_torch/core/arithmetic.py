"""Counting the real floating-point operations of torch's calls.

Torch's own counter knows only real matrix products. Here a real sum, product, quotient, comparison or
elementary function counts as one operation, a complex sum as two and a complex product as six.
Copies and work on integers are free. An operation without a rule is taken apart if torch can do that, and
else counts one for each number that it reads or writes.
"""

import math
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode

Rule = Callable[..., float]  # from an operator's result and arguments to its real operations


def _side(matrices: Tensor) -> int:
    return matrices.shape[-1]


def _cubic(share: float) -> Rule:
    return lambda result, matrices, *_: share * matrices.numel() * _side(matrices)


def _product(result: Tensor, first: Tensor, *_: Any) -> float:
    return 2 * result.numel() * first.shape[-1]


def _added_product(result: Tensor, added: Tensor, first: Tensor, *_: Any) -> float:
    return _product(result, first)


def _solving(result: Tensor, matrices: Tensor, *_: Any) -> float:
    return _cubic(2 / 3)(result, matrices) + 2 * result.numel() * _side(matrices)


def _qr(result: Tensor, matrices: Tensor, *_: Any) -> float:
    return (
        2
        * matrices.numel()
        * (least := min(matrices.shape[-2:]))
        * (2 - 2 / 3 * least / max(matrices.shape[-2:]))
    )


def _attention(result: Tensor, query: Tensor, key: Tensor, *_: Any) -> float:
    return key.shape[-2] * (2 * (query.numel() + result.numel()) + 4 * query.shape[:-1].numel())


# For real matrices, by Golub and Van Loan's leading terms. Complex ones take four times as many.
_MATRIX_RULES: dict[str, Rule] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), _product),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), _added_product),
    "convolution": lambda result, signal, weight, *_: 2 * result.numel() * weight[0].numel(),
    "linalg_cholesky_ex": _cubic(1 / 3),
    "linalg_solve_triangular": lambda result, matrices, *_: result.numel() * _side(matrices),
    "cholesky_solve": lambda result, right, root, *_: 2 * result.numel() * _side(root),
    "cholesky_inverse": _cubic(2 / 3),
    **dict.fromkeys(("linalg_lu_factor_ex", "linalg_det", "linalg_slogdet"), _cubic(2 / 3)),
    "linalg_inv_ex": _cubic(2),
    "linalg_solve_ex": _solving,
    "linalg_qr": _qr,
    "linalg_eig": _cubic(25),
    "linalg_lstsq": _qr,
    "linalg_lu_solve": lambda result, matrices, *_: 2 * result.numel() * _side(matrices),
    "cdist_forward": lambda result, first, *_: 3 * result.numel() * _side(first),
    "scaled_dot_product_flash_attention_for_cpu": _attention,
    "linalg_eigh": _cubic(9),
    **dict.fromkeys(("linalg_svd", "linalg_pinv"), _cubic(21)),
}
# Operations for each real entry of the input.
_REDUCTIONS = {
    **dict.fromkeys(("sum", "mean", "prod", "cumsum", "amax", "amin", "max", "min", "argmax", "argmin"), 1),
    **dict.fromkeys(("cummin", "cummax", "logcumsumexp"), 1),
    **dict.fromkeys(("linalg_vector_norm", "aminmax"), 2),
    **dict.fromkeys(("softmax", "log_softmax", "logsumexp", "log_sigmoid_forward"), 4),
    **dict.fromkeys(("var", "native_layer_norm", "native_batch_norm"), 5),
}
_SCATTERS = ("index_add", "scatter_add", "scatter_reduce")
_FREE = ("clone", "where", "conj_physical", "masked_fill", "neg", "isnan", "isinf", "isfinite")
_FUSED = {"addcmul": 2, "addcdiv": 2, "lerp": 3, "logaddexp": 4}
_MOVES = re.compile(
    "(new_)?(empty|zeros?|ones|full|fill|eye)(_like|_strided|_diagonal)?|(to_|.*_)?copy|arange|linspace|"
    "scalar_tensor|lift_fresh|cat|stack|repeat(_interleave)?|flip|roll|constant_pad_nd|complex|tri[lu]|"
    "diag_embed|index(_select|_put|_put_impl|_fill)?|unsafe_.*|gather|take|scatter|masked_s.*|embedding|"
    "(select|slice|diagonal)_(scatter|backward)|nonzero|any|all|linalg_check_errors"
)
_READING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


@cache
def _is_composite(operator: Any) -> bool:
    kind = torch._C.DispatchKey.CompositeImplicitAutograd
    return torch._C._dispatch_has_kernel(operator.name()) and operator.has_kernel_for_dispatch_key(kind)


class Counter(TorchDispatchMode):
    """Inside, `flops` grows with each call of torch. `unknown` has the operators without a rule.

    `reads_data` says whether the course of the work has depended on any values.
    """

    def __init__(self) -> None:
        super().__init__()
        self.flops, self.unknown, self.reads_data = 0.0, set[str](), False

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.reads_data |= not _READING.isdisjoint(operator.tags) and operator != torch.ops.aten.index.Tensor
        if _is_composite(operator):  # under inference_mode, calls such as matmul arrive whole
            with self:
                return operator.decompose(*args, **kwargs)
        result = operator(*args, **kwargs)
        if operator.is_view:
            return result
        results = result if isinstance(result, tuple | list) else (result,)
        tensors = [each for each in (*results, *args) if isinstance(each, Tensor)]
        if not any(each.is_floating_point() or each.is_complex() for each in tensors):
            return result
        first = results[0] if results else None
        if (count := self._operations(operator, first, args) if isinstance(first, Tensor) else 0) is None:
            count = self._without_rule(operator, args, kwargs, tensors)
        self.flops += count
        return result

    def _without_rule(self, operator: Any, args: Any, kwargs: Any, tensors: list[Tensor]) -> float:
        if operator in decomposition_table and not operator._schema.is_mutable:
            with self:
                if decomposition_table[operator](*args, **kwargs) is not NotImplemented:
                    return 0
        self.unknown.add(operator.overloadpacket.__name__.strip("_"))
        return sum(each.numel() * (1 + each.is_complex()) for each in tensors)

    def _operations(self, operator: Any, result: Tensor, arguments: Any) -> float | None:
        name = operator.overloadpacket.__name__.strip("_")
        complexes = sum(
            each.is_complex() if isinstance(each, Tensor) else isinstance(each, complex) for each in arguments
        )
        parts = 2 if complexes else 1
        if name in _MATRIX_RULES:
            return parts**2 * _MATRIX_RULES[name](result, *arguments)
        if torch.Tag.pointwise in operator.tags:
            is_product = name in ("mul", "div", "addcmul") and complexes > 1
            return 0 if name in _FREE else result.numel() * (parts * _FUSED.get(name, 1) + 4 * is_product)
        if name in _REDUCTIONS:
            return parts * _REDUCTIONS[name] * arguments[0].numel()
        if name in _SCATTERS:
            return parts * arguments[3].numel()
        if name in ("topk", "sort", "unique2"):  # comparisons, with a heap of those that are kept
            return arguments[0].numel() * math.log2(max(result.shape[-1] if result.ndim else 0, 2))
        if name.startswith("fft"):
            return 5 * result.numel() * sum(math.log2(result.shape[axis]) for axis in arguments[1])
        if name.endswith(("backward_data", "_backward")):
            return parts * result.numel()
        return 0 if _MOVES.fullmatch(name) else None
