"""One scale on a detector's log-probabilities, so that they mean what they say."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.core.checks import check_count, check_number
from sdvb_torch.core.streams import Streams
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.link.scenario import Scenario, Trials

TUNING_VECTORS, MIN_TUNING_CHANNELS = 8192, 32
_BLOCK_ELEMENTS = 2**22


class Calibrated(nn.Module):
    """`detector` with its log-probabilities times `scale`, normalised again. Decisions do not change."""

    def __init__(self, detector: nn.Module, scale: float) -> None:
        super().__init__()
        self.detector, self.scale = detector, check_number("scale", scale, positive=True)

    def forward(self, *arguments: Any, **options: Any) -> Detection:
        return self.detector(*arguments, **options).scaled(self.scale)


@torch.no_grad()
def calibrate(
    detector: nn.Module,
    scenario: Scenario,
    adc: SigmaDeltaADC | None = None,
    *,
    vectors: int = TUNING_VECTORS,
    device: torch.device | str = "cpu",
) -> Calibrated:
    """`detector` with the scale of least cross-entropy, over about `vectors` vectors of `scenario`.

    They come from a stream that no sweep evaluates on. They are drawn on `device`, and the
    scale holds for that SNR and `adc`.
    """
    blocks = tuning_trials(scenario, check_count("vectors", vectors), device, torch.complex64)
    return Calibrated(detector, best_scale((detector(Observation.of(t, adc)), t.indices) for t in blocks))


def tuning_trials(
    scenario: Scenario, vectors: int, device: torch.device | str, dtype: torch.dtype
) -> Iterator[Trials]:
    channels = max(-(-vectors // scenario.vectors_per_channel), MIN_TUNING_CHANNELS)
    size = min(max(_BLOCK_ELEMENTS // scenario.elements_per_channel, 1), channels)
    for block in range(-(-channels // size)):
        yield scenario.draw_from(Streams(0, [block], size, device, "tuning", widened=True), dtype=dtype)


def best_scale(results: Iterable[tuple[Detection, Tensor]]) -> float:
    """From detections and the indices sent. The cross-entropy is convex, so its slope is bisected."""
    pairs = [(detection.log_probs.flatten(0, 2), sent.flatten()) for detection, sent in results]
    log_probs, sent = (torch.cat(parts) for parts in zip(*pairs, strict=True))
    # Points go on the first axis, where torch's reductions vectorise.
    gaps = (log_probs - log_probs.amax(-1, keepdim=True)).clamp_min(-1e12).T.contiguous()
    # One more error, on a typical runner-up, keeps the scale finite where none was seen.
    observed = gaps.gather(0, sent[None]).double().sum() + gaps.topk(2, 0).values[1].median()
    low, high = -30.0, 10.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        expected = ((gaps * math.exp(middle)).softmax(0) * gaps).sum(dtype=torch.float64)
        low, high = (middle, high) if expected < observed else (low, middle)
    return float(f"{math.exp(low):.3g}")
