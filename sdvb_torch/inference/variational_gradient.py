"""SD-VB's gradients: their definition in torch, and the place of the fused kernels in autograd."""

from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.backends import Kernel, find_kernel
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import is_transformed, needs_gradient, tensors_in
from sdvb_torch.inference import variational
from sdvb_torch.inference.variational_problem import History, Problem, Settings

Entry = TypeVar("Entry", covariant=True)


class Gradients(NamedTuple, Generic[Entry]):
    """This has an entry for each tensor of a `Problem`: its gradient, or whether that is wanted."""

    samples: Entry
    channel: Entry
    taps: Entry
    half_step: Entry
    open_threshold: Entry
    controls: Entry


def run(
    problem: Problem, settings: Settings, on_linear: Tensor, on_precision: Tensor, wanted: Gradients[bool]
) -> Gradients[Tensor | None]:
    """Returns the `wanted` gradients, from those of the last `linear` and `precision`, each [B, T, K]."""
    is_higher_order = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that inputs that were computed from each other get partial derivatives.
        inputs = [
            tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_(is_wanted)
            for tensor, is_wanted in zip(tensors_in(problem), wanted, strict=True)
        ]
        history = variational.run(_problem(problem.shaping.lags, *inputs), settings)
        outputs, leaves = (history.linear[-1], history.precision[-1]), [t for t in inputs if t.requires_grad]
    seeds = on_linear, on_precision
    found = iter(torch.autograd.grad(outputs, leaves, seeds, create_graph=is_higher_order, allow_unused=True))
    return Gradients._make(next(found) if tensor.requires_grad else None for tensor in inputs)


@outside_graphs
def through_kernel(kernel: Kernel, backend: str, problem: Problem, settings: Settings) -> History:
    """Runs SD-VB's `kernel`, and passes gradients through `linear` and `precision`.

    Those need exact moments, one carrier, no trace and no prior LLRs.
    """
    if not needs_gradient(*problem):
        return kernel(problem, settings)
    return History(
        *_Differentiable.apply(kernel, backend, settings, problem.shaping.lags, *tensors_in(problem))
    )


def _problem(lags: tuple[int, ...], samples: Tensor, channel: Tensor, taps: Tensor, *rest: Tensor) -> Problem:
    half_step, open_threshold, controls = rest
    return Problem(samples, channel, Shaping(lags, taps), half_step, open_threshold, controls)


class _Differentiable(torch.autograd.Function):
    """This function keeps its inputs and nothing else, since its backward pass runs forwards again."""

    @staticmethod
    def forward(
        context: Any, kernel: Kernel, backend: str, settings: Settings, lags: tuple[int, ...], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        history = tuple(series.clone() for series in kernel(_problem(lags, *inputs), settings))
        context.backend, context.settings, context.lags = backend, settings, lags
        context.save_for_backward(*inputs)
        context.mark_non_differentiable(*history[2:])
        return history

    @staticmethod
    @plain_arithmetic()
    def backward(context: Any, linear: Tensor, precision: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        problem = _problem(context.lags, *context.saved_tensors)
        wanted = Gradients(*context.needs_input_grad[4:])
        needs_torch = torch.is_grad_enabled() or is_transformed(linear) or is_transformed(precision)
        kernel = None if needs_torch else find_kernel("sdvb_gradient", context.backend, *problem)
        return (
            None,
            None,
            None,
            None,
            *(kernel or run)(problem, context.settings, linear[0], precision[0], wanted),
        )
