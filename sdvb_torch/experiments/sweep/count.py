"""The count: blocks of channels go through the receivers of one source until each has had enough.

Results are taken in block order, and any past a receiver's stop are dropped. So the counts do not depend on
how far the work ran ahead, nor on the other receivers. On the CPU each thread takes one block at a time.
A GPU takes a batch of blocks, and the host tallies that batch while the next one runs.
"""

import gc
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from sdvb_torch.converters.loop import Conversion, count_overloads, warn_if_unstable
from sdvb_torch.core.advice import speaking_of
from sdvb_torch.core.devices import (
    BYTES_AN_ELEMENT,
    Reads,
    Stopwatch,
    WrongGuess,
    free_bytes,
    is_host,
    refuse_if,
)
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.results.counts.metric import Counts, Reception
from sdvb_torch.results.counts.pairing import paired
from sdvb_torch.results.counts.quota import Quota
from sdvb_torch.results.counts.records import Record, added
from sdvb_torch.results.counts.sums import Sums, by_drop, summed

# Of a batch on a GPU. A smaller one leaves a large card idle, and a larger one gains nothing.
FILLING_VECTORS, MOST_VECTORS = 2**17, 2**20
CLEAN_FACTOR = 8  # on the traced channels without errors, at most
TRACED_VECTORS = 100  # a shorter channel counts as a part of a traced one
MEMORY_SHARE = 0.6  # of the free memory


class Prepared(NamedTuple):
    """This is a curve's finished receiver at one point, with the record that its count starts from."""

    receiver: Receiver
    record: Record


@dataclass
class Workers:
    """These are a run's threads, with what it has learned of its device."""

    pool: ThreadPoolExecutor
    threads: int
    most_elements: float = math.inf  # of a batch; it falls when memory runs out


@contextmanager
def start_workers(device: torch.device) -> Iterator[Workers]:
    """Starts a thread for each of torch's, and gives each one core.

    No sum is then split between threads, so no rounding, and no count, depends on their number.
    """
    threads, gpu = torch.get_num_threads(), device.index if device.type == "cuda" else None

    def settle() -> None:
        torch.set_num_threads(1)
        torch.set_grad_enabled(False)
        if gpu is not None:
            torch.cuda.set_device(gpu)

    # Once glibc has freed this much at once it keeps smaller pieces, so new tensors take no page faults.
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(threads, initializer=settle)
    try:
        with plain_arithmetic(), torch.no_grad(), nullcontext() if gpu is None else torch.cuda.device(gpu):
            yield Workers(pool, threads)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def receptions(
    trials: Trials, receivers: dict[str, Receiver], scenario: Scenario, warns: bool = False
) -> Iterator[tuple[str, Reception, Stopwatch]]:
    """Yields each receiver's name, its reception and its time behind the ADC. One ADC converts once."""
    for adc in dict.fromkeys(receiver.adc for receiver in receivers.values()):
        converted = Converted(trials, adc)
        overloads = _overloads(converted.conversion)
        for name, receiver in (pair for pair in receivers.items() if pair[1].adc is adc):
            if warns and converted.conversion is not None:
                with speaking_of(name):
                    warn_if_unstable(converted.conversion, f"the ADC of {name}")
            with speaking_of(name), Stopwatch(trials.received.device) as watch:
                detection = receiver.shared(converted)
            if detection.is_soft:
                fault = ValueError(f"{name} gave NaN, so its errors cannot be counted")
                refuse_if(detection.has_nan, fault)
            of_pilots = _overloads(converted.pilot_conversion) if receiver.needs_pilots else None
            signals = trials, detection, scenario, converted.samples
            yield name, Reception(*signals, None, overloads, of_pilots, receiver), watch


def _overloads(conversion: Conversion | None) -> Counts | None:
    return conversion and Counts(count_overloads(conversion).sum(1), 2 * conversion.errors[0].numel())


class Batch:
    """A batch is what some receivers make of some blocks.

    Making one queues the work, and `finish` awaits it.
    """

    def __init__(self, source: Source, blocks: range, receivers: dict[str, Receiver], guesses: bool) -> None:
        self._drops = len(blocks) * source.block_size
        self._slices = source.slices
        self._reads = Reads(guesses)
        self._parts: dict[str, list[tuple[dict[str, Sums], Stopwatch]]] = {name: [] for name in receivers}
        with self._reads.gathering():
            for part in range(len(source.parts)):
                trials = source.draw(blocks, part)
                for name, reception, watch in receptions(trials, receivers, source.scenario, 0 in blocks):
                    self._parts[name].append((summed(source.metrics, reception), watch))

    def finish(self) -> Iterator[tuple[str, dict[str, Sums], float]]:
        """Yields each receiver's name, its sums for each drop, and its seconds."""
        self._reads.finish()
        for name, parts in self._parts.items():
            sums, seconds = [each for each, _ in parts], sum(watch.seconds for _, watch in parts)
            yield name, sums[0] if self._slices == 1 else by_drop(sums, self._drops, self._slices), seconds


def count(
    source: Source, prepared: list[Prepared], quota: Quota, workers: Workers, traced: int = 0
) -> Iterator[Record]:
    """Counts until every record meets the `quota`, and yields a record whenever it has grown."""
    counting = _Counting(source, prepared, quota, workers, traced)
    while counting.unfinished:
        try:
            yield from counting.stretch()
        except WrongGuess:
            counting.guesses = False
        except torch.OutOfMemoryError:
            counting.halve()
        else:
            continue
        gc.collect()  # the error's frames hold on to the batch


class _Counting:
    def __init__(
        self, source: Source, prepared: list[Prepared], quota: Quota, workers: Workers, traced: int
    ) -> None:
        self._examples = traced * -(-TRACED_VECTORS // source.scenario.symbol_vectors)
        self.source, self.quota, self.workers, self.guesses = source, quota, workers, True
        self.receivers = {record.receiver: receiver for receiver, record in prepared}
        self.records = {record.receiver: record for _, record in prepared}
        self.is_on_host, self._latest = is_host(source.device), 1
        self._elements = source.block_size * len(source.parts[0]) * source.scenario.elements_per_channel

    @property
    def unfinished(self) -> list[str]:
        return [name for name, record in self.records.items() if not record.done]

    def _position(self, name: str) -> int:
        return self.records[name].channels // self.source.block_size

    def stretch(self) -> Iterator[Record]:
        """Counts while some receivers look set to need more. One that stops short gets another stretch."""
        active, end = self.unfinished, -(-self.quota.limit // self.source.block_size)
        upcoming, running = min(map(self._position, active)), deque[tuple[range, Future[Batch]]]()
        # One more job in line keeps the workers busy while an earlier one is awaited.
        depth = 2 if not self.is_on_host else self.workers.threads + (self.workers.threads > 1)
        try:
            while self.unfinished:
                while len(running) < depth and upcoming < end and (active := self._in_need(active, upcoming)):
                    if not (size := self._size(active, upcoming, is_ahead=bool(running))):
                        break
                    positions = range(upcoming, upcoming := min(upcoming + size, end))
                    running.append((positions, self._started(positions, active)))
                if not running:
                    return
                positions, job = running.popleft()
                found = {name: (sums, seconds) for name, sums, seconds in job.result().finish()}
                for name in (n for n in self.unfinished if n in found and self._position(n) in positions):
                    (sums, seconds), record = found[name], self.records[name]
                    self._check_counted(name, sums)
                    if record.against:
                        self._check_counted(record.against, other := found[record.against][0])
                        sums = sums | paired(sums[self.quota.stop.metric], other[self.quota.stop.metric])
                    self.records[name] = self._grown(record, positions, sums, seconds)
                    yield self.records[name]
        finally:
            for _, job in running:
                job.cancel()

    def _in_need(self, names: list[str], position: int) -> list[str]:
        """Leaves out those that have enough errors to stop before the block at that `position`."""
        channels = position * self.source.block_size

        def is_in_need(record: Record) -> bool:
            is_ahead = channels > record.channels
            return not record.done and not (is_ahead and self.quota.would_suffice(record.tallies, channels))

        return [name for name in names if is_in_need(self.records[name])]

    def _size(self, names: list[str], position: int, is_ahead: bool) -> int:
        """Returns the blocks of the next batch; or none, if it `is_ahead` of one that will probably do."""
        if self.is_on_host:
            return 1
        needs = [self.quota.expected_blocks(self.records[name].tallies) - position for name in names]
        if is_ahead and max(needs) <= 0:
            return 0
        vectors = self.source.block_size * len(self.source.parts[0]) * self.source.scenario.symbol_vectors
        wanted = min(max(min(needs), -(-FILLING_VECTORS // vectors)), MOST_VECTORS // vectors)
        elements = min(
            MEMORY_SHARE * free_bytes(self.source.device) / BYTES_AN_ELEMENT, self.workers.most_elements
        )
        return max(min(wanted, int(elements / self._elements)), 1)

    def _started(self, positions: range, names: list[str]) -> Future[Batch]:
        due = {name: self.receivers[name] for name in names if self._position(name) < positions.stop}
        due |= {other: self.receivers[other] for name in due if (other := self.records[name].against)}
        self._latest = len(positions)
        arguments = (self.source, self.quota.blocks(positions), due, self.guesses)
        if self.is_on_host:
            return self.workers.pool.submit(Batch, *arguments)
        # This thread alone feeds the GPU, so that the receivers' launches, and their times, do not mix.
        queued = Future[Batch]()
        queued.set_result(Batch(*arguments))
        return queued

    def halve(self) -> None:
        if self._latest == 1:
            raise ValueError(
                f"one block does not fit into the memory of {self.source.device}: lower sweep.block_channels"
            ) from None
        self.workers.most_elements = self._latest // 2 * self._elements

    def _check_counted(self, name: str, sums: dict[str, Sums]) -> None:
        if (metric := self.quota.stop.metric) not in sums:
            raise ValueError(
                f"{name} has no {metric} for stop.metric; that needs {self.source.metric(metric).needs}"
            )

    def _with_examples(self, record: Record, positions: range, errors: np.ndarray, first: int) -> Record:
        """Notes the first channels with and without `errors`, which start at that place in the batch."""
        if record.examples is None:
            return record
        size, blocks, least = self.source.block_size, self.quota.blocks(positions), self._examples
        errs = errors > 0
        erring, clean = (
            len(known) + kind.cumsum() for known, kind in zip(record.examples, (errs, ~errs), strict=True)
        )
        # The rarer errors are, the more channels it takes to see those that later iterations mend.
        is_wanted = (clean <= least) | ((erring < 2 * least) & (clean <= CLEAN_FACTOR * least))
        picked = (
            (first + kind.nonzero()[0]).tolist() for kind in (errs & (erring <= 2 * least), ~errs & is_wanted)
        )
        examples = [
            known + [blocks[place // size] * size + place % size for place in places]
            for known, places in zip(record.examples, picked, strict=True)
        ]
        return replace(record, examples=examples, convergence=None)

    def _grown(self, record: Record, positions: range, sums: dict[str, Sums], seconds: float) -> Record:
        """Returns the record with the blocks at these `positions`, as far as the stopping rule takes them."""
        quota, size, tallies = self.quota, self.source.block_size, record.tallies
        metric, offset = quota.stop.metric, positions.start * size
        first, end = record.channels - offset, min(positions.stop * size, quota.limit) - offset
        if not record.done and first < end:
            starts = [0, *range(size - first % size, end - first, size)]
            for tally in tallies.get(metric, sums[metric].blank).growing(
                sums[metric].by_channel[first:end], starts
            ):
                if quota.is_met({metric: tally}):
                    break
            taken = slice(first, tally.channels - offset)
            record = replace(
                record,
                tallies=(tallies := added(tallies, {name: each.tally(taken) for name, each in sums.items()})),
            )
            record = self._with_examples(
                record, positions, sums[record.traced_metric].by_channel[taken], first
            )
        seconds = max(seconds, 1e-9) / (self.workers.threads if self.is_on_host else 1)
        rate = len(positions) * size * self.source.slices * self.source.scenario.symbol_vectors / seconds
        timing: dict[str, Any] = {
            "seconds": record.seconds + seconds,
            "best_rate": max(record.best_rate, rate),
        }
        return replace(record, tallies=tallies, done=quota.is_met(tallies), **timing)
