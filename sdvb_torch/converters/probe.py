"""A fixed sample of a scenario, on which steps and filters are tried. No sweep evaluates on its stream.

Its numbers are rounded, so that every processor gets the same ones.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.converters.loop import torch_loop
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.backends import find_kernel
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import power
from sdvb_torch.link.constellation import draw_indices
from sdvb_torch.link.scenario import Scenario

ROUNDS = 32  # in each, every block meets a channel of its own
_BLOCKS, _BLOCK_VECTORS = 64, 64
_CHANNEL_ELEMENTS = 2**22  # large arrays get fewer blocks


class Probe(NamedTuple):
    """Trial i sends block i % blocks through channel i % B. Under OFDM it gives time samples."""

    channels: Tensor  # [B, N, K]
    symbols: Tensor  # [blocks, T, K]
    noise: Tensor  # [blocks, T, N]

    @classmethod
    def of(cls, scenario: Scenario) -> "Probe":
        """The signal and the noise each have unit deviation in a real dimension."""
        alphabet, columns = (
            scenario.constellation,
            scenario.users * max(len(scenario._typical_subcarriers), 1),
        )
        most = max(
            1, _CHANNEL_ELEMENTS // (max(scenario.antennas, 3 * scenario.paths) * max(scenario.users, 16))
        )
        blocks = min(_BLOCKS, max(1, most // ROUNDS))
        count = min(most, ROUNDS * blocks)
        if columns > scenario.users:  # fewer and wider channels; an odd number of them meets every block
            count = max(count * max(scenario.users, 16) // max(columns, 16) - 1, 1) | 1
        channels = scenario._typical_channels(Streams(0, [0], count, purpose="step").giving(torch.complex128))
        streams = Streams(0, [1], blocks, purpose="step").giving(torch.complex128)
        indices = draw_indices(alphabet, streams, _BLOCK_VECTORS, columns)
        symbols = alphabet.like(channels).points[indices] / math.sqrt(alphabet.energy)
        scale = math.sqrt(2 * alphabet.energy / (scenario.path_gain * scenario.signal_power))
        noise = math.sqrt(2) * scenario._draw_noise(streams, _BLOCK_VECTORS)
        return cls(_rounded(channels, scale), symbols, noise)

    def mixed(self, share: float) -> "Probe":
        """With inputs of unit deviation, of which the noise has that `share`."""
        return Probe(
            self.channels, _rounded(self.symbols * math.sqrt(1 - share**2)), _rounded(self.noise * share)
        )

    def listeners(self, trials: int) -> Tensor:
        """[trials, N, 2]: trial i has the channels of the users 2 i and 2 i + 1, modulo K."""
        numbers = torch.arange(trials)[:, None]
        users = (2 * numbers + torch.arange(2)) % self.channels.shape[-1]
        return self.channels[numbers % len(self.channels), :, users].mT.contiguous()

    def heard(self, listeners: Tensor, shaping: Shaping, steps: np.ndarray, bits: int) -> np.ndarray:
        """`distortions`, by a kernel."""
        measure, tried = find_kernel("distortion", "auto", *self) or distortions, steps.astype(np.float32)
        return measure(self, listeners, shaping, torch.from_numpy(tried), bits).numpy()


def noise_share(scenario: Scenario) -> float:
    return math.sqrt(scenario.noise_variance / 2) / scenario.input_deviation


def _rounded(values: Tensor, scale: float = 1.0) -> Tensor:
    parts = (torch.view_as_real(values.detach()) * (scale * 2**11)).round_().float()
    return torch.view_as_complex(parts.mul_(2**-11))


def distortions(probe: Probe, listeners: Tensor, shaping: Shaping, steps: Tensor, bits: int) -> Tensor:
    """||W^H (y - x)||^2 as [trials, S, T], for `listeners` W [trials, N, 2] and `steps` [trials, S]."""
    (channels, symbols, noise), seen = probe, []
    perfect = Shaping(shaping.lags, shaping.columns(noise.shape[-1])[None]), torch.zeros_like(noise[:1, 0])
    for trial, tried in enumerate(steps):
        block = trial % len(noise)
        inputs = symbols[block, None] @ channels[trial % len(channels)].mT + noise[block]
        errors = torch.cat([torch_loop(inputs, *perfect, step, bits)[0] - inputs for step in tried])
        seen.append(power(errors @ listeners[trial].conj()).sum(-1))
    return torch.stack(seen)
