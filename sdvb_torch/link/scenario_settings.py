"""The fields of a `Scenario`, which describes them, and their checks."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.checks import check_choice, check_count, check_number
from sdvb_torch.link.channel import row_length
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.coupling import Coupling
from sdvb_torch.link.fading import SUBCARRIERS_AT_ONCE
from sdvb_torch.link.ofdm import MAX_SUBCARRIERS, Grid, guarded_grid
from sdvb_torch.link.own_channels import Survey, check_shape, survey, warn_if_blocked
from sdvb_torch.link.own_model import ChannelModel
from sdvb_torch.link.pilots import PILOT_LAYOUTS

NORMALIZATIONS = ("column", "average", "none")
# Each named model, with the optional settings that it takes.
MODELS = {
    "sector": ("user_centers_deg", "user_spreads_deg"),
    "rician": ("user_centers_deg", "user_spreads_deg", "rice_factor_db"),
    "rayleigh": (),
    "correlated": ("antenna_correlation", "channel_cov"),
}
SIZE_LIMITS = {"antennas": 8192, "users": 512, "paths": 1024, "vectors_per_channel": 1_000_000}
# Numbers that one channel's trials may take, so that a block of one channel always fits in memory.
MAX_CHANNEL_ELEMENTS = 2**25
MAX_PILOTS = 8192
OFDM_SETTINGS = ("guard_subcarriers", "delay_taps", "delay_decay_db", "fractional_bandwidth", "pilot_layout")


class _Default(str):
    """A value that nobody chose."""


def _users_first(covariance: Any) -> Tensor:
    """MATLAB's R(:, :, k) is [N, N, K]. Where N = K, the Hermitian pair of axes tells."""

    def is_hermitian(stack: Tensor) -> bool:
        return stack.shape[1] == stack.shape[2] and bool((stack - stack.mH).norm() <= 1e-4 * stack.norm())

    if covariance.ndim == 3 and not is_hermitian(covariance) and is_hermitian(covariance.movedim(2, 0)):
        return covariance.movedim(2, 0).contiguous()
    return covariance


@dataclass(frozen=True, eq=False)
class ScenarioSettings:
    antennas: int = 128
    users: int = 16
    vectors_per_channel: int = 100
    snr_db: float = 12.0
    constellation: Constellation = field(default_factory=lambda: Constellation.qam(4))
    channel: str | Tensor | ChannelModel = "sector"
    paths: int = 20
    spacing_wavelengths: float = 1 / 6
    center_deg: float = 0.0
    spread_deg: float = 40.0
    normalization: str = _Default("column")
    user_gains_db: Sequence[float] | None = None
    coupling: Coupling | None = None
    channel_error_db: float | None = None
    user_centers_deg: Sequence[float] | None = None
    user_spreads_deg: Sequence[float] | None = None
    rice_factor_db: float | None = None
    antenna_correlation: float | None = None
    channel_cov: Tensor | None = None
    pilots: int | Tensor = 0
    rows: int = 1
    elevation_deg: float = 0.0
    elevation_spread_deg: float = 0.0
    subcarriers: int | None = None
    guard_subcarriers: int = 0
    delay_taps: int = 1
    delay_decay_db: float = 0.0
    fractional_bandwidth: float = 0.0
    pilot_layout: str = "comb"

    def __post_init__(self) -> None:
        self._convert()
        for name, limit in SIZE_LIMITS.items():
            check_count(name, getattr(self, name), 1, limit)
        row_length(self.antennas, check_count("rows", self.rows))
        self._check_band()
        self._check_pilots()
        if self.elements_per_channel > MAX_CHANNEL_ELEMENTS:
            sizes = (
                "subcarriers, " * (self.grid is not None) + "vectors_per_channel, antennas, users and paths"
            )
            raise ValueError(
                f"{sizes} ask for {self.elements_per_channel:,} numbers a channel; "
                f"the limit is {MAX_CHANNEL_ELEMENTS:,}"
            )
        check_number("snr_db", self.snr_db, -100, 150)
        check_number("spacing_wavelengths", self.spacing_wavelengths, positive=True)
        check_number("center_deg", self.center_deg, -90, 90)
        check_number("spread_deg", self.spread_deg, 0, 360)
        check_number("elevation_deg", self.elevation_deg, -90, 90)
        check_number("elevation_spread_deg", self.elevation_spread_deg, 0, 180)
        if self.rows > 1 and self.coupling is not None:
            raise ValueError("coupling is modelled for dipoles side by side on one line, so it needs rows=1")
        check_choice("normalization", self.normalization, NORMALIZATIONS)
        optional = {
            "channel_error_db": (-200, 40),
            "rice_factor_db": (-100, 100),
            "antenna_correlation": (0, 1),
        }
        for name, limits in optional.items():
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), *limits)
        each_user = {
            "user_gains_db": (-100, 100),
            "user_centers_deg": (-90, 90),
            "user_spreads_deg": (0, 360),
        }
        for name, limits in each_user.items():
            if (values := getattr(self, name)) is not None:
                if len(values) != self.users:
                    raise ValueError(f"{name} has {len(values)} entries for {self.users} users")
                for value in values:
                    check_number(name, value, *limits)
        self._check_model_settings()
        self._warn_if_fading_is_lost()

    def _convert(self) -> None:
        def keep(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        if isinstance(self.constellation, str):
            keep("constellation", Constellation.named(self.constellation))
        if not isinstance(self.constellation, Constellation):
            raise TypeError(f"constellation must be a Constellation or a name, got {self.constellation!r}")
        if isinstance(self.coupling, bool):
            keep("coupling", Coupling() if self.coupling else None)
        if isinstance(self.channel, np.ndarray):
            keep("channel", torch.from_numpy(self.channel.copy()))
        if isinstance(self.channel, Tensor) and self.channel.ndim == len(self._channel_shape):
            keep("channel", self.channel[None])
        if isinstance(self.pilots, Tensor | np.ndarray | list):
            keep("pilots", torch.as_tensor(self.pilots, dtype=torch.complex128))
        if self.channel_cov is not None:
            keep("channel_cov", torch.as_tensor(self.channel_cov, dtype=torch.complex128, device="cpu"))
            keep("channel_cov", _users_first(self.channel_cov))

    def _check_band(self) -> None:
        if self.subcarriers is None:
            for name in OFDM_SETTINGS:
                if getattr(self, name) != getattr(ScenarioSettings, name):
                    raise ValueError(
                        f"{name} would have no effect: it is a setting of OFDM, so set subcarriers"
                    )
            return
        guarded_grid(check_count("subcarriers", self.subcarriers, 1, MAX_SUBCARRIERS), self.guard_subcarriers)
        check_count("delay_taps", self.delay_taps, 1, self.subcarriers)
        check_number("delay_decay_db", self.delay_decay_db, 0, 100)
        check_choice("pilot_layout", self.pilot_layout, PILOT_LAYOUTS)
        has_paths = isinstance(self.channel, str) and self.channel in ("sector", "rician")
        if check_number("fractional_bandwidth", self.fractional_bandwidth, 0, 1) and not has_paths:
            raise ValueError("fractional_bandwidth squints paths, which only channel=sector and rician have")

    def _check_pilots(self) -> None:
        if not isinstance(self.pilots, Tensor):
            check_count("pilots", self.pilots, 0, MAX_PILOTS)
            return
        pilots, grid = self.pilots, self.grid
        shape = (grid.size, self.users) if grid else (self.users,)
        if pilots.shape[1:] != shape or not pilots.isfinite().all() or not pilots.flatten(0, -2).any(0).all():
            wanted = f"[P, {f'F={grid.size}, ' if grid else ''}K={self.users}]"
            raise ValueError(f"pilots must be finite {wanted}, no column zero; got {list(pilots.shape)}")
        if grid and pilots[:, list(grid.guards)].any():
            raise ValueError("pilots must be zero on the guard subcarriers, and in the FFT's order")

    def _check_model_settings(self) -> None:
        taken: Sequence[str] = ()
        if isinstance(self.channel, Tensor):
            self._check_own_channels(self.channel)
        elif not callable(self.channel):
            taken = MODELS[check_choice("channel", self.channel, MODELS)]
            if self.normalization == "none":
                raise ValueError("normalization 'none' is for your own channels; use column or average")
        allowed = taken if isinstance(self.channel, str) else ["channel_cov"]
        for model, names in MODELS.items():
            if idle := [name for name in names if name not in allowed and getattr(self, name) is not None]:
                raise ValueError(f"{idle[0]} would have no effect: it is a setting of channel={model}")
        if "rice_factor_db" in taken and self.rice_factor_db is None:
            raise ValueError("channel=rician needs rice_factor_db")
        if "channel_cov" in taken and (self.antenna_correlation is None) == (self.channel_cov is None):
            raise ValueError("channel=correlated needs either antenna_correlation or channel_cov")
        square = (self.antennas, self.antennas)
        if self.channel_cov is not None and self.channel_cov.shape not in (square, (self.users, *square)):
            raise ValueError(f"channel_cov must be [N, N] or [K, N, N], got {list(self.channel_cov.shape)}")

    def _check_own_channels(self, channels: Tensor) -> None:
        check_shape("channel must be", channels, self._channel_shape)
        found, advice = self._survey, "; for a file, scenario.skip_blocked=true leaves those channels out"
        if not found.is_finite or not found.mean_energy:
            raise ValueError("channel contains NaN or infinity, or nothing but zeros")
        if self.normalization == "column" and found.zero_columns:
            raise ValueError(f"a blocked user's zero column cannot get unit norm: {found.blockage}{advice}")
        warn_if_blocked(found, advice)

    @cached_property
    def _survey(self) -> Survey:
        assert isinstance(self.channel, Tensor)
        return survey(self.channel)

    def _warn_if_fading_is_lost(self) -> None:
        if not isinstance(self.normalization, _Default) or self.channel == "sector":
            return
        if isinstance(self.channel, Tensor) and self._survey.has_unit_columns:
            return
        warnings.warn(
            "the default normalization, column, gives every column of the channel unit norm, which removes "
            "the fading of each user's power: set normalization to average to keep it, or to column",
            stacklevel=4,
        )

    @property
    def _longest_side(self) -> int:
        """Of the two factors in which a path's response is computed."""
        is_planar = self.rows > 1 or self.elevation_deg or self.elevation_spread_deg
        return max(self.rows, self.antennas // self.rows) if is_planar else math.isqrt(self.antennas)

    @property
    def grid(self) -> Grid | None:
        return None if self.subcarriers is None else guarded_grid(self.subcarriers, self.guard_subcarriers)

    @property
    def _channel_shape(self) -> tuple[int, ...]:
        return (*([] if self.subcarriers is None else [self.subcarriers]), self.antennas, self.users)

    @property
    def occupied_subcarriers(self) -> int:
        return (self.subcarriers or 1) - self.guard_subcarriers

    @property
    def symbol_vectors(self) -> int:
        # Of one channel.
        return self.vectors_per_channel * self.occupied_subcarriers

    @property
    def elements_per_channel(self) -> int:
        # About how many numbers one channel takes, from its paths to its symbol probabilities.
        per_vector, subcarriers = self.antennas + self.users * len(self.constellation), self.subcarriers or 1
        pilots = len(self.pilots) if isinstance(self.pilots, Tensor) else self.pilots
        per_subcarrier = self.vectors_per_channel * per_vector + (self.users + pilots) * self.antennas
        of_paths = 2 * self.users * self.paths * self._longest_side
        return subcarriers * per_subcarrier + min(subcarriers, SUBCARRIERS_AT_ONCE) * of_paths
