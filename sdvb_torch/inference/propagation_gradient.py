"""The place in autograd of the kernels that train EP's controls."""

from typing import Any

import torch
from torch import Tensor

from sdvb_torch.core.backends import find_kernel, load_kernel
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import is_transformed, needs_gradient
from sdvb_torch.inference import propagation
from sdvb_torch.inference.priors import Informed
from sdvb_torch.inference.propagation import SymbolSettings
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.whitening import NormalEquations
from sdvb_torch.link.constellation import Constellation


def trained_cavities(
    equations: NormalEquations, prior: Constellation, settings: SymbolSettings, backend: str
) -> Evidence | None:
    """Returns the cavities by fused kernels, if only the settings need gradients, and on the CPU."""
    is_plain = (
        backend in ("auto", "numba") and not isinstance(prior, Informed) and not needs_gradient(equations)
    )
    if torch.compiler.is_compiling() or not (is_plain and needs_gradient(settings)):
        return None
    if not find_kernel("ep_gradient", backend, equations, settings, differentiable=True):
        return None
    controls = settings.controls(prior.priors.dtype, equations.gram.device)
    start = torch.as_tensor(settings.start).to(controls)
    return Evidence(*_Differentiable.apply(equations.to(prior.points.dtype), prior, controls, start))


def _settings(controls: Tensor, start: Tensor) -> SymbolSettings:
    return SymbolSettings(len(controls), controls[:, 0], start, False, *controls.T[1:])


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, equations: NormalEquations, prior: Constellation, controls: Tensor, start: Tensor
    ) -> tuple[Tensor, ...]:
        context.prior = prior
        context.save_for_backward(*equations, controls, start)
        cavity = load_kernel("ep", "numba")(*equations, prior, _settings(controls, start)).cavity
        return tuple(part.clone() for part in cavity)

    @staticmethod
    @plain_arithmetic()
    def backward(context: Any, *pulls: Tensor) -> tuple[Tensor | None, ...]:
        gram, matched, *inputs = context.saved_tensors
        if not (is_higher_order := torch.is_grad_enabled()) and not any(map(is_transformed, pulls)):
            kernel = load_kernel("ep_gradient", "numba")
            return None, None, *kernel(gram, matched, context.prior, _settings(*inputs), Evidence(*pulls))
        with torch.enable_grad():
            inputs = [each if each.requires_grad else each.detach().requires_grad_() for each in inputs]
            cavity = propagation.run(gram, matched, context.prior, _settings(*inputs)).cavity
        return None, None, *torch.autograd.grad(cavity, inputs, pulls, create_graph=is_higher_order)
