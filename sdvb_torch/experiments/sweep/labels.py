"""Titles and labels that follow the settings: `{order}` becomes "2nd order", or goes if the order varies."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from sdvb_torch.config.link_keys import ScenarioConfig
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.limits import listed
from sdvb_torch.core.settings import Use
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.link.conditions import finds_steering

_ORDERS = {None: "unquantised", 0: "conventional ADC", 1: "1st order", 2: "2nd order"}
_MODELS = {"rayleigh": "Rayleigh fading", "correlated": "correlated Rayleigh fading"}


def _constellation(scenario: ScenarioConfig) -> str:
    name = re.sub(r"^(\d+)[-_ ]*", r"\1-", scenario.constellation.upper())
    return ("shaped " if scenario.priors else "") + (
        f"{len(scenario.points)} points" if scenario.points else name
    )


def _spacing(scenario: ScenarioConfig) -> str:
    ratio = Fraction(scenario.spacing_wavelengths).limit_denominator(32)
    is_simple = ratio.numerator == 1 and abs(ratio - scenario.spacing_wavelengths) < 1e-4 and ratio != 1
    return f"d = λ/{ratio.denominator}" if is_simple else f"d = {scenario.spacing_wavelengths:.3g} λ"


def _channel(scenario: ScenarioConfig, sector: str) -> str:
    if (name := scenario.channel_kind) == "own":
        return "own channels"
    if name in _MODELS:
        return _MODELS[name]
    sector = "a sector for each user" if scenario.user_centers_deg or scenario.user_spreads_deg else sector
    if scenario.elevation_spread_deg or scenario.elevation_deg:
        sector += f", elevation {scenario.elevation_deg:g}° ± {scenario.elevation_spread_deg / 2:g}°"
    return f"Rician {sector}" if name == "rician" else sector


def _interferers(scenario: ScenarioConfig, with_powers: bool) -> str:
    if scenario.interferer_db is None:
        return ""
    powers, angles = (listed(each) for each in (scenario.interferer_db, scenario.interferer_deg))
    powers_text = f" at {' and '.join(f'{power:+g}' for power in powers)} dB" * with_powers
    noun = "interferer" + "s" * (max(len(powers), len(angles)) > 1)
    return f"{noun}{powers_text} from {' and '.join(f'{angle:g}°' for angle in angles)}"


def _delays(scenario: ScenarioConfig) -> str:
    is_found = scenario.channel_kind == "own" and scenario.delay_taps is None
    return "" if is_found else f", {_counted(scenario.delay_taps or 1, 'delay')}"


def _detector(curve: Curve) -> list[str]:
    """Names the detector's class. Behind an ADC or an estimate, `ML` is exact for a model alone."""
    name = curve.detector_class.__name__ if curve.detector_class else curve.family
    is_modelled = curve.adc or curve.estimator or curve.scenario.channel_error_db is not None
    is_modelled = is_modelled or curve.scenario.interferer_db is not None
    return [f"{name} for Gaussian noise" if name == "ML" and is_modelled else name, name]


def _steering(curve: Curve) -> str | None:
    if curve.adc is None or curve.adc.order == 0 or curve.adc.kind != "binomial":
        return None
    if curve.adc.steering_deg is None and finds_steering(Use(curve.scenario)):
        return "steered to the channels"
    angle = curve.scenario.center_deg if curve.adc.steering_deg is None else curve.adc.steering_deg
    return f"steered to {angle:g}°"


def _filter(curve: Curve) -> str | None:
    if (adc := curve.adc) is None:
        return _ORDERS[None]
    if adc.kind == "module":
        return re.split("[.:]", str(adc.module.get("_target_") or adc.module.get("live")).split()[0])[-1]
    if adc.kind != "binomial":
        count = adc.order if adc.taps is None else len(adc.taps) - 1
        is_designed = adc.kind == "designed" and adc.pinned is None
        return _counted(count, "designed " * is_designed + "tap")
    if adc.order and curve.scenario.rows > 1 and adc.order in _ORDERS:
        return f"{_ORDERS[adc.order]} {'both ways' if adc.along == 'both' else f'along {adc.along}'}"
    return _ORDERS.get(adc.order)


def _hardware(adc: AdcConfig) -> str:
    errors = {
        "gain error {:g}": adc.gain_error,
        "phase error {:.3g}°": adc.phase_error_deg,
        "offset {:g} step": adc.offset_error,
    }
    return ", ".join(text.format(size) for text, size in errors.items() if size)


# Each gives a curve's wordings, the fullest first. The first that all curves share is taken.
_PHRASES: dict[str, Callable[[Curve, ScenarioConfig], Sequence[str | None]]] = {
    "vb": lambda c, s: ["MF-VB" if c.adc is None else "SD-VB" if c.adc.order else "MF-QVB", "VB"],
    "detector": lambda c, s: _detector(c),
    "order": lambda c, s: [_filter(c)],
    "adc": lambda c, s: [_filter(c) if c.adc else None],
    "rounds": lambda c, s: [_counted(c.options["rounds"], "round")],
    "bits": lambda c, s: [_counted(c.adc.bits, "bit") if c.adc and c.adc.module is None else None],
    "step": lambda c, s: [
        f"{c.adc.step_scale:g} times the step" * (c.adc.step_scale != 1) if c.adc else None
    ],
    "rule": lambda c, s: ["tuned steps" * c.adc.is_tuned if c.adc else None],
    "hardware": lambda c, s: [_hardware(c.adc) if c.adc else None],
    "calibrated": lambda c, s: ["calibrated" * c.calibrate],
    "code": lambda c, s: [
        f"LDPC ({s.code_length}, {s.information_bits})" if s.code_rate else "",
        "LDPC" * bool(s.code_rate),
    ],
    "pilots": lambda c, s: ["own pilots" if s.pilot_file else f"P = {s.pilots}" * bool(s.pilots)],
    "covariance": lambda c, s: [f"covariance {'known' if c.options['knows_covariance'] else 'learned'}"],
    "interference": lambda c, s: [
        f"interference {c.options['interference']}" * (s.interferer_db is not None)
    ],
    "interferer": lambda c, s: [_interferers(s, with_powers=True), _interferers(s, with_powers=False)],
    "reestimates": lambda c, s: ["estimating again" * c.options["reestimates"]],
    "steering": lambda c, s: [_steering(c)],
    "constellation": lambda c, s: [_constellation(s)],
    "antennas": lambda c, s: [
        f"N = {s.rows} x {s.antennas // s.rows}" if s.rows > 1 else f"N = {s.antennas}",
        f"N = {s.antennas}",
    ],
    "users": lambda c, s: [f"K = {s.users}"],
    "ofdm": lambda c, s: [
        f"OFDM, {s.subcarriers} subcarriers{_delays(s)}" * bool(s.subcarriers),
        f"OFDM, {s.subcarriers} subcarriers" * bool(s.subcarriers),
        "OFDM" * bool(s.subcarriers),
    ],
    "snr": lambda c, s: [f"{s.snr_db:g} dB" if s.ebn0_db is None else f"Eb/N0 = {s.ebn0_db:g} dB"],
    "spacing": lambda c, s: [_spacing(s), f"N d = {s.antennas * s.spacing_wavelengths:.4g} λ"],
    "coupling": lambda c, s: ["coupling" * s.coupling],
    "channel": lambda c, s: [
        _channel(s, f"sector {s.center_deg:g}° ± {s.spread_deg / 2:g}°"),
        _channel(s, f"sector centred at {s.center_deg:g}°"),
        _channel(s, f"sectors {s.spread_deg:g}° wide"),
    ],
}
_PLACEHOLDER = re.compile(rf"(, )?(?<![\w\\^_}}])\{{({'|'.join(_PHRASES)})\}}")
_SAYS_KNOWN = re.compile(r"channel known|known channel|perfect CSI|bound", re.IGNORECASE)


def filled(template: str, curves: Sequence[Curve]) -> str:
    """Other braces, such as LaTeX's, stay. A curve to which a phrase does not apply has no say in it."""

    def phrase(match: re.Match[str]) -> str:
        for wordings in zip(*(_PHRASES[match[2]](curve, curve.scenario) for curve in curves), strict=True):
            if len(shared := set(wordings) - {None}) == 1 and (text := shared.pop()):
                return (match[1] or "") + text
        return ""

    text = _PLACEHOLDER.sub(phrase, template)
    return template if text == template else re.sub(r"(^|(?<=: )), ", "", text).strip(": ")


def as_it_ran(curve: Curve, asked: Mapping[str, Any]) -> Curve:
    """A receiver's own settings win over those that its case `asked` for. Its labels then say so."""
    if curve.adc is None and any(key.startswith("adc.") for key in asked):
        is_said = "unquantised" in f"{filled(curve.name, [curve])} {curve.case}" or not curve.case
        curve = curve if is_said else replace(curve, name=f"{curve.name}, unquantised")
    case = curve.case
    for key in (key for key in asked if key.startswith(("adc.", "calibrate")) and case):
        is_unread = key.startswith("adc.") and curve.adc and curve.adc.module and "module" not in key

        if (value := curve.settings.get(key, asked[key])) == asked[key] and not is_unread:
            continue
        wanted, ran = _setting(key, asked[key]), str(_filter(curve)) if is_unread else _setting(key, value)
        is_named = re.search(rf"\b{re.escape(wanted)}\b", case)
        case = case.replace(wanted, ran) if is_named else f"{case} (but {ran})"
    return replace(curve, case=case)


def _setting(key: str, value: Any) -> str:
    if key == "calibrate":
        return "calibrated" if value else "not calibrated"
    return (
        _ORDERS.get(value, "")
        if key == "adc.order"
        else _counted(value, "bit")
        if key == "adc.bits"
        else f"{key}={value}"
    )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def with_labels(points: list[Point]) -> list[Point]:
    """From curves that are still named by their receivers' templates."""
    courses: dict[tuple[str, int], list[Curve]] = defaultdict(list)
    for point in points:
        for curve in point.curves:
            courses[curve.family, curve.case_index].append(curve)

    is_mixed = any(curve.estimates for point in points for curve in point.curves)

    def name(course: list[Curve], suffix: str = "") -> str:
        label = filled(course[0].name, course) or course[0].family
        if is_mixed and not any(curve.estimates for curve in course) and not _SAYS_KNOWN.search(label):
            label += ", channel known"
        first, *rest = label.split(", ")
        label = ", ".join([first, *(part for part in rest if part not in course[0].case.split(", "))])
        return ", ".join(filter(None, (label + suffix, course[0].case)))

    uses = Counter(name(course) for course in courses.values())
    names = {
        place: name(
            course, f" ({place[0]})" * (uses[name(course)] > 1 and bool(_PLACEHOLDER.search(course[0].name)))
        )
        for place, course in courses.items()
    }
    for (family, index), label in names.items():  # two cases that a receiver's own settings made alike
        if any(
            other == family and earlier < index and names[other, earlier] == label for other, earlier in names
        ):
            names[family, index] = f"{label} (case {index + 1})"
    for label, times in Counter(names.values()).items():
        if times > 1:
            raise ValueError(f"two receivers share the label {label!r}")
    return [
        Point(
            point.value,
            [replace(curve, name=names[curve.family, curve.case_index]) for curve in point.curves],
        )
        for point in points
    ]
