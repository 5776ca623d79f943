"""What earlier releases stored, brought up to date as it is read. No other file knows an old format.

Each function takes and returns plain values, and leaves those of the present version alone.
"""

import copy
import math
import re
from collections.abc import Iterator
from typing import Any

STATE_VERSION, CONFIG_VERSION, CHECKPOINT_VERSION = 6, 2, 3
Stored = dict[str, Any]

# What a config of version 1 meant by a key that it lacks or leaves at null, where that has changed since.
_DEFAULTS: dict[str, Stored] = {
    "adc": {"step_rule": "distortion"},
    "scenario": {
        "normalization": "column",
        "delay_taps": 1,
        "first_delay": 0.0,
        "pilot_layout": "comb",
        "decoder_schedule": "flooding",
    },
}
_DETECTOR_DEFAULTS: dict[str, Stored] = {
    "sdvb_torch.EP": {"stop_llr": None},
    "sdvb_torch.KBest": {"soft": "max"},
    "sdvb_torch.JED": {"soft": "sum"},
}
# A run's config lists every key, which a file that a user wrote does not.
_IN_EVERY_RUN = {"name", "seed", "device", "output_dir", "scenario", "adc"}


def is_config_of_a_run(config: Stored) -> bool:
    return config.keys() >= _IN_EVERY_RUN and {"circuit", "user_gains_db"} <= set(config["scenario"] or ())


def migrated_config(config: Stored) -> Stored:
    """Returns a run's config.yaml in today's terms, with the meaning that it had and without its version."""
    config = copy.deepcopy(config)
    if (version := config.pop("format_version", 1)) not in (1, CONFIG_VERSION):
        raise ValueError(
            f"the config has format version {version}; this release reads up to {CONFIG_VERSION}"
        )
    if version == CONFIG_VERSION or not is_config_of_a_run(config):
        return config
    for section, defaults in _DEFAULTS.items():
        config[section] |= {key: value for key, value in defaults.items() if config[section].get(key) is None}
    if "receivers" in config:
        config.setdefault("calibrate", False)
    for owner in (config, *config.get("receivers", {}).values()):
        owner |= {
            part: _migrated_module(owner[part]) for part in ("detector", "estimator") if owner.get(part)
        }
    _pin_link(config)
    return config


def _pin_link(config: Stored) -> None:
    """States what was a default then, and is derived or has another default now."""
    scenario, varied = config["scenario"], set(_varied_keys(config))
    given = varied | {key for key, value in scenario.items() if value}
    is_own = "channel_file" in given or "_target_" in varied or isinstance(scenario["channel"], dict)
    if config["adc"]["steering_deg"] is None and (is_own or given & {"user_centers_deg", "channel_cov_file"}):
        follows = "center_deg" in varied
        config["adc"]["steering_deg"] = "${scenario.center_deg}" if follows else scenario["center_deg"]
    scenario["skip_blocked"] = scenario.get("skip_blocked", False) or not is_own
    if is_own:
        scenario["antenna_order"] = scenario.get("antenna_order") or "rows"
        scenario["empty_subcarriers"] = scenario.get("empty_subcarriers") or []


def _varied_keys(config: Stored) -> Iterator[str]:
    """Yields each word of the keys that the axis and the cases set."""
    loop = config.get("sweep") or config.get("train") or {}
    yield from loop.get("axis", "").split(".")
    yield from re.findall(r"(\w+)':", repr(loop.get("cases", [])))


def _migrated_module(description: Stored) -> Stored:
    """Gives a class of ours its public name, since submodules move, and the arguments that were defaults."""
    if "_target_" not in description:
        return description
    target = re.sub(r"^sdvb_torch[.:].*[.:]", "sdvb_torch.", description["_target_"])
    return _DETECTOR_DEFAULTS.get(target, {}) | description | {"_target_": target}


def migrated_state(state: Stored) -> Stored:
    """Brings state.json up to date. Before version 5 it did not say which code had counted."""
    if (version := state["version"]) == STATE_VERSION:
        return state
    records = state["progress"] if isinstance(state["progress"], list) else []
    if version == 1 and records:
        labels = [str(case["label"]) for case in state["config"]["sweep"]["cases"]]
        records[:] = [_record_from_version_1(record, labels) for record in records]
    for record in records if version < 3 else ():
        _tallies_from_version_2(record["tallies"])
    for record in records:  # of an ADC, only the step and any taps were kept
        step, shaping = record.pop("step", None), record.pop("filter", None)
        record["adc"] = step and {"step": step, "filter": shaping}
    if version >= 5:
        return state
    return state | {
        "config": migrated_config(state["config"]),
        "code": f"a release with state version {version}",
    }


def _record_from_version_1(record: dict[str, Any], case_labels: list[str]) -> dict[str, Any]:
    """It had one tally, with only the totals of bit errors and overloads."""
    old, bits, quantizations = (
        record.pop(key) for key in ("tally", "bits_per_symbol", "quantizations_per_channel")
    )

    def tally(units: int, total: int) -> dict[str, int]:
        """Spread over the channels as the symbol errors are."""
        ratio = total / old["errors"] if old["errors"] else 0
        squares = old["squared_errors"] * total**2 // max(old["errors"], 1) ** 2
        spread = {
            "squares": squares,
            "worst": round(ratio * old["worst_errors"]),
            "nonzero": old["erring_channels"],
        }
        return {"units": units, "channels": old["channels"], "total": total, **spread}

    symbols = old["symbols_per_channel"]
    tallies = {"ser": tally(symbols, old["errors"])}
    tallies |= {"ber": tally(symbols * bits, old["bit_errors"])} if bits else {}
    tallies |= {"overload_rate": tally(quantizations, old["overloads"])} if quantizations else {}
    case_index = case_labels.index(record["case"]) if record["case"] else 0
    return record | {"tallies": tallies if old["channels"] else {}, "case_index": case_index}


def _tallies_from_version_2(tallies: dict[str, dict[str, Any]]) -> None:
    """Their kind, and how the rate follows from its loss, went by the metric's name."""
    for name in tallies.keys() & {"rate", "nmse"}:
        tallies[name] |= {"is_mean": True, "stake": 1}
    if rate := tallies.get("rate"):
        rate["offset"], rate["factor"] = rate["factor"], -rate["factor"]


def migrated_checkpoint(content: Stored) -> Stored:
    """Brings a checkpoint up to date. Before version 3, one entry stood for the ADCs of all SNRs."""
    if content["version"] == CHECKPOINT_VERSION:
        return content
    content = _checkpoint_from_version_1(content) if content["version"] == 1 else dict(content)
    adcs = []
    if adc := content.pop("adc"):
        filters = adc["filters"] or [{"steering": adc["steering"], **adc["planar"]}] * len(adc["steps"])
        common = {name: adc[name] for name in ("order", "bits", "hardware")}
        adcs = [
            common | {"step": step, "filter": own} for step, own in zip(adc["steps"], filters, strict=True)
        ]
    return content | {"version": CHECKPOINT_VERSION, "adcs": adcs}


def _checkpoint_from_version_1(content: Stored) -> Stored:
    """It gained entries from release to release."""
    conditions = content["trained_for"] | content.get("learned_adc", {})
    # A live receiver's own ADC showed only in that every setting was fixed.
    is_aimed = conditions.get("order") == 0 or conditions.get("shaping", "binomial") == "binomial"
    is_fixed = conditions.get("step") is not None and (
        conditions.get("steering_deg") is not None or conditions.get("taps") or not is_aimed
    )
    gained: Stored = {
        "has_own_adc": bool("adc" in content and "live" in content["detector"] and is_fixed),
        "estimator": {},
        "stage_weights": {},
        "further_cases": [],
        "adc_weights": {},
        "learned_adc": {},
        "seed": 0,
    }
    content = gained | content
    content |= {part: _migrated_module(content[part]) for part in ("detector", "estimator")}
    if adc := content.get("adc") or _adc_from_conditions(content):
        adc = {"filters": [], "planar": {}, "hardware": {}} | adc
    return content | {"adc": adc}


def _adc_from_conditions(content: Stored) -> Stored | None:
    """Describes the ADC of a checkpoint that lacks it. It has a step only if training was given one."""
    start, learned = content["trained_for"], content["learned_adc"]
    if start["order"] is None:
        return None
    angles = learned.get("steering_deg"), start["steering_deg"], start["center_deg"]
    angle = math.radians(next(each for each in angles if each is not None))
    return {
        "order": start["order"],
        "bits": start["bits"],
        "steering": 2 * math.pi * start["spacing_wavelengths"] * math.sin(angle),
        "steps": [start["step"] and start["step"] * start["step_scale"] * learned.get("step_scale", 1.0)],
    }
