"""Everything in front of the ADC: x = H s + n."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from sdvb_torch.core.checks import check_choice, check_count, check_number
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import power
from sdvb_torch.link.channel import sector_channel, sector_covariance, spatial_frequency, unit_columns
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.coupling import Coupling

NORMALIZATIONS = ("column", "average", "none")
SIZE_LIMITS = {"antennas": 8192, "users": 512, "paths": 1024, "vectors_per_channel": 1_000_000}
# Numbers that one channel's trials may take, so that a block of one channel always fits in memory.
MAX_CHANNEL_ELEMENTS = 2**25


@dataclass(frozen=True)
class Trials:
    """B channels with T symbol vectors each.

    Attributes:
        channel: H [B, N, K].
        known_channel: what the detector is told; H itself unless the scenario has a channel error.
        indices: the symbols sent, [B, T, K].
        received: x [B, T, N].
        noise_cov: what the detector is told: a variance, or [N, N] under coupling.
    """

    channel: Tensor
    known_channel: Tensor
    indices: Tensor
    received: Tensor
    noise_cov: Tensor


@dataclass(frozen=True, eq=False)
class Scenario:
    """An uplink at one SNR = E ||H s||^2 / tr R. The defaults are those of the paper's section V.

    Attributes:
        channel: "sector", "rayleigh", or your own channels [B, N, K].
        normalization: "column" gives each column unit norm and "average" unit mean square norm,
            after coupling and before the users' gains. "none" keeps own channels as they are,
            and sets the noise as if their columns had unit norm.
        user_gains_db: the large-scale gains beta_k.
        channel_error_db: the detector gets H plus white Gaussian error of this relative power,
            and a noise covariance that includes it.
    """

    antennas: int = 128
    users: int = 16
    vectors_per_channel: int = 100
    snr_db: float = 12.0
    constellation: Constellation = field(default_factory=lambda: Constellation.qam(4))
    channel: str | Tensor = "sector"
    paths: int = 20
    spacing_wavelengths: float = 1 / 6
    center_deg: float = 0.0
    spread_deg: float = 40.0
    normalization: str = "column"
    user_gains_db: Sequence[float] | None = None
    coupling: Coupling | None = None
    channel_error_db: float | None = None

    def __post_init__(self) -> None:
        for name, limit in SIZE_LIMITS.items():
            check_count(name, getattr(self, name), 1, limit)
        if self.elements_per_channel > MAX_CHANNEL_ELEMENTS:
            raise ValueError(
                f"vectors_per_channel, antennas, users and paths ask for {self.elements_per_channel:,} "
                f"numbers a channel; the limit is {MAX_CHANNEL_ELEMENTS:,}"
            )
        check_number("snr_db", self.snr_db, -100, 150)
        check_number("spacing_wavelengths", self.spacing_wavelengths, positive=True)
        check_number("center_deg", self.center_deg, -90, 90)
        check_number("spread_deg", self.spread_deg, 0, 360)
        check_choice("normalization", self.normalization, NORMALIZATIONS)
        if self.channel_error_db is not None:
            check_number("channel_error_db", self.channel_error_db, -200, 40)
        if self.user_gains_db is not None:
            if len(self.user_gains_db) != self.users:
                raise ValueError(
                    f"user_gains_db has {len(self.user_gains_db)} entries for {self.users} users"
                )
            for gain in self.user_gains_db:
                check_number("user_gains_db", gain, -100, 100)
        if isinstance(self.channel, Tensor):
            self._check_own_channels(self.channel)
        else:
            check_choice("channel", self.channel, ("sector", "rayleigh"))
            if self.normalization == "none":
                raise ValueError("normalization 'none' is for your own channels; use column or average")

    def _check_own_channels(self, channels: Tensor) -> None:
        if channels.shape[1:] != (self.antennas, self.users) or len(channels) == 0:
            raise ValueError(
                f"channel must be [B, N={self.antennas}, K={self.users}], got {list(channels.shape)}"
            )
        if not torch.isfinite(channels).all() or not channels.any():
            raise ValueError("channel contains NaN or infinity, or nothing but zeros")
        if self.normalization == "column" and not channels.any(dim=1).all():
            raise ValueError(
                "channel has a zero column, which cannot get unit norm: use normalization average"
            )

    @property
    def elements_per_channel(self) -> int:
        """About how many numbers one channel takes, from its paths to its symbol probabilities."""
        per_vector = self.antennas + self.users * len(self.constellation)
        per_user = self.antennas + 2 * self.paths * math.isqrt(self.antennas)
        return self.vectors_per_channel * per_vector + self.users * per_user

    @property
    def steering(self) -> float:
        """The ADC steering for the sector's centre, in radians."""
        return spatial_frequency(self.center_deg, self.spacing_wavelengths)

    @property
    def signal_power(self) -> float:
        """E ||H s||^2 / N for zero-mean symbols."""
        return self.constellation.energy * float(self._gains.sum()) / self.antennas

    @property
    def noise_variance(self) -> float:
        """tr R / N."""
        return self.signal_power / 10 ** (self.snr_db / 10)

    @property
    def input_deviation(self) -> float:
        """sigma: the deviation of the ADC's input in one real dimension."""
        return math.sqrt((self.path_gain * self.signal_power + self.noise_variance) / 2)

    @property
    def path_gain(self) -> float:
        """The columns' mean energy before the users' gains: 1, unless `normalization` is "none"."""
        return self._mean_column_energy if self.normalization == "none" else 1.0

    def draw(
        self,
        channels: int,
        seed: int = 0,
        *,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
    ) -> Trials:
        """Simulate `channels` channels. Global random state is neither read nor changed."""
        streams = Streams(
            check_count("seed", seed, 0), [0], check_count("channels", channels), device, "draw"
        )
        return self.draw_from(streams, dtype=dtype)

    def draw_from(
        self, streams: Streams, rows: Tensor | None = None, dtype: torch.dtype = torch.complex64
    ) -> Trials:
        """`rows` picks among own channels; without it they are drawn with replacement."""
        device, real, vectors = streams.device, dtype.to_real(), self.vectors_per_channel
        channel = self.draw_channels(streams, dtype, rows)
        indices, noise = self.draw_indices(streams, vectors, dtype), self.draw_noise(streams, vectors, dtype)
        constellation, amplitudes = self.constellation.to(device, dtype), self._gains.sqrt().to(device, real)
        identity = noise_shape = torch.ones((), dtype=real, device=device)
        if self._noise_shape is not None:
            noise_shape = self._noise_shape[0].to(device, dtype)
            identity = torch.eye(self.antennas, dtype=real, device=device)
        received = torch.baddbmm(
            noise, constellation.points[indices], channel.mT, beta=self.noise_variance**0.5
        )

        known_channel, noise_cov = channel, self.noise_variance * noise_shape
        if self.channel_error_db is not None:
            error = 10 ** (self.channel_error_db / 10) * self.path_gain
            deviations = amplitudes * math.sqrt(error / self.antennas)
            known_channel = channel + deviations * streams.normal(self.antennas, self.users, dtype=dtype)
            noise_cov = noise_cov + error * self.signal_power * identity
        return Trials(channel, known_channel, indices, received, noise_cov)

    def draw_channels(self, streams: Streams, dtype: torch.dtype, rows: Tensor | None = None) -> Tensor:
        channel = self._unit_channel(streams, rows, dtype).contiguous()
        return channel if self.user_gains_db is None else channel * self._gains.sqrt().to(channel.real)

    def draw_indices(self, streams: Streams, vectors: int, dtype: torch.dtype) -> Tensor:
        boundaries = self.constellation.to(streams.device, dtype).priors.cumsum(0)[:-1]
        return torch.bucketize(
            streams.uniform(vectors, self.users, dtype=dtype.to_real()), boundaries, right=True
        )

    def draw_noise(self, streams: Streams, vectors: int, dtype: torch.dtype) -> Tensor:
        """With a mean variance of 1."""
        noise = streams.normal(vectors, self.antennas, dtype=dtype)
        return noise if self._noise_shape is None else noise @ self._noise_shape[1].to(noise).mT

    def _unit_channel(self, streams: Streams, rows: Tensor | None, dtype: torch.dtype) -> Tensor:
        if isinstance(self.channel, Tensor):
            if rows is None:
                rows = (streams.uniform(dtype=torch.float64) * len(self.channel)).long()
            # Double precision until normalised: path loss can underflow a float32 square.
            fading = self.channel[rows.to(self.channel.device)].to(streams.device, torch.complex128)
        elif self.channel == "sector":
            sizes, at_once = (
                (self.antennas, self.users, self.paths),
                self.normalization == "column" and not self.coupling,
            )
            fading = sector_channel(streams, *sizes, *self._geometry, dtype, unit_norm=at_once)
            if at_once:
                return fading
        else:
            fading = streams.normal(self.antennas, self.users, dtype=dtype)
        if self._transfer is not None:
            fading = self._transfer.to(fading) @ fading
        if self.normalization == "column":
            fading = unit_columns(fading)
        elif self.normalization == "average":
            fading = fading / math.sqrt(self._mean_column_energy)
        return fading.to(dtype)

    @property
    def _geometry(self) -> tuple[float, float, float]:
        return self.spacing_wavelengths, self.center_deg, self.spread_deg

    @cached_property
    def _gains(self) -> Tensor:
        decibels = [0.0] * self.users if self.user_gains_db is None else list(self.user_gains_db)
        return 10 ** (torch.tensor(decibels, dtype=torch.float64) / 10)

    @cached_property
    def _transfer(self) -> Tensor | None:
        if self.coupling is None:
            return None
        return self.coupling.transfer(self.antennas, self.spacing_wavelengths)

    @cached_property
    def _noise_shape(self) -> tuple[Tensor, Tensor] | None:
        """R scaled to a unit mean diagonal, and its Cholesky factor."""
        if self.coupling is None:
            return None
        covariance = self.coupling.noise_covariance(self.antennas, self.spacing_wavelengths)
        covariance = covariance / covariance.diagonal().real.mean()
        root, failed = torch.linalg.cholesky_ex(covariance)
        if failed:
            raise ValueError(
                "coupling: these circuit values give a noise covariance that is not positive definite"
            )
        return covariance, root

    @cached_property
    def _mean_column_energy(self) -> float:
        """E ||T h||^2 before normalisation."""
        transfer = self._transfer
        if isinstance(self.channel, Tensor):
            parts = (part.to("cpu", torch.complex128) for part in self.channel.split(256))
            total = sum(float(power(part if transfer is None else transfer @ part).sum()) for part in parts)
            return total / (len(self.channel) * self.users)
        if transfer is None:
            return self.antennas
        if self.channel == "rayleigh":
            return float(power(transfer).sum())
        return float(
            (transfer @ sector_covariance(self.antennas, *self._geometry) @ transfer.mH).trace().real
        )
