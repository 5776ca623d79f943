"""One scenario at one point: blocks of channels go through its receivers until each has had enough."""

import gc
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace

import torch

from sdvb_torch.converters.converter import ADC
from sdvb_torch.core.settings import Use
from sdvb_torch.detectors.sdvb import SDVB
from sdvb_torch.experiments.sweep.batching import Batching
from sdvb_torch.experiments.sweep.measuring import Outcome, measure, trace_convergence
from sdvb_torch.experiments.sweep.quota import Quota
from sdvb_torch.experiments.sweep.replay import runs_own_code, sketch_of
from sdvb_torch.experiments.sweep.runner import Runner
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.experiments.sweep.steps import Steps
from sdvb_torch.experiments.sweep.workers import Workers
from sdvb_torch.link.conditions import finds_steering
from sdvb_torch.receivers import calibration
from sdvb_torch.results.counts.records import Record, added


class MonteCarlo:
    """Results are taken in block order, and any past a receiver's stop are dropped. So the counts
    do not depend on how far the workers ran ahead, nor on the other receivers.
    """

    def __init__(
        self, source: Source, runners: list[Runner], records: list[Record], quota: Quota, workers: Workers
    ) -> None:
        self.source, self.quota, self.workers = source, quota, workers
        self.runners = {runner.curve.name: runner for runner in runners}
        self.records = {record.receiver: record for record in records}

    def run(self, steps: Steps, batching: Batching, trace_channels: int) -> Iterator[Record]:
        """Yields a record whenever it has changed."""
        scenario = self.source.scenario
        true_snr_db = scenario.true_snr_db if scenario.normalization == "none" else None
        self.records = {
            name: replace(r, true_snr_db=true_snr_db, derived=scenario.derived)
            for name, r in self.records.items()
        }
        self._set_steps(steps)
        self._sketch()
        self._trace(trace_channels)
        self._calibrate()
        yield from self.records.values()
        while self._unfinished():
            yield from self._simulate(batching)

    def _unfinished(self) -> list[Runner]:
        return [runner for name, runner in self.runners.items() if not self.records[name].done]

    def _position(self, runner: Runner) -> int:
        return self.records[runner.curve.name].channels // self.source.block_size

    def _set_steps(self, steps: Steps) -> None:
        steps.equip(list(self.runners.values()), self.source, self.workers.pool.map)
        is_found = finds_steering(Use(self.source.scenario))
        for name, runner in self.runners.items():
            if isinstance(adc := runner.receiver.adc, ADC):
                facts = adc.recorded(self.source.scenario.input_deviation)
                record = self.records[name] = replace(self.records[name], **facts)
                described = runner.curve.adc
                if described and described.is_aimed and described.steering_deg is None and is_found:
                    steering = {"steering": self.source.scenario.steering}
                    self.records[name] = replace(record, derived=record.derived | steering)

    def _sketch(self) -> None:
        wanted = [
            name
            for name, runner in self.runners.items()
            if self.records[name].sketch is None and runs_own_code(runner, self.source)
        ]
        sketches = self.workers.pool.map(
            lambda n: sketch_of(self.runners[n], self.source, twice=True), wanted
        )
        for name, sketch in zip(wanted, sketches, strict=True):
            self.records[name] = replace(self.records[name], sketch=sketch)

    def _calibrate(self) -> None:
        """A continued run keeps the scales that it began with."""
        source = self.source

        def scale_of(name: str) -> float | None:
            trials = source.scenario, calibration.TUNING_VECTORS, source.device, source.dtype
            return self.records[name].scale or calibration.fitted_scale(self.runners[name].receiver, *trials)

        wanted = [name for name, runner in self.runners.items() if runner.curve.calibrate]
        for name, scale in zip(wanted, self.workers.pool.map(scale_of, wanted), strict=True):
            if scale is not None:  # hard decisions have none
                self.runners[name].receiver = self.runners[name].receiver.scaled(scale)
                self.records[name] = replace(self.records[name], scale=scale)

    def _trace(self, channels: int) -> None:
        wanted = [
            name
            for name, runner in self.runners.items()
            if type(runner.receiver.detector).forward is SDVB.forward
            and self.records[name].convergence is None
        ]
        if wanted and channels and self.quota.shard.index == 0:
            trials = self.source.draw([0])
            traces = self.workers.pool.map(
                lambda n: trace_convergence(trials, self.runners[n], channels), wanted
            )
            for name, (trace, seconds) in zip(wanted, traces, strict=True):
                seconds = self.records[name].seconds + seconds / self.workers.count
                self.records[name] = replace(self.records[name], convergence=trace, seconds=seconds)

    def _simulate(self, batching: Batching) -> Iterator[Record]:
        end = -(-self.quota.limit // self.source.block_size)
        upcoming = min(self._position(runner) for runner in self._unfinished())
        running: deque[tuple[range, list[Runner], Future[list[Outcome] | None]]] = deque()
        # A second job in line keeps a CPU worker busy while an earlier block is still awaited.
        depth = 1 if self.workers.count == 1 else self.workers.count + 1
        active = self._unfinished()
        while self._unfinished():
            while len(running) < depth and upcoming < end and (active := self._in_need(active, upcoming)):
                records = [self.records[runner.curve.name] for runner in active]
                blocks = batching.blocks(self.source, active, records, self.quota, upcoming)
                batch = range(upcoming, min(upcoming + blocks, end))
                due = [runner for runner in active if self._position(runner) < batch.stop]
                running.append((batch, due, self.workers.pool.submit(self._count, batch, due)))
                upcoming = batch.stop
            if not running:
                break
            batch, due, future = running.popleft()
            if (outcomes := future.result()) is None:
                batching.ran_out(self.source, len(batch))
                break
            batching.completed(self.source, due, len(batch))
            for runner, outcome in zip(due, outcomes, strict=True):
                yield self._absorb(runner.curve.name, batch, outcome)
        for _, _, future in running:
            future.cancel()

    def _in_need(self, runners: list[Runner], block: int) -> list[Runner]:
        """Without those that look set to stop before `block`. One that does not gets another round."""

        def is_in_need(record: Record) -> bool:
            channels = block * self.source.block_size
            is_ahead = channels > record.channels
            return not record.done and not (is_ahead and self.quota.would_suffice(record.tallies, channels))

        return [runner for runner in runners if is_in_need(self.records[runner.curve.name])]

    def _count(self, batch: range, runners: list[Runner]) -> list[Outcome] | None:
        """None if memory ran out. The error's traceback would keep the batch alive, so it ends here."""
        blocks = [self.quota.block(position) for position in batch]
        try:
            return measure(blocks, runners, self.source)
        except torch.OutOfMemoryError:
            pass
        gc.collect()
        return None

    def _absorb(self, name: str, batch: range, outcome: Outcome) -> Record:
        record, size = self.records[name], self.source.block_size
        tallies, channels, first = record.tallies, record.channels, batch.start * size
        if self.quota.stop.metric not in outcome.sums:
            needs = self.source.metric(self.quota.stop.metric).needs
            raise ValueError(f"{name} has no {self.quota.stop.metric} for stop.metric; that needs {needs}")
        while not self.quota.is_met(tallies) and channels < batch.stop * size:
            stop = min((channels // size + 1) * size, self.quota.limit)
            tallies, channels = added(tallies, outcome.tallies(slice(channels - first, stop - first))), stop
        seconds = max(outcome.seconds, 1e-9) / self.workers.count
        vectors = len(batch) * size * self.source.slices * self.source.scenario.symbol_vectors
        rate = max(record.best_rate, vectors / seconds)
        self.records[name] = replace(
            record,
            tallies=tallies,
            done=self.quota.is_met(tallies),
            seconds=record.seconds + seconds,
            best_rate=rate,
        )
        return self.records[name]
