"""Unknown keys, and settings that the others make idle."""

import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.link.scenario_settings import OFDM_SETTINGS
from sdvb_torch.results.settings.schema import CODE_KEYS, OPEN_SECTIONS, defaults, flattened, unknown_key


def refuse_unknown(config: DictConfig) -> None:
    """A key of the user's own may stay if another setting refers to it."""
    written, known = flattened(OmegaConf.to_container(config)), defaults(config)
    referred = [target for key, value in written.items() for target in _references(key, str(value))]
    for key in written:
        is_used = any(
            f"{key}.".startswith(f"{target}.") or target.startswith(f"{key}.") for target in referred
        )
        if key not in known and not key.startswith(OPEN_SECTIONS) and not is_used:
            raise unknown_key(key, known)


def _references(key: str, text: str) -> Iterator[str]:
    for dots, path in re.findall(r"\$\{(?:oc\.select:)? *(\.*)([\w.]+)", text):
        yield ".".join([*key.split(".")[: -len(dots)], path]) if dots else path


def idle_settings(settings: Mapping[str, Any]) -> dict[str, str]:
    """Of the dotted `scenario` and `adc` settings of one receiver: the idle ones, and why."""
    channel, has_file = (
        str(settings["scenario.channel"]).lower(),
        settings["scenario.channel_file"] is not None,
    )
    has_paths = channel in ("sector", "rician") and not has_file
    of_adc, is_coupled = _idle_adc_settings(settings), settings["scenario.coupling"]
    is_aimed = "adc.order" in settings and "adc.steering_deg" not in of_adc
    places_users = channel == "correlated" or (has_paths and settings["scenario.user_centers_deg"] is None)
    is_steered = is_aimed and settings["adc.steering_deg"] is None
    is_wide, has_pilot_file = (
        settings[f"scenario.{key}"] is not None for key in ("subcarriers", "pilot_file")
    )
    has_pilots = has_pilot_file or settings["scenario.pilots"]
    rules = [
        (
            not has_paths,
            "only the sector and Rician channels have paths",
            ["paths", "spread_deg", "elevation_spread_deg"],
        ),
        (
            settings["scenario.user_spreads_deg"] is not None,
            "scenario.user_spreads_deg is set",
            ["spread_deg"],
        ),
        (
            not places_users and not is_steered,
            "neither the channel nor the steering follows it",
            ["center_deg"],
        ),
        (
            not (has_paths or places_users or is_aimed or is_coupled),
            "nothing has a direction",
            ["spacing_wavelengths"],
        ),
        (not (has_paths or places_users or is_aimed), "nothing has a direction", ["elevation_deg"]),
        (has_file, "scenario.channel_file is set", ["channel"]),
        (
            not has_file,
            "there is no scenario.channel_file",
            ["channel_variable", "channel_axes", "skip_blocked"],
        ),
        (settings["scenario.points"] is not None, "scenario.points is set", ["constellation"]),
        (settings["scenario.code_rate"] is None, "there is no scenario.code_rate", CODE_KEYS[1:]),
        (settings["scenario.code_rate"] is not None, "scenario.code_length sets it", ["vectors_per_channel"]),
        (not is_wide, "there is no scenario.subcarriers", [*OFDM_SETTINGS, "subcarrier_order"]),
        (is_wide and not (has_file or has_pilot_file), "no file is read", ["subcarrier_order"]),
        (is_wide and (has_pilot_file or not has_pilots), "there are no default pilots", ["pilot_layout"]),
        (is_wide and settings["scenario.delay_taps"] == 1, "scenario.delay_taps is 1", ["delay_decay_db"]),
        (
            is_wide and (has_file or isinstance(settings["scenario.channel"], dict)) and not has_pilots,
            "your channels have their own delays, and no pilots estimate them",
            ["delay_taps", "delay_decay_db"],
        ),
        (settings["scenario.ebn0_db"] is not None, "scenario.ebn0_db is set", ["snr_db"]),
    ]
    idle = {f"scenario.{name}": reason for applies, reason, names in rules if applies for name in names}
    if settings.get("decoder_iterations") is not None:
        idle["scenario.decoder_iterations"] = "the receivers have decoder_iterations of their own"
    scaling = "scenario.circuit.temperature_kelvin", "scenario.circuit.bandwidth_hz"
    idle |= dict.fromkeys(scaling, "it only scales the noise, which the SNR sets")
    if not is_coupled:
        idle |= {key: "scenario.coupling is false" for key in settings if key.startswith("scenario.circuit.")}
    return idle | of_adc


def _idle_adc_settings(settings: Mapping[str, Any]) -> dict[str, str]:
    if "adc.order" not in settings:
        return {}
    names = [entry.name for entry in fields(AdcConfig) if entry.name != "module"]
    if any(value is not None for key, value in settings.items() if key.startswith("adc.module")):
        return {f"adc.{name}": "your own ADC has its own arguments" for name in names}
    adc = AdcConfig(**{name: settings[f"adc.{name}"] for name in names})
    fixed, is_conventional = "adc.step" if adc.step is not None else "adc.step_sigmas", adc.order == 0
    feeds_back = not is_conventional and (adc.gain_error or adc.phase_error_deg)
    rules = [
        (settings[fixed] is not None, f"{fixed} is set", ["step_rule", "step_steering_deg"]),
        (
            adc.kind != "binomial",
            "the taps alone set the filter",
            ["steering_deg", "step_steering_deg", "along"],
        ),
        (adc.kind == "taps", "adc.taps is set", ["order"]),
        (is_conventional, "an ADC of order 0 is not steered", ["steering_deg"]),
        (
            is_conventional,
            "an ADC of order 0 has no feedback",
            ["shaping", "taps", "along", "gain_error", "phase_error_deg"],
        ),
        (not (feeds_back or adc.offset_error), "the hardware has no errors", ["knows_errors"]),
    ]
    return {f"adc.{name}": reason for applies, reason, idle in rules if applies for name in idle}


def warn_of_idle(chosen: Collection[str], reasons: Mapping[str, str]) -> None:
    for key in sorted(set(chosen) & set(reasons)):
        warnings.warn(f"{key} is ignored: {reasons[key]}", stacklevel=2)


def plain_message(error: BaseException) -> str:
    """In one line, and for Hydra's and OmegaConf's errors without their boilerplate."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    cause = error.__cause__ if isinstance(error, HydraException) else None
    if unknown := re.search(
        r"^Could not override '([\w.]+)'|Key '\w+' not in .*full_key: ([\w.]+)", str(error), re.S
    ):
        key = unknown[1] or unknown[2]
        if key.startswith(OPEN_SECTIONS):
            return f"{key} is not yet in the config: add it as +{key}=..."
        if "." in key or "defaults list" not in str(error):
            known = defaults(()) | defaults(["train"])
            return (
                f"{key} is a key of the other command, sweep or train"
                if key in known
                else str(unknown_key(key, known))
            )
    noise = ("object_type", "reference_type", "To append", "Config search path", "provider=", "See http")
    text = "; ".join(line for line in lines if not line.startswith(noise))
    return f"{text}: {plain_message(cause)}" if cause and plain_message(cause) not in text else text
