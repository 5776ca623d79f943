"""The covariance of the signal at a uniform array, learned from the samples of one block.

It is Toeplitz, so it is the transform of a spatial spectrum: here a tapered periodogram less that of the
noise, wherever it stands out. No direction of arrival is assumed, and none lies on a grid.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from sdvb_torch.core.tensors import power

SIGNIFICANCE = 3.0  # deviations of the periodogram
MODEL_ERROR = 0.5  # how much stronger than uniform errors would make it the quantisation noise may be
NEIGHBOURS = 16  # on each side; a signal too weak for one point of the spectrum may show across these


@torch.no_grad()
def signal_covariance(samples: Tensor, noise: Tensor, quantization_noise: Tensor) -> Tensor:
    """[B, N, N], from samples [B, T, N] and two covariances [N, N]."""
    _, vectors, antennas = samples.shape
    points = 2 * antennas  # enough for every lag of the array
    positions = torch.arange(antennas, device=samples.device)
    taper = torch.sin(torch.pi * (positions.to(samples.real) + 1) / (antennas + 1))
    taper = taper / taper.norm()

    def spectrum_of(covariance: Tensor) -> Tensor:
        half = torch.fft.fft(taper[:, None] * covariance * taper, points, dim=0)
        return points * torch.fft.ifft(half, points).diagonal().real

    floor = spectrum_of(noise + (1 + MODEL_ERROR) * quantization_noise)
    excess = power(torch.fft.fft(samples * taper, points)).mean(1) - floor
    scores = (excess / floor * vectors**0.5).clamp_max(SIGNIFICANCE)
    reach = min(NEIGHBOURS, points)
    around = avg_pool1d(pad(scores[:, None], (reach, reach), "circular"), 2 * reach + 1, 1)[:, 0]
    spectrum = excess.relu() * ((scores == SIGNIFICANCE) | (around > SIGNIFICANCE / 3))
    return torch.fft.ifft(spectrum)[:, (positions[:, None] - positions) % points]
