"""A sweep config, unrolled into one fully resolved curve for each receiver, case and point."""

import copy
import json
import math
from dataclasses import asdict, dataclass
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from sdvb_torch.core.checks import check_choice, check_count
from sdvb_torch.experiments.config.composing import flattened, plain
from sdvb_torch.experiments.config.schema import AdcConfig, ReceiverConfig, ScenarioConfig, SweepConfig
from sdvb_torch.experiments.report.style import check_style

_SWEEPABLE = ("scenario.", "adc.", "vb.", "receivers.")
MAX_POINTS = 10_000


@dataclass(frozen=True)
class Curve:
    """One receiver in one case, with its settings at one point."""

    name: str
    family: str  # the receiver's key in the config
    case: str
    scenario: ScenarioConfig
    adc: AdcConfig | None
    detector: dict[str, Any]

    @property
    def scenario_key(self) -> str:
        return json.dumps(asdict(self.scenario))

    @property
    def front_end_key(self) -> str:
        return self.scenario_key + json.dumps(self.adc and asdict(self.adc))

    @property
    def key(self) -> str:
        """Curves with the same key get the same counts."""
        return self.front_end_key + json.dumps(self.detector, sort_keys=True)


@dataclass(frozen=True)
class Point:
    value: Any
    curves: list[Curve]


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _as_objects(raw: DictConfig) -> SweepConfig:
    config = cast(SweepConfig, OmegaConf.to_object(raw))
    for family, settings in config.receivers.items():
        try:
            config.receivers[family] = OmegaConf.to_object(OmegaConf.merge(ReceiverConfig, settings))
        except ValueError as error:
            raise ValueError(f"receivers.{family}: {error}") from None
    return config


def typed(raw: DictConfig) -> SweepConfig:
    config = _as_objects(raw)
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
    return config


def plan_points(raw: DictConfig) -> list[Point]:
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
    return [Point(value, plan_curves(raw, {axis: value})) for value in values]


def plan_curves(raw: DictConfig, point: dict[str, Any]) -> list[Curve]:
    """Settings rank: the point, then the receiver's own `adc`, then the case, then the rest."""
    cases: dict[str, dict[str, Any]] = {}
    for case in plain(raw.sweep)["cases"] or [{"label": ""}]:
        if not isinstance(case, dict) or "label" not in case or str(case["label"]) in cases:
            raise ValueError(f"each of sweep.cases needs a label of its own, and settings; got {case}")
        cases[str(case["label"])] = {key: value for key, value in flattened(case).items() if key != "label"}
    configs = {label: _with(raw, {**settings, **point}) for label, settings in cases.items()}

    curves = []
    for family in raw.receivers:
        # A receiver that no case touches, such as an unquantised one when cases set the bits, is one curve.
        touched = any(_touches(key, raw, family) for settings in cases.values() for key in settings)
        for label in cases if touched else list(cases)[:1]:
            curves.append(_curve(configs[label], family, label if touched else "", point))
    names = [curve.name for curve in curves]
    if len(set(names)) < len(names):
        raise ValueError(f"two receivers share the label {max(names, key=names.count)!r}")
    return curves


def _touches(key: str, raw: DictConfig, family: str) -> bool:
    section, _, rest = key.partition(".")
    receiver = raw.receivers[family]
    if section == "adc":
        return receiver.get("quantized", True) and rest not in receiver.get("adc", {})
    if section == "vb":
        return f"${{{key}}}" in str(OmegaConf.to_container(receiver))
    return section != "receivers" or rest.startswith(f"{family}.")


def _with(raw: DictConfig, settings: dict[str, Any]) -> SweepConfig:
    config = copy.deepcopy(raw)
    for key, value in settings.items():
        if not key.startswith(_SWEEPABLE):
            raise ValueError(f"a case can set keys under scenario, adc, vb or receivers; got {key}")
        OmegaConf.update(config, key, value, merge=False, force_add=key.startswith("receivers."))
    return _as_objects(config)


def _curve(config: SweepConfig, family: str, case: str, point: dict[str, Any]) -> Curve:
    receiver, adc = config.receivers[family], None
    if receiver.quantized:
        if unknown := set(receiver.adc) - set(asdict(config.adc)):
            raise ValueError(f"receivers.{family}.adc has the unknown key {unknown.pop()}")
        own = {key: value for key, value in receiver.adc.items() if f"adc.{key}" not in point}
        adc = AdcConfig(**{**asdict(config.adc), **own})
    name = ", ".join(part for part in (receiver.label or family, case) if part)
    return Curve(name, family, case, config.scenario, adc, receiver.detector)
