"""What a curve takes from the checkpoint or the live receiver that its `detector` names.

The choice depends on which keys the user set, which a stored config does not tell. So it is made once,
and stored as `receivers.<key>.inherits`.
"""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from omegaconf import DictConfig

from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.checks import check_choice
from sdvb_torch.core.settings import declared, part_of
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.receivers.building import live_object
from sdvb_torch.receivers.checkpoint import remembered_checkpoint, trained_for
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.receiver import ReceiverSettings, as_receiver

# Each part, with a receiver's keys that set it.
_PARTS = {
    "adc": ["quantized", *(f"adc.{key}" for key in declared(AdcConfig))],  # a live receiver's, whole
    **{
        part: [f"adc.{key}" for key in part_of(AdcConfig, part)]
        for part in filter(None, (entry.part for entry in declared(AdcConfig).values()))
    },
    **{name: [name] for name in ("estimator", *declared(ReceiverSettings))},
}


def inherited(curve: Curve, parts: Sequence[str]) -> Curve:
    for part in parts:
        curve = replace(
            curve, **_offer(curve, check_choice(f"receivers.{curve.family}.inherits", part, _PARTS))
        )
    return curve


def _offer(curve: Curve, part: str) -> dict[str, Any]:
    """As fields of the curve."""
    whole = Description.of_live(curve.detector, curve.scenario)
    own, keys = whole or _learned(curve.detector, part), _PARTS[part]
    if part in own.options:
        return {"options": curve.options | {part: own.options[part]}}
    if part == "estimator" and own.estimator:
        return {"estimator": own.estimator}
    origins = curve.origins | dict.fromkeys(keys)
    if whole:
        return {"adc": whole.adc, "keeps_adc": whole.keeps_adc, "origins": origins} if part == "adc" else {}
    if curve.adc is None or own.adc is None or not (names := part_of(AdcConfig, part)):
        return {}
    if own.adc.bits != curve.adc.bits and not trained_conditions(curve.detector).get("learned_adc"):
        return {}  # a step says nothing of another resolution
    names += ["pinned"] * (part == "steering")
    return {"adc": replace(curve.adc, **{name: getattr(own.adc, name) for name in names}), "origins": origins}


def trained_conditions(detector: dict[str, Any]) -> dict[str, Any]:
    """Those of a detector's training. They are empty unless it comes from a checkpoint."""
    if name := detector.get("checkpoint"):
        return trained_for(remembered_checkpoint(name))
    return (
        getattr(as_receiver(live_object(detector)).detector, "trained_for", {}) if "live" in detector else {}
    )


def _learned(detector: dict[str, Any], part: str) -> Description:
    """What a trained detector brings. Of an ADC that training has not changed, only the step counts."""
    conditions, name = trained_conditions(detector), detector.get("checkpoint")
    described = (
        Description.of_checkpoint(name, remembered_checkpoint(name))
        if name
        else Description(detector=detector)
    )
    if name and conditions.get("learned_adc"):
        return described
    counts = conditions.get("learned_adc") or (conditions.get("bits") and part == "step")
    return replace(described, adc=AdcConfig.among(conditions) if counts else None)


def inherited_parts(
    raw: DictConfig, curves: Sequence[Curve], chosen: Collection[str], varied: Collection[str]
) -> dict[str, list[str]]:
    """Returns the parts by receiver, from curves that have inherited nothing.

    `varied` has the cases' keys.
    """
    found = {}
    for family in raw.receivers:
        if (stated := raw.receivers[family].get("inherits")) is not None:
            found[family] = list(stated)
            continue
        mine = [curve for curve in curves if curve.family == family]
        offered = [part for part in _PARTS if any(inherited(curve, [part]) != curve for curve in mine)]
        if offered:
            found[family] = [part for part in offered if not _is_set(part, family, raw, chosen, varied)]
        for part in (part for part in ("adc", "estimator") if part in offered and part not in found[family]):
            warnings.warn(
                f"receivers.{family} runs with the {part} that you set, not with its own", stacklevel=1
            )
    return found


def _is_set(
    part: str, family: str, raw: DictConfig, chosen: Collection[str], varied: Collection[str]
) -> bool:
    given, axis, own = {*chosen, *varied, raw.sweep.axis}, raw.sweep.axis, raw.receivers[family]
    keys = _PARTS[part]
    if any(f"{key}.".startswith(f"receivers.{family}.{name}.") for key in given for name in keys):
        return True
    if part == "adc":  # the run's own is for the other receivers, unless it is swept
        return axis.startswith("adc.") and live_object(own.detector).adc is not None
    if not keys[0].startswith("adc."):
        return part in own

    return any(
        f"adc.{name}" in given or name in own.get("adc", {}) or raw.adc[name] != getattr(AdcConfig, name)
        for name in part_of(AdcConfig, part)
    )
