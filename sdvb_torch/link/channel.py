"""Plane waves at a uniform linear array. Channels are [B, N, K]."""

import math

import torch
from torch import Tensor

from sdvb_torch.core.tensors import real_parts


def spatial_frequency(angle_deg: float, spacing_wavelengths: float) -> float:
    """2 pi d sin(theta) / lambda: the ADC steering that puts the noise null at `angle_deg`."""
    return 2 * math.pi * spacing_wavelengths * math.sin(math.radians(angle_deg))


def array_response(frequencies: Tensor, positions: Tensor) -> Tensor:
    """exp(-j omega n), [..., positions]."""
    phase = -frequencies[..., None] * positions
    return torch.complex(phase.cos(), phase.sin())


def sum_of_paths(gains: Tensor, frequencies: Tensor, antennas: int, unit_norm: bool) -> Tensor:
    """From the gains and spatial frequencies [B, K, paths]."""
    # Antenna n = coarse + fine turns N sines a path into 2 sqrt(N) and a matrix product.
    stride = math.isqrt(antennas - 1) + 1
    offsets = torch.arange(stride, device=gains.device)
    coarse = gains[..., None] * array_response(frequencies, offsets * stride)
    channel = (coarse.mT @ array_response(frequencies, offsets)).flatten(-2)[..., :antennas].mT
    return unit_columns(channel) if unit_norm else channel


def unit_columns(channel: Tensor) -> Tensor:
    # As real numbers in rows of 2 K, where torch vectorises both the sum and the product.
    parts = real_parts(channel.contiguous()).flatten(-2)
    energy = parts.square().sum(-2, keepdim=True).unflatten(-1, (-1, 2)).sum(-1)
    return torch.view_as_complex((parts * energy.rsqrt().repeat_interleave(2, -1)).unflatten(-1, (-1, 2)))


def sector_covariance(
    antennas: int, spacing_wavelengths: float, center_deg: float, spread_deg: float
) -> Tensor:
    """E h h^H for paths spread evenly over a sector, [N, N], by the midpoint rule."""
    nodes = 4096 + 8 * antennas
    angles = center_deg + spread_deg * ((torch.arange(nodes, dtype=torch.float64) + 0.5) / nodes - 0.5)
    frequencies = 2 * math.pi * spacing_wavelengths * torch.deg2rad(angles).sin()
    positions = torch.arange(antennas)
    column = torch.cat([array_response(frequencies, part).mean(0) for part in positions.split(256)])
    lags = positions[:, None] - positions
    return torch.where(lags >= 0, column[lags.abs()], column[lags.abs()].conj())
