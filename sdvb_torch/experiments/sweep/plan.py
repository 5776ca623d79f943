"""A sweep config, unrolled into one fully resolved curve for each receiver, case and point."""

import json
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.checks import check_count, is_number
from sdvb_torch.core.settings import check_limits, declared
from sdvb_torch.detectors.single_user import SingleUserBound
from sdvb_torch.experiments.config.composing import plain
from sdvb_torch.experiments.config.keys import References, case_settings, refuse_unknown, with_settings
from sdvb_torch.experiments.config.modules import own_metrics
from sdvb_torch.experiments.config.overrides import assign
from sdvb_torch.experiments.inputs.sources import import_trusted
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.experiments.sweep.inheriting import inherited, settle, share_vb, trained_conditions
from sdvb_torch.experiments.sweep.labels import as_it_ran, with_labels
from sdvb_torch.receivers.building import live_object
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.receiver import ReceiverSettings, as_receiver
from sdvb_torch.receivers.step_tuning import search_channels
from sdvb_torch.results.report.style import check_plot, check_style
from sdvb_torch.results.settings.dotted import escaped, flattened
from sdvb_torch.results.settings.schema import ReceiverConfig, SweepConfig

SWEEPABLE = ("scenario.", "adc.", "vb.", "receivers.", "calibrate")
MAX_POINTS = 10_000


def _as_objects(raw: DictConfig) -> SweepConfig:
    config = cast(SweepConfig, OmegaConf.to_object(raw))
    for family, settings in config.receivers.items():
        try:
            config.receivers[family] = OmegaConf.to_object(OmegaConf.merge(ReceiverConfig, escaped(settings)))
        except ValueError as error:
            raise ValueError(f"receivers.{family}: {error}") from None
    return config


def typed(raw: DictConfig) -> SweepConfig:
    refuse_unknown(raw)
    import_trusted(raw.imports)
    own = own_metrics(plain(raw.sweep)["metrics"])
    raw.plot.own_metrics = [{"name": m.name, "label": m.label, "falls": bool(m.falls)} for m in own]
    config = _as_objects(raw)
    check_limits(config, but=("scenario", "adc"))  # those are checked as each curve has them
    check_count("shard.index", config.shard.index, 0, config.shard.count - 1)
    check_count("the number of sweep.values", len(config.sweep.values), 1, MAX_POINTS)
    if not config.receivers:
        raise ValueError("the experiment has no receivers")
    for family, receiver in config.receivers.items():
        check_style(family, receiver.color, receiver.marker)
    check_plot(config.plot)
    return config


def plan_points(raw: DictConfig, chosen: Collection[str] = ()) -> list[Point]:
    """In ascending order for a numeric axis."""
    axis, values = raw.sweep.axis, plain(raw.sweep)["values"]
    if not axis.startswith(SWEEPABLE):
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
    cases = list(case_settings("sweep.cases", plain(raw.sweep)["cases"]).items())
    varied = {key for _, settings in cases for key in settings}
    share_vb(raw, {*chosen, *varied, raw.sweep.axis})
    _relabel(raw, {*chosen, *varied, raw.sweep.axis})
    by_point = [_all_curves(raw, cases, point) for _, point in wanted]
    if settle(raw, [curve for curves in by_point for curve in curves], chosen, varied):
        return _planned(raw, wanted, chosen)

    # A receiver that no case touches, such as an unquantised one when cases set the bits, is one curve.
    varied, references = varied - wanted[0][1].keys(), References(raw)
    touched = {c.family for curves in by_point for c in curves if _is_touched(c, varied, references)}

    def in_its_case(curve: Curve) -> Curve:
        label, asked = cases[curve.case_index]
        curve = replace(curve, case=label if curve.family in touched else "")
        curve = as_it_ran(curve, {key: value for key, value in asked.items() if key in varied})
        return _with_step_rule(curve, raw)

    kept = (
        [in_its_case(c) for c in curves if c.family in touched or not c.case_index] for curves in by_point
    )
    return with_labels([Point(value, curves) for (value, _), curves in zip(wanted, kept, strict=True)])


def _with_step_rule(curve: Curve, raw: DictConfig) -> Curve:
    """Fills in the default. A network keeps the step that it was trained with."""
    if (adc := curve.adc) is None:
        return curve
    channels = search_channels(curve.detector_class, curve.estimates, raw.stop.max_channels)
    if adc.step_rule is None:
        is_fixed = raw.sweep.measure == "spectrum" or trained_conditions(curve.detector) or not channels
        adc = replace(adc, step_rule="distortion" if is_fixed else "tuned")
    return replace(curve, adc=adc, search_channels=max(channels, 1) * adc.is_tuned)


def _relabel(raw: DictConfig, given: Collection[str]) -> None:
    """A receiver that is given another detector, but no other label, loses the label of the old one."""
    for family in raw.receivers:
        head = f"receivers.{family}"
        is_replaced = any(f"{head}.detector{part}" in given for part in ("", "._target_"))
        if is_replaced and f"{head}.label" not in given and raw.receivers[family].get("label"):
            assign(raw, f"{head}.label", "{detector}, {order}")


def _is_touched(curve: Curve, keys: Collection[str], references: References) -> bool:
    reaching = references.behind(filter(None, map(curve.origin, curve.settings))) if keys else ()
    return any(key in reaching or key.startswith(("scenario.", f"receivers.{curve.family}.")) for key in keys)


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


def _all_curves(
    raw: DictConfig, cases: list[tuple[str, dict[str, Any]]], point: dict[str, Any]
) -> list[Curve]:
    """Each receiver in each case. Settings rank: the point, the receiver's own, the case, and the rest."""
    configs = [_with(raw, {**settings, **point}) for _, settings in cases]
    return [
        _curve(config, family, index, point, cases[index][1])
        for family in raw.receivers
        for index, config in enumerate(configs)
    ]


def _own_adc(given: dict[str, Any], common: Any) -> dict[str, Any]:
    """The keys by which a receiver departs from the run's `common` ADC."""
    if "_target_" in given or "live" in given:
        return {"module": given}
    if given.keys() & {"shaping", "taps"}:  # its own filter replaces the run's, of either kind
        return {"shaping": "binomial", "taps": None} | given
    if common.shaping == "designed" and common.order > 2 and given.get("order") in (1, 2):
        return {key: value for key, value in given.items() if key != "order"}  # that named a binomial filter
    return given


def _with(raw: DictConfig, settings: dict[str, Any]) -> SweepConfig:
    return _as_objects(with_settings(raw, settings, SWEEPABLE))


def _curve(
    config: SweepConfig, family: str, case_index: int, point: Collection[str], case: Collection[str]
) -> Curve:
    """`point` and `case` have the keys that they set."""
    receiver = config.receivers[family]
    adc, origins = _adc(config, family, point) if receiver.quantized else (None, {})
    calibrate = config.calibrate
    if receiver.calibrate is not None and "calibrate" not in point:
        calibrate, origins["calibrate"] = receiver.calibrate, f"receivers.{family}.calibrate"

    if calibrate is None:
        is_read = config.scenario.code_rate is not None or "rate" in config.named_metrics
        calibrate = is_read and (
            "live" not in receiver.detector or as_receiver(live_object(receiver.detector)).calibrates
        )

    # A live receiver keeps what is not set for it. Its decoder follows the keys that the sweep varies.
    live = Description.of_live(receiver.detector, config.scenario) or Description(detector={})
    given = {
        name: value for name in declared(ReceiverSettings) if (value := getattr(receiver, name)) is not None
    }
    decoder = {k: v for k, v in live.decoder.items() if f"scenario.decoder_{k}" not in (*point, *case)}
    if receiver.decoder_iterations is not None:
        decoder["iterations"] = receiver.decoder_iterations
    curve = Curve(
        name=receiver.label or family,
        family=family,
        case="",
        case_index=case_index,
        scenario=config.scenario,
        calibrate=calibrate,
        origins=origins,
        detector=receiver.detector,
        adc=adc,
        estimator=receiver.estimator,
        options=vars(ReceiverSettings(**live.options | given)),
        decoder=decoder,
    )
    curve = inherited(curve, receiver.inherits or ())
    if curve.detector_class is SingleUserBound:  # it gets the samples in front of the ADC
        return replace(curve, adc=None)
    return curve


def _adc(config: SweepConfig, family: str, point: Collection[str]) -> tuple[AdcConfig, dict[str, str | None]]:
    """A receiver's ADC, and its `Curve.origins`."""
    written, known = config.receivers[family].adc, list(declared(AdcConfig))
    given = _own_adc(written, config.adc)
    if unknown := set(given) - set(known):
        raise ValueError(f"receivers.{family}.adc has the unknown key {unknown.pop()}; it takes {known}")
    own = {key: value for key, value in given.items() if f"adc.{key}" not in point}
    adc = replace(config.adc, **own)
    if not isinstance(adc.module, dict | None):
        raise ValueError(f"adc.module takes `_target_` with its arguments, or a module; got {adc.module}")
    origins: dict[str, str | None] = {f"adc.{key}": f"receivers.{family}.adc.{key}" for key in own}
    if "module" in own.keys() - written.keys():
        origins["adc.module"] = f"receivers.{family}.adc"
    unread = [f"adc.{key}" for key in known if key != "module" and adc.module is not None]
    return adc, origins | dict.fromkeys(unread)
