"""Whether the ADC's noise null lies where the channels' energy does."""

import cmath
import math
import warnings

import torch
from torch import Tensor

from sdvb_torch.core.tensors import power

# A steering is reported if it lets this many times the noise of the best one reach the users.
TOLERATED_EXCESS = 3.0


def warn_if_off_steering(channels: Tensor, steering: float, spacing_wavelengths: float | None = None) -> None:
    """From the correlation of neighbouring antennas in channels [B, N, K]."""
    channels = channels.detach().to(torch.complex128)
    if channels.shape[1] < 2 or not (energy := float(power(channels).mean())):
        return
    correlation = complex((channels[:, 1:] * channels[:, :-1].conj()).mean()) / energy
    best = -cmath.phase(correlation)
    # The small constant keeps a single direction from asking for a perfect aim.
    least, seen = (1.005 - min(abs(correlation), 1) * math.cos(phi - best) for phi in (best, steering))
    if seen <= TOLERATED_EXCESS * least:
        return

    def direction(phi: float) -> str:
        sine = phi / (2 * math.pi * spacing_wavelengths) if spacing_wavelengths else math.inf
        return f"{math.degrees(math.asin(sine)):.0f} degrees" if abs(sine) <= 1 else f"phi = {phi:.2f}"

    mirrored = abs(best + steering) < abs(best - steering) / 2
    warnings.warn(
        f"the channels' energy lies around {direction(best)}, "
        f"but the ADC's steering is {direction(steering)}: "
        + ("the data may have the opposite sign convention; " if mirrored else "")
        + "steer the ADC there, and check the antenna spacing",
        stacklevel=2,
    )
