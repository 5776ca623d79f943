"""The default ADC step, which knows nothing of the detector."""

import math
from dataclasses import replace

import numpy as np

from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.link.adc import SigmaDeltaADC
from sdvb_torch.link.scenario import Scenario

_SAMPLES = 2**19
_VECTORS_PER_CHANNEL = 32


def default_step(scenario: Scenario, order: int, bits: int, steering: float | None = None) -> float:
    """The step that minimises the distortion the users see, E ||H^H (y - x)||^2.

    The mean is taken on the CPU over a fixed stream that no sweep evaluates on, so the step is
    a property of the scenario and not of a run's seed. `steering` defaults to the sector's centre.
    """
    steering = scenario.steering if steering is None else steering
    SigmaDeltaADC(order, bits, 1.0, steering)  # refuses bad settings before any work
    probe = replace(scenario, vectors_per_channel=_VECTORS_PER_CHANNEL)
    channels = min(
        _SAMPLES // (_VECTORS_PER_CHANNEL * probe.antennas), 2**23 // probe.elements_per_channel, 512
    )
    trials = probe.draw_from(Streams(0, [0], max(channels, 1), purpose="step"))
    matched_filter = trials.channel.conj().resolve_conj()
    matched_filter /= matched_filter.abs().max()

    def log_distortion(octave: float) -> float:
        adc = SigmaDeltaADC(order, bits, scenario.input_deviation * 2**octave, steering)
        seen = (adc(trials.received) - trials.received) @ matched_filter
        return math.log(real_parts(seen).numpy().astype(np.float64).var())

    # Full scale from one deviation to sixteen, then a finer look around the best.
    coarse = 1 - bits + np.arange(9) / 2
    offsets = np.arange(-4, 5) / 8
    center = coarse[np.argmin([log_distortion(octave) for octave in coarse])]
    distortions = np.array([log_distortion(center + offset) for offset in offsets])
    # A soft minimum: the hard one jumps between grid points, and would put kinks into the curves.
    weights = np.exp((distortions.min() - distortions) / 0.02)
    ratio = 2 ** (center + weights @ offsets / weights.sum())
    return float(f"{ratio:.3g}") * scenario.input_deviation
