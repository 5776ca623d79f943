"""The units of a sweep's plan."""

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.results.settings.schema import ScenarioConfig, flattened

_NAMING = ("name", "family", "case", "case_index")


@dataclass(frozen=True)
class Curve:
    """One receiver in one case, with its settings at one point."""

    name: str
    family: str  # the receiver's key in the config
    case: str
    case_index: int
    scenario: ScenarioConfig
    adc: AdcConfig | None
    detector: dict[str, Any]
    estimator: dict[str, Any] | None
    knows_covariance: bool
    calibrate: bool
    rounds: int | None = None
    decoder_iterations: int | None = None
    adc_module: str | None = None  # the fingerprint of a live receiver's ADC, which `adc` only describes

    @cached_property
    def settings(self) -> dict[str, Any]:
        """With dotted keys."""
        sections = {name: value for name, value in asdict(self).items() if name not in _NAMING}
        return flattened(sections) | {"scenario.channel": self.scenario.channel}

    @cached_property
    def scenario_key(self) -> str:
        return json.dumps(asdict(self.scenario))

    @cached_property
    def front_end_key(self) -> str:
        """Curves with the same one share their ADC."""
        adc = self.adc and asdict(self.adc)
        return self.scenario_key + json.dumps([adc, self.adc_module, self.tuned_for], sort_keys=True)

    @property
    def tuned_for(self) -> list[Any] | None:
        """What a tuned step depends on, besides the scenario and the ADC."""
        is_tuned = self.adc is not None and self.adc.is_tuned
        return [self.detector, self.estimator, self.knows_covariance] if is_tuned else None

    @property
    def modules(self) -> list[dict[str, Any]]:
        """The descriptions that may name a user's code."""
        return [self.detector, self.estimator or {}, (self.adc and self.adc.module) or {}]

    @property
    def key(self) -> str:
        """Curves with the same key get the same counts."""
        return json.dumps(self.settings, sort_keys=True)


@dataclass(frozen=True)
class Point:
    value: Any
    curves: list[Curve]
