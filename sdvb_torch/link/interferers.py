"""Others on the air: Gaussian plane waves that are white in time, each from a sector of its own."""

import math
from dataclasses import dataclass

import scipy
import torch
from torch import Tensor

from sdvb_torch.core.devices import placed
from sdvb_torch.core.streams import Streams
from sdvb_torch.link.channel import array_response, spatial_frequency, unit_columns
from sdvb_torch.link.channel_source import Layout


@dataclass(frozen=True, eq=False)
class Interferers:
    """The first three fields have an entry for each interferer, in double precision on the CPU."""

    energies: Tensor  # over the whole array
    centers_deg: Tensor
    spreads_deg: Tensor
    layout: Layout
    rows: int
    elevation_deg: float

    @property
    def power(self) -> float:
        """That of all of them, at the mean antenna."""
        return float(self.energies.sum()) / self.layout.antennas

    def channels(self, streams: Streams) -> Tensor:
        """Draws an angle for each channel and interferer. Returns [B, N, I], for signals of unit power."""
        places = streams.uniform(len(self.energies)).double() - 0.5
        centers, spreads, energies = (
            placed(each, places) for each in (self.centers_deg, self.spreads_deg, self.energies)
        )
        return (self._responses(centers + spreads * places) * energies.sqrt()).to(streams.dtype)

    @property
    def directions(self) -> list[int]:
        """How many of them stand for each one's sector. The wider the array, the more it tells apart."""
        aperture = self.layout.spacing_wavelengths * self.layout.antennas / self.rows
        spreads = self.spreads_deg.deg2rad().tolist()
        return [16 + math.ceil(math.pi * aperture * spread) if spread else 1 for spread in spreads]

    def covariance_root(self, negligible: float) -> Tensor:
        """Finds F [N, r] whose F F^H is the long-term covariance, less eigenvalues that are `negligible`."""
        columns = []
        for energy, center, spread, count in zip(
            self.energies, self.centers_deg, self.spreads_deg, self.directions, strict=True
        ):
            nodes, weights = map(torch.from_numpy, scipy.special.roots_legendre(count))
            columns.append(
                self._responses(center + spread * nodes[None] / 2)[0] * (energy * weights / 2).sqrt()
            )
        directions, sizes, _ = torch.linalg.svd(torch.cat(columns, 1), full_matrices=False)
        rank = max(int((sizes.square() > negligible).sum()), 1)
        return (directions * sizes)[:, :rank]

    def _responses(self, angles_deg: Tensor) -> Tensor:
        """From [B, I] to columns [B, N, I] of unit norm, after coupling."""
        spacing = self.layout.spacing_wavelengths
        places = torch.arange(self.layout.antennas, device=angles_deg.device)
        width = self.layout.antennas // self.rows
        across = array_response(
            spatial_frequency(90, spacing, self.elevation_deg) * angles_deg.deg2rad().sin(), places % width
        )
        down = array_response(
            angles_deg.new_full((), spatial_frequency(self.elevation_deg, spacing)), places // width
        )
        return unit_columns(self.layout.coupled((across * down).mT))


def interfered(received: Tensor, channels: Tensor | None, streams: Streams) -> Tensor:
    """Adds fresh signals through the interferers' `channels`, if any, to vectors [B, ..., N]."""
    if channels is None:
        return received
    signals = streams.normal(received.shape[1:-1].numel(), channels.shape[-1])
    return received + (signals @ channels.mT).view(received.shape)
