"""The covariance of the signal at a uniform array, learned from the samples of one block.

It is Toeplitz, so it is the transform of a spatial spectrum: here a tapered periodogram less that of the
noise, wherever it stands out. No direction of arrival is assumed, and none lies on a grid.
"""

from functools import reduce
from operator import mul

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, pad

from sdvb_torch.core.devices import placed
from sdvb_torch.core.tensors import power

SIGNIFICANCE = 3.0  # deviations of the periodogram
MODEL_ERROR = 0.5  # how much stronger than uniform errors would make it the quantisation noise may be
# On each side, on a line and on a plane. A signal too weak for one point may show across these.
NEIGHBOURS = {1: 16, 2: 2}


@torch.no_grad()
def signal_covariance(samples: Tensor, noise: Tensor, quantization_noise: Tensor, rows: int = 1) -> Tensor:
    """Learns [B, N, N] from samples [B, T, N] and two covariances [N, N], for an array of that many rows."""
    _, vectors, antennas = samples.shape
    sides = (antennas,) if rows == 1 else (rows, antennas // rows)
    points = tuple(2 * side for side in sides)  # enough for every lag of the array
    places = [
        placed(each, samples, torch.long) for each in torch.unravel_index(torch.arange(antennas), sides)
    ]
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
    lags = ((place[:, None] - place) % count for place, count in zip(places, points, strict=True))
    return torch.fft.ifftn(spectrum.view(-1, *points), points)[:, *lags]
