"""Warnings for the settings that a user chose to no effect."""

import copy
import warnings
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sdvb_torch.core.checks import is_number
from sdvb_torch.experiments.config.composing import plain
from sdvb_torch.experiments.config.keys import idle_settings, warn_of_idle
from sdvb_torch.experiments.config.overrides import assign
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.experiments.sweep.plan import case_settings, plan_curves
from sdvb_torch.results.settings.schema import flattened


def warn_of_ignored(raw: DictConfig, points: list[Point], chosen: Collection[str]) -> None:
    """A key that the user chose is ignored if another value would leave every curve as it is."""
    settings, axis, is_spectrum = flattened(plain(raw)), raw.sweep.axis, raw.sweep.measure == "spectrum"
    reasons = {key: "only sdvb export reads it" for key in settings if key.startswith("export.")}
    if is_spectrum:
        unread = (
            "stop.min_errors",
            "stop.min_channels",
            "stop.metric",
            "sweep.metrics",
            "sweep.trace_channels",
        )
        reasons |= dict.fromkeys(
            (*unread, "sweep.axis", "plot.metric", "plot.cost_at"), "a spectrum has no use for it"
        )
    elif len(points) > 1 and all(_acting(point.curves) == _acting(points[0].curves) for point in points):
        warnings.warn(
            f"the swept axis {axis} is ignored: {_reason(raw, axis, points[0].curves)}", stacklevel=2
        )
    if not is_spectrum and any(axis in case for case in case_settings(raw).values()):
        warnings.warn(f"the swept axis wins over the {axis} of sweep.cases", stacklevel=2)
    for key in set(chosen) & set(settings):
        if key == axis and not is_spectrum:
            reasons[key] = "it is the swept axis, so set sweep.values"
        elif key.startswith(("scenario.", "adc.", "vb.", "receivers.", "calibrate")) and _is_idle(
            raw, key, settings[key], points
        ):
            reasons[key] = _reason(raw, key, points[0].curves)
    warn_of_idle(chosen, reasons)
    if "sweep.cases" in chosen:
        _warn_of_idle_cases(raw, points)
    for family in raw.receivers:
        mine = {key.removeprefix(f"receivers.{family}.") for key in chosen}
        if (
            "label" not in mine
            and "detector._target_" in mine
            and (label := settings.get(f"receivers.{family}.label"))
        ):
            warnings.warn(
                f"receivers.{family} has another detector, but still the label {label!r}", stacklevel=2
            )


def _warn_of_idle_cases(raw: DictConfig, points: list[Point]) -> None:
    for index, (label, case) in enumerate(case_settings(raw).items()):
        for key in case.keys() - {raw.sweep.axis}:
            if _is_idle(raw, key, case[key], points, index):
                curves = [curve for curve in points[0].curves if curve.case_index == index]
                reason = _reason(raw, key, curves, in_case=True)
                warnings.warn(f"{key} is ignored in the case {label!r}: {reason}", stacklevel=2)


def _acting(curves: list[Curve]) -> list[dict[str, Any]]:
    idle = (idle_settings(curve.settings) for curve in curves)
    return [
        {key: value for key, value in curve.settings.items() if key not in keys}
        for curve, keys in zip(curves, idle, strict=True)
    ]


def _is_idle(raw: DictConfig, key: str, value: Any, points: list[Point], case: int | None = None) -> bool:
    if value is None or key.endswith((".label", ".color", ".marker", ".inherits")):
        return False
    if any(
        settings.get(key) == value
        for settings in _acting([c for c in points[0].curves if case in (None, c.case_index)])
    ):
        return False
    changed = copy.deepcopy(raw)
    other = not value if isinstance(value, bool) else value + 1 if is_number(value) else 2 * value
    with suppress(ValueError, OSError, OmegaConfBaseException, ArithmeticError):
        if case is None:
            assign(changed, key, other)
        else:
            changed.sweep.cases[case] = flattened(plain(raw.sweep)["cases"][case]) | {key: other}
        return all(
            _acting(plan_curves(changed, {} if point.value is None else {raw.sweep.axis: point.value}))
            == _acting(point.curves)
            for point in points
        )
    return False


def _reason(raw: DictConfig, key: str, curves: list[Curve], in_case: bool = False) -> str:
    if reason := next(filter(None, (idle_settings(curve.settings).get(key) for curve in curves)), None):
        return reason
    if key != raw.sweep.axis and not in_case and all(key in case for case in case_settings(raw).values()):
        return "every case sets it, so add sweep.cases=[]"
    if owners := [
        family for family in raw.receivers if OmegaConf.select(raw.receivers[family], key) is not None
    ]:
        return f"each receiver sets its own, such as receivers.{owners[0]}.{key}"
    return "no receiver uses it"
