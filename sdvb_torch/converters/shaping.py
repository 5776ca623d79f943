"""The noise-shaping matrix D of y = H s + n - D e: lower-banded Toeplitz, known by its taps."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def shaping_taps(order: int, steering: Tensor) -> Tensor:
    """The coefficients of (1 - exp(-j steering) z^-1)^order, [order + 1]."""
    binomials = [(-1) ** lag * math.comb(order, lag) for lag in range(order + 1)]
    lags = torch.arange(order + 1, dtype=steering.dtype, device=steering.device)
    return torch.exp(-1j * lags * steering) * steering.new_tensor(binomials)


def shape(taps: Tensor, errors: Tensor) -> Tensor:
    """D e along the last axis."""
    antennas = errors.shape[-1]
    shaped = errors
    for lag in range(1, len(taps)):
        shaped = shaped + taps[lag] * pad(errors, (lag, 0))[..., :antennas]
    return shaped


def shape_adjoint(taps: Tensor, residual: Tensor) -> Tensor:
    """D^H u along the last axis."""
    return shape(taps.conj(), residual.flip(-1)).flip(-1)


def shaping_matrix(taps: Tensor, antennas: int) -> Tensor:
    """D itself, [N, N]."""
    return shape(taps, torch.eye(antennas, dtype=taps.dtype, device=taps.device)).mT
