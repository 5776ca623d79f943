"""The scenario, ADC and detector behind a curve, and the errors they make."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sdvb_torch.core.streams import Streams, stream_seed
from sdvb_torch.detectors.building import build_detector
from sdvb_torch.detectors.checkpoint import (
    check_constellation,
    checkpoint_path,
    restore_detector,
    warn_if_different,
)
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.experiments.config.building import build_adc, build_scenario, training_conditions
from sdvb_torch.experiments.files.run_folder import file_digest
from sdvb_torch.experiments.sweep.plan import Curve
from sdvb_torch.link.adc import SigmaDeltaADC
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.scenario import Scenario, Trials

# A block holds about this many vectors, unless that takes more numbers than BLOCK_ELEMENTS.
BLOCK_VECTORS, BLOCK_ELEMENTS = 1600, 2**22


def make_detector(description: dict[str, Any], constellation: Constellation, seed: int = 0) -> nn.Module:
    """From `checkpoint`, a shipped name or a path, or else from `_target_`."""
    options = dict(description)
    if name := options.pop("checkpoint", None):
        options.pop("_target_", None)
        detector = restore_detector(checkpoint_path(name), **options)
        check_constellation(name, detector, constellation)
        return detector
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(stream_seed(seed, "weights"))
        return build_detector(options, constellation).eval().requires_grad_(False)


def input_digests(curves: Iterable[Curve]) -> dict[str, str]:
    """Files that the counts depend on. If one changes, a run must not continue."""
    files = {}
    for curve in curves:
        if name := curve.scenario.channel_file:
            files[name] = Path(name).expanduser()
        if name := curve.detector.get("checkpoint"):
            files[name] = checkpoint_path(name)
    return {f"the digest of {name}": file_digest(path)[:16] for name, path in files.items()}


@dataclass
class Source:
    """A scenario's trials, block by block."""

    scenario: Scenario
    seed: int
    device: torch.device
    block_size: int
    order: Tensor | None  # a file's channels, shuffled so that stopping early is unbiased

    @classmethod
    def of(cls, curve: Curve, seed: int, device: torch.device, block_size: int | None) -> "Source":
        scenario, order = build_scenario(curve.scenario), None
        most = max(1, BLOCK_ELEMENTS // scenario.elements_per_channel)
        if block_size is None:
            wanted = min(most, 256, max(1, BLOCK_VECTORS // scenario.vectors_per_channel))
            block_size = 2 ** (wanted.bit_length() - 1)
        elif not 1 <= block_size <= 64 * most:
            raise ValueError(f"sweep.block_channels must lie in [1, {64 * most}] here, got {block_size}")
        if isinstance(scenario.channel, Tensor):
            generator = torch.Generator().manual_seed(stream_seed(seed, "order"))
            order = torch.randperm(len(scenario.channel), generator=generator)
        return cls(scenario, seed, device, block_size, order)

    @property
    def available(self) -> int | None:
        return None if self.order is None else len(self.order)

    def draw(self, blocks: list[int]) -> Trials:
        rows = None
        if self.order is not None:
            # Rows past the file's end only fill the last block, and are never counted.
            positions = torch.tensor(blocks)[:, None] * self.block_size + torch.arange(self.block_size)
            rows = self.order[positions.flatten() % len(self.order)]
        return self.scenario.draw_from(Streams(self.seed, blocks, self.block_size, self.device), rows)


@dataclass
class Receiver:
    curve: Curve
    detector: nn.Module
    adc: SigmaDeltaADC | None = None
    is_warm: bool = False

    @classmethod
    def checked(cls, curve: Curve, source: Source) -> "Receiver":
        """Without its ADC, whose default step takes a simulation; but with the ADC's settings checked."""
        if curve.adc is not None:
            build_adc(curve.adc, source.scenario, calibrate=False)
        detector = make_detector(curve.detector, source.scenario.constellation, source.seed)
        return cls(curve, detector.to(source.device))

    def warn_if_off_training(self) -> None:
        if name := self.curve.detector.get("checkpoint"):
            trained_for: Any = self.detector.trained_for
            warn_if_different(name, trained_for, training_conditions(self.curve.scenario, self.curve.adc))


class Outcome(NamedTuple):
    counts: np.ndarray  # symbol errors, bit errors and overloads, [3, channels]
    seconds: float  # in the detector


def count_errors(trials: Trials, receivers: list[Receiver]) -> list[Outcome]:
    """Everything stays on the trials' device until each receiver's counts are ready."""
    converted: dict[SigmaDeltaADC | None, tuple[Observation, Tensor]] = {}
    outcomes = []
    for receiver in receivers:
        if receiver.adc not in converted:
            converted[receiver.adc] = _convert(trials, receiver.adc)
        observation, overloads = converted[receiver.adc]
        observation.sent = trials.indices if getattr(receiver.detector, "needs_sent", False) else None
        if not receiver.is_warm:  # keeps compilation out of the timing
            receiver.detector(_first_channels(observation, 1))
            receiver.is_warm = True
        started = time.perf_counter()
        detection = receiver.detector(observation)
        if not isinstance(detection, Detection) or detection.indices.shape != trials.indices.shape:
            raise ValueError(
                f"{receiver.curve.name} must return an sdvb_torch.Detection for [B, T, K] symbols"
            )
        if trials.indices.is_cuda:
            torch.cuda.synchronize(trials.indices.device)
        seconds = time.perf_counter() - started
        *counts, broken = torch.stack(
            [*errors_by_channel(detection, trials.indices), overloads, _nans(detection)]
        ).cpu()
        if broken.any():
            raise ValueError(f"{receiver.curve.name} gave NaN, so its errors cannot be counted")
        outcomes.append(Outcome(torch.stack(counts).numpy(), seconds))
    return outcomes


def errors_by_channel(detection: Detection, sent: Tensor) -> tuple[Tensor, Tensor]:
    """Symbol errors and bit errors of the hard decisions."""
    flipped, size = detection.indices ^ sent, len(detection.constellation)
    ones = sum((flipped >> bit) & 1 for bit in range((size - 1).bit_length()))
    return flipped.count_nonzero((1, 2)), torch.as_tensor(ones).sum((1, 2))


def _first_channels(whole: Observation, channels: int) -> Observation:
    sent = None if whole.sent is None else whole.sent[:channels]
    return Observation(
        whole.samples[:channels], whole.channel[:channels], whole.adc, whole.noise_cov, sent=sent
    )


def _nans(detection: Detection) -> Tensor:
    return detection.log_probs.sum((1, 2, 3)).isnan()


def _convert(trials: Trials, adc: SigmaDeltaADC | None) -> tuple[Observation, Tensor]:
    if adc is None:
        return Observation.of(trials), trials.indices.new_zeros(len(trials.indices))
    conversion = adc.convert(trials.received)
    observation = Observation(conversion.samples, trials.known_channel, adc, trials.noise_cov)
    return observation, conversion.overloaded.flatten(1).sum(1, dtype=torch.int32)


def trace_convergence(trials: Trials, receiver: Receiver, channels: int) -> dict[str, list[float]]:
    """Means over the first channels, for each iteration."""
    observation = _first_channels(Observation.of(trials, receiver.adc), channels)
    trace = receiver.detector(observation, trace=True).trace
    series = {
        "ser": trace.indices != trials.indices[:channels],
        "gamma": trace.gamma,
        "residual": trace.residual,
    }
    return {name: values.flatten(1).double().mean(1).tolist() for name, values in series.items()}
