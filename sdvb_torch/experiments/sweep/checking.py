"""Every setting of every point is checked before any time is spent or any file is written."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from sdvb_torch.config.building import check_pilots, training_conditions
from sdvb_torch.config.inputs.digests import file_digest
from sdvb_torch.config.link_keys import ScenarioConfig
from sdvb_torch.config.schema import SweepConfig
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.checks import check_number
from sdvb_torch.core.settings import part_of
from sdvb_torch.detectors.base import check_takes_block
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.sweep.ignored import check_keys
from sdvb_torch.experiments.sweep.plan import Plan
from sdvb_torch.experiments.sweep.prepare import Stages, named
from sdvb_torch.experiments.sweep.source import Source, by_source
from sdvb_torch.link.checks import warn_if_snr_is_shifted
from sdvb_torch.receivers.checkpoint import ScenarioWarning, warn_if_different
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.results.counts.metrics import EACH_USER, split_user
from sdvb_torch.results.counts.quota import HELPING_AXES

_STEP_AND_STEERING = (*part_of(AdcConfig, "step"), *part_of(AdcConfig, "steering"))
_CHANNEL_FILE_KEYS = ("channel_file", "channel_variable", "channel_axes")


def check_plan(plan: Plan, stages: Stages) -> None:
    config, snrs, idle = plan.config, [], dict[str, dict[str, str]]()
    with _each_note_once():
        for point in plan.points:
            for source, curves in by_source(point.curves, config, torch.device("cpu")):
                receivers = [stages(curve, source) for curve in curves]
                source.scenario.channels.check()
                for curve, receiver in zip(curves, receivers, strict=True):
                    check_receiver(curve, receiver, source, config)
                    if trained_for := getattr(receiver.detector, "trained_for", None):
                        _check_training(curve, trained_for, receiver.needs_pilots)
                    idle[curve.key] = curve.idle(receiver.needs_pilots, config.named_metrics)
                _check_pilots(source, receivers, config)
                _check_metrics(source, config)
                snrs.append((source.scenario.snr_db, source.scenario.true_snr_db))
    warn_if_snr_is_shifted(snrs)
    kinds = {curve.scenario.ebn0_db is None for curve in plan.curves}
    if config.sweep.measure == "required_snr" and len(kinds) > 1:
        raise ValueError("some curves have scenario.ebn0_db and some snr_db, so no one figure fits them")
    names = {
        name
        for curve in plan.points[0].curves
        for name in (curve.name, curve.name.removesuffix(f", {curve.case}"), curve.family, curve.case)
    }
    if unknown := [name for name in config.plot.curves or () if name not in names]:
        raise ValueError(f"plot.curves has {unknown[0]}, which is no receiver's key or label")
    check_keys(plan, idle)


def check_receiver(curve: Curve, receiver: Receiver, source: Source, config: SweepConfig) -> None:
    name = f"the receiver {curve.family}"
    if curve.adc and curve.adc.module is None:
        with named(curve):
            curve.adc.check(source.scenario, is_steered=config.sweep.axis != "adc.steering_deg")
    if (code := receiver.code) is not None and not code.decodes(source.code):
        raise ValueError(
            f"{name} decodes a code that is not sent: set scenario.code_length={code.length} and "
            f"code_rate={code.information / code.length:.6g}, with {code.symbol_bits} bits a symbol and "
            f"codewords={code.codewords}"
        )
    check_pilots(name, receiver, curve.scenario)


def _check_training(curve: Curve, trained_for: Mapping[str, Any], estimates: bool) -> None:
    name = curve.detector.get("checkpoint", curve.family)
    idle = {key.partition(".")[2] for key in curve.idle(estimates)}
    conditions = training_conditions(curve.scenario, curve.adc, estimates)
    conditions = {"pilots": 0} | {key: value for key, value in conditions.items() if key not in idle}
    if curve.keeps_adc:  # its step and steering are given in other terms
        conditions = {key: value for key, value in conditions.items() if key not in _STEP_AND_STEERING}
    if curve.scenario.channel_file and trained_for.get("channel_file"):
        if _is_training_data(curve.scenario, trained_for):
            raise ValueError(
                f"{name} was trained on the channels of {curve.scenario.channel_file}, so its results "
                "on them would be too good: sweep a file of other drops"
            )
        conditions = {key: value for key, value in conditions.items() if key not in _CHANNEL_FILE_KEYS}
    # A key that an older checkpoint does not state had its default.
    warn_if_different(name, trained_for, conditions, training_conditions(ScenarioConfig(), AdcConfig()))


def _is_training_data(scenario: ScenarioConfig, trained_for: Mapping[str, Any]) -> bool:
    """A checkpoint may have the file's name and no digest."""
    used, trained = (Path(str(n)).expanduser() for n in (scenario.channel_file, trained_for["channel_file"]))
    digest = trained_for.get("channel_digest") or (trained.is_file() and file_digest(trained))
    variables = {scenario.channel_variable, trained_for.get("channel_variable")} - {None}
    return digest == file_digest(used) and len(variables) < 2


def _check_metrics(source: Source, config: SweepConfig) -> None:
    counted = {metric.name for metric in source.metrics}
    counted |= {EACH_USER + whole for whole, user in map(split_user, counted) if user}
    if config.sweep.against is not None and not source.metric(config.stop.metric).falls:
        raise ValueError(f"sweep.against gives ratios of errors, and stop.metric is {config.stop.metric}")
    if config.plot.metric not in (None, *counted):
        raise ValueError(f"plot.metric={config.plot.metric} is not counted: add it to sweep.metrics")
    if config.stop.metric.startswith(EACH_USER):
        raise ValueError(
            f"stop.metric takes one column, such as {config.stop.metric[len(EACH_USER) :]}_user1"
        )
    if source.code is None and (coded := config.named_metrics & {"bler", "throughput"}):
        raise ValueError(f"the metric {min(coded)} needs scenario.code_rate")
    if config.sweep.measure == "required_snr":
        if config.sweep.target is None:
            raise ValueError(f"a required SNR needs sweep.target, which {config.stop.metric} must reach")
        check_number("sweep.target", config.sweep.target, positive=source.metric(config.stop.metric).falls)
    elif config.stop.floor is not None:
        if not source.metric(config.stop.metric).falls:
            raise ValueError(f"stop.floor is for an error rate, and stop.metric is {config.stop.metric}")
        if config.sweep.axis not in HELPING_AXES:
            warnings.warn(
                f"stop.floor is ignored: errors are not known to fall along {config.sweep.axis}", stacklevel=1
            )
    if not source.metric(config.stop.metric).has_interval:
        raise ValueError(f"stop.metric={config.stop.metric} has no interval to stop on")
    if "ber" in (config.stop.metric, config.plot.metric) and not source.scenario.constellation.has_labels:
        raise ValueError("the metric ber needs a constellation with a power of two of points")


def _check_pilots(source: Source, receivers: list[Receiver], config: SweepConfig) -> None:
    estimating = [receiver for receiver in receivers if receiver.needs_pilots]
    if not estimating and "nmse" in config.named_metrics:
        raise ValueError("the metric nmse needs a receiver that estimates the channel")
    for receiver in estimating:
        trials, channels, covariance = source.scenario.draw(1, in_order=False), source.scenario.channels, None
        if receiver.is_told_covariance:  # there may be too few drops for one
            covariance = (
                channels.covariance if channels.folds_of(trials.rows) is None else channels.held_out_covs[0]
            )
        block = Converted(trials, None).block(covariance)
        if receiver.estimator is not None:  # it may refuse these pilots
            receiver.estimated(block)
        else:
            check_takes_block(receiver.detector, block)


@contextmanager
def _each_note_once() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        yield
    # One note for each detector, however many points lie away from its training.
    distinct = {
        str(n.message).partition(":")[0] if n.category is ScenarioWarning else str(n.message): n
        for n in notes
    }
    for note in distinct.values():
        warnings.warn(note.message, stacklevel=1)
