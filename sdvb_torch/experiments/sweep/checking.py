"""Every setting of every point is checked before any time is spent or any file is written."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby

import torch

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.steering import check_steering
from sdvb_torch.core.checks import check_number
from sdvb_torch.detectors.base import called
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.experiments.sweep.quota import HELPING_AXES
from sdvb_torch.experiments.sweep.runner import Runner
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.link.scenario import warn_if_snr_is_shifted
from sdvb_torch.receivers.checkpoint import ScenarioWarning
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.results.counts.metrics import EACH_USER, split_user
from sdvb_torch.results.settings.schema import SweepConfig


def by_scenario(
    point: Point, config: SweepConfig, device: torch.device
) -> Iterator[tuple[Source, list[Runner]]]:
    def key(curve: Curve) -> tuple[str, int]:
        holds_out = curve.scenario.channel_file and curve.adc and curve.adc.needs_design
        return curve.scenario_key, curve.adc.order if holds_out and curve.adc else 0

    for _, group in groupby(sorted(point.curves, key=key), key):
        curves = list(group)
        source = Source.of(curves[0], config, device)
        yield source, [Runner.checked(curve, source) for curve in curves]


def check_points(points: list[Point], config: SweepConfig) -> dict[str, dict[str, str]]:
    """Returns each curve's idle settings, by its key. They depend on what its receiver turns out to be."""
    snrs, idle = [], dict[str, dict[str, str]]()
    with _each_note_once():
        for point in points:
            for source, runners in by_scenario(point, config, torch.device("cpu")):
                _check_scenario(source, runners, config)
                idle |= {
                    r.curve.key: r.curve.idle(r.receiver.needs_pilots, config.named_metrics) for r in runners
                }
                snrs.append((source.scenario.snr_db, source.scenario.true_snr_db))
    warn_if_snr_is_shifted(snrs)
    kinds = {curve.scenario.ebn0_db is None for point in points for curve in point.curves}
    if config.sweep.measure == "required_snr" and len(kinds) > 1:
        raise ValueError("some curves have scenario.ebn0_db and some snr_db, so no one figure fits them")
    names = {
        name
        for curve in points[0].curves
        for name in (curve.name, curve.name.removesuffix(f", {curve.case}"), curve.family, curve.case)
    }
    if unknown := [name for name in config.plot.curves or () if name not in names]:
        raise ValueError(f"plot.curves has {unknown[0]}, which is no receiver's key or label")
    return idle


def _check_scenario(source: Source, runners: list[Runner], config: SweepConfig) -> None:
    source.scenario.channels.check()
    for runner in runners:
        runner.check_training()
    _check_pilots(source, runners, config)
    adcs = {runner.curve.front_end_key: runner.receiver.adc for runner in runners}
    for adc in adcs.values() if config.sweep.axis != "adc.steering_deg" else ():
        if isinstance(adc, SigmaDeltaADC):
            check_steering(source.scenario, adc)
    _check_metrics(source, runners, config)


def _check_metrics(source: Source, runners: list[Runner], config: SweepConfig) -> None:
    counted = {metric.name for metric in source.metrics}
    counted |= {EACH_USER + whole for whole, user in map(split_user, counted) if user}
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


def _check_pilots(source: Source, runners: list[Runner], config: SweepConfig) -> None:
    estimating = [runner.receiver for runner in runners if runner.receiver.needs_pilots]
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
            called(receiver.detector, id, block)  # refuses OFDM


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
