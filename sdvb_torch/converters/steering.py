"""Whether the ADC's noise null lies where the channels' energy does."""

import cmath
import math
import warnings

import torch
from torch import Tensor

from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import power
from sdvb_torch.link.own_model import SAMPLE_ELEMENTS
from sdvb_torch.link.scenario import Scenario

# A steering is reported if it lets this many times the noise of the best one reach the users.
TOLERATED_EXCESS = 3.0


@plain_arithmetic()
def check_steering(scenario: Scenario, steering: float) -> None:
    """Warns if channels that `center_deg` does not place have their energy away from `steering`."""
    is_placed = scenario.user_centers_deg is None and scenario.channel_cov is None
    if not (isinstance(scenario.channel, str) and is_placed):
        count = min(max(SAMPLE_ELEMENTS // scenario.elements_per_channel, 1), 64)
        channels = scenario._typical_channels(Streams(0, [0], count, purpose="check"))
        warn_if_off_steering(channels, steering, scenario.spacing_wavelengths)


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
