"""A sweep config, unrolled into one fully resolved curve for each receiver, case and point."""

import copy
import json
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from sdvb_torch.config.building import build_scenario, file_channels
from sdvb_torch.config.composing import plain
from sdvb_torch.config.dotted import escaped, flattened
from sdvb_torch.config.inputs.sources import import_trusted
from sdvb_torch.config.keys import References, case_settings, refuse_unknown, with_settings
from sdvb_torch.config.overrides import assign
from sdvb_torch.config.schema import SNR_KEYS, ReceiverConfig, SweepConfig
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.checks import check_choice, check_count, is_number
from sdvb_torch.core.settings import check_limits, declared
from sdvb_torch.detectors.single_user import SingleUserBound
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.experiments.sweep.inheriting import inherited, inherited_parts, trained_conditions
from sdvb_torch.experiments.sweep.labels import as_it_ran, filled, with_labels
from sdvb_torch.experiments.sweep.networks import resolved, with_training
from sdvb_torch.receivers.best import best_parts
from sdvb_torch.receivers.building import live_object
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.receiver import ReceiverSettings, as_receiver
from sdvb_torch.receivers.step_tuning import search_channels
from sdvb_torch.results.own_metrics import own_metrics
from sdvb_torch.results.report.style import check_plot, check_style

SWEEPABLE = ("scenario.", "adc.", "vb.", "receivers.", "calibrate")
MAX_POINTS = 10_000
Cases = list[tuple[str, dict[str, Any]]]  # their labels and settings


# These have defaults of their own, so a key of `vb` reaches them only where it is set.
_VB_KEYS = {
    "sdvb_torch.SDVBJED": ("iterations", "schedule", "moments"),
    "sdvb_torch.LMMSEVB": ("iterations", "tolerance"),
}


@dataclass(frozen=True)
class Plan:
    """A plan holds all that a sweep will count. It follows from the config alone, which it leaves as it is.

    Attributes:
        stated: the config with its references, and with all that follows from which keys the user `chose`.
        points: in ascending order for a numeric axis.
    """

    config: SweepConfig
    stated: DictConfig
    chosen: Collection[str]
    points: list[Point]

    @property
    def curves(self) -> list[Curve]:
        return [curve for point in self.points for curve in point.curves]

    @property
    def settings(self) -> dict[str, Any]:
        """This is the config as a run stores it."""
        settings, own = plain(self.stated), own_metrics(self.config.sweep.metrics)
        if self.config.sweep.measure != "spectrum":
            settings["sweep"]["values"] = [point.value for point in self.points]
        settings["plot"]["title"] = filled(settings["plot"]["title"], self.curves)
        settings["plot"]["own_metrics"] = [
            {"name": m.name, "label": m.label, "falls": bool(m.falls)} for m in own
        ]
        return settings

    @property
    def links(self) -> dict[str, str]:
        """These references vary between curves, such as a spacing that follows the antennas."""
        return {
            key: value
            for key, value in flattened(OmegaConf.to_container(self.stated)).items()
            if key.startswith(("scenario.", "adc."))
            and isinstance(value, str)
            and "${" in value
            and len({repr(curve.settings[key]) for curve in self.curves if key in curve.settings}) > 1
        }

    def probe(self, value: Any, curve: Curve, snr_db: float) -> Point:
        """Returns the `curve` of the point `value` at another SNR, which other settings may follow."""
        point = {self.config.sweep.axis: value, SNR_KEYS[curve.scenario.ebn0_db is not None]: snr_db}
        case = _cases(self.stated)[curve.case_index][1]
        config = _as_objects(with_settings(self.stated, case | point, SWEEPABLE))
        bare = _curve(config, curve.family, curve.case_index, point, case)
        found = _completed(bare, config.receivers[curve.family].inherits or (), config)
        return Point(value, [replace(found, name=curve.name, case=curve.case)], snr_db)


def plan(raw: DictConfig, chosen: Collection[str] = ()) -> Plan:
    """Unrolls a config, of which the user set the `chosen` keys."""
    config, cases = _checked(raw), _cases(raw)
    varied, wanted = {key for _, settings in cases for key in settings}, _wanted_points(config)
    stated = _stating(raw, _implied(raw, {*chosen, *varied, config.sweep.axis}))
    by_point = [_all_curves(stated, cases, point) for _, point in wanted]
    parts = inherited_parts(stated, [curve for curves in by_point for curve in curves], chosen, varied)
    stated = _stating(stated, {f"receivers.{family}.inherits": each for family, each in parts.items()})
    by_point = [[_completed(c, parts.get(c.family, ()), config) for c in curves] for curves in by_point]
    by_point = _in_their_cases(by_point, cases, varied - wanted[0][1].keys(), References(stated))
    points = [Point(value, curves) for (value, _), curves in zip(wanted, by_point, strict=True)]
    points = [replace(point, against=config.sweep.against) for point in with_labels(points)]
    return Plan(config, stated, chosen, points)


def _checked(raw: DictConfig) -> SweepConfig:
    refuse_unknown(raw)
    import_trusted(raw.imports)
    config = _as_objects(raw)
    check_limits(config, but=("scenario", "adc"))  # those are checked as each curve has them
    check_count("shard.index", config.shard.index, 0, config.shard.count - 1)
    check_count("the number of sweep.values", len(config.sweep.values), 1, MAX_POINTS)
    if not config.receivers:
        raise ValueError("the experiment has no receivers")
    for family, receiver in config.receivers.items():
        check_style(family, receiver.color, receiver.marker)
    check_plot(config.plot)
    if config.sweep.against is not None:
        check_choice("sweep.against", config.sweep.against, config.receivers)
        if config.sweep.measure == "required_snr":
            raise ValueError(
                "sweep.against pairs trials at one SNR, and each search takes its own: take a grid"
            )
    return config


def _as_objects(raw: DictConfig) -> SweepConfig:
    config = cast(SweepConfig, OmegaConf.to_object(raw))
    for family, settings in config.receivers.items():
        try:
            config.receivers[family] = OmegaConf.to_object(OmegaConf.merge(ReceiverConfig, escaped(settings)))
        except ValueError as error:
            raise ValueError(f"receivers.{family}: {error}") from None
    return config


def _cases(raw: DictConfig) -> Cases:
    return list(case_settings("sweep.cases", plain(raw.sweep)["cases"]).items())


def _wanted_points(config: SweepConfig) -> list[tuple[Any, dict[str, Any]]]:
    """Returns each point's value, and the keys that it sets."""
    axis, values = config.sweep.axis, config.sweep.values
    if config.sweep.measure == "spectrum":  # its values are angles
        return [(None, {})]
    if not axis.startswith(SWEEPABLE):
        raise ValueError(f"sweep.axis must be a key under scenario, adc, vb or receivers; got {axis}")
    if any(is_number(value) and not math.isfinite(value) for value in values):
        raise ValueError("sweep.values contains NaN or infinity")
    values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
    values = list({json.dumps(value): value for value in values}.values())
    if all(is_number(value) for value in values):
        values.sort()
    if config.sweep.measure == "required_snr" and axis in SNR_KEYS:
        values = [values[len(values) // 2]]  # where the search starts
    return [(value, {axis: value}) for value in values]


def _implied(raw: DictConfig, given: Collection[str]) -> dict[str, Any]:
    """Returns the receivers' settings that follow from the keys that were `given`."""
    implied = {}
    for family in raw.receivers:
        head, detector = f"receivers.{family}", raw.receivers[family].get("detector") or {}
        for name in _VB_KEYS.get(str(detector.get("_target_")), ()):
            if f"vb.{name}" in given and name not in detector:
                implied[f"{head}.detector.{name}"] = f"${{vb.{name}}}"
        # A receiver that is given another detector, but no other label, loses the label of the old one.
        is_replaced = any(f"{head}.detector{part}" in given for part in ("", "._target_"))
        if is_replaced and f"{head}.label" not in given and raw.receivers[family].get("label"):
            implied[f"{head}.label"] = "{detector}, {order}"
    return implied


def _stating(raw: DictConfig, settings: dict[str, Any]) -> DictConfig:
    stated = copy.deepcopy(raw)
    for key, value in settings.items():
        assign(stated, key, value)
    return stated


def _in_their_cases(
    by_point: list[list[Curve]], cases: Cases, varied: set[str], references: References
) -> list[list[Curve]]:
    """A receiver that no case touches, such as an unquantised one when cases set the bits, is one curve."""
    touched = {c.family for curves in by_point for c in curves if _is_touched(c, varied, references)}

    def in_its_case(curve: Curve) -> Curve:
        label, asked = cases[curve.case_index]
        curve = replace(curve, case=label if curve.family in touched else "")
        return as_it_ran(curve, {key: value for key, value in asked.items() if key in varied})

    return [
        [in_its_case(c) for c in curves if c.family in touched or not c.case_index] for curves in by_point
    ]


def _completed(curve: Curve, parts: Sequence[str], config: SweepConfig) -> Curve:
    """Gives a curve the `parts` that it inherits, and the default rule for its step."""
    curve = inherited(curve, parts)
    if curve.detector_class is SingleUserBound:  # it gets the samples in front of the ADC
        return replace(curve, adc=None, keeps_adc=False)
    if (adc := curve.adc) is None:
        return curve
    channels = search_channels(curve.detector_class, curve.estimates, config.stop.max_channels)
    if adc.step_rule is None:  # a network keeps the step that it was trained with
        is_trained = curve.training or trained_conditions(curve.detector)
        is_fixed = config.sweep.measure == "spectrum" or is_trained or not channels
        adc = replace(adc, step_rule="distortion" if is_fixed else "tuned")
    return replace(curve, adc=adc, search_channels=max(channels, 1) * adc.is_tuned)


def _is_touched(curve: Curve, keys: Collection[str], references: References) -> bool:
    reaching = references.behind(filter(None, map(curve.origin, curve.settings))) if keys else ()
    return any(key in reaching or key.startswith(("scenario.", f"receivers.{curve.family}.")) for key in keys)


def _all_curves(raw: DictConfig, cases: Cases, point: dict[str, Any]) -> list[Curve]:
    """Each receiver in each case. Settings rank: the point, the receiver's own, the case, and the rest."""
    configs = [_as_objects(with_settings(raw, settings | point, SWEEPABLE)) for _, settings in cases]
    return [
        _curve(config, family, index, point, cases[index][1])
        for family in raw.receivers
        for index, config in enumerate(configs)
    ]


def _with_best(receiver: ReceiverConfig, config: SweepConfig) -> ReceiverConfig:
    """Puts the choices of `best_receiver` in place of its name, where the user has made none."""
    if receiver.detector != {"_target_": "sdvb_torch.best_receiver"}:
        return receiver
    scenario = build_scenario(config.scenario, file_channels(config.scenario, config.seed))
    bits = receiver.adc.get("bits", config.adc.bits) if receiver.quantized else None
    best = best_parts(scenario, bits, config.scenario.code_rate is not None)
    rounds = receiver.rounds or best.options.get("rounds")
    options: dict[str, Any] = {
        "rounds": rounds,
        "reestimates": bool(best.options.get("reestimates")) and rounds != 1,
    }
    taps = {"shaping": best.adc.shaping, "order": best.adc.order} if best.adc else {}
    return replace(
        receiver,
        detector=best.detector,
        estimator=receiver.estimator or best.estimator,
        adc=({} if receiver.adc.keys() & {"order", "taps", "_target_", "live"} else taps) | receiver.adc,
        decoder_iterations=receiver.decoder_iterations or best.decoder.get("iterations"),
        **options,
    )


def _own_adc(given: dict[str, Any], common: Any) -> dict[str, Any]:
    """The keys by which a receiver departs from the run's `common` ADC."""
    if "_target_" in given or "live" in given:
        return {"module": given}
    if given.keys() & {"shaping", "taps"}:  # its own filter replaces the run's, of either kind
        return {"shaping": "binomial", "taps": None} | given
    if common.shaping == "designed" and common.order > 2 and given.get("order") in (1, 2):
        return {key: value for key, value in given.items() if key != "order"}  # that named a binomial filter
    return given


def _curve(
    config: SweepConfig, family: str, case_index: int, point: Collection[str], case: Collection[str]
) -> Curve:
    """`point` and `case` have the keys that they set."""
    receiver, training = with_training(family, _with_best(config.receivers[family], config))
    adc, origins = _adc(config, family, receiver.adc, point) if receiver.quantized else (None, {})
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
    return Curve(
        name=receiver.label or family,
        family=family,
        case="",
        case_index=case_index,
        scenario=config.scenario,
        calibrate=calibrate,
        origins=origins,
        detector=resolved(receiver.detector, config) if training else receiver.detector,
        adc=adc,
        estimator=receiver.estimator,
        options=vars(ReceiverSettings(**live.options | given)),
        decoder=decoder,
        training=training,
    )


def _adc(
    config: SweepConfig, family: str, written: dict[str, Any], point: Collection[str]
) -> tuple[AdcConfig, dict[str, str | None]]:
    """A receiver's ADC, and its `Curve.origins`."""
    known = list(declared(AdcConfig))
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
