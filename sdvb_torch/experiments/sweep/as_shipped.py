"""A shipped experiment shows weak receivers on purpose, so it gives no advice until the user changes it."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

from sdvb_torch.core.advice import AdviceWarning
from sdvb_torch.experiments.config.composing import SWEEP, plain
from sdvb_torch.results.settings.identity import identity

_HOW_MUCH = ("seed", "stop.", "shard.")  # these keys leave the link and the receivers alone


@contextmanager
def quiet_if_as_shipped(config: Mapping[str, Any]) -> Iterator[None]:
    if config["name"] not in SWEEP.overlays() or _experiment(config) != _shipped(config["name"]):
        yield
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AdviceWarning)
        yield


def _experiment(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in identity(config).items() if not key.startswith(_HOW_MUCH)}


@cache
def _shipped(name: str) -> dict[str, Any]:
    return _experiment(plain(SWEEP.compose([f"conf={name}"])))
