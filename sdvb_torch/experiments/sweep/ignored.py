"""The settings that a user chose to no effect. They are refused if the link is then not the one meant."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from sdvb_torch.config.composing import plain
from sdvb_torch.config.dotted import defaults, flattened
from sdvb_torch.config.keys import References, case_settings, warn_of_idle
from sdvb_torch.core.settings import Harmless, Use, idle_settings
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.sweep.plan import SWEEPABLE, Plan

# These keys of a receiver are read with all that stands below them.
_ALWAYS_READ = "quantized", "decoder_iterations", "inherits", "train", "label", "color", "marker"


class _Reading(NamedTuple):
    """What one curve makes of the config."""

    curve: Curve
    idle: dict[str, str]
    acting: dict[str, Any]  # its other settings
    keys: set[str]  # the config keys on which those depend
    replaced: Collection[str]  # the keys that its case and its point set

    def has_use_for(self, key: str, value: Any, is_of_case: bool = False) -> bool:
        is_read = key in self.keys and (is_of_case or key not in self.replaced)
        return value is None or is_read or self.acting.get(key) == value


def check_keys(plan: Plan, idle: Mapping[str, Any]) -> None:
    """A key is ignored if no acting setting of any curve comes from it. `idle` is by `Curve.key`."""
    raw, config, points, chosen = plan.stated, plan.config, plan.points, plan.chosen
    settings, references = flattened(plain(raw)), References(raw)
    cases = case_settings("sweep.cases", config.sweep.cases)
    axis = None if config.sweep.measure == "spectrum" else config.sweep.axis

    def read(curve: Curve) -> _Reading:
        acting = {key: value for key, value in curve.settings.items() if key not in idle[curve.key]}
        heads = tuple(f"receivers.{curve.family}.{name}." for name in _ALWAYS_READ)
        replaced = {*list(cases.values())[curve.case_index], *filter(None, [axis])}
        own = (key for key in (*settings, *replaced) if f"{key}.".startswith(heads))
        keys = references.behind([*filter(None, map(curve.origin, acting)), *own, "sweep.cases"], replaced)
        return _Reading(curve, idle[curve.key], acting, keys, replaced)

    by_point = [[*map(read, point.curves)] for point in points]
    readings = [reading for each in by_point for reading in each]
    if axis and len(points) > 1 and all(_alike(each, by_point[0]) for each in by_point):
        raise ValueError(f"the swept axis {axis} would have no effect: {_reason(raw, axis, readings)}")
    if any(axis in case for case in cases.values()):
        warnings.warn(f"the swept axis wins over the {axis} of sweep.cases", stacklevel=2)

    reasons = idle_settings(config, Use(config.scenario, config=config), but=("scenario", "adc"))
    for key in set(chosen) & set(settings):
        if key == axis:
            reasons[key] = Harmless("it is the swept axis, so set sweep.values")
        elif key.startswith(SWEEPABLE) and not any(r.has_use_for(key, settings[key]) for r in readings):
            is_replaced = all(key in case for case in cases.values())
            reasons[key] = _reason(
                raw, key, readings, "every case sets it, so add sweep.cases=[]" * is_replaced
            )
    for key in sorted(reasons.keys() & set(chosen)):
        _refuse_if_misleading(key, settings.get(key), reasons[key])
    warn_of_idle(chosen, reasons)
    for index, (label, case) in enumerate(cases.items() if "sweep.cases" in chosen else ()):
        mine = [reading for reading in readings if reading.curve.case_index == index]
        for key in case.keys() - {axis}:
            if not any(reading.has_use_for(key, case[key], is_of_case=True) for reading in mine):
                reason = _reason(raw, key, mine or readings)
                _refuse_if_misleading(key, case[key], reason)
                warnings.warn(f"{key} is ignored in the case {label!r}: {reason}", stacklevel=2)


def _refuse_if_misleading(key: str, value: Any, reason: str) -> None:
    if key.startswith("scenario.") and not isinstance(reason, Harmless) and value != defaults(()).get(key):
        raise ValueError(f"{key}={value} would have no effect: {reason}")


def _alike(first: list[_Reading], second: list[_Reading]) -> bool:
    return [reading.acting for reading in first] == [reading.acting for reading in second]


def _reason(raw: DictConfig, key: str, readings: list[_Reading], otherwise: str = "") -> str:
    for reading in readings:
        for name, reason in reading.idle.items():
            if key in (name, reading.curve.origin(name)):
                return reason
    owners = [name for name in raw.receivers if OmegaConf.select(raw.receivers[name], key) is not None]
    own = owners and f"each receiver sets its own, such as receivers.{owners[0]}.{key}"
    return otherwise or own or "no receiver uses it"
