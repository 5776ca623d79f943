"""An ADC described for any scenario: its filter and step by a rule, and its steering as an angle."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from sdvb_torch.converters.adc import DIRECTIONS, MAX_LAGS, SigmaDeltaADC
from sdvb_torch.converters.hardware import HardwareErrors
from sdvb_torch.converters.prediction import check_room
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.checks import check_choice, check_complex, check_number
from sdvb_torch.link.channel import spatial_frequency
from sdvb_torch.link.scenario import Scenario

STEP_KEYS = ("step", "step_sigmas", "step_scale", "step_rule", "step_steering_deg")
HARDWARE_KEYS = ("gain_error", "phase_error_deg", "offset_error", "knows_errors")


def designed_adc(
    scenario: Scenario, order: int = 8, bits: int = 1, *, train_taps: bool = False, **options: Any
) -> SigmaDeltaADC:
    """An ADC whose taps and step suit the channels, the SNR and the constellation of `scenario`.

    The design takes seconds on the CPU, on a fixed stream that no sweep evaluates on, and for perfect
    hardware.

    Args:
        order: the taps after the first, up to 16. On a planar array they lead to nearby antennas.
        bits, train_taps, options: as for `SigmaDeltaADC.from_taps`.
    """
    (lags, taps), step = StepRule(scenario).design(scenario, order, bits)
    return SigmaDeltaADC.from_taps(taps, bits, step, lags=lags, train_taps=train_taps, **options)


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
    shaping: str = "binomial"
    taps: list[str] | None = None
    along: str = "rows"
    gain_error: float = 0.0
    phase_error_deg: float = 0.0
    offset_error: float = 0.0
    knows_errors: bool = False
    module: Any = None  # a user's own: `_target_` with its arguments

    @classmethod
    def describing(cls, adc: nn.Module, spacing_wavelengths: float, elevation_deg: float) -> "AdcConfig":
        """Before any trained factor on its step. Taps that no config can hold pass for designed ones."""
        if not isinstance(adc, SigmaDeltaADC):
            return cls(module={"live": getattr(adc, "name", type(adc).__name__)})
        errors = dict(zip(HARDWARE_KEYS, vars(adc.hardware).values(), strict=True))
        common = cls(adc.order, adc.bits, adc.base_step, along=adc.along, **errors)
        if adc.lags is None:
            return replace(common, steering_deg=steering_angle(adc, spacing_wavelengths, elevation_deg))
        taps = listed_taps(adc)
        return replace(common, taps=taps, shaping="binomial" if taps else "designed")

    @property
    def kind(self) -> str:
        """What sets the filter. Order 0 stays the conventional ADC, the baseline of the others."""
        if self.module is not None:
            return "module"
        if self.order == 0:
            return "binomial"
        return self.shaping if self.taps is None else "taps"

    @property
    def is_tuned(self) -> bool:
        is_free = self.step is None and self.step_sigmas is None and self.module is None
        return self.step_rule == "tuned" and is_free

    def build(
        self, scenario: Scenario, rule: StepRule | None, design: Shaping | None = None
    ) -> SigmaDeltaADC:
        """Without a `rule`, placeholders stand for what it would find: enough to check the settings.

        `design` is a filter that a rule has found before.
        """
        self._check(rule)
        found = rule.design(scenario, self.order, self.bits) if rule and self.kind == "designed" else None
        adc = self._unscaled(scenario, found.shaping if found else design)
        if self.step is not None:
            step = self.step
        elif self.step_sigmas is not None:
            step = check_number("adc.step_sigmas", self.step_sigmas, positive=True) * scenario.input_deviation
        elif found:
            step = found.step
        else:
            angle = self.steering_deg if self.step_steering_deg is None else self.step_steering_deg
            aimed = replace(self, steering_deg=angle) if self.kind == "binomial" else self
            step = rule.step(scenario, aimed._unscaled(scenario, None)) if rule else 1.0
        return adc.with_step(step * check_number("adc.step_scale", self.step_scale, positive=True))

    def _check(self, rule: StepRule | None) -> None:
        if self.module is not None:
            raise ValueError("adc.module is for sweeps and exports: a checkpoint cannot hold your own ADC")
        if self.step is not None and self.step_sigmas is not None:
            raise ValueError("set adc.step or adc.step_sigmas, not both")
        check_choice("adc.step_rule", self.step_rule, ("distortion", "tuned"))
        check_choice("adc.along", self.along, DIRECTIONS)
        if check_choice("adc.shaping", self.shaping, ("binomial", "designed")) == "designed" and self.taps:
            raise ValueError("set adc.taps or adc.shaping=designed, not both")
        if self.kind == "binomial" and isinstance(self.order, int) and 2 < self.order <= MAX_LAGS:
            raise ValueError(f"order is limited to 2, got {self.order}; more taps need adc.shaping=designed")
        if self.is_tuned and rule is not None:
            raise ValueError(
                "adc.step_rule=tuned needs a fixed receiver whose errors are counted, so it is not for a "
                "spectrum or for training; train.learn_step trains the step"
            )
        for key in ("steering_deg", "step_steering_deg"):
            if (angle := getattr(self, key)) is not None:
                check_number(f"adc.{key}", angle, -90, 90)

    def _unscaled(self, scenario: Scenario, design: Shaping | None) -> SigmaDeltaADC:
        """With a step of 1."""
        options: dict[str, Any] = {"hardware": HardwareErrors(*(getattr(self, key) for key in HARDWARE_KEYS))}
        if self.kind == "taps":
            taps = [check_complex("adc.taps", tap) for tap in self.taps or ()]
            return SigmaDeltaADC.from_taps(taps, self.bits, 1.0, **options)
        if self.kind == "designed":
            lags, found = design or (None, [1] + [0] * check_room(self.order, scenario.antennas))
            return SigmaDeltaADC.from_taps(found, self.bits, 1.0, lags=lags, **options)
        angle = scenario.center_deg if self.steering_deg is None else self.steering_deg
        steering = spatial_frequency(angle, scenario.spacing_wavelengths, scenario.elevation_deg)
        if self.order:
            options["along"] = self.along
        if scenario.rows > 1:
            options |= {"rows": scenario.rows, "elevation_steering": scenario.elevation_steering}
        return SigmaDeltaADC(self.order, self.bits, 1.0, steering, **options)


def listed_taps(adc: SigmaDeltaADC) -> list[str] | None:
    """As `adc.taps` holds them, if it can."""
    is_line = adc.rows == 1 and adc.taps.ndim == 1 and adc.lags in (None, tuple(range(adc.order + 1)))
    return [str(tap) for tap in adc.taps.tolist()] if is_line else None


def steering_angle(adc: SigmaDeltaADC, spacing_wavelengths: float, elevation_deg: float) -> float:
    """In degrees; the nearest one if the null lies in no direction."""
    widest = spatial_frequency(90, spacing_wavelengths, elevation_deg)
    sine = math.remainder(adc.steering.item(), 2 * math.pi) / widest
    return math.degrees(math.asin(max(-1.0, min(1.0, sine))))
