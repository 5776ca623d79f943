"""A checkpoint as a whole receiver."""

import os
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.hardware import HardwareErrors
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.link.channel import spatial_frequency
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.checkpoint import (
    checkpoint_path,
    load_detector,
    read_checkpoint,
    restore_estimator,
    restore_stages,
    trained_for,
)
from sdvb_torch.receivers.isolation import is_shipped
from sdvb_torch.receivers.receiver import Receiver


class StoredADC(NamedTuple):
    order: int
    bits: int
    steering: float
    steps: list[float]  # one for each training SNR; release 1.2.0 stored none
    filters: list[dict[str, Any]] | None = None  # likewise, unless they are binomial
    planar: dict[str, Any] | None = None  # the arguments of a binomial filter on a planar array
    hardware: dict[str, Any] | None = None

    @classmethod
    def of(cls, adcs: list[SigmaDeltaADC]) -> "StoredADC":
        adc, steps = adcs[0], [each.step.item() for each in adcs]
        filters = [stored for each in adcs if (stored := each.stored_filter())]
        planar, hardware = adc.planar_options, dict(vars(adc.hardware))
        return cls(adc.order, adc.bits, adc.steering.item(), steps, filters, planar, hardware)

    def has_taps(self, taps: Any) -> bool:
        """At any training SNR."""
        given = torch.atleast_2d(torch.as_tensor([] if taps is None else taps, dtype=torch.complex128))
        known = (Shaping.from_json(stored).taps for stored in self.filters or ())
        return any(own.shape == given.shape and torch.allclose(own, given, atol=1e-3) for own in known)

    def at(self, step: float) -> SigmaDeltaADC:
        """With the taps of the training SNR whose step is the nearest."""
        hardware = HardwareErrors(**self.hardware or {})
        if not self.filters:
            return SigmaDeltaADC(
                self.order, self.bits, step, self.steering, hardware=hardware, **self.planar or {}
            )
        nearest = min(reversed(range(len(self.steps))), key=lambda level: abs(self.steps[level] - step))
        lags, taps = Shaping.from_json(self.filters[nearest])
        return SigmaDeltaADC.from_taps(taps, self.bits, step, lags=lags, hardware=hardware)


def adc_config(conditions: dict[str, Any]) -> AdcConfig:
    return AdcConfig(
        **{key.name: conditions[key.name] for key in fields(AdcConfig) if key.name in conditions}
    )


def stored_adc(content: dict[str, Any]) -> StoredADC | None:
    if content.get("adc"):
        return StoredADC(**content["adc"])
    if (conditions := trained_for(content))["order"] is None:
        return None
    config = adc_config(conditions)
    angle = conditions["center_deg"] if config.steering_deg is None else config.steering_deg
    steps = [] if config.step is None else [config.step * config.step_scale]
    return StoredADC(
        config.order, config.bits, spatial_frequency(angle, conditions["spacing_wavelengths"]), steps
    )


def load_receiver(
    name_or_path: str | os.PathLike[str], scenario: Scenario | None = None, into: nn.Module | None = None
) -> Receiver:
    """The frozen `Receiver` of a checkpoint: its detector, its ADC and any estimator.

    Args:
        name_or_path: a shipped detector's name, or a file.
        scenario: the ADC gets the step that a sweep would give it there. Without one it has that of
            the last training SNR, which shipped checkpoints and those of release 1.2.0 do not hold.
        into: the live receiver or detector that was trained, or one like it. It gets the weights.
    """
    content = read_checkpoint(path := checkpoint_path(name_or_path))
    if isinstance(into, Receiver):
        receiver = into.replaced(detector=load_detector(path, into.detector))
        restore_stages(receiver, content, path)
    else:
        estimator = restore_estimator(path) if content.get("estimator") else None
        knows_covariance = content.get("knows_covariance", True)
        receiver = Receiver(load_detector(path, into), estimator=estimator, knows_covariance=knows_covariance)
    stored = stored_adc(content)
    if receiver.adc is not None and not is_shipped(receiver.adc):
        receiver.adc.load_state_dict(content["adc_weights"], strict=False)
    elif stored is None:
        receiver.adc = None
    elif stored.filters and "live" in content["detector"] and trained_for(content)["step"] is not None:
        receiver.adc = stored.at(stored.steps[-1])  # its own taps, which no rule would give again
    elif scenario is not None:
        receiver.adc = adc_config(trained_for(content)).build(scenario, StepRule(scenario))
    elif stored.steps:
        receiver.adc = stored.at(stored.steps[-1])
    else:
        raise ValueError(f"{name_or_path} holds no step for its ADC: give a scenario, which sets one")
    return receiver.eval().requires_grad_(False)
