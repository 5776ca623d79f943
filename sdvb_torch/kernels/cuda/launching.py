"""A kernel launch as a value, so that the tests compile exactly what would run."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from sdvb_torch.core.devices import constant
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.inference.tree import Tree

WARP = 32
MAX_OFFSET = 2**31  # of a kernel that indexes with 32 bits
Variant = dict[str, Any]  # what is compiled in


def launchable(function: Callable[..., None]) -> Any:
    """Triton would also compile for each size's and address's divisors. So a variant is its constants."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: dict[str, Any]
    constants: Variant
    options: dict[str, Any]

    def start(self, device: torch.device) -> None:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            self.kernel[(self.programs,)](
                **self.arguments, **self.constants, **{"enable_fp_fusion": True} | self.options
            )


def padded(size: int, least: int) -> int:
    """Triton's blocks are powers of two."""
    return max(1 << (size - 1).bit_length(), least)


def as_integers(values: tuple[int, ...], device: torch.device) -> Tensor:
    """With a zero behind, so that it has an address even if there are no values."""
    return constant((*values, 0), torch.int32, device)


def tree_arguments(tree: Tree) -> dict[str, Any]:
    names = ("targets", "triangles", "points", "point_costs")
    sizes = {"vectors": tree.targets.shape[1], "layers": tree.targets.shape[2], "size": len(tree.points)}
    return (
        dict(zip(names, map(as_floats, tree), strict=True))
        | sizes
        | {"informed": int(tree.point_costs.ndim > 1)}
    )


def as_floats(tensor: Tensor) -> Tensor:
    """Contiguous, with a last axis of 2 for complex values."""
    tensor = tensor.detach()
    return (real_parts(tensor) if tensor.is_complex() else tensor).contiguous()
