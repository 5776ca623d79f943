"""The units of a sweep's plan."""

import json
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from sdvb_torch.config.dotted import flattened
from sdvb_torch.config.inputs.fingerprint import fingerprint
from sdvb_torch.config.link_keys import ScenarioConfig
from sdvb_torch.config.schema import SNR_KEYS
from sdvb_torch.core.settings import Use, idle_settings, trained_settings, values_of
from sdvb_torch.receivers.building import live_object
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.receiver import ReceiverSettings
from sdvb_torch.results.counts.records import Record


@dataclass(frozen=True, kw_only=True)
class Curve(Description):
    """One receiver in one case, with its settings at one point.

    Attributes:
        family: the receiver's key in the config.
        search_channels: those of a block in the search for its step; 0 if that is not tuned.
        origins: the config key of each `adc` setting, and of `calibrate`, that is not the run's own. It is
            None where no key gave the value.
    """

    name: str
    family: str
    case: str
    case_index: int
    scenario: ScenarioConfig
    calibrate: bool
    search_channels: int = 0
    training: dict[str, Any] | None = None  # the whole config of its network's training, but for the link
    origins: dict[str, str | None] = field(default_factory=dict, compare=False)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All that decides its counts, with dotted keys."""
        link = {"scenario": values_of(self.scenario), "adc": self.adc and values_of(self.adc)}
        stages = {"detector": self.detector, "estimator": self.estimator, "decoder": self.decoder}
        stages |= {"train": self.training} if self.training else {}
        return flattened(link | stages | self.options | {"calibrate": self.calibrate})

    def origin(self, key: str) -> str | None:
        """The config key that gave one of its `settings`."""
        if not key.startswith(("scenario.", "adc.", "calibrate")):
            return f"receivers.{self.family}.{key}"
        head = ".".join(key.split(".")[:2])
        origin = self.origins.get(head, head)
        return origin and origin + key.removeprefix(head)

    def idle(self, estimates: bool, metrics: Collection[str] = ()) -> dict[str, str]:
        """Those of its `settings` that do nothing, and why."""
        use = Use(self.scenario, self.adc, self, estimates, metrics)
        of_adc = idle_settings(self.adc, use, "adc.") if self.adc else {}
        own = idle_settings(ReceiverSettings(**self.options), use)
        return idle_settings(self.scenario, use, "scenario.") | of_adc | own

    @cached_property
    def scenario_key(self) -> str:
        return json.dumps(values_of(self.scenario))

    @cached_property
    def front_end_key(self) -> str:
        """Curves with the same one share their ADC."""
        live = self.keeps_adc and fingerprint(live_object(self.detector).adc)
        adc = self.adc and [values_of(self.adc), self.adc.pinned, live]
        return self.scenario_key + json.dumps([adc, self.tuned_for], sort_keys=True)

    @property
    def tuned_for(self) -> list[Any] | None:
        """What a tuned step depends on, besides the scenario and the ADC. Shards know the step by it."""
        if self.adc is None or not self.adc.is_tuned:
            return None
        fitted = trained_settings(ReceiverSettings(**self.options), Use(self.scenario))
        return [self.detector, self.estimator, fitted, self.search_channels]

    @property
    def modules(self) -> list[dict[str, Any]]:
        """The descriptions that may name a user's code."""
        return [self.detector, self.estimator or {}, (self.adc and self.adc.module) or {}]

    @cached_property
    def key_at_any_snr(self) -> str:
        """Curves with the same one differ at most in their SNR, and in the ADC that it leads to."""
        settings = {key: value for key, value in self.settings.items() if key not in SNR_KEYS}
        return json.dumps([settings, self.keeps_adc], sort_keys=True)

    @cached_property
    def key(self) -> str:
        """Curves with the same key get the same counts."""
        return json.dumps(self.settings, sort_keys=True) + self.front_end_key


@dataclass(frozen=True)
class Point:
    value: Any
    curves: list[Curve]
    snr_db: float | None = None  # of a search's probe
    against: str | None = None  # the key of the receiver that all are paired with

    def blank_record(self, curve: Curve) -> Record:
        names = curve.name, curve.family, curve.case, curve.case_index
        vectors = curve.scenario.vectors_per_channel
        record = Record(
            *names, self.value, vectors, search_channels=curve.search_channels, snr_db=self.snr_db
        )
        return replace(record, against=other.name if (other := self.reference(curve)) else None)

    def reference(self, curve: Curve) -> Curve | None:
        """Returns the curve of `sweep.against` in the same case, or else its only one."""
        others = [each for each in self.curves if each.family == self.against]
        return (
            next((each for each in others if each.case_index == curve.case_index), others[0])
            if others
            else None
        )
