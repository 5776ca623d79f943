"""An ADC described for any scenario: its filter and step by a rule, and its steering as an angle."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import Any

from sdvb_torch.converters.adc import DIRECTIONS, MAX_BITS, MAX_LAGS, SigmaDeltaADC
from sdvb_torch.converters.converter import StoredADC
from sdvb_torch.converters.hardware import LIMITS, HardwareErrors
from sdvb_torch.converters.prediction import check_room
from sdvb_torch.converters.steering import check_steering
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.checks import check_complex
from sdvb_torch.core.limits import POSITIVE, Choice, Count, Flag, Limits, Number
from sdvb_torch.core.settings import Idle, check_limits, declared, setting
from sdvb_torch.link.channel import spatial_frequency
from sdvb_torch.link.scenario import Scenario

HARDWARE_KEYS = ("gain_error", "phase_error_deg", "offset_error", "knows_errors", "hardware_seed")
_NO_KEY = {"omegaconf_ignore": True}

_OWN = Idle(lambda use: use.adc.kind == "module", "your own ADC has its own arguments")
_NO_FEEDBACK = Idle(lambda use: use.adc.order == 0, "an ADC of order 0 has no feedback")
_BY_TAPS = Idle(lambda use: use.adc.kind != "binomial", "the taps alone set the filter")
_NO_RULE = (
    Idle(lambda use: use.adc.step is not None, "adc.step is set"),
    Idle(lambda use: use.adc.step_sigmas is not None, "adc.step_sigmas is set"),
)
_PERFECT = Idle(
    lambda use: (
        not (use.adc.offset_error or (use.adc.order and (use.adc.gain_error or use.adc.phase_error_deg)))
    ),
    "the hardware has no errors",
)


def _ours(default: Any, limits: Limits | None, *idle: Idle, **more: Any) -> Any:
    """Declares a setting of our own converter, which a user's module does not read."""
    return setting(default, limits, _OWN, *idle, **more)


def designed_adc(
    scenario: Scenario, order: int = 8, bits: int = 1, *, train_taps: bool = False, **options: Any
) -> SigmaDeltaADC:
    """Returns an ADC whose taps and step suit the channels, the SNR and the constellation of `scenario`.

    The design runs on the CPU, on a fixed stream that no sweep evaluates on, and for perfect hardware. Of
    your own channels it needs so many that it cannot learn them by heart.

    Args:
        order: the taps after the first, up to 16. On a planar array they lead to nearby antennas.
        bits, train_taps, options: as for `SigmaDeltaADC.from_taps`.
    """
    (lags, taps), step = StepRule(scenario).design(scenario, order, bits)
    return SigmaDeltaADC.from_taps(taps, bits, step, lags=lags, train_taps=train_taps, **options)


@dataclass
class AdcConfig:
    """This is the recipe of an ADC, in a config's keys. `build` follows it in a scenario.

    Attributes:
        pinned: the `filter` of a `StoredADC`, which then follows no scenario. It has no key.
    """

    order: int = _ours(
        2,
        Count(0, MAX_LAGS),
        Idle(lambda use: use.adc.kind == "taps", "adc.taps is set"),
        label="ADC order",
        part="order",
    )
    """How many later antennas get a quantiser's error. 0 is the conventional ADC. More than 2 need
    `shaping=designed`."""
    bits: int = _ours(3, Count(1, MAX_BITS), label="ADC resolution (bits)", part="bits")
    """The resolution of each real quantiser."""
    step: float | None = _ours(None, POSITIVE, part="step")
    """The distance between the levels. By default `step_rule` finds it."""
    step_sigmas: float | None = _ours(None, POSITIVE, part="step")
    """The same as a multiple of sigma, the deviation of a quantiser's input."""
    step_scale: float = _ours(1.0, POSITIVE, label="ADC step / default step", part="step")
    """A factor on whichever step applies."""
    steering_deg: float | None = _ours(
        None,
        Number(-90, 90),
        _BY_TAPS,
        _NO_FEEDBACK,
        label=r"Steering angle $\theta$ (degrees)",
        part="steering",
    )
    """The direction with the least quantisation noise; by default the sector's centre, or where your
    channels lie."""
    # A tuned step can only suit a trained detector better.
    step_rule: str | None = _ours(
        None, Choice(("distortion", "tuned")), *_NO_RULE, trained=False, part="step"
    )
    """`tuned` gives each receiver its fewest errors, and `distortion` gives all receivers one step, which
    disturbs the users least. The default is `tuned`, except in spectra, in training and for trained
    networks."""
    step_steering_deg: float | None = _ours(
        None, Number(-90, 90), _BY_TAPS, _NO_FEEDBACK, *_NO_RULE, part="step"
    )
    """The steering for which the rule sets the step; by default `steering_deg`."""
    shaping: str = _ours("binomial", Choice(("binomial", "designed")), _NO_FEEDBACK, part="filter")
    """`binomial` is the paper's filter, and `designed` finds `order` taps for the scenario."""
    taps: list[str] | None = _ours(None, None, _NO_FEEDBACK, part="filter")
    """Your own filter, such as `[1, -1.6+0.2j, 0.7]`. The first tap is 1."""
    along: str = _ours("rows", Choice(DIRECTIONS), _NO_FEEDBACK, _BY_TAPS, part="filter")
    """Where a binomial filter sends the error on a planar array."""
    gain_error: float = _ours(0.0, LIMITS["gain"], _NO_FEEDBACK, label="Gain error of the taps (rms)")
    """The deviation of each tap's relative gain."""
    phase_error_deg: float = _ours(
        0.0, LIMITS["phase_deg"], _NO_FEEDBACK, label="Phase error of the taps (degrees rms)"
    )
    """The deviation of each tap's phase."""
    offset_error: float = _ours(0.0, LIMITS["offset"], label="Comparator offset (steps rms)")
    """The deviation of each real quantiser's offset, in steps."""
    knows_errors: bool = _ours(False, Flag(), _PERFECT)
    """Whether the receiver is told these three deviations."""
    module: Any = setting(None)
    """Your own converter: `_target_` with its arguments, or in Python the module."""
    hardware_seed: int | None = _ours(None, LIMITS["seed"], _PERFECT, label="Converter")
    """Draws the hardware errors once, so that one converter serves the whole run."""
    fit_vectors: int = _ours(0, Count(0, 2**16), _NO_FEEDBACK, _PERFECT, label="Known vectors for the fit")
    """The known vectors from which the receiver fits that converter's taps, before the run."""

    pinned: dict[str, Any] | None = field(default=None, metadata=_NO_KEY)

    @classmethod
    def of_stored(cls, stored: StoredADC) -> "AdcConfig":
        """Returns the recipe that gives this converter in any scenario."""
        errors: dict[str, Any] = dict(
            zip(HARDWARE_KEYS, astuple(HardwareErrors(**stored["hardware"])), strict=True)
        )
        return cls(stored["order"], stored["bits"], stored["step"], **errors, pinned=stored["filter"])

    @classmethod
    def of(cls, adc: Any, scenario: Any) -> "AdcConfig":
        """Describes a live ADC, before any trained factor on its step.

        Taps that no key can hold pass for designed.
        """
        if not isinstance(adc, SigmaDeltaADC):
            return cls(module={"live": getattr(adc, "name", type(adc).__name__)})
        common = replace(cls.of_stored(adc.stored()), step=adc.base_step, along=adc.along)
        if adc.lags is None:
            return replace(common, steering_deg=steering_angle(adc, scenario))
        taps = listed_taps(adc)
        return replace(common, taps=taps, shaping="binomial" if taps else "designed")

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "AdcConfig":
        """Builds the description from those of the `values` that are its settings."""
        return cls(**{name: values[name] for name in declared(cls) if name in values})

    @property
    def is_aimed(self) -> bool:
        """This says whether an angle sets the null."""
        return self.kind == "binomial" and self.order > 0 and self.pinned is None

    @property
    def needs_design(self) -> bool:
        return self.kind == "designed" and self.pinned is None

    @property
    def kind(self) -> str:
        """This names what sets the filter. Order 0 stays the conventional ADC, the baseline of the others."""
        if self.module is not None:
            return "module"
        if self.order == 0:
            return "binomial"
        return self.shaping if self.taps is None else "taps"

    @property
    def is_tuned(self) -> bool:
        is_free = self.step is None and self.step_sigmas is None and self.module is None
        return self.step_rule == "tuned" and is_free

    @property
    def fits_taps(self) -> bool:
        has_errors = self.gain_error or self.phase_error_deg or self.offset_error
        return bool(self.fit_vectors and has_errors and self.order and self.module is None)

    def build(self, scenario: Scenario, rule: StepRule) -> SigmaDeltaADC:
        """Builds the ADC.

        A tuned step needs a receiver, and its search starts from the step that this gives.
        """
        self._check_keys()
        design = rule.design(scenario, self.order, self.bits) if self.needs_design else None
        adc = (replace(self, pinned=design.shaping.to_json()) if design else self)._unscaled(scenario)
        if self.step is not None:
            step = self.step
        elif self.step_sigmas is not None:
            step = self.step_sigmas * scenario.input_deviation
        elif design:
            step = design.step
        else:
            is_turned = self.kind == "binomial" and self.step_steering_deg is not None
            aimed = replace(self, steering_deg=self.step_steering_deg, pinned=None) if is_turned else self
            step = rule.step(scenario, aimed._unscaled(scenario))
        return adc.with_step(step * self.step_scale)

    def check(self, scenario: Scenario, is_steered: bool = True) -> None:
        """Refuses what `build` would, and takes no time. One that `is_steered` must suit the channels."""
        self._check_keys()
        if self.needs_design:
            check_room(self.order, scenario.antennas)
            return
        adc = self._unscaled(scenario)
        if is_steered:
            check_steering(scenario, adc)

    def check_untuned(self) -> None:
        if self.is_tuned:
            raise ValueError(
                "adc.step_rule=tuned needs a fixed receiver whose errors are counted, so it is not for a "
                "spectrum or for training; train.learn_step trains the step"
            )

    def _check_keys(self) -> None:
        check_limits(self, "adc.")
        if self.step is not None and self.step_sigmas is not None:
            raise ValueError("set adc.step or adc.step_sigmas, not both")
        if self.shaping == "designed" and self.taps:
            raise ValueError("set adc.taps or adc.shaping=designed, not both")
        if self.kind == "binomial" and self.order > 2 and self.pinned is None:
            raise ValueError(f"order is limited to 2, got {self.order}; more taps need adc.shaping=designed")
        if self.fits_taps and self.hardware_seed is None:
            raise ValueError(
                "adc.fit_vectors needs adc.hardware_seed: errors that change with each channel cannot be "
                "learned"
            )

    def _unscaled(self, scenario: Scenario) -> SigmaDeltaADC:
        """Builds the ADC with a step of 1."""
        errors = HardwareErrors(*(getattr(self, key) for key in HARDWARE_KEYS))
        if self.kind == "taps" and self.pinned is None:
            taps = [check_complex("adc.taps", tap) for tap in self.taps or ()]
            return SigmaDeltaADC.from_taps(taps, self.bits, 1.0, hardware=errors)
        shaping = self.pinned or self._aim(scenario)
        return SigmaDeltaADC.from_stored(
            StoredADC(order=self.order, bits=self.bits, step=1.0, filter=shaping, hardware=vars(errors))
        )

    def _aim(self, scenario: Scenario) -> dict[str, Any]:
        angle, array = self.steering_deg, (scenario.spacing_wavelengths, scenario.elevation_deg)
        return {
            "steering": scenario.steering if angle is None else spatial_frequency(angle, *array),
            "rows": scenario.rows,
            "along": self.along if self.order else "rows",
            "elevation_steering": scenario.elevation_steering if scenario.rows > 1 else 0.0,
        }


def listed_taps(adc: SigmaDeltaADC) -> list[str] | None:
    """Returns the taps as `adc.taps` holds them, if it can."""
    is_line = adc.rows == 1 and adc.taps.ndim == 1 and adc.lags in (None, tuple(range(adc.order + 1)))
    return [str(tap) for tap in adc.taps.tolist()] if is_line else None


def steering_angle(adc: SigmaDeltaADC, scenario: Any) -> float:
    """Returns the null's angle in degrees, or the nearest one if it lies in no direction."""
    widest = spatial_frequency(90, scenario.spacing_wavelengths, scenario.elevation_deg)
    sine = math.remainder(adc.steering.item(), 2 * math.pi) / widest
    return math.degrees(math.asin(max(-1.0, min(1.0, sine))))
