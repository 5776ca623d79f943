"""Models of small-scale fading. Each draws channels [B, N, K], or for a band [B, F, N, K]."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.backends import find_kernel
from sdvb_torch.core.devices import placed
from sdvb_torch.core.streams import Streams
from sdvb_torch.link.channel import Span, planar_covariance, planar_sum_of_paths, sum_of_paths
from sdvb_torch.link.channel_source import ChannelSource, Layout
from sdvb_torch.link.delays import Band
from sdvb_torch.link.motion import path_turns

SUBCARRIERS_AT_ONCE = 64  # bounds the memory of the paths' responses
SCATTERERS = 32  # of a moving Gaussian channel, each with a Doppler shift


@dataclass(frozen=True)
class Sector(ChannelSource):
    """The paper's geometric model: Gaussian path gains, and angles uniform over a user's sector.

    With a Rice factor, one more path has a fixed power, a uniform phase, and such an angle.
    In a band each path has the delay of a tap, drawn by the profile; the direct one has the first.
    """

    paths: int
    spacing_wavelengths: float
    centers_deg: Sequence[float]  # one for all users, or one for each
    spreads_deg: Sequence[float]
    rice_factor_db: float | None = None
    rows: int = 1
    elevation_deg: Span = (0.0, 0.0)

    def __call__(
        self,
        streams: Streams,
        antennas: int,
        users: int,
        unit_norm: bool = False,
        band: Band | None = None,
        cycles: Tensor | None = None,
    ) -> Tensor:
        positions = streams.uniform(users, self.paths)
        gains = streams.normal(users, self.paths).mul_(self.paths**-0.5)
        if self.rice_factor_db is not None:
            diffuse = self.diffuse_share
            positions = torch.cat([positions, streams.uniform(users, 1)], -1)
            direct = math.sqrt(1 - diffuse) * torch.exp(2j * math.pi * streams.uniform(users, 1))
            gains = torch.cat([math.sqrt(diffuse) * gains, direct], -1)
        centers, spreads = np.radians(self.centers_deg)[:, None], np.radians(self.spreads_deg)[:, None]
        lowest, widths = (
            placed(torch.from_numpy(part), positions) for part in (centers - spreads / 2, spreads)
        )
        frequencies = positions.mul_(widths).add_(lowest).sin_().mul_(2 * math.pi * self.spacing_wavelengths)
        directions = [frequencies]
        if self.rows > 1 or any(self.elevation_deg):
            center, spread = map(math.radians, self.elevation_deg)
            elevations = center + spread * (streams.uniform(*gains.shape[1:]) - 0.5)
            directions = [
                frequencies * elevations.cos(),
                2 * math.pi * self.spacing_wavelengths * elevations.sin(),
            ]
        if band is None and cycles is None:
            return self._summed(gains, directions, antennas, unit_norm)
        factors, squints = gains[:, None], torch.ones(1, dtype=torch.float64, device="cpu")
        if band is not None:
            taps = torch.zeros_like(frequencies, dtype=torch.long)
            if len(band.profile) > 1:
                edges = placed(band.profile.cumsum(0)[:-1], frequencies)
                taps[..., : self.paths] = torch.bucketize(
                    streams.uniform(users, self.paths), edges, right=True
                )
            factors = (gains * placed(band.response, gains)[:, taps]).transpose(0, 1)
            squints = 1 + band.fractional_bandwidth * band.frequencies
        if cycles is not None:  # each time has all subcarriers
            factors = (
                path_turns(streams, users, gains.shape[-1], cycles)[:, :, None] * factors[:, None]
            ).flatten(1, 2)
            squints = squints.repeat(len(cycles))
        parts = []
        for own, squint in zip(
            factors.split(SUBCARRIERS_AT_ONCE, 1),
            placed(squints, frequencies).split(SUBCARRIERS_AT_ONCE),
            strict=True,
        ):
            squinted = [(each[:, None] * squint[:, None, None]).flatten(0, 1) for each in directions]
            parts.append(
                self._summed(own.flatten(0, 1), squinted, antennas, False).unflatten(0, (len(gains), -1))
            )
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def draw_moving(self, streams: Streams, layout: Layout, cycles: Tensor) -> Tensor:
        drawn = self(streams, layout.antennas, layout.users, band=layout.band, cycles=cycles)
        return drawn.view(len(drawn), len(cycles), *layout.shape)

    def draw(self, streams: Streams, layout: Layout, picks: Tensor | None = None) -> Tensor:
        return self(streams, layout.antennas, layout.users, band=layout.band)

    def draw_unit(self, streams: Streams, layout: Layout, picks: Tensor | None = None) -> Tensor:
        return self(streams, layout.antennas, layout.users, unit_norm=True)

    def _summed(self, gains: Tensor, directions: list[Tensor], antennas: int, unit_norm: bool) -> Tensor:
        """From the spatial frequencies along a row, and perhaps down a column."""
        if len(directions) == 2:
            return planar_sum_of_paths(gains, directions[0], directions[1], self.rows, antennas, unit_norm)
        # Fits draw a few channels in double precision, which is not worth compiling the kernel again.
        kernel = find_kernel("sector", "auto", gains) if gains.dtype == torch.complex64 else None
        return (kernel or sum_of_paths)(gains, directions[0], antennas, unit_norm)

    @property
    def diffuse_share(self) -> float:
        return 1.0 if self.rice_factor_db is None else 1 / (1 + 10 ** (self.rice_factor_db / 10))

    def crossing_cycles(self, antennas: int) -> float:
        """The carrier's, at most, while a wave passes from the first antenna to the last."""

        def steepest(centers: Sequence[float], spreads: Sequence[float]) -> float:
            return math.sin(math.radians(min(np.max(np.abs(centers) + np.divide(spreads, 2)), 90)))

        across = (antennas // self.rows - 1) * steepest(self.centers_deg, self.spreads_deg)
        down = (self.rows - 1) * steepest(self.elevation_deg[:1], self.elevation_deg[1:])
        return self.spacing_wavelengths * (across + down)

    def delay_profile(self, band: Band, antennas: int) -> tuple[Tensor, float]:
        profile = self.diffuse_share * band.profile
        profile[0] += 1 - self.diffuse_share
        return profile, band.fractional_bandwidth * self.crossing_cycles(antennas)

    def covariance(self, layout: Layout) -> Tensor:
        grid, band, antennas = layout.grid, layout.band, layout.antennas
        if not (grid and band and band.fractional_bandwidth):
            return self._carrier_covariance(antennas)
        count = 8 + math.ceil(4 * band.fractional_bandwidth * self.crossing_cycles(antennas))
        squints = 1 + band.fractional_bandwidth * grid.frequencies[grid.spread(count)]
        turned = (replace(self, spacing_wavelengths=d) for d in (squints * self.spacing_wavelengths).tolist())
        return reduce(torch.add, (each._carrier_covariance(antennas) for each in turned)) / len(squints)

    def _carrier_covariance(self, antennas: int) -> Tensor:
        sectors = zip(*np.broadcast_arrays(self.centers_deg, self.spreads_deg), strict=True)
        array = antennas, self.rows, self.spacing_wavelengths
        return torch.stack(
            [planar_covariance(*array, (float(c), float(s)), self.elevation_deg) for c, s in sectors]
        ).squeeze(0)


@dataclass(frozen=True, eq=False)
class Rayleigh(ChannelSource):
    """Gaussian columns: white, or with the covariance `given`, [N, N] or [K, N, N]."""

    given: Tensor | None = None

    @classmethod
    def exponential(cls, correlation: float, *axes: tuple[int, float]) -> "Rayleigh":
        """Neighbours correlate by `correlation`. Each axis has its length, and a wave's spatial frequency."""

        def along(length: int, frequency: float) -> Tensor:
            lags = torch.arange(length, dtype=torch.float64)[:, None] - torch.arange(length)
            return correlation ** lags.abs() * torch.exp(-1j * frequency * lags)

        return cls(reduce(torch.kron, (along(*axis) for axis in axes)))

    def draw(self, streams: Streams, layout: Layout, picks: Tensor | None = None) -> Tensor:
        if (band := layout.band) is None:
            return self._tap(streams, layout)
        taps = torch.stack([self._tap(streams, layout) for _ in band.profile], 1)
        return ((band.response * band.profile.sqrt()).to(taps) @ taps.flatten(2)).unflatten(2, taps.shape[2:])

    def draw_moving(self, streams: Streams, layout: Layout, cycles: Tensor) -> Tensor:
        parts = torch.stack([self.draw(streams, layout) for _ in range(SCATTERERS)], 1)
        turns = path_turns(streams, layout.users, SCATTERERS, cycles) / math.sqrt(SCATTERERS)
        return torch.einsum("btkp,bp...k->bt...k", turns.to(parts), parts)

    def _tap(self, streams: Streams, layout: Layout) -> Tensor:
        white = streams.normal(layout.antennas, layout.users)
        if self.given is None:
            return white
        return torch.einsum(
            "knm,bmk->bnk" if self.given.ndim == 3 else "nm,bmk->bnk", self._root.to(white), white
        )

    def covariance(self, layout: Layout) -> Tensor:
        return torch.eye(layout.antennas, dtype=torch.complex128) if self.given is None else self._scaled

    @property
    def _scaled(self) -> Tensor:
        assert self.given is not None
        return self.given / self.given.diagonal(dim1=-2, dim2=-1).real.mean()

    @cached_property
    def _root(self) -> Tensor:
        """The Hermitian root: it exists for a singular matrix, and eigenvectors' phases drop out."""
        covariance = self._scaled
        gains, basis = torch.linalg.eigh(covariance)
        if not gains.min() > -1e-5 * gains.max() or not torch.allclose(covariance, covariance.mH, atol=1e-5):
            raise ValueError("channel_cov must be Hermitian, not zero, and have no negative eigenvalue")
        return basis * gains.relu().sqrt()[..., None, :] @ basis.mH


def checked_channel_cov(given: object, antennas: int, users: int) -> Tensor:
    """A user's covariance as [N, N] or [K, N, N]. MATLAB's is [N, N, K], which its Hermitian axes tell."""

    def is_hermitian(stack: Tensor) -> bool:
        return stack.shape[1] == stack.shape[2] and bool((stack - stack.mH).norm() <= 1e-4 * stack.norm())

    covariance = torch.as_tensor(given, dtype=torch.complex128, device="cpu")
    if covariance.ndim == 3 and not is_hermitian(covariance) and is_hermitian(covariance.movedim(2, 0)):
        covariance = covariance.movedim(2, 0).contiguous()
    if covariance.shape not in ((antennas, antennas), (users, antennas, antennas)):
        raise ValueError(f"channel_cov must be [N, N] or [K, N, N], got {list(covariance.shape)}")
    return covariance
