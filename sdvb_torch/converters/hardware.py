"""How far a built converter lies from its nominal one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.checks import check_flag
from sdvb_torch.core.limits import Count, Limits, Number
from sdvb_torch.core.settings import check_limits, setting
from sdvb_torch.core.streams import keyed_normal
from sdvb_torch.core.tensors import power

LIMITS: dict[str, Limits] = {
    "gain": Number(0, 1),
    "phase_deg": Number(0, 90),
    "offset": Number(0, 1),
    "seed": Count(0, 2**62),
}


@dataclass(frozen=True)
class HardwareErrors:
    """These are the deviations of independent Gaussian errors, by default drawn anew for each channel.

    Attributes:
        gain, phase_deg: each feedback tap of each antenna is multiplied by (1 + g) exp(j p).
        offset: in steps; it shifts all thresholds of one real quantiser.
        known: whether the receiver is told these deviations. It never knows the errors themselves.
        seed: makes it one converter, whose errors are the same for every channel.
    """

    gain: float = 0.0
    phase_deg: float = 0.0
    offset: float = 0.0
    known: bool = False
    seed: int | None = setting(None, LIMITS["seed"])

    def __post_init__(self) -> None:
        for name in ("gain", "phase_deg", "offset"):
            LIMITS[name].check(f"the {name} error", getattr(self, name))
        check_limits(self)
        check_flag("known", self.known)

    def __bool__(self) -> bool:
        return bool(self.gain or self.phase_deg or self.offset)

    def drawn(self, nominal: Shaping, antennas: int, keys: Tensor) -> tuple[Shaping, Tensor]:
        # The taps [B, N, L], and the offsets [B, N] in steps. An antenna's offset is alike in any filter.
        draws = keyed_normal(keys, len(nominal.lags), antennas).mT.to(nominal.taps)
        spoilt = torch.polar(1 + self.gain * draws.real, math.radians(self.phase_deg) * draws.imag)
        factors = torch.cat([torch.ones_like(spoilt[..., :1]), spoilt[..., 1:]], -1)
        return Shaping(nominal.lags, nominal.taps * factors), self.offset * draws[..., 0]

    @property
    def widening(self) -> float:
        # Of a bin, so that a uniform e has the variance that the offsets give it.
        return math.sqrt(1 + 12 * self.offset**2)

    def stray_share(self, nominal: Shaping, antennas: int) -> Tensor:
        # The white noise that the taps' errors add at the mean antenna, over the variance of e.
        spread = self.gain**2 - 2 * math.expm1(-(math.radians(self.phase_deg) ** 2) / 2)
        return spread * power(nominal.columns(antennas)[:, 1:]).sum() / antennas
