"""The covariance of the signal at a uniform array, learned from the samples of one block.

It is Toeplitz, so it is the transform of a spatial spectrum: here a tapered periodogram less that of the
noise, wherever it stands out. No direction of arrival is assumed, and none lies on a grid.
"""

import math
from functools import reduce
from operator import mul
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, pad

from sdvb_torch.core.devices import placed
from sdvb_torch.core.tensors import power

SIGNIFICANCE = 3.0  # deviations of the periodogram
MODEL_ERROR = 0.5  # how much stronger than uniform errors would make it the quantisation noise may be
# On each side, on a line and on a plane. A signal too weak for one point may show across these.
NEIGHBOURS = {1: 16, 2: 2}


class Spectrum(NamedTuple):
    """A spectrum has the `powers` [B, G] of plane waves from a grid of G directions."""

    powers: Tensor
    sides: tuple[int, ...]  # of the array; the grid has twice as many points along each

    def _places(self) -> list[Tensor]:
        every = torch.arange(math.prod(self.sides), device="cpu")
        return [placed(each, self.powers, torch.long) for each in torch.unravel_index(every, self.sides)]

    def covariances(self) -> Tensor:
        """Returns the Toeplitz covariances, [B, N, N]."""
        points = [2 * side for side in self.sides]
        lags = ((place[:, None] - place) % count for place, count in zip(self._places(), points, strict=True))
        return torch.fft.ifftn(self.powers.view(-1, *points), points)[:, *lags]

    def seen_through(self, filters: Tensor) -> Tensor:
        """Returns `filters` [M, N] times the plane waves [N, G] that have those `powers`."""
        points = [2 * side for side in self.sides]
        return torch.fft.ifftn(filters.unflatten(-1, self.sides), points, norm="ortho").flatten(1)


@torch.no_grad()
def signal_spectrum(samples: Tensor, noise: Tensor, quantization_noise: Tensor, rows: int = 1) -> Spectrum:
    """Learns it from samples [B, T, N] and two covariances [N, N], for an array of that many rows."""
    _, vectors, antennas = samples.shape
    sides = (antennas,) if rows == 1 else (rows, antennas // rows)
    points = tuple(2 * side for side in sides)  # enough for every lag of the array
    places = Spectrum(samples, sides)._places()
    tapers = (
        torch.sin(torch.pi * (place.to(samples.real) + 1) / (side + 1))
        for place, side in zip(places, sides, strict=True)
    )
    taper = reduce(mul, tapers)
    taper = taper / taper.norm()

    def transformed(values: Tensor) -> Tensor:
        return torch.fft.fftn((values * taper).unflatten(-1, sides), points).flatten(-len(sides))

    floor = transformed(transformed((noise + (1 + MODEL_ERROR) * quantization_noise).mT).mH).diagonal().real
    excess = power(transformed(samples)).mean(1) - floor
    scores = (excess / floor * vectors**0.5).clamp_max(SIGNIFICANCE)
    reach = min(NEIGHBOURS[len(sides)], *points)
    padded = pad(scores.view(-1, 1, *points), (reach,) * 2 * len(sides), "circular")
    around = (avg_pool1d if rows == 1 else avg_pool2d)(padded, 2 * reach + 1, 1).flatten(1)
    spectrum = excess.relu() * ((scores == SIGNIFICANCE) | (around > SIGNIFICANCE / 3))
    return Spectrum(spectrum, sides)
