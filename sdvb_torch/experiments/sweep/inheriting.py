"""What a curve takes from the checkpoint or the live receiver that its `detector` names.

The choice depends on which keys the user set, which a stored config does not tell. So it is made once,
and written to `receivers.<key>.inherits`.
"""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from sdvb_torch.converters.settings import STEP_KEYS, AdcConfig
from sdvb_torch.core.checks import check_choice
from sdvb_torch.experiments.config.overrides import assign
from sdvb_torch.experiments.inputs.fingerprint import fingerprint
from sdvb_torch.experiments.inputs.live import live_object
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.receivers.checkpoint import checkpoint_path, read_checkpoint, trained_for
from sdvb_torch.receivers.loading import adc_config
from sdvb_torch.receivers.receiver import Receiver

# Each part, with a receiver's keys that set it.
_PARTS = {
    "adc": ["quantized", *(f"adc.{key}" for key in asdict(AdcConfig()))],  # a live receiver's, whole
    "order": ["adc.order"],
    "bits": ["adc.bits"],
    "step": [f"adc.{key}" for key in STEP_KEYS],
    "steering": ["adc.steering_deg"],
    "filter": ["adc.shaping", "adc.taps", "adc.along"],
    "estimator": ["estimator"],
    "knows_covariance": ["knows_covariance"],
}


# These have defaults of their own, so a key of `vb` reaches them only where it is set.
_VB_KEYS = {
    "sdvb_torch.SDVBJED": ("iterations", "schedule", "moments"),
    "sdvb_torch.LMMSEVB": ("iterations", "tolerance"),
}


def share_vb(raw: DictConfig, given: Collection[str]) -> None:
    for family in raw.receivers:
        detector = raw.receivers[family].get("detector") or {}
        for name in _VB_KEYS.get(str(detector.get("_target_")), ()):
            if f"vb.{name}" in given and name not in detector:
                assign(raw, f"receivers.{family}.detector.{name}", f"${{vb.{name}}}")


def inherited(curve: Curve, parts: Sequence[str]) -> Curve:
    for part in parts:
        curve = replace(
            curve, **_offer(curve, check_choice(f"receivers.{curve.family}.inherits", part, _PARTS))
        )
    return curve


def _offer(curve: Curve, part: str) -> dict[str, Any]:
    """As fields of the curve."""
    if "live" in curve.detector:
        module = live_object(curve.detector)
        if isinstance(module, Receiver):
            return _offer_of_receiver(module, curve, part)
        stored = {"trained_for": getattr(module, "trained_for", {})}
    elif name := curve.detector.get("checkpoint"):
        stored = _settings_in(path := checkpoint_path(name), path.stat().st_mtime_ns)
    else:
        return {}
    if part in ("estimator", "knows_covariance"):
        offered = (
            {"estimator": {"checkpoint": curve.detector.get("checkpoint")}} if stored.get("estimator") else {}
        )
        offered |= {"knows_covariance": stored.get("knows_covariance", curve.knows_covariance)}
        return {part: offered[part]} if part in offered else {}
    if part == "adc" or curve.adc is None or not stored["trained_for"].get("learned_adc"):
        return {}
    learned, keys = adc_config(stored["trained_for"]), (key.removeprefix("adc.") for key in _PARTS[part])
    return {"adc": replace(curve.adc, **{key: getattr(learned, key) for key in keys})}


def _offer_of_receiver(receiver: Receiver, curve: Curve, part: str) -> dict[str, Any]:
    if part == "knows_covariance":
        return {part: receiver.knows_covariance}
    if part != "adc":
        return {}
    if receiver.adc is None:
        return {"adc": None}
    described = AdcConfig.describing(
        receiver.adc, curve.scenario.spacing_wavelengths, curve.scenario.elevation_deg
    )
    return {"adc": described, "adc_module": fingerprint(receiver.adc)}


@lru_cache(maxsize=32)
def _settings_in(path: Path, stamp: int) -> dict[str, Any]:
    content = read_checkpoint(path)
    kept = {key: content[key] for key in ("estimator", "knows_covariance") if key in content}
    return kept | {"trained_for": trained_for(content)}


def settle(
    raw: DictConfig, curves: Sequence[Curve], chosen: Collection[str], varied: Collection[str]
) -> bool:
    """From curves that have inherited nothing; `varied` has the cases' keys. True if any now inherits."""
    is_changed = False
    for family in (family for family in raw.receivers if raw.receivers[family].get("inherits") is None):
        mine = [curve for curve in curves if curve.family == family]
        offered = [part for part in _PARTS if any(inherited(curve, [part]) != curve for curve in mine)]
        taken = [part for part in offered if not _is_set(part, family, raw, chosen, varied)]
        if offered:
            assign(raw, f"receivers.{family}.inherits", taken)
            is_changed |= bool(taken)
        for part in (part for part in ("adc", "estimator") if part in offered and part not in taken):
            warnings.warn(
                f"receivers.{family} runs with the {part} that you set, not with its own", stacklevel=1
            )
    return is_changed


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
    names, defaults = [key.removeprefix("adc.") for key in keys], asdict(AdcConfig())
    return any(
        f"adc.{name}" in given or name in own.get("adc", {}) or raw.adc[name] != defaults[name]
        for name in names
    )
