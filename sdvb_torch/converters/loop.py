"""The ADC's feedback loop, its gradient, and whether it is stable."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.advice import AdviceWarning
from sdvb_torch.core.devices import when_read
from sdvb_torch.core.tensors import from_parts, real_parts

_OVERLOAD = 0.5001  # in steps: a larger error means an input beyond full scale
# A loop is unstable if this share of its vectors meet an error of so many steps.
UNSTABLE_SHARE, UNSTABLE_STEPS = 0.05, 16.0


class Conversion(NamedTuple):
    """A conversion holds the `samples` y and the `errors` e = r - y, both [..., N].

    The errors carry no gradient.
    """

    samples: Tensor
    errors: Tensor
    step: Tensor

    @property
    def overloaded(self) -> Tensor:
        """This marks the real and imaginary quantiser inputs that lay beyond full scale, [..., N, 2]."""
        return real_parts(self.errors).abs() > self.step * _OVERLOAD


def count_overloads(conversion: Conversion) -> Tensor:
    """Sums `overloaded` over a vector's quantisers, [...]."""
    # In floating point, where torch vectorises the comparison and the sum.
    return real_parts(conversion.errors).abs().gt_(conversion.step * _OVERLOAD).sum((-2, -1)).long()


def warn_if_unstable(conversion: Conversion, subject: str) -> None:
    def judge(shares: np.ndarray) -> None:
        if shares[0] > UNSTABLE_SHARE:
            warnings.warn(
                f"{subject} is unstable for its bits: the overload rate is {shares[1]:.2g}, and the loop "
                f"runs away in {shares[0]:.0%} of the vectors. Take a larger step, more bits or weaker taps",
                AdviceWarning,
                stacklevel=1,
            )

    runs_away = real_parts(conversion.errors).abs().amax((-2, -1)) > UNSTABLE_STEPS * conversion.step
    overloads = count_overloads(conversion).float().mean() / (2 * conversion.errors.shape[-1])
    when_read(torch.stack([runs_away.float().mean(), overloads]), judge)


def torch_loop(
    inputs: Tensor, shaping: Shaping, offsets: Tensor, step: Tensor, bits: int, has_zero: bool = False
) -> tuple[Tensor, Tensor]:
    """Returns the samples and errors of `inputs` [G, V, N] behind G converters.

    Their taps are [G, N, L], and their offsets [G, N].

    Real arithmetic in a fixed order lets the kernels match it bit for bit.
    """
    top, taps, shifts = 2 ** (bits - 1), shaping.taps[:, None], real_parts(offsets)[:, None]
    gains, quarter_turns = taps.real[..., None], torch.stack([-taps.imag, taps.imag], dim=-1)
    samples: list[Tensor] = []
    errors: list[Tensor] = []
    for antenna, level in enumerate(real_parts(inputs).unbind(-2)):
        for slot, lag in enumerate(shaping.lags):
            if 0 < lag <= antenna:
                tap, past = (..., antenna - lag, slot, slice(None)), errors[-lag]
                level = level - (gains[tap] * past + quarter_turns[tap] * past.flip(-1))
        # An unstable loop may overflow, and still gives levels.
        codes = (level / step + shifts[..., antenna, :] + 0.5 * has_zero).floor().nan_to_num(-top)
        samples.append((codes.clamp(has_zero - top, top - 1) + 0.5 * (not has_zero)) * step)
        errors.append(level - samples[-1])
    return from_parts(torch.stack(samples, -2)), from_parts(torch.stack(errors, -2))


def surrogate(inputs: Tensor, shaping: Shaping, step: Tensor, exact: Conversion) -> Tensor:
    # One pass through the loop, not a recursion: an overloaded loop would make gradients explode.
    scale, overloaded = step / exact.step, exact.overloaded
    errors = real_parts(exact.errors)
    granular = from_parts(torch.where(overloaded, errors, errors * scale))
    clipped = inputs - (shaping.apply(granular) - granular) - exact.samples * scale
    return inputs - shaping.apply(from_parts(torch.where(overloaded, real_parts(clipped), errors * scale)))
