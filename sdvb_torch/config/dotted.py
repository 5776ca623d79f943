"""Configs as flat tables of dotted keys, such as `scenario.users`."""

import difflib
import re
from collections.abc import Container, Iterable
from dataclasses import fields
from functools import cache
from typing import Any

from sdvb_torch.config.link_keys import ScenarioConfig
from sdvb_torch.config.plot_keys import PlotConfig
from sdvb_torch.config.schema import AxisConfig, LoopConfig, ReceiverConfig, SweepConfig, TrainConfig
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.settings import Setting, declared, values_of, walk
from sdvb_torch.receivers.receiver import ReceiverSettings


def flattened(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one dict with dotted keys."""
    if not isinstance(tree, dict):
        return {prefix.removesuffix("."): tree}
    return {
        key: value
        for name, branch in tree.items()
        for key, value in flattened(branch, f"{prefix}{name}.").items()
    }


# Below these, the keys are whatever a class or function takes.
OPEN_SECTIONS = (
    "receivers.",
    "detector.",
    "estimator.",
    "scenario.channel.",
    "adc.module.",
    "train.loss.",
    "train.optimizer.",
    "train.select_by.",
)


def defaults(config: Container[str]) -> dict[str, Any]:
    """With dotted keys, for a sweep's config or a training run's."""
    return _defaults(TrainConfig if "train" in config else SweepConfig)


@cache
def _defaults(schema: type) -> dict[str, Any]:
    return flattened(values_of(schema()))


def sweep_setting(key: str) -> Setting | None:
    """The declaration behind a key of a sweep. A receiver's own `adc` keys are the run's."""
    name = key.split(".", 2)[-1] if key.startswith("receivers.") else key
    return (declared(ReceiverConfig) | {key: entry for key, entry, _ in walk(SweepConfig())}).get(name)


def list_keys() -> set[str]:
    sections = ScenarioConfig, AdcConfig, AxisConfig, PlotConfig, LoopConfig
    return {entry.name for section in sections for entry in fields(section) if "list" in str(entry.type)}


_SYNONYMS = {"dtype": "precision", "snr": "scenario.snr_db", "overwrite": "restart", "_target_": "adc.module"}


def unknown_key(key: str, known: Iterable[str]) -> ValueError:
    name, known = key.rpartition(".")[2], list(known)
    if key in declared(ReceiverSettings):
        return ValueError(
            f"{key} is not a config key; it belongs to a receiver of a sweep, as receivers.<name>.{key}"
        )
    elsewhere = [other for other in known if other.rpartition(".")[2] == name]
    nearest = difflib.get_close_matches(key, known, 1, 0.85) or elsewhere
    nearest = nearest or difflib.get_close_matches(_SYNONYMS.get(name, key), known, 1, 0.5)
    return ValueError(f"{key} is not a config key" + (f"; did you mean {nearest[0]}?" if nearest else ""))


def escaped(tree: Any) -> Any:
    """Escapes each `${` in values that are resolved already, so that OmegaConf leaves them as they are."""
    if isinstance(tree, dict):
        return {key: escaped(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [*map(escaped, tree)]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", tree) if isinstance(tree, str) else tree
