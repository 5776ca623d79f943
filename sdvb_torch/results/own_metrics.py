"""The metrics of a user's own that a config lists."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from sdvb_torch.receivers.building import build, live_object
from sdvb_torch.results.counts.metric import Metric
from sdvb_torch.results.counts.metrics import EACH_USER, SHIPPED, split_user
from sdvb_torch.results.folders.tables import RESERVED_COLUMNS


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
