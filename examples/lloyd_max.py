"""Your own ADC: the quantiser of least mean square error for a Gaussian input (Max 1960; Lloyd 1982)."""

import math

import torch
from torch import Tensor, nn

import sdvb_torch as sd


class LloydMax(nn.Module):
    """With 2^bits levels in each real dimension, for an input of that `deviation` there."""

    levels: Tensor

    def __init__(self, bits: int = 2, deviation: float = 1.0) -> None:
        super().__init__()
        self.bits = bits
        self.register_buffer("levels", deviation * gaussian_levels(2**bits))

    def for_scenario(self, scenario: sd.Scenario) -> "LloydMax":
        """A sweep asks this at each point, so that the levels follow the input's power."""
        return LloydMax(self.bits, scenario.input_deviation)

    def forward(self, inputs: Tensor) -> Tensor:
        parts = torch.view_as_real(inputs).contiguous()
        levels = self.levels.to(parts)
        return torch.view_as_complex(levels[torch.bucketize(parts, (levels[1:] + levels[:-1]) / 2)])


def gaussian_levels(count: int) -> Tensor:
    """Lloyd's iteration: thresholds midway between the levels, and each level at the mean of its cell."""
    levels = math.sqrt(3) * torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    infinity = levels.new_full((1,), math.inf)
    for _ in range(300):
        edges = torch.cat([-infinity, (levels[1:] + levels[:-1]) / 2, infinity])
        densities = (-(edges**2) / 2).exp() / math.sqrt(2 * math.pi)
        levels = -densities.diff() / torch.special.ndtr(edges).diff()
    return levels
