"""The default ADC step, which knows nothing of the detector.

The loop is chaotic and its overloads are rare, so one search for the best step scatters by several
per cent. So many searches are averaged, each with channels of its own. They run at four fixed noise
levels, between which the step is interpolated.
"""

from functools import cached_property

import numpy as np

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.design import Design, best_design
from sdvb_torch.converters.probe import ROUNDS, Probe, noise_share
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.converters.steering import check_steering
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.link.scenario import Scenario

AMPLE_COLUMNS = 64  # of a user's own channels, for each designed tap
_SEARCHES = (8, 16, ROUNDS)  # by order: the lower ones scatter less
_TRIES = 8  # steps across one octave; each search has a grid of its own
_INTERVALS = 3  # between the noise levels, as the noise's share of the input's deviation
_SOFTNESS = 0.02  # in the logarithm of the distortion
# In octaves. One search seldom meets the rarest runaways of a 2nd-order loop, and stops this far short
# of the minimum of 160 searches pooled. Pooling itself would bring the scatter back.
_SECOND_ORDER_MARGIN = 0.04


def default_step(
    scenario: Scenario,
    order: int | None = None,
    bits: int | None = None,
    steering: float | None = None,
    *,
    adc: SigmaDeltaADC | None = None,
) -> float:
    """Returns the step that minimises the distortion which the users see, E ||H^H (y - x)||^2.

    The mean is taken on the CPU over a fixed stream that no sweep evaluates on, so the step is
    a property of the scenario and not of a run's seed. `order` and `bits` are the ADC's, and `steering`
    defaults to the sector's centre; a planar array is shaped along its rows. Or give any `adc` in
    their place, whose own step and hardware errors do not count.
    """
    if adc is None and order is not None and bits is not None:
        steering = scenario.steering if steering is None else steering
        adc = SigmaDeltaADC(order, bits, 1.0, steering, rows=scenario.rows)
    elif not isinstance(adc, SigmaDeltaADC) or (order, bits, steering) != (None, None, None):
        raise TypeError("default_step takes either order and bits, or a SigmaDeltaADC as adc=")
    step = StepRule(scenario).step(scenario, adc)
    check_steering(scenario, adc)
    return step


class StepRule:
    """A step rule finds the steps and the designed taps of one scenario, at any SNR.

    It remembers its probe, its searches and its designs. `is_held_out` says that no result will be counted on
    the scenario's own channels. Otherwise a design needs so many that it cannot learn them by heart.
    """

    def __init__(self, scenario: Scenario, is_held_out: bool = False) -> None:
        self._scenario, self._is_held_out = scenario, is_held_out
        self._octaves: dict[tuple[object, ...], float] = {}
        self._designs: dict[tuple[float, int, int], Design] = {}

    @plain_arithmetic()
    def step(self, scenario: Scenario, adc: SigmaDeltaADC) -> float:
        position = _INTERVALS * noise_share(scenario)
        level = min(int(position), _INTERVALS - 1)
        low, high = (self._octave(adc, level + side) for side in (0, 1))
        return 2 ** (low + (position - level) * (high - low)) * scenario.input_deviation

    @plain_arithmetic()
    def design(self, scenario: Scenario, order: int, bits: int) -> Design:
        drops, least = self._scenario.channels.source.drops, -(-AMPLE_COLUMNS * order // scenario.users)
        if drops < least and not self._is_held_out:
            raise ValueError(
                f"taps would follow the very directions of your {drops} drops, and look too good on them: "
                f"give {least} drops, or take fewer taps"
            )
        if (key := (scenario.snr_db, order, bits)) not in self._designs:
            self._designs[key] = best_design(self._probe, scenario, order, bits)
        return self._designs[key]

    def _octave(self, adc: SigmaDeltaADC, level: int) -> float:
        lags, taps = adc.shaping_like(self._probe.channels[..., 0])
        key = lags, taps.numpy(force=True).tobytes(), adc.bits, level
        if key not in self._octaves:
            probe = self._probe.mixed(level / _INTERVALS)
            self._octaves[key] = _best_octave(probe, Shaping(lags, taps.detach()), adc.bits)
        return self._octaves[key]

    @cached_property
    def _probe(self) -> Probe:
        return Probe.of(self._scenario)


def _best_octave(probe: Probe, shaping: Shaping, bits: int) -> float:
    """Returns log2 of the best step."""
    (blocks, vectors, _), order = probe.noise.shape, min(len(shaping.lags) - 1, 2)

    def mean_of_minima(grids: np.ndarray) -> float:
        steps = (2.0**grids).repeat(blocks, 0)
        seen = probe.heard(probe.listeners(len(steps)), shaping, steps, bits)
        logarithms = np.log(seen.reshape(len(grids), blocks, -1, vectors).sum((1, 3), np.float64) + 1e-300)
        # A soft minimum: the hard one jumps between grid points.
        weights = np.exp((logarithms.min(1, keepdims=True) - logarithms) / _SOFTNESS)
        return float(np.average(grids, 1, weights).mean())

    # Full scale from one deviation to twenty, then a finer look around the best.
    center = round(4 * mean_of_minima(1 - bits + np.arange(18)[None] / 4)) / 4
    searches = _SEARCHES[order]
    offsets = (np.arange(_TRIES * searches) / (_TRIES * searches) - 0.5).reshape(_TRIES, searches).T
    return round(mean_of_minima(center + offsets), 4) + (_SECOND_ORDER_MARGIN if order == 2 else 0)
