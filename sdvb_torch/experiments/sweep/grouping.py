"""When a CPU worker takes several blocks at once.

Python takes a third of a quick block's time, and holds up the other threads meanwhile. But shards group
other blocks, and a library may round by the size of its batch. So a receiver gets groups only once a
trial has shown that they change no bit of its results.
"""

from dataclasses import replace

import numpy as np
import torch

from sdvb_torch.detectors.ml import ML
from sdvb_torch.experiments.sweep.measuring import measure
from sdvb_torch.experiments.sweep.quota import Quota
from sdvb_torch.experiments.sweep.runner import Runner
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.experiments.sweep.workers import Workers
from sdvb_torch.receivers.isolation import is_shipped
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.results.counts.metric import Counts, Metric, Reception
from sdvb_torch.results.counts.records import Record

GROUP_BLOCKS, GROUP_ELEMENTS = 4, 2**24
QUICK_SECONDS = 0.05  # in the detectors, for one block
# The blocks that a point must still need, to pay for the trial and for those computed past its end.
LONG_WAY = 32


class Grouping:
    def __init__(self, source: Source, runners: list[Runner], quota: Quota, workers: Workers) -> None:
        self._source, self._quota, self._workers = source, quota, workers
        self._untried = {r.curve.name: r for r in runners if _is_eligible(r.receiver, source)}
        self._alike: set[str] = set()

    def blocks(self, records: list[Record], position: int) -> int:
        """How many go together for these receivers, from this shard's block `position` on."""
        names, size = {record.receiver for record in records}, self._source.block_size
        if names - self._alike - set(self._untried) or not all(record.channels for record in records):
            return 1
        seconds = self._workers.count * size * sum(record.seconds / record.channels for record in records)
        is_far = any(self._quota.looks_short(r.tallies, (position + LONG_WAY) * size) for r in records)
        if seconds > QUICK_SECONDS or not is_far:
            return 1
        if new := names - self._alike:
            self._try([self._untried.pop(name) for name in sorted(new)])
        return GROUP_BLOCKS if names <= self._alike else 1

    def _try(self, runners: list[Runner]) -> None:
        source = replace(self._source, metrics=[*self._source.metrics, _Checksum()])
        batches = [list(range(GROUP_BLOCKS)), *([block] for block in range(GROUP_BLOCKS))]
        by_batch = self._workers.pool.map(lambda batch: measure(batch, runners, source), batches)
        for runner, together, *apart in zip(runners, *by_batch, strict=True):
            if all(
                np.array_equal(sums, np.concatenate([outcome.sums[name][0] for outcome in apart]))
                for name, (sums, *_) in together.sums.items()
            ):
                self._alike.add(runner.curve.name)


def _is_eligible(receiver: Receiver, source: Source) -> bool:
    """One trial cannot vouch for code that is not ours. Nor for rounds, which regroup the channels."""
    scenario = source.scenario
    if source.device.type != "cpu" or source.code is not None or not isinstance(scenario.channel, str):
        return False
    if (scenario.coupling or receiver.needs_pilots) and any(isinstance(m, ML) for m in receiver.modules()):
        return False  # torch whitens for it, and hard decisions would hide a changed rounding
    fits = GROUP_BLOCKS * source.block_size * scenario.elements_per_channel <= GROUP_ELEMENTS
    return fits and is_shipped(receiver) and all(metric.is_shipped for metric in source.metrics)


class _Checksum(Metric):
    """Of the bits of a channel's inputs and outputs: counts alone would seldom show a changed rounding."""

    name = "checksum"

    def terms(self, reception: Reception) -> Counts:
        trials, detection = reception.trials, reception.detection
        outputs = detection.log_probs if detection.is_soft else detection.estimate
        tensors = trials.known_channel, trials.received, outputs, detection.channel
        words = [t.contiguous().view(torch.int32).flatten(1).sum(1) for t in tensors if t is not None]
        return Counts(torch.stack(words).sum(0), 1)
