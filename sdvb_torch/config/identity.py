"""What makes two runs the same run: the settings and inputs that their numbers depend on."""

import hashlib
import json
import re
from collections.abc import Collection, Mapping
from typing import Any

from sdvb_torch.config.dotted import OPEN_SECTIONS, defaults, flattened

KIND = "kind of run"  # an input of merged runs alone
# The keys that may grow when a run is continued.
EXTENDING_KEYS = ("stop.min_errors", "stop.min_channels", "stop.max_channels", "sweep.values")
SOURCE = "the source of "  # starts the name of an input that is a user's module
_LOOKS = re.compile(
    r"name|output_dir|device|restart|(plot|export)\..*|receivers\.[^.]+\.(label|color|marker)"
)

State = Mapping[str, Any]  # with "config" and "inputs"


def identity(config: Mapping[str, Any]) -> dict[str, Any]:
    """With dotted keys. Those that the config lacks get their defaults."""
    known = defaults(config)
    settings = {
        key: value
        for key, value in (known | flattened(config)).items()
        if (key in known or key.startswith(OPEN_SECTIONS)) and not _LOOKS.fullmatch(key)
    }
    settings = {key: value for key, value in settings.items() if value or not key.endswith(".inherits")}
    if "sweep.cases" in settings:
        cases = (flattened(case) for case in settings["sweep.cases"])
        settings["sweep.cases"] = [{k: v for k, v in case.items() if k != "label"} for case in cases]
    return settings


def digest(config: Mapping[str, Any], inputs: Mapping[str, Any], free: Collection[str] = ()) -> str:
    settings = {key: value for key, value in identity(config).items() if key not in free}
    return hashlib.sha256(json.dumps([settings, inputs], sort_keys=True).encode()).hexdigest()


def first_difference(old: State, new: State, free: Collection[str]) -> str | None:
    """Apart from the keys in `free`, and those below them.

    An input that only one side lists belongs to a new receiver or point.
    """
    common = (old["inputs"].keys() & new["inputs"].keys() | {KIND}) - {"curves"}
    before, after = (
        identity(state["config"]) | {key: value for key, value in state["inputs"].items() if key in common}
        for state in (old, new)
    )
    for key in {**before, **after}:
        is_free = any(f"{key}.".startswith(f"{other}.") for other in free)
        if not is_free and before.get(key) != after.get(key):
            return f"{key} is {before.get(key, 'absent')} there and {after.get(key, 'absent')} here"
    return None


def added_receivers(old: State, new: State) -> list[str]:
    earlier = old["config"].get("receivers", {})
    return [f"receivers.{family}" for family in new["config"].get("receivers", {}) if family not in earlier]
