"""The one description of a receiver. Configs, checkpoints, files and live objects all turn into it."""

import pkgutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.converter import ADC
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.settings import declared
from sdvb_torch.core.streams import seeded
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.building import build, build_detector, build_estimator, live_object
from sdvb_torch.receivers.checkpoint import (
    check_constellation,
    checkpoint_path,
    named_in,
    remembered_checkpoint,
    restore_detector,
    restore_estimator,
    trained_for,
)
from sdvb_torch.receivers.code import LDPCCode
from sdvb_torch.receivers.own_adc import fitted_adc
from sdvb_torch.receivers.receiver import Receiver, ReceiverSettings, as_receiver
from sdvb_torch.receivers.tap_fit import model_from_known_vectors


@dataclass(frozen=True, kw_only=True)
class Description:
    """A description holds all that is needed to build a receiver.

    A module is named by `_target_` with its arguments, by a `checkpoint`, or as a `live` object.

    Attributes:
        detector: a live one may be a whole `Receiver`, which keeps all that is not described here.
        adc: None leaves the samples unquantised.
        keeps_adc: whether a live receiver's own ADC serves as it is. `adc` then only describes it.
        options: values of `ReceiverSettings`.
        decoder: the settings in which its decoder departs from the link's, such as `iterations`.
    """

    detector: dict[str, Any]
    adc: AdcConfig | None = None
    keeps_adc: bool = False
    estimator: dict[str, Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    decoder: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of_live(detector: dict[str, Any], scenario: Any) -> "Description | None":
        """Returns all that a live `Receiver` brings, or None if `detector` names none.

        Angles are in `scenario`.
        """
        if "live" not in detector or not isinstance(receiver := live_object(detector), Receiver):
            return None
        return Description(
            detector=detector,
            adc=None if receiver.adc is None else AdcConfig.of(receiver.adc, scenario),
            keeps_adc=receiver.adc is not None,
            options={name: getattr(receiver, name) for name in declared(ReceiverSettings)},
            decoder=receiver.code.decoder if receiver.code else {},
        )

    @staticmethod
    def of_checkpoint(name: str, content: Mapping[str, Any]) -> "Description":
        """Describes the receiver as it was trained. Its ADC follows a scenario if it did so in training."""
        conditions, stored = trained_for(content), content["adcs"]
        adc = AdcConfig.among(conditions) if stored else None
        if conditions.get("module"):
            adc = AdcConfig(module=conditions["module"])
        elif adc and content["has_own_adc"]:
            adc = AdcConfig.of_stored(stored[-1])
        elif adc and content.get("learned_adc") and abs(adc.steering_deg or 0) == 90:
            adc = replace(adc, pinned=stored[-1]["filter"])  # a null that lies in no direction
        return Description(
            detector={"checkpoint": name},
            adc=adc,
            estimator={"checkpoint": name} if content.get("estimator") else None,
            options={key: content[key] for key in declared(ReceiverSettings) if key in content},
        )

    @cached_property
    def detector_class(self) -> type | None:
        """This is known without building anything. It is None where building will say what is wrong."""
        with suppress(ImportError, AttributeError, KeyError, TypeError, ValueError, OSError):
            if "live" in self.detector:
                return type(as_receiver(live_object(self.detector)).detector)
            name = self.detector.get("checkpoint")
            found = pkgutil.resolve_name(
                named_in(name, remembered_checkpoint(name)["detector"])["_target_"]
                if name
                else self.detector["_target_"]
            )
            return found if isinstance(found, type) else None
        return None

    @property
    def estimates(self) -> bool:
        """This says whether the receiver estimates the channel."""
        with suppress(ValueError):
            if "live" in self.detector and as_receiver(live_object(self.detector)).needs_pilots:
                return True
        return bool(self.estimator or getattr(self.detector_class, "takes_block", False))

    def build(
        self,
        constellation: Constellation | None,
        scenario: Scenario | None = None,
        *,
        code: LDPCCode | None = None,
        seed: int = 0,
        into: nn.Module | None = None,
    ) -> Receiver:
        """Builds the receiver for a link that sends `code`. A live one is not changed.

        It has an ADC only if that is a module of the user's. `build_adc` finishes either kind.

        Args:
            constellation: that of the link. A checkpoint can do without.
            scenario: picks among the constellations of a checkpoint.
            seed: for the initial weights.
            into: a detector or a `Receiver` that takes the checkpoint's weights, so that none is built.
        """
        with seeded(seed, "weights"):
            receiver = self._with_detector(constellation, scenario, into)
        parts: dict[str, Any] = {}
        if self.estimator:
            with seeded(seed, "weights"):
                parts["estimator"] = _estimator(self.estimator)
        if not self.keeps_adc:
            parts["adc"] = own_module(self.adc, seed)
        if code is not None:
            parts["code"] = replace(receiver.code or code, **code.decoder | self.decoder)
        elif self.decoder and receiver.code is None:
            raise ValueError("decoder_iterations needs scenario.code_rate")
        return receiver.replaced(**parts, **self.options)

    def build_adc(
        self, own: nn.Module | None, scenario: Scenario, rule: StepRule, device: torch.device
    ) -> ADC | None:
        """Follows the recipe in `scenario`, or else measures the `own` module that `build` gave."""
        if own is not None:
            return fitted_adc(own, scenario, device)
        return None if self.adc is None else self.adc.build(scenario, rule).to(device)

    def adc_model(self, adc: Any, scenario: Scenario) -> SigmaDeltaADC | None:
        """Returns the model that the receiver fits of its finished `adc`, if it fits one."""
        if self.adc is None or not self.adc.fits_taps:
            return None
        return model_from_known_vectors(adc, scenario, self.adc.fit_vectors)

    def _with_detector(
        self, constellation: Constellation | None, scenario: Scenario | None, into: nn.Module | None
    ) -> Receiver:
        options = dict(self.detector)
        if "live" in options:
            receiver = as_receiver(live_object(options))
            own = getattr(receiver.detector, "constellation", None)
            if isinstance(own, Constellation) and own != constellation:
                raise ValueError("its detector has another constellation than scenario.constellation")
            return receiver
        if not (name := options.pop("checkpoint", None)):
            assert constellation is not None
            return Receiver(build_detector(options, constellation))
        options.pop("_target_", None)
        wanted = constellation or (scenario.constellation if scenario else None)
        if isinstance(into, Receiver):
            return into.replaced(detector=restore_detector(checkpoint_path(name), into.detector, wanted))
        detector = restore_detector(checkpoint_path(name), into, wanted, **options)
        if constellation is not None:
            check_constellation(name, detector, constellation)
        return Receiver(detector)


def own_module(adc: AdcConfig | None, seed: int) -> nn.Module | None:
    """Builds the user's own converter, if the recipe names one. It is not yet measured."""
    if adc is None or adc.module is None:
        return None
    with seeded(seed, "weights"):
        return live_object(adc.module) if "live" in adc.module else build("ADC", nn.Module, adc.module)


def _estimator(description: Mapping[str, Any]) -> nn.Module:
    if "live" in description:
        return live_object(description)
    if set(description) == {"checkpoint"}:
        return restore_estimator(checkpoint_path(description["checkpoint"]))
    return build_estimator(description)
