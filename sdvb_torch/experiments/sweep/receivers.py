"""The ADC and detector behind a curve, and what they make of some trials."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sdvb_torch.converters.adc import SigmaDeltaADC, count_overloads
from sdvb_torch.core.streams import stream_seed
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.estimators.base import is_joint, receive
from sdvb_torch.estimators.block import Block
from sdvb_torch.experiments.config.building import build_adc, training_conditions
from sdvb_torch.experiments.config.keys import idle_settings
from sdvb_torch.experiments.inputs.live import live_object
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.scenario import Trials
from sdvb_torch.receivers.building import build_detector, build_estimator
from sdvb_torch.receivers.calibration import TUNING_VECTORS, best_scale, tuning_trials
from sdvb_torch.receivers.checkpoint import (
    check_constellation,
    checkpoint_path,
    restore_detector,
    warn_if_different,
)
from sdvb_torch.results.counts.metrics import Reception
from sdvb_torch.results.counts.statistics import Tally
from sdvb_torch.results.settings.schema import ScenarioConfig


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
    with _seeded_weights(seed):
        return build_detector(options, constellation).eval().requires_grad_(False)


def make_estimator(description: dict[str, Any], seed: int) -> nn.Module:
    if "live" in description:
        return live_object(description).eval()
    with _seeded_weights(seed):
        return build_estimator(description).eval().requires_grad_(False)


@contextmanager
def _seeded_weights(seed: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(stream_seed(seed, "weights"))
        yield


class Converted:
    """Trials behind one ADC, which its receivers share."""

    def __init__(self, trials: Trials, adc: SigmaDeltaADC | None) -> None:
        self.trials, self.adc = trials, adc
        conversion = None if adc is None else adc.convert(trials.received)
        self.overloads = None if conversion is None else count_overloads(conversion).sum(1)
        samples = trials.received if conversion is None else conversion.samples
        self.observation = Observation(samples, trials.known_channel, adc, trials.noise_cov)

    def first_channels(self, count: int) -> "Converted":
        shared = ("noise_cov", "pilots")
        cut = {
            name: part[:count]
            for name, part in vars(self.trials).items()
            if name not in shared and part is not None
        }
        return Converted(replace(self.trials, **cut), self.adc)

    def block(self, channel_cov: Tensor | None) -> Block:
        pilots, received = self.trials.pilots, self.trials.pilot_received
        assert pilots is not None and received is not None
        pilot_samples = received if self.adc is None else self.adc(received)
        return Block(
            self.observation.samples, pilot_samples, pilots, self.adc, self.trials.noise_cov, channel_cov
        )


@dataclass
class Receiver:
    curve: Curve
    detector: nn.Module
    adc: SigmaDeltaADC | None = None
    estimator: nn.Module | None = None
    channel_cov: Tensor | None = None
    is_warm: bool = False
    scale: float | None = None  # on its log-probabilities, once calibrated

    @classmethod
    def checked(cls, curve: Curve, source: Source) -> "Receiver":
        """Its ADC's settings are checked, but a default step, which takes a simulation, is still to come."""
        scenario = source.scenario
        detector = make_detector(curve.detector, scenario.constellation, source.seed).to(source.device)
        own = getattr(detector, "constellation", None)
        if isinstance(own, Constellation) and "live" in curve.detector and own != scenario.constellation:
            raise ValueError(
                f"the detector {curve.family} has another constellation than scenario.constellation"
            )
        adc = build_adc(curve.adc, scenario, None) if curve.adc else None
        estimator = (
            None
            if curve.estimator is None
            else make_estimator(curve.estimator, source.seed).to(source.device)
        )
        receiver = cls(curve, detector, adc, estimator)
        if receiver.needs_pilots:
            if not (curve.scenario.pilots or curve.scenario.pilot_file):
                raise ValueError(f"the receiver {curve.family} estimates the channel: set scenario.pilots")
            if scenario.channel_error_db is not None:
                raise ValueError(
                    f"the receiver {curve.family} estimates the channel: leave scenario.channel_error_db out"
                )
            receiver.channel_cov = scenario.column_cov.to(source.device) if curve.knows_covariance else None
        return receiver

    @property
    def needs_pilots(self) -> bool:
        return self.estimator is not None or is_joint(self.detector)

    def detect(self, converted: Converted, **options: Any) -> Detection:
        sent = converted.trials.indices if getattr(self.detector, "needs_sent", False) else None
        if self.needs_pilots:
            detection = receive(
                converted.block(self.channel_cov), self.estimator, self.detector, sent, **options
            )
        else:
            converted.observation.sent = sent
            detection = self.detector(converted.observation, **options)
        if not isinstance(detection, Detection) or detection.indices.shape != converted.trials.indices.shape:
            raise ValueError(f"{self.curve.name} must return an sdvb_torch.Detection for [B, T, K] symbols")
        return detection

    def timed(self, converted: Converted, **options: Any) -> tuple[Detection, float]:
        if not self.is_warm:  # keeps compilation out of the timing
            self.detect(converted.first_channels(1))
            self.is_warm = True
        started = time.perf_counter()
        detection = self.detect(converted, **options)
        if detection.indices.is_cuda:
            torch.cuda.synchronize(detection.indices.device)
        return detection, time.perf_counter() - started

    def best_scale(self, source: Source) -> float | None:
        """None for a detector without soft outputs."""
        results = []
        for trials in tuning_trials(source.scenario, TUNING_VECTORS, source.device, source.dtype):
            results.append((self.detect(Converted(trials, self.adc)), trials.indices))
            if not results[0][0].is_soft:
                warnings.warn(
                    f"{self.curve.name} gives hard decisions, so nothing is calibrated", stacklevel=1
                )
                return None
        return best_scale(results)

    def warn_if_off_training(self) -> None:
        if trained_for := getattr(self.detector, "trained_for", None):
            name = self.curve.detector.get("checkpoint", self.curve.family)
            idle = {key.partition(".")[2] for key in idle_settings(self.curve.settings)}
            conditions = training_conditions(self.curve.scenario, self.curve.adc)
            conditions = {key: value for key, value in conditions.items() if key not in idle}
            warn_if_different(name, training_conditions(ScenarioConfig(), None) | trained_for, conditions)


class Outcome(NamedTuple):
    sums: dict[str, tuple[np.ndarray, int, int]]  # for each metric, its `Sums` on the host
    seconds: float  # in the detector

    def tallies(self, channels: slice) -> dict[str, Tally]:
        return {
            name: Tally.of(units, sums[channels], factor) for name, (sums, units, factor) in self.sums.items()
        }


def measure(blocks: list[int], receivers: list[Receiver], source: Source) -> list[Outcome]:
    """With one sum for each drop."""
    parts = [_measure(source.draw(blocks, part), receivers, source) for part in range(len(source.parts))]
    if source.slices == 1:
        return parts[0]
    drops = len(blocks) * source.block_size
    return [_by_drop(outcomes, drops, source.slices) for outcomes in zip(*parts, strict=True)]


def _by_drop(parts: tuple[Outcome, ...], drops: int, slices: int) -> Outcome:
    """As Python's integers, since sums in fixed point could overflow."""
    sums = {
        name: (
            np.hstack([part.sums[name][0].reshape(drops, -1) for part in parts]).sum(1, object),
            units * slices,
            factor,
        )
        for name, (_, units, factor) in parts[0].sums.items()
    }
    return Outcome(sums, sum(part.seconds for part in parts))


def _measure(trials: Trials, receivers: list[Receiver], source: Source) -> list[Outcome]:
    """Everything stays on the trials' device until each receiver's sums are ready."""
    converted = {adc: Converted(trials, adc) for adc in {receiver.adc for receiver in receivers}}
    outcomes = []
    for receiver in receivers:
        detection, seconds = receiver.timed(converted[receiver.adc])
        if detection.is_soft and detection.log_probs.sum().isnan():
            raise ValueError(f"{receiver.curve.name} gave NaN, so its errors cannot be counted")
        if receiver.scale is not None and detection.is_soft:
            detection = detection.scaled(receiver.scale)
        reception = Reception(
            trials, detection, converted[receiver.adc].overloads, source.scenario, source.code
        )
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


def trace_convergence(
    trials: Trials, receiver: Receiver, channels: int
) -> tuple[dict[str, list[float]], float]:
    """Means over the first channels for each iteration, and the seconds in the detector."""
    detection, seconds = receiver.timed(Converted(trials, receiver.adc).first_channels(channels), trace=True)
    trace = detection.trace
    assert trace is not None
    series = {
        "ser": trace.indices != trials.indices[:channels],
        "gamma": trace.gamma,
        "residual": trace.residual,
    }
    return {name: values.flatten(1).double().mean(1).tolist() for name, values in series.items()}, seconds
