"""A sweep config, unrolled into one fully resolved curve for each receiver, case and point."""

import copy
import json
import math
from collections.abc import Collection
from dataclasses import asdict, replace
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from sdvb_torch.core.checks import check_choice, check_count, is_number
from sdvb_torch.experiments.config.building import working_dtype
from sdvb_torch.experiments.config.composing import plain
from sdvb_torch.experiments.config.keys import refuse_unknown
from sdvb_torch.experiments.config.modules import own_metrics
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.experiments.sweep.inheriting import inherited, settle, share_vb
from sdvb_torch.experiments.sweep.labels import as_it_ran, with_labels
from sdvb_torch.results.report.style import check_plot, check_style
from sdvb_torch.results.settings.schema import (
    OPEN_SECTIONS,
    ReceiverConfig,
    SweepConfig,
    defaults,
    flattened,
    unknown_key,
)

_SWEEPABLE = ("scenario.", "adc.", "vb.", "receivers.", "calibrate")
MAX_POINTS = 10_000


def _as_objects(raw: DictConfig) -> SweepConfig:
    config = cast(SweepConfig, OmegaConf.to_object(raw))
    for family, settings in config.receivers.items():
        try:
            config.receivers[family] = OmegaConf.to_object(OmegaConf.merge(ReceiverConfig, settings))
        except ValueError as error:
            raise ValueError(f"receivers.{family}: {error}") from None
    return config


def typed(raw: DictConfig) -> SweepConfig:
    refuse_unknown(raw)
    own = own_metrics(plain(raw.sweep)["metrics"])
    raw.plot.own_metrics = [{"name": m.name, "label": m.label, "falls": bool(m.falls)} for m in own]
    config = _as_objects(raw)
    working_dtype(config.precision)
    check_count("seed", config.seed, 0)
    check_count("stop.min_errors", config.stop.min_errors, 0)
    check_count("stop.min_channels", config.stop.min_channels, 0)
    check_count("stop.max_channels", config.stop.max_channels)
    check_count("shard.index", config.shard.index, 0, check_count("shard.count", config.shard.count) - 1)
    check_count("sweep.trace_channels", config.sweep.trace_channels, 0)
    check_count("the number of sweep.values", len(config.sweep.values), 1, MAX_POINTS)
    check_choice("sweep.measure", config.sweep.measure, ("ser", "spectrum"))
    if not config.receivers:
        raise ValueError("the experiment has no receivers")
    for family, receiver in config.receivers.items():
        check_style(family, receiver.color, receiver.marker)
    check_plot(config.plot)
    return config


def plan_points(raw: DictConfig, chosen: Collection[str] = ()) -> list[Point]:
    """In ascending order for a numeric axis."""
    axis, values = raw.sweep.axis, plain(raw.sweep)["values"]
    if not axis.startswith(_SWEEPABLE):
        raise ValueError(f"sweep.axis must be a key under scenario, adc, vb or receivers; got {axis}")
    if any(is_number(value) and not math.isfinite(value) for value in values):
        raise ValueError("sweep.values contains NaN or infinity")
    values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
    values = list({json.dumps(value): value for value in values}.values())
    if all(is_number(value) for value in values):
        values.sort()
    return _planned(raw, [(value, {axis: value}) for value in values], chosen)


def plan_curves(raw: DictConfig, point: dict[str, Any], chosen: Collection[str] = ()) -> list[Curve]:
    return _planned(raw, [(None, point)], chosen)[0].curves


def _planned(
    raw: DictConfig, wanted: list[tuple[Any, dict[str, Any]]], chosen: Collection[str]
) -> list[Point]:
    """What the receivers inherit is settled on the way, by the keys that are `chosen`."""
    varied = {key for settings in case_settings(raw).values() for key in settings}
    share_vb(raw, {*chosen, *varied, raw.sweep.axis})
    points = [Point(value, _unlabelled_curves(raw, settings)) for value, settings in wanted]
    if settle(raw, [curve for point in points for curve in point.curves], chosen, varied):
        return _planned(raw, wanted, chosen)
    return with_labels(points)


def varying_links(raw: DictConfig, curves: list[Curve]) -> dict[str, str]:
    """The references, such as a spacing that follows the antennas, that no one value could stand for."""
    return {
        key: value
        for key, value in flattened(OmegaConf.to_container(raw)).items()
        if key.startswith(("scenario.", "adc."))
        and isinstance(value, str)
        and "${" in value
        and len({repr(curve.settings[key]) for curve in curves if key in curve.settings}) > 1
    }


def case_settings(raw: DictConfig) -> dict[str, dict[str, Any]]:
    """By label, with dotted keys."""
    cases: dict[str, dict[str, Any]] = {}
    for case in plain(raw.sweep)["cases"] or [{"label": ""}]:
        if not isinstance(case, dict) or "label" not in case or str(case["label"]) in cases:
            raise ValueError(f"each of sweep.cases needs a label of its own, and settings; got {case}")
        cases[str(case["label"])] = {key: value for key, value in flattened(case).items() if key != "label"}
    return cases


def _unlabelled_curves(raw: DictConfig, point: dict[str, Any]) -> list[Curve]:
    """Settings rank: the point, then the receiver's own `adc`, then the case, then the rest."""
    cases = case_settings(raw)
    configs = {label: _with(raw, {**settings, **point}) for label, settings in cases.items()}
    acting = {key for settings in cases.values() for key in settings} - set(point)
    curves = []
    for family in raw.receivers:
        # A receiver that no case touches, such as an unquantised one when cases set the bits, is one curve.
        touched = any(_touches(key, raw, family) for key in acting)
        for index, label in enumerate(cases if touched else list(cases)[:1]):
            curve = _curve(configs[label], family, (label if touched else "", index), point)
            curves.append(as_it_ran(curve, {key: cases[label][key] for key in cases[label] if key in acting}))
    return curves


def _own_adc(given: dict[str, Any], common: Any) -> dict[str, Any]:
    """The keys by which a receiver departs from the run's `common` ADC."""
    if "_target_" in given or "live" in given:
        return {"module": given}
    if given.keys() & {"shaping", "taps"}:  # its own filter replaces the run's, of either kind
        return {"shaping": "binomial", "taps": None} | given
    if common.shaping == "designed" and common.order > 2 and given.get("order") in (1, 2):
        return {key: value for key, value in given.items() if key != "order"}  # that named a binomial filter
    return given


def _touches(key: str, raw: DictConfig, family: str) -> bool:
    section, _, rest = key.partition(".")
    receiver = raw.receivers[family]
    if section == "adc":
        own = _own_adc(dict(receiver.get("adc", {})), raw.adc)
        is_own = rest in own or "module" in own or "adc" in (receiver.get("inherits") or ())
        return receiver.get("quantized", True) and not is_own
    if section == "calibrate":
        return receiver.get("calibrate") is None
    if section == "vb":
        return f"${{{key}}}" in str(OmegaConf.to_container(receiver))
    return section != "receivers" or rest.startswith(f"{family}.")


def _with(raw: DictConfig, settings: dict[str, Any]) -> SweepConfig:
    config, known = copy.deepcopy(raw), defaults(raw)
    for key, value in settings.items():
        if not key.startswith(_SWEEPABLE):
            raise ValueError(f"a case can set keys under scenario, adc, vb or receivers; got {key}")
        if (
            key not in known
            and not key.startswith(OPEN_SECTIONS)
            and key not in flattened(OmegaConf.to_container(raw))
        ):
            raise unknown_key(key, known)
        OmegaConf.update(config, key, value, merge=False, force_add=key.startswith(OPEN_SECTIONS))
    return _as_objects(config)


def _curve(config: SweepConfig, family: str, case: tuple[str, int], point: dict[str, Any]) -> Curve:
    receiver, adc = config.receivers[family], None
    if receiver.quantized:
        known, given = list(asdict(config.adc)), _own_adc(receiver.adc, config.adc)
        if unknown := set(given) - set(known):
            raise ValueError(f"receivers.{family}.adc has the unknown key {unknown.pop()}; it takes {known}")
        own = {key: value for key, value in given.items() if f"adc.{key}" not in point}
        adc = replace(config.adc, **own)
        if not isinstance(adc.module, dict | None):
            raise ValueError(f"adc.module takes `_target_` with its arguments, or a module; got {adc.module}")
    is_own = receiver.calibrate is not None and "calibrate" not in point
    calibrate = bool(receiver.calibrate) if is_own else config.calibrate
    curve = Curve(
        receiver.label or family,
        family,
        *case,
        config.scenario,
        adc,
        receiver.detector,
        receiver.estimator,
        receiver.knows_covariance,
        calibrate,
        receiver.rounds,
        receiver.decoder_iterations,
    )
    return inherited(curve, receiver.inherits or ())
