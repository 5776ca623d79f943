"""The ADCs of a training run, one for each of its SNRs, as a checkpoint stores them."""

from collections.abc import Mapping, Sequence
from typing import Any

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.hardware import HardwareErrors
from sdvb_torch.converters.settings import AdcConfig, hardware_settings


def as_stored(adcs: Sequence[SigmaDeltaADC]) -> dict[str, Any]:
    """Returns the checkpoint's entry `adc`. They differ in their steps and designed taps alone."""
    return {
        "order": adcs[0].order,
        "bits": adcs[0].bits,
        "steering": adcs[0].steering.item(),
        "steps": [adc.step.item() for adc in adcs],
        "filters": [stored for adc in adcs if (stored := adc.stored_filter())],
        "planar": adcs[0].planar_options,
        "hardware": dict(vars(adcs[0].hardware)),
    }


def stored_adcs(content: Mapping[str, Any]) -> list[AdcConfig]:
    """Returns the descriptions of a checkpoint's ADCs, which need no scenario if they have their steps."""
    if not (stored := content["adc"]):
        return []
    errors = hardware_settings(HardwareErrors(**stored["hardware"]))
    filters = stored["filters"] or [{"steering": stored["steering"], **stored["planar"]}] * len(
        stored["steps"]
    )
    common = AdcConfig(stored["order"], stored["bits"], **errors)
    return [common.fixed(*found) for found in zip(stored["steps"], filters, strict=True)]
