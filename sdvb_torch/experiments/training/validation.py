"""How well the weights do on trials that no step sees, and which of them are the best."""

import math
import statistics
from typing import NamedTuple

import torch

from sdvb_torch.experiments.training.data import Level
from sdvb_torch.experiments.training.task import Task
from sdvb_torch.results.counts.metric import Metric
from sdvb_torch.results.counts.metrics import SHIPPED, metrics_for
from sdvb_torch.results.counts.sums import by_channel
from sdvb_torch.results.own_metrics import own_metrics


class _Mean(NamedTuple):
    value: float
    one_event: float = 0.0  # what a single error adds to an error rate


class Validation:
    """It takes the same trials each time, and measures the loss, the SER and `train.select_by`."""

    def __init__(self, task: Task) -> None:
        self._task, wanted = task, task.config.train.select_by
        self._metrics, self.selected, self.short, self._falls = {"ser": SHIPPED["ser"]}, "loss", "loss", True
        if wanted != "loss":
            own, users = own_metrics([wanted]), min(level.scenario.users for level in task.levels)
            known = {metric.name: metric for metric in metrics_for([] if own else [wanted], own, users)}
            if (metric := own[0] if own else known.get(wanted)) is None:
                raise ValueError(f"train.select_by takes one metric, and {wanted} stands for several")
            self._metrics[metric.name] = metric
            self.selected, self.short, self._falls = metric.name, metric.short, metric.falls

    @torch.no_grad()
    def __call__(self) -> dict[str, float]:
        """Each quantity at each level, and under its plain name over all levels."""
        by_level, found = {level.name: self._means(level) for level in self._task.levels}, {}
        for name in ("loss", *self._metrics):
            means = [each[name] for each in by_level.values()]
            # In their geometric mean every level counts by its relative gain.
            is_error_rate = all(mean.one_event for mean in means)
            found[name] = (statistics.geometric_mean if is_error_rate else statistics.fmean)(map(sum, means))
            found |= {
                f"{name} {level}": each[name].value for level, each in by_level.items() if name != "loss"
            }
        return found

    def rank(self, found: dict[str, float]) -> tuple[float, float]:
        """The best weights have the lowest."""
        return self.signed(found[self.selected]), found["loss"]

    def signed(self, value: float) -> float:
        return value if self._falls else -value

    def _means(self, level: Level) -> dict[str, _Mean]:
        task, sums, vectors = self._task, dict.fromkeys(("loss", *self._metrics), 0.0), 0
        events = dict.fromkeys(sums, 0)
        for number in range(level.validation_batches):
            reception = task.reception(level, task.batch(level, "validation", number))
            vectors += (size := reception.trials.indices.shape[:2].numel())
            sums["loss"] += size * float(task.loss(reception))
            if not math.isfinite(sums["loss"]):
                raise ValueError(
                    f"the validation loss {level.name} is {sums['loss']}: check the loss and the data"
                )
            for name, metric in self._metrics.items():
                if (counted := by_channel(metric, reception)) is None:
                    raise ValueError(
                        f"this training has no {name} for train.select_by; that needs {_needs(metric)}"
                    )
                values, kind = counted
                mean = float(values.double().mean()) / (1 if kind.is_mean else kind.units)
                sums[name] += size * (kind.offset + kind.factor * mean)
                events[name] += len(values) * kind.units * (metric.falls and not kind.is_mean)
        return {name: _Mean(sums[name] / vectors, events[name] and 1 / events[name]) for name in sums}


def _needs(metric: Metric) -> str:
    return (
        "a code, and training sends uncoded symbols"
        if metric.needs == SHIPPED["bler"].needs
        else metric.needs
    )
