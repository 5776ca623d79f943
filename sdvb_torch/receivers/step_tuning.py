"""The tuned step at any SNR: a factor on the default step, searched at anchors and interpolated between them.

One search scatters by several per cent. Searches at near SNRs would make a curve ragged, and take more time.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.converter import ADC
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.settings import declared
from sdvb_torch.detectors.classic import MRC, ZF
from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.kbest import KBest
from sdvb_torch.detectors.lmmse import LMMSE
from sdvb_torch.detectors.sdvb import SDVB
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.isolation import is_shipped
from sdvb_torch.receivers.receiver import Receiver, as_receiver
from sdvb_torch.receivers.step_search import ModelFit, StepSearch
from sdvb_torch.receivers.tuning_trials import TuningTrials

ANCHOR_DB = 6.0  # between the anchors, of which one is at 0 dB
# The errors can have two valleys over the step, such as a loop that saturates and one that is stable. Anchors
# whose factors are this far apart lie in different ones, and a step between them would suit neither.
# Nearer anchors scatter, so a known leap may then show a little less. Less still is a search's own scatter.
UNLIKE_FACTORS, KNOWN_LEAP, CLOSEST_DB = 4.0, 3.0, 1.5
BLOCK_VECTORS, WHOLE_SEARCH = 512, 64  # the latter is the channels of a block
RUN_BLOCKS = 32  # a slow receiver's blocks are this many times smaller than its run; a search takes 10 to 90
_QUICK = EP, KBest, LMMSE, MRC, SDVB, ZF  # a whole search takes these less than a second


@torch.no_grad()
def tuned_step(
    scenario: Scenario,
    detector: nn.Module,
    order: int | None = None,
    bits: int | None = None,
    steering: float | None = None,
    *,
    device: torch.device | str = "cpu",
) -> float:
    """Returns the step that minimises `detector`'s SER in `scenario`.

    It searches on a stream that no sweep evaluates on, at the one or two nearest multiples of 6 dB. A search
    takes from about 5,000 detected vectors, where errors are common, to about 25,000.

    Args:
        scenario: the step holds for its SNR.
        detector: a detector, or a `Receiver`. With a code, the SER is that before decoding.
        order, bits: of the ADC; by default those of the receiver's, whose filter and errors are kept.
        steering: phi in radians; by default that of the receiver's ADC, or else the scenario's.
        device: where the trials are drawn, and the detector is.
    """
    receiver, rule = as_receiver(detector), StepRule(scenario)
    adc = _unscaled(scenario, receiver.adc, order, bits, steering)

    def factor_at(snr_db: float) -> float:
        link = replace(scenario, snr_db=snr_db)
        default = receiver.replaced(adc=adc.with_step(rule.step(link, adc)))
        return best_factor(default, link, WHOLE_SEARCH, device, torch.complex64)

    return interpolated(factor_at, scenario.snr_db) * rule.step(scenario, adc)


def interpolated(factor_at: Callable[[float], float], snr_db: float) -> float:
    """Returns the factor at `snr_db`, from those at the anchors beside it, which close in while unlike."""
    factor_at = cache(factor_at)
    limits: Any = declared(Scenario)["snr_db"].limits
    low = max(ANCHOR_DB * math.floor(snr_db / ANCHOR_DB), limits.low)
    high = min(ANCHOR_DB * math.ceil(snr_db / ANCHOR_DB), limits.high)
    unlike = UNLIKE_FACTORS
    while low < snr_db < high and not 1 / unlike <= factor_at(high) / factor_at(low) <= unlike:
        if high - low <= CLOSEST_DB:
            return factor_at(high)  # both valleys are about as deep here, and this one deepens with the SNR
        middle, unlike = (low + high) / 2, KNOWN_LEAP
        low, high = (middle, high) if middle <= snr_db else (low, middle)
    if low == snr_db:
        return factor_at(low)
    share = (snr_db - low) / (high - low)
    return factor_at(low) ** (1 - share) * factor_at(high) ** share


def search_channels(detector: type | None, estimates: bool, run_channels: int) -> int:
    """Returns how many channels a block of the search has, beside a run of at most `run_channels` a point.

    A slow receiver's search keeps in proportion to its run, so the shortest runs get none. The sizes are
    few, since a run that is extended into the next one has to start again.
    """
    if detector in _QUICK and not estimates:
        return WHOLE_SEARCH
    return max(size for size in (0, 1, 4, 16, WHOLE_SEARCH) if size * RUN_BLOCKS <= run_channels)


def best_factor(
    receiver: Receiver,
    scenario: Scenario,
    most: int,
    device: torch.device | str,
    dtype: torch.dtype,
    fit: ModelFit | None = None,
) -> float:
    """Searches the factor on the receiver's step, in blocks of at `most` so many channels."""
    vectors, subcarriers = scenario.vectors_per_channel, scenario.occupied_subcarriers
    if not receiver.needs_whole_blocks:  # many channels with few vectors tell the most
        wanted = -(-BLOCK_VECTORS // (most * subcarriers))
        vectors = wanted if most == WHOLE_SEARCH else min(wanted, vectors)
    channels = min(-(-BLOCK_VECTORS // (vectors * subcarriers)), most)
    trials = TuningTrials(
        replace(scenario, vectors_per_channel=vectors), "step tuning", channels, device, dtype
    )
    return StepSearch(trials, receiver, fit).best()


def _unscaled(
    scenario: Scenario, own: nn.Module | None, order: int | None, bits: int | None, steering: float | None
) -> SigmaDeltaADC:
    if own is None:
        if order is None or bits is None:
            raise ValueError("tuned_step needs order and bits, or a Receiver with an ADC")
        own = SigmaDeltaADC(order, bits, 1.0, scenario.steering, rows=scenario.rows)
    if not (isinstance(own, ADC) and is_shipped(own) and (stored := own.stored())):
        name = getattr(own, "name", type(own).__name__)
        raise ValueError(f"tuned_step searches the step of a plain SigmaDeltaADC, not of {name}")
    if "lags" in stored["filter"] and (order not in (None, stored["order"]) or steering is not None):
        raise ValueError("order and steering cannot act on the receiver's ADC, whose taps set its filter")
    if steering is not None:
        stored["filter"]["steering"] = steering
    stored["order"] = stored["order"] if order is None else order
    stored["bits"] = stored["bits"] if bits is None else bits
    return SigmaDeltaADC.from_stored(stored)
