"""The modules and metrics that a config describes: live, from a checkpoint, or by `_target_`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from sdvb_torch.core.streams import stream_seed
from sdvb_torch.experiments.inputs.live import live_object
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.receivers.building import build, build_detector, build_estimator
from sdvb_torch.receivers.checkpoint import (
    check_constellation,
    checkpoint_path,
    restore_detector,
    restore_estimator,
)
from sdvb_torch.receivers.receiver import Receiver, as_receiver
from sdvb_torch.results.counts.metric import Metric
from sdvb_torch.results.counts.metrics import EACH_USER, SHIPPED, split_user
from sdvb_torch.results.folders.tables import RESERVED_COLUMNS
from sdvb_torch.results.settings.schema import ScenarioConfig

Description = Mapping[str, Any]


def make_receiver(
    name: str, detector: Description, estimator: Description | None, constellation: Constellation, seed: int
) -> Receiver:
    """A live one as it is, but for `estimator`; else one without an ADC."""
    with seeded(seed, "weights"):
        receiver = as_receiver(_detector(detector, constellation))
    own = getattr(receiver.detector, "constellation", None)
    if "live" in detector and isinstance(own, Constellation) and own != constellation:
        raise ValueError(f"{name} has another constellation than scenario.constellation")
    if not estimator:
        return receiver
    with seeded(seed, "weights"):
        return receiver.replaced(estimator=_estimator(estimator))


def own_adc(description: Description, seed: int) -> nn.Module:
    with seeded(seed, "weights"):
        return live_object(description) if "live" in description else build("ADC", nn.Module, description)


def is_live_receiver(detector: Description) -> bool:
    return "live" in detector and isinstance(live_object(detector), Receiver)


def check_pilots(name: str, receiver: Receiver, scenario: ScenarioConfig) -> None:
    if receiver.needs_pilots and not (scenario.pilots or scenario.pilot_file):
        raise ValueError(f"{name} estimates the channel: set scenario.pilots")
    if receiver.needs_pilots and scenario.channel_error_db is not None:
        raise ValueError(f"{name} estimates the channel: leave scenario.channel_error_db out")


def _detector(description: Description, constellation: Constellation) -> nn.Module:
    options = dict(description)
    if "live" in options:
        return live_object(options)
    if not (name := options.pop("checkpoint", None)):
        return build_detector(options, constellation)
    options.pop("_target_", None)
    detector = restore_detector(checkpoint_path(name), **options)
    check_constellation(name, detector, constellation)
    return detector


def _estimator(description: Description) -> nn.Module:
    if "live" in description:
        return live_object(description)
    if set(description) == {"checkpoint"}:
        return restore_estimator(checkpoint_path(description["checkpoint"]))
    return build_estimator(description)


@contextmanager
def seeded(seed: int, purpose: str, step: int = 0, device: torch.device | None = None) -> Iterator[None]:
    """Modules draw from the global generators. This seeds the CPU's and `device`'s, and puts them back."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(stream_seed(seed, purpose, step))
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(stream_seed(seed, purpose, step))
        yield


def own_metrics(listed: Sequence[Any]) -> list[Metric]:
    """Those entries of `sweep.metrics` that are no names."""
    metrics: dict[str, Metric] = {}
    for description in (entry for entry in listed if not isinstance(entry, str)):
        if not isinstance(description, Mapping):
            raise ValueError(
                f"sweep.metrics takes names, or `_target_` with its arguments; got {description}"
            )
        metric = live_object(description) if "live" in description else build("metric", Metric, description)
        metric = metric() if isinstance(metric, type) else metric
        if not isinstance(metric, Metric):
            raise ValueError(f"sweep.metrics has {type(metric).__name__}, which is no sdvb_torch.Metric")
        name, kind = getattr(metric, "name", None), type(metric).__name__
        if not isinstance(name, str) or not isinstance(getattr(metric, "label", None), str):
            raise ValueError(f"the metric {kind} needs a name and a label, as text")
        if not re.fullmatch("[a-z][a-z0-9_]*", name):
            raise ValueError(
                f"the name of the metric {kind} takes lower-case letters, digits and _; got {name!r}"
            )
        is_derived = name.startswith(EACH_USER) or name.endswith(("_low", "_high")) or split_user(name)[1]
        if is_derived or name in (*SHIPPED, *RESERVED_COLUMNS, *metrics):
            raise ValueError(f"the metric {kind} cannot have the name {name}, which another column may take")
        metrics[name] = metric
    return list(metrics.values())
