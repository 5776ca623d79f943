"""The ADC and detector behind a curve, and what they make of some trials."""

import time
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sdvb_torch.core.streams import stream_seed
from sdvb_torch.detectors.building import build_detector
from sdvb_torch.detectors.calibration import TUNING_VECTORS, best_scale, tuning_trials
from sdvb_torch.detectors.checkpoint import (
    check_constellation,
    checkpoint_path,
    restore_detector,
    warn_if_different,
)
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.experiments.config.building import build_adc, training_conditions
from sdvb_torch.experiments.config.schema import ScenarioConfig
from sdvb_torch.experiments.inputs.live import live_object
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.sweep.metrics import Reception
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.experiments.sweep.statistics import Tally
from sdvb_torch.link.adc import SigmaDeltaADC
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.scenario import Trials


def make_detector(description: dict[str, Any], constellation: Constellation, seed: int = 0) -> nn.Module:
    """From `live`; from `checkpoint`, a shipped name or a path; or else from `_target_`."""
    options = dict(description)
    if "live" in options:
        return live_object(options).eval()
    if name := options.pop("checkpoint", None):
        options.pop("_target_", None)
        detector = restore_detector(checkpoint_path(name), **options)
        check_constellation(name, detector, constellation)
        return detector
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(stream_seed(seed, "weights"))
        return build_detector(options, constellation).eval().requires_grad_(False)


@dataclass
class Receiver:
    curve: Curve
    detector: nn.Module
    adc: SigmaDeltaADC | None = None
    is_warm: bool = False
    scale: float | None = None  # on its log-probabilities, once calibrated

    @classmethod
    def checked(cls, curve: Curve, source: Source) -> "Receiver":
        """Its ADC's settings are checked, but a default step, which takes a simulation, is still to come."""
        detector = make_detector(curve.detector, source.scenario.constellation, source.seed)
        own = getattr(detector, "constellation", None)
        if (
            isinstance(own, Constellation)
            and "live" in curve.detector
            and own != source.scenario.constellation
        ):
            raise ValueError(
                f"the detector {curve.family} has another constellation than scenario.constellation"
            )
        adc = build_adc(curve.adc, source.scenario, None) if curve.adc else None
        return cls(curve, detector.to(source.device), adc)

    def timed(self, observation: Observation, **options: Any) -> tuple[Any, float]:
        if not self.is_warm:  # keeps compilation out of the timing
            self.detector(_first_channels(observation, 1))
            self.is_warm = True
        started = time.perf_counter()
        detection = self.detector(observation, **options)
        if observation.samples.is_cuda:
            torch.cuda.synchronize(observation.samples.device)
        return detection, time.perf_counter() - started

    def best_scale(self, source: Source) -> float | None:
        """None for a detector without soft outputs."""
        results = []
        for trials in tuning_trials(source.scenario, TUNING_VECTORS, source.device, source.dtype):
            observation = Observation.of(trials, self.adc)
            observation.sent = trials.indices if getattr(self.detector, "needs_sent", False) else None
            results.append((self.detector(observation), trials.indices))
            if not results[0][0].is_soft:
                warnings.warn(
                    f"{self.curve.name} gives hard decisions, so nothing is calibrated", stacklevel=1
                )
                return None
        return best_scale(results)

    def warn_if_off_training(self) -> None:
        if trained_for := getattr(self.detector, "trained_for", None):
            name = self.curve.detector.get("checkpoint", self.curve.family)
            conditions = training_conditions(self.curve.scenario, self.curve.adc)
            warn_if_different(name, training_conditions(ScenarioConfig(), None) | trained_for, conditions)


class Outcome(NamedTuple):
    sums: dict[str, tuple[np.ndarray, int, int]]  # for each metric, its `Sums` on the host
    seconds: float  # in the detector

    def tallies(self, channels: slice) -> dict[str, Tally]:
        return {
            name: Tally.of(units, sums[channels], factor) for name, (sums, units, factor) in self.sums.items()
        }


def measure(trials: Trials, receivers: list[Receiver], source: Source) -> list[Outcome]:
    """Everything stays on the trials' device until each receiver's sums are ready."""
    converted: dict[SigmaDeltaADC | None, tuple[Observation, Tensor | None]] = {}
    outcomes = []
    for receiver in receivers:
        if receiver.adc not in converted:
            converted[receiver.adc] = _convert(trials, receiver.adc)
        observation, overloads = converted[receiver.adc]
        observation.sent = trials.indices if getattr(receiver.detector, "needs_sent", False) else None
        detection, seconds = receiver.timed(observation)
        if not isinstance(detection, Detection) or detection.indices.shape != trials.indices.shape:
            raise ValueError(
                f"{receiver.curve.name} must return an sdvb_torch.Detection for [B, T, K] symbols"
            )
        if detection.is_soft and detection.log_probs.sum().isnan():
            raise ValueError(f"{receiver.curve.name} gave NaN, so its errors cannot be counted")
        if receiver.scale is not None and detection.is_soft:
            detection = detection.scaled(receiver.scale)
        reception = Reception(trials, detection, overloads, source.code)
        found = {metric.name: sums for metric in source.metrics if (sums := metric.sums(reception))}
        on_host = torch.stack([sums.by_channel for sums in found.values()]).cpu().numpy()
        outcomes.append(
            Outcome(
                {
                    name: (row, found[name].units, found[name].factor)
                    for name, row in zip(found, on_host, strict=True)
                },
                seconds,
            )
        )
    return outcomes


def _first_channels(whole: Observation, channels: int) -> Observation:
    sent = None if whole.sent is None else whole.sent[:channels]
    return Observation(
        whole.samples[:channels], whole.channel[:channels], whole.adc, whole.noise_cov, sent=sent
    )


def _convert(trials: Trials, adc: SigmaDeltaADC | None) -> tuple[Observation, Tensor | None]:
    if adc is None:
        return Observation.of(trials), None
    conversion = adc.convert(trials.received)
    observation = Observation(conversion.samples, trials.known_channel, adc, trials.noise_cov)
    return observation, conversion.overloaded.flatten(1).sum(1, dtype=torch.int32)


def trace_convergence(
    trials: Trials, receiver: Receiver, channels: int
) -> tuple[dict[str, list[float]], float]:
    """Means over the first channels for each iteration, and the seconds in the detector."""
    observation = _first_channels(Observation.of(trials, receiver.adc), channels)
    detection, seconds = receiver.timed(observation, trace=True)
    trace = detection.trace
    series = {
        "ser": trace.indices != trials.indices[:channels],
        "gamma": trace.gamma,
        "residual": trace.residual,
    }
    return {name: values.flatten(1).double().mean(1).tolist() for name, values in series.items()}, seconds
