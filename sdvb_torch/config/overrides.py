"""Settings given as Python values."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import torch
from omegaconf import DictConfig, ListConfig, OmegaConf, open_dict
from torch import Tensor

from sdvb_torch.config.composing import Application
from sdvb_torch.config.dotted import list_keys
from sdvb_torch.config.inputs.live import lent
from sdvb_torch.config.shipped import CONF
from sdvb_torch.config.user_yaml import spelled
from sdvb_torch.link.constellation import Constellation

Overrides = Mapping[str, Any] | Sequence[str] | None
# Their values replace the old ones, and are not merged in.
_WHOLE = (
    "scenario.channel",
    "adc.module",
    "sweep.cases",
    "sweep.metrics",
    "train.loss",
    "train.optimizer",
    "train.select_by",
)


class Composed(NamedTuple):
    config: DictConfig
    chosen: set[str]  # the keys that the user set
    origin: str  # the command or call, for a checkpoint to record


def composed(
    application: Application, conf: str | os.PathLike[str] | Composed, overrides: Overrides, loans: ExitStack
) -> Composed:
    """Live objects stay known while `loans` is open."""
    if isinstance(conf, Composed):  # by Hydra, for a command
        return conf
    words = [f"conf={os.fspath(conf)}"]
    settings: dict[str, Any] = {}
    if isinstance(overrides, Mapping):
        settings = _dotted(overrides)
    elif overrides is not None:
        if isinstance(overrides, str) or not all(isinstance(word, str) for word in overrides):
            raise TypeError('overrides must be a dict such as {"scenario.users": 8}, or a list of key=value')
        words += overrides
    if "receivers" in settings:
        names = settings.pop("receivers")
        words.append(f"receivers=[{names if isinstance(names, str) else ','.join(names)}]")
    if "cases" in settings and (CONF / "cases" / f"{settings['cases']}.yaml").is_file():
        words.append(f"+cases={settings.pop('cases')}")
    command = application.read(words)
    config = application.compose(command)
    if isinstance(settings.get("scenario.constellation"), Constellation):
        exact = settings.pop("scenario.constellation").to(dtype=torch.complex128)
        settings |= {
            "scenario.points": [str(point) for point in exact.points.tolist()],
            "scenario.priors": exact.priors,
        }
    for key, value in settings.items():
        assign(config, key, _storable(key, value, loans))
    return Composed(
        config,
        command.chosen | set(settings),
        f"sdvb_torch.{application.config_name}({os.fspath(conf)!r}, ...)",
    )


def assign(config: DictConfig, key: str, value: Any) -> None:
    """Unknown keys are let in here, and judged by `keys.refuse_unknown`."""
    with open_dict(config):
        OmegaConf.update(config, key, value, merge=False, force_add=True)


def _dotted(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for name, value in tree.items():
        key = prefix + str(name).lstrip("+")
        is_branch = isinstance(value, Mapping) and key not in _WHOLE
        settings |= _dotted(value, f"{key}.") if is_branch else {key: value}
    return settings


def _storable(key: str, value: Any, loans: ExitStack) -> Any:
    name = key.rpartition(".")[2]
    if key == "scenario.channel" and isinstance(value, np.ndarray | Tensor):
        raise ValueError(
            "a sweep takes stored channels from a file: save them, and set scenario.channel_file"
        )
    if isinstance(value, np.ndarray | np.generic | Tensor):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(inner): _storable(f"{key}.{inner}", item, loans) for inner, item in value.items()}
    if isinstance(value, list | tuple | range | ListConfig):
        return [_storable(f"{key}.", item, loans) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if callable(value) or hasattr(value, "terms"):  # a `Metric` has that
        return loans.enter_context(lent(value))
    if isinstance(value, str):
        value = spelled(value, key.rstrip(".").rpartition(".")[2], is_typed=True)
    if isinstance(value, float | Fraction) and math.isfinite(value):
        value = spelled(repr(float(value)), "")  # so that 1e5 serves as a count
    if isinstance(value, complex):
        value = str(value)
    if name in list_keys() and value is not None and not isinstance(value, list) and "${" not in str(value):
        return [value]
    return value
