"""One scale on a detector's log-probabilities, so that they mean what they say."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from sdvb_torch.core.checks import check_number
from sdvb_torch.detectors.abilities import Abilities, check_reads_priors, of_our_forward
from sdvb_torch.detectors.base import called
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.tuning_trials import TuningTrials

TUNING_VECTORS, MIN_TUNING_CHANNELS = 8192, 32
HARMLESS_SCALE = 0.8  # above it, rounds are not simulated to check it
LONG_BLOCK = 1024  # vectors; the fewest tuning channels would take much memory with more
OUTLIERS = 0.003  # the share of the symbols whose probabilities may mean nothing


class Calibrated(nn.Module):
    """This is `detector` with its log-probabilities multiplied by `scale`, and normalised again.

    Decisions do not change.

    Prior LLRs are not scaled, so with them decisions may.
    """

    takes_wideband = of_our_forward()  # and hands it on

    def __init__(self, detector: nn.Module, scale: float) -> None:
        super().__init__()
        if hasattr(detector, "uncoded"):  # a `Receiver`
            raise TypeError("Calibrated takes a detector: receiver.replaced(detector=sd.Calibrated(...))")
        self.detector, self.scale = detector, check_number("scale", scale, positive=True)

    def __getattr__(self, name: str) -> Any:
        if name in Abilities._fields:
            return getattr(Abilities.of(self.detector), name)
        if name in ("constellation", "trained_for"):
            return getattr(self.detector, name)
        return super().__getattr__(name)

    def forward(self, *arguments: Any, **options: Any) -> Detection:
        detection = called(self.detector, *arguments, **options)
        llrs = getattr(next(iter((*arguments, *options.values()))), "prior_llrs", None)
        if llrs is not None:
            check_reads_priors(self.detector)
        return detection.scaled(self.scale, llrs)


@torch.no_grad()
def fitted_scale(
    receiver: Any, scenario: Scenario, vectors: int, device: torch.device | str, dtype: torch.dtype
) -> float | None:
    """Returns a `Receiver`'s best scale, or None if it has no soft outputs."""
    learns = receiver.interference == "estimated" or (receiver.needs_pilots and not receiver.knows_covariance)
    is_long = scenario.symbol_vectors > LONG_BLOCK and not receiver.needs_whole_blocks
    if (scenario.grid or is_long) and not learns and not scenario.motion.moves:  # then T does not matter
        symbols = -(-vectors // (MIN_TUNING_CHANNELS * scenario.occupied_subcarriers))
        scenario = replace(scenario, vectors_per_channel=min(symbols, scenario.vectors_per_channel))
    channels = max(-(-vectors // scenario.symbol_vectors), MIN_TUNING_CHANNELS)
    source, uncoded = TuningTrials(scenario, "tuning", channels, device, dtype), receiver.uncoded()
    results = []
    for trials in map(source.draw, range(-(-channels // source.block_size))):
        results.append((uncoded.shared(Converted(trials, uncoded.adc)), trials.indices))
        if not results[0][0].is_soft:
            return None
    scale = best_scale(results)
    if receiver.code is None:
        return scale
    scale = _for_a_decoder(results, scale)
    is_doubtful = receiver.rounds > 1 and scale < HARMLESS_SCALE
    return _for_rounds(receiver, source.scenario, scale, vectors, device, dtype) if is_doubtful else scale


def _for_rounds(
    receiver: Any,
    scenario: Scenario,
    first: float,
    vectors: int,
    device: torch.device | str,
    dtype: torch.dtype,
) -> float:
    """Picks the scale that loses the fewest codewords, from that of the `first` pass up to none.

    Later rounds know more, above all with a new estimate. Scaled down as much, they may never get going.
    """
    code = receiver.code
    symbols = code.codewords * code.length // code.symbol_bits
    scenario = replace(scenario, vectors_per_channel=-(-symbols // scenario.occupied_subcarriers))
    channels = -(-vectors // scenario.symbol_vectors)
    source, lost = TuningTrials(scenario, "round tuning", channels, device, dtype), Counter[float]()
    for block in range(-(-channels // source.block_size)):
        converted = Converted(trials := source.draw(block, code), receiver.adc)
        for scale in (first, float(f"{first**0.5:.3g}"), 1.0):
            found = receiver.scaled(scale).shared(converted).information
            lost[scale] += int((found != trials.information).any(-1).sum())
    return min(lost, key=lost.__getitem__)


def _for_a_decoder(results: list[tuple[Detection, Tensor]], least: float) -> float:
    """Raises the scale where a few sure errors, as from a loop's overloads, rule the cross-entropy.

    A decoder corrects those whatever their scale, and suffers if all other symbols are scaled down for them.
    """
    log_probs, sent = _pooled(results)
    scales = [least * 2 ** (rung / 8) for rung in range(17)]
    chances = ((scale * log_probs).softmax(0).gather(0, sent[None]) for scale in scales)
    gains = torch.stack(
        [(each + OUTLIERS / len(log_probs)).log().sum(dtype=torch.float64) for each in chances]
    )
    return float(f"{scales[int(gains.argmax())]:.3g}")


def _pooled(results: Iterable[tuple[Detection, Tensor]]) -> tuple[Tensor, Tensor]:
    """Returns the log-probabilities less their maxima, and what was sent.

    Points go on the first axis, where torch's reductions vectorise.
    """
    pairs = [(detection.log_probs.flatten(0, 2), sent.flatten()) for detection, sent in results]
    log_probs, sent = (torch.cat(parts) for parts in zip(*pairs, strict=True))
    return (log_probs - log_probs.amax(-1, keepdim=True)).clamp_min(-1e12).T.contiguous(), sent


def best_scale(results: Iterable[tuple[Detection, Tensor]]) -> float:
    """Finds the scale of least cross-entropy, from detections and the indices that were sent.

    The cross-entropy is convex, so its slope is bisected.
    """
    gaps, sent = _pooled(results)
    # One more error, on a typical runner-up, keeps the scale finite where none was seen.
    observed = gaps.gather(0, sent[None]).double().sum() + gaps.topk(2, 0).values[1].median()
    low, high = -30.0, 10.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        expected = ((gaps * math.exp(middle)).softmax(0) * gaps).sum(dtype=torch.float64)
        low, high = (middle, high) if expected < observed else (low, middle)
    return float(f"{math.exp(low):.3g}")


_scales: WeakKeyDictionary[nn.Module, WeakKeyDictionary[Scenario, tuple[object, float | None]]] = (
    WeakKeyDictionary()
)


def remembered_scale(receiver: nn.Module, scenario: Scenario, like: Tensor) -> float | None:
    """Returns the `fitted_scale`, which is found again only once the receiver has changed."""
    known = _scales.setdefault(receiver, WeakKeyDictionary())
    plain = [
        (id(part), *(v for v in vars(part).values() if isinstance(v, int | float | str)))
        for part in receiver.modules()
    ]
    tensors = [
        (id(each), each._version)
        for each in (*receiver.parameters(), *receiver.buffers())
        if not each.is_inference()
    ]
    state = plain, tensors, like.device.type
    if scenario not in known or known[scenario][0] != state:
        known[scenario] = state, fitted_scale(receiver, scenario, TUNING_VECTORS, like.device, like.dtype)
    return known[scenario][1]
