"""Small-scale fading. Channels are [B, N, K] with unit mean power in each entry."""

import math

import torch
from torch import Tensor

from sdvb_torch.core.streams import Streams


def spatial_frequency(angle_deg: float, spacing_wavelengths: float) -> float:
    """2 pi d sin(theta) / lambda: the ADC steering that puts the noise null at `angle_deg`."""
    return 2 * math.pi * spacing_wavelengths * math.sin(math.radians(angle_deg))


def array_response(frequencies: Tensor, positions: Tensor) -> Tensor:
    """exp(-j omega n), [..., positions]."""
    phase = -frequencies[..., None] * positions
    return torch.complex(phase.cos(), phase.sin())


def sector_channel(
    streams: Streams,
    antennas: int,
    users: int,
    paths: int,
    spacing_wavelengths: float,
    center_deg: float,
    spread_deg: float,
    dtype: torch.dtype,
) -> Tensor:
    """The paper's geometric model: Gaussian path gains, angles uniform over the sector."""
    angles = center_deg + spread_deg * (streams.uniform(users, paths, dtype=dtype.to_real()) - 0.5)
    gains = streams.normal(users, paths, dtype=dtype) / math.sqrt(paths)
    frequencies = 2 * math.pi * spacing_wavelengths * torch.deg2rad(angles).sin()
    # Antenna n = coarse + fine turns N sines a path into 2 sqrt(N) and a matrix product.
    stride = math.isqrt(antennas - 1) + 1
    offsets = torch.arange(stride, device=streams.device)
    coarse = gains[..., None] * array_response(frequencies, offsets * stride)
    return (coarse.mT @ array_response(frequencies, offsets)).flatten(-2)[..., :antennas].mT


def sector_covariance(
    antennas: int, spacing_wavelengths: float, center_deg: float, spread_deg: float
) -> Tensor:
    """E h h^H of `sector_channel`, [N, N], by the midpoint rule."""
    nodes = 4096 + 8 * antennas
    angles = center_deg + spread_deg * ((torch.arange(nodes, dtype=torch.float64) + 0.5) / nodes - 0.5)
    frequencies = 2 * math.pi * spacing_wavelengths * torch.deg2rad(angles).sin()
    positions = torch.arange(antennas)
    column = torch.cat([array_response(frequencies, part).mean(0) for part in positions.split(256)])
    lags = positions[:, None] - positions
    return torch.where(lags >= 0, column[lags.abs()], column[lags.abs()].conj())
