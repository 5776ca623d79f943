"""The default ADC step, which knows nothing of the detector.

The loop is chaotic and its overloads are rare, so one search for the best step scatters by several
per cent. So many searches are averaged, each with channels of its own. They run at four fixed noise
levels, between which the step is interpolated. Their inputs are rounded, so that every processor
gets the same ones.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.converters.adc import SigmaDeltaADC, torch_loop
from sdvb_torch.converters.steering import check_steering
from sdvb_torch.core.backends import find_kernel
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import power
from sdvb_torch.link.constellation import draw_indices
from sdvb_torch.link.scenario import Scenario

_SEARCHES = (8, 16, 32)  # by order: the lower ones scatter less
_TRIES = 8  # steps across one octave; each search has a grid of its own
_BLOCKS, _BLOCK_VECTORS = 64, 64  # of one search; a block has one channel
_CHANNEL_ELEMENTS = 2**22  # large arrays get fewer blocks
_INTERVALS = 3  # between the noise levels, as the noise's share of the input's deviation
_SOFTNESS = 0.02  # in the logarithm of the distortion
# In octaves. One search seldom meets the rarest runaways of a 2nd-order loop, and stops this far short
# of the minimum of 160 searches pooled. Pooling itself would bring the scatter back.
_SECOND_ORDER_MARGIN = 0.04


class Probe(NamedTuple):
    """Trial i sends block i % blocks through channel i % B."""

    channels: Tensor  # [B, N, K]
    symbols: Tensor  # [blocks, T, K]
    noise: Tensor  # [blocks, T, N]


def default_step(scenario: Scenario, order: int, bits: int, steering: float | None = None) -> float:
    """The step that minimises the distortion the users see, E ||H^H (y - x)||^2.

    The mean is taken on the CPU over a fixed stream that no sweep evaluates on, so the step is
    a property of the scenario and not of a run's seed. `order` and `bits` are the ADC's, and `steering`
    defaults to the sector's centre.
    """
    steering = scenario.steering if steering is None else steering
    step = StepRule(scenario).step(scenario, order, bits, steering)
    if order > 0:
        check_steering(scenario, steering)
    return step


class StepRule:
    """For a scenario at any SNR. It remembers its probe and its searches."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._octaves: dict[tuple[int, int, float, int], float] = {}

    @plain_arithmetic()
    def step(self, scenario: Scenario, order: int, bits: int, steering: float) -> float:
        adc = SigmaDeltaADC(order, bits, 1.0, steering)
        position = _INTERVALS * math.sqrt(scenario.noise_variance / 2) / scenario.input_deviation
        level = min(int(position), _INTERVALS - 1)
        low, high = (self._octave(adc, level + side) for side in (0, 1))
        return 2 ** (low + (position - level) * (high - low)) * scenario.input_deviation

    def _octave(self, adc: SigmaDeltaADC, level: int) -> float:
        key = adc.order, adc.bits, float(adc.steering), level
        if key not in self._octaves:
            (channels, symbols, noise), share = self._probe, level / _INTERVALS
            mixed = Probe(channels, _rounded(symbols * math.sqrt(1 - share**2)), _rounded(noise * share))
            self._octaves[key] = _best_octave(mixed, adc)
        return self._octaves[key]

    @cached_property
    def _probe(self) -> Probe:
        """The signal and the noise each have unit deviation in a real dimension."""
        scenario = self._scenario
        most = max(
            1, _CHANNEL_ELEMENTS // (max(scenario.antennas, 3 * scenario.paths) * max(scenario.users, 16))
        )
        blocks = min(_BLOCKS, max(1, most // max(_SEARCHES)))
        count = min(most, max(_SEARCHES) * blocks)
        channels = scenario._typical_channels(Streams(0, [0], count, purpose="step").giving(torch.complex128))
        streams = Streams(0, [1], blocks, purpose="step").giving(torch.complex128)
        indices = draw_indices(scenario.constellation, streams, _BLOCK_VECTORS, scenario.users)
        symbols = scenario.constellation.like(channels).points[indices] / math.sqrt(
            scenario.constellation.energy
        )
        scale = math.sqrt(2 * scenario.constellation.energy / (scenario.path_gain * scenario.signal_power))
        noise = math.sqrt(2) * scenario._draw_noise(streams, _BLOCK_VECTORS)
        return Probe(_rounded(channels, scale), symbols, noise)


def _rounded(values: Tensor, scale: float = 1.0) -> Tensor:
    parts = (torch.view_as_real(values.detach()) * (scale * 2**11)).round_().float()
    return torch.view_as_complex(parts.mul_(2**-11))


def _best_octave(probe: Probe, adc: SigmaDeltaADC) -> float:
    """log2 of the best step."""
    measure, blocks = find_kernel("distortion", "auto", *probe) or distortions, len(probe.noise)

    def mean_of_minima(grids: np.ndarray) -> float:
        steps = torch.from_numpy((2.0**grids).astype(np.float32).repeat(blocks, 0))
        seen = measure(probe, adc.taps_like(probe.noise), steps, adc.bits).numpy()
        logarithms = np.log(
            seen.reshape(len(grids), blocks, -1, _BLOCK_VECTORS).sum((1, 3), np.float64) + 1e-300
        )
        # A soft minimum: the hard one jumps between grid points.
        weights = np.exp((logarithms.min(1, keepdims=True) - logarithms) / _SOFTNESS)
        return float(np.average(grids, 1, weights).mean())

    # Full scale from one deviation to twenty, then a finer look around the best.
    center = round(4 * mean_of_minima(1 - adc.bits + np.arange(18)[None] / 4)) / 4
    searches = _SEARCHES[adc.order]
    offsets = (np.arange(_TRIES * searches) / (_TRIES * searches) - 0.5).reshape(_TRIES, searches).T
    return round(mean_of_minima(center + offsets), 4) + (_SECOND_ORDER_MARGIN if adc.order == 2 else 0)


def distortions(probe: Probe, taps: Tensor, steps: Tensor, bits: int) -> Tensor:
    """||H^H (y - x)||^2 for each of the steps [trials, S], as [trials, S, T].

    Trial i listens to the users 2 i and 2 i + 1 alone, modulo K.
    """
    (channels, symbols, noise), seen = probe, []
    for trial, tried in enumerate(steps):
        channel, block = channels[trial % len(channels)], trial % len(noise)
        inputs = symbols[block] @ channel.mT + noise[block]
        listeners = channel[:, [user % channel.shape[1] for user in (2 * trial, 2 * trial + 1)]].conj()
        errors = torch.stack([torch_loop(inputs, taps, step, bits)[0] - inputs for step in tried])
        seen.append(power(errors @ listeners).sum(-1))
    return torch.stack(seen)
