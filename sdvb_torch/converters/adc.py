"""The few-bit spatial Sigma-Delta ADC."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sdvb_torch.converters.shaping import shape, shaping_taps
from sdvb_torch.core.backends import BACKENDS, find_kernel
from sdvb_torch.core.checks import check_amplitudes, check_choice, check_count, check_number
from sdvb_torch.core.tensors import as_complex, from_parts, needs_gradient, real_parts

MAX_BITS = 16
_OVERLOAD = 0.5001  # in steps: a larger error means an input beyond full scale


class Conversion(NamedTuple):
    """`samples` is y and `errors` is e = r - y, both [..., N]; `errors` carries no gradient."""

    samples: Tensor
    errors: Tensor
    step: Tensor

    @property
    def overloaded(self) -> Tensor:
        """[..., N, 2]: which real and imaginary quantiser inputs lay beyond full scale."""
        return real_parts(self.errors).abs() > self.step * _OVERLOAD


def count_overloads(conversion: Conversion) -> Tensor:
    """`overloaded`, summed over a vector's quantisers, [...]."""
    # In floating point, where torch vectorises the comparison and the sum.
    return real_parts(conversion.errors).abs().gt_(conversion.step * _OVERLOAD).sum((-2, -1)).long()


def torch_loop(inputs: Tensor, taps: Tensor, step: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Samples and errors, [V, N]. Real arithmetic in a fixed order lets the kernels match it bit for bit."""
    top = 2 ** (bits - 1)
    quarter_turn = torch.stack([-taps.imag, taps.imag], dim=-1)
    samples: list[Tensor] = []
    errors: list[Tensor] = []
    for antenna, level in enumerate(real_parts(inputs).unbind(-2)):
        for lag in range(1, min(len(taps), antenna + 1)):
            level = level - (taps.real[lag] * errors[-lag] + quarter_turn[lag] * errors[-lag].flip(-1))
        samples.append(((level / step).floor().clamp(-top, top - 1) + 0.5) * step)
        errors.append(level - samples[-1])
    return from_parts(torch.stack(samples, -2)), from_parts(torch.stack(errors, -2))


class SigmaDeltaADC(nn.Module):
    """A mid-rise quantiser with 2^bits levels a real dimension, and error feedback across antennas.

    Maps x [..., N] to y = x - D e, where D has the taps (1 - exp(-j steering) z^-1)^order.
    Order 0 is the conventional ADC; orders 1 and 2 are the paper's two architectures.

    Forward values are exact. Gradients follow a surrogate of the same equation: in range, e / step
    is a constant; where a quantiser overloads, its output level is the constant. At order 0 this
    is the clipped straight-through estimator.

    Args:
        order, bits: 0 to 2, and 1 to 16.
        step: the distance between levels. `sdvb_torch.default_step` gives one for a scenario.
        steering: phi in radians; the noise null lies where 2 pi d sin(theta) / lambda = phi.
        train_step, train_steering: make `log_step_scale` or `steering` a parameter.
        backend: "auto" takes a fused kernel; "torch", "numba" and "triton" force a path.
    """

    log_step_scale: Tensor
    steering: Tensor

    def __init__(
        self,
        order: int,
        bits: int,
        step: float,
        steering: float = 0.0,
        *,
        train_step: bool = False,
        train_steering: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.order = check_count("order", order, 0, 2)
        self.bits = check_count("bits", bits, 1, MAX_BITS)
        self.backend = check_choice("backend", backend, BACKENDS)
        self.base_step = check_number("step", step, positive=True)
        self._register("log_step_scale", 0.0, train_step)
        self._register("steering", check_number("steering", steering), train_steering)

    def _register(self, name: str, value: float, trainable: bool) -> None:
        tensor = torch.tensor(value, dtype=torch.float64)
        if trainable:
            self.register_parameter(name, nn.Parameter(tensor))
        else:
            self.register_buffer(name, tensor)

    def get_extra_state(self) -> float:
        return self.base_step

    def set_extra_state(self, state: float) -> None:
        self.base_step = state

    @property
    def step(self) -> Tensor:
        """With its trained factor, if any."""
        return self.base_step * self.log_step_scale.exp()

    def step_like(self, signal: Tensor) -> Tensor:
        return self.step.to(signal.device, signal.dtype.to_real())

    def taps_like(self, signal: Tensor) -> Tensor:
        return shaping_taps(self.order, self.steering).to(signal.device, signal.dtype.to_complex())

    def open_threshold(self, signal: Tensor) -> Tensor:
        """Samples beyond this, in either direction, sit on an extreme level, whose bin is open."""
        return (2 ** (self.bits - 1) - 1) * self.step_like(signal).detach()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.convert(inputs).samples

    def convert(self, inputs: Tensor) -> Conversion:
        """From `inputs` [..., N]: `samples` and `errors` of that shape, and `overloaded` [..., N, 2]."""
        inputs = as_complex("the ADC's input", inputs)
        if inputs.ndim == 0 or inputs.shape[-1] == 0:
            raise ValueError(f"the ADC's input must be [..., antennas], got shape {list(inputs.shape)}")
        check_amplitudes("the ADC's input", inputs)
        taps, step = self.taps_like(inputs), self.step_like(inputs)
        with torch.no_grad():
            loop = find_kernel("adc", self.backend, inputs) or torch_loop
            samples, errors = loop(inputs.reshape(-1, inputs.shape[-1]), taps, step, self.bits)
        exact = Conversion(samples.view(inputs.shape), errors.view(inputs.shape), step.detach())
        if not needs_gradient(inputs, taps, step):
            return exact
        surrogate = _surrogate(inputs, taps, step, exact)
        return exact._replace(samples=exact.samples + (surrogate - surrogate.detach()))

    def extra_repr(self) -> str:
        step, steering = self.step.detach(), self.steering.detach()
        return f"order={self.order}, bits={self.bits}, step={step:.4g}, steering={steering:.4g}"


def _surrogate(inputs: Tensor, taps: Tensor, step: Tensor, exact: Conversion) -> Tensor:
    # One pass through the loop, not a recursion: an overloaded loop would make gradients explode.
    scale, overloaded = step / exact.step, exact.overloaded
    errors = real_parts(exact.errors)
    granular = from_parts(torch.where(overloaded, errors, errors * scale))
    clipped = inputs - (shape(taps, granular) - granular) - exact.samples * scale
    return inputs - shape(taps, from_parts(torch.where(overloaded, real_parts(clipped), errors * scale)))
