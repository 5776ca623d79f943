"""An ADC described for any scenario: its step by a rule, and its steering as an angle."""

import math
from dataclasses import dataclass
from typing import Any

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.checks import check_choice, check_number
from sdvb_torch.link.channel import spatial_frequency
from sdvb_torch.link.scenario import Scenario

STEP_KEYS = ("step", "step_sigmas", "step_scale", "step_rule", "step_steering_deg")


@dataclass
class AdcConfig:
    order: int = 2
    bits: int = 3
    step: float | None = None
    step_sigmas: float | None = None
    step_scale: float = 1.0
    steering_deg: float | None = None
    step_rule: str = "distortion"
    step_steering_deg: float | None = None

    @classmethod
    def describing(cls, adc: SigmaDeltaADC, spacing_wavelengths: float) -> "AdcConfig":
        """Before any trained factor on its step."""
        angle = steering_angle(adc, spacing_wavelengths)
        return cls(adc.order, adc.bits, adc.base_step, steering_deg=angle)

    @property
    def is_tuned(self) -> bool:
        return self.step_rule == "tuned" and self.step is None and self.step_sigmas is None

    def build(self, scenario: Scenario, rule: StepRule | None, **options: Any) -> SigmaDeltaADC:
        """Without a `rule`, a placeholder stands for the default step: enough to check the settings."""
        if self.step is not None and self.step_sigmas is not None:
            raise ValueError("set adc.step or adc.step_sigmas, not both")
        check_choice("adc.step_rule", self.step_rule, ("distortion", "tuned"))
        if self.is_tuned and rule is not None:
            raise ValueError(
                "adc.step_rule=tuned needs a fixed receiver whose errors are counted, so it is not for a "
                "spectrum or for training; train.learn_step trains the step"
            )

        def radians(key: str, default: float) -> float:
            if (angle := getattr(self, key)) is None:
                return default
            return spatial_frequency(check_number(f"adc.{key}", angle, -90, 90), scenario.spacing_wavelengths)

        steering = radians("steering_deg", scenario.steering)
        steering_of_step = radians("step_steering_deg", steering)
        if self.step is not None:
            step = self.step
        elif self.step_sigmas is not None:
            step = check_number("adc.step_sigmas", self.step_sigmas, positive=True) * scenario.input_deviation
        else:
            step = rule.step(scenario, self.order, self.bits, steering_of_step) if rule else 1.0
        step *= check_number("adc.step_scale", self.step_scale, positive=True)
        return SigmaDeltaADC(self.order, self.bits, step, steering, **options)


def steering_angle(adc: SigmaDeltaADC, spacing_wavelengths: float) -> float:
    """In degrees; the nearest one if the null lies in no direction."""
    sine = math.remainder(adc.steering.item(), 2 * math.pi) / (2 * math.pi * spacing_wavelengths)
    return math.degrees(math.asin(max(-1.0, min(1.0, sine))))
