"""The counting of a sweep: point after point, saved as it goes."""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

import torch
from tqdm import tqdm

from sdvb_torch.core.checks import is_number
from sdvb_torch.experiments.sweep.batching import Batching
from sdvb_torch.experiments.sweep.checking import by_scenario
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.experiments.sweep.monte_carlo import MonteCarlo
from sdvb_torch.experiments.sweep.quota import HELPING_AXES, Quota
from sdvb_torch.experiments.sweep.replay import has_changed
from sdvb_torch.experiments.sweep.runner import Runner
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.experiments.sweep.steps import Found, Steps
from sdvb_torch.experiments.sweep.workers import Workers, start_workers
from sdvb_torch.receivers.cost import cost
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.folders.run_folder import RunFolder, set_aside
from sdvb_torch.results.report.board import Board
from sdvb_torch.results.report.summary import write_tables
from sdvb_torch.results.settings.schema import SweepConfig

# No time left is shown: a point with few errors takes many times as long as those before it.
_BAR = "{l_bar}{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}{postfix}]"
SAVE_SECONDS = 1.0
SAVING_SHARE = 0.01  # of the time; a run with many points is saved less often


def _known_steps(points: list[Point], stored: list[dict[str, Any]]) -> dict[str, Found]:
    curves = {blank_record(curve, point).place: curve for point in points for curve in point.curves}
    records = map(Record.from_json, stored)
    return {
        curves[r.place].front_end_key: Found(r.step, r.filter)
        for r in records
        if r.step is not None and r.place in curves and r.search_channels == curves[r.place].search_channels
    }


def blank_record(curve: Curve, point: Point) -> Record:
    return Record(
        curve.name,
        curve.family,
        curve.case,
        curve.case_index,
        point.value,
        curve.scenario.vectors_per_channel,
        search_channels=curve.search_channels,
        snr_db=point.snr_db,
    )


class Grid:
    """Every curve at every point."""

    _UNIT = "curve points"

    def __init__(
        self,
        config: SweepConfig,
        points: list[Point],
        folder: RunFolder,
        steps: Steps,
        device: torch.device,
        others: list[dict[str, Any]],
    ) -> None:
        """`others` are the records of other shards, whose steps serve this one too."""
        self.config, self.points, self.folder, self.steps, self.device = config, points, folder, steps, device
        steps.keep_only(_known_steps(points, [*others, *(folder.progress or ())]))
        blanks = (blank_record(curve, point) for point in points for curve in point.curves)
        self.blanks = {blank.place: blank for blank in blanks}
        # Under a tighter rule nothing counts as done until it has been judged again.
        self.records = {
            record.place: replace(record.named_as(self.blanks[record.place]), done=False)
            for record in map(Record.from_json, folder.progress or [])
            if record.place in self.blanks
        }
        self.finished: dict[str, Record] = {}  # by Curve.key
        self.ended: set[tuple[str, int]] = set()  # the curves that have fallen below stop.floor
        self.next_save = time.monotonic() + SAVE_SECONDS

    def ordered_records(self) -> list[Record]:
        return [self.records[place] for place in self.blanks if place in self.records]

    def run(self, board: Board) -> None:
        self._drop_stale()
        if reused := sum(record.channels > 0 for record in self.records.values()):
            print(
                f"reusing the counts of {reused} of {len(self.blanks)} curve points in {self.folder.path}; "
                "restart=true sets them aside and starts again",
                flush=True,
            )
        self.folder.describe(self._progress())
        board.clear()
        with (
            start_workers(self.device) as workers,
            tqdm(total=self._size(), unit=self._UNIT, bar_format=_BAR, disable=None) as bar,
        ):
            try:
                self._count(workers, Batching(self.device, workers), bar, board)
            finally:
                self._save()

    def _size(self) -> int:
        return len(self.blanks)

    def _count(self, workers: Workers, batching: Batching, bar: tqdm, board: Board) -> None:
        for point in self.points:
            bar.set_description(f"{self.config.sweep.axis}={point.value}")
            for source, runners in self._groups(point):
                self._run_scenario(point, source, runners, workers, batching, bar)
            board.log_point([record for record in self.ordered_records() if record.value == point.value])
        skipped = [record for record in self.ordered_records() if record.skipped]
        for name in dict.fromkeys(record.receiver for record in skipped):
            values = ", ".join(str(record.value) for record in skipped if record.receiver == name)
            print(f"{name} fell below stop.floor, so it skipped {self.config.sweep.axis} = {values}")

    def _groups(self, point: Point) -> list[tuple[Source, list[Runner]]]:
        with warnings.catch_warnings():  # the checks have given them
            warnings.simplefilter("ignore", UserWarning)
            return list(by_scenario(point, self.config, self.device))

    def _drop_stale(self) -> None:
        """Curves whose step or user's code has changed start again. The earlier state is set aside."""
        stale = {
            place[1:]: f"{record.receiver} gets a longer search for its step in so long a run"
            for place, record in self.records.items()
            if record.search_channels != self.blanks[place].search_channels
        }
        if self.folder.has_moved:  # other random numbers cannot replay the first block
            self.records = {place: replace(record, sketch=None) for place, record in self.records.items()}
        is_doubtful = any(record.sketch for record in self.records.values())
        with start_workers(self.device) as workers:
            for point in self.points if is_doubtful else ():
                for source, runner in (
                    (s, runner) for s, runners in self._groups(point) for runner in runners
                ):
                    record = self.records.get(blank_record(runner.curve, point).place)
                    if record is None or not record.channels or record.place[1:] in stale:
                        continue
                    if record.sketch:
                        self.steps.equip([runner], source)
                        if workers.pool.submit(has_changed, record, runner, source).result():
                            stale[record.place[1:]] = self._changed(record)
        if stale:
            print(*(f"{reason}, so it starts again" for reason in stale.values()), sep="\n")
            set_aside(self.folder.path)
            self.records = {place: record for place, record in self.records.items() if place[1:] not in stale}
            self.steps.keep_only(_known_steps(self.points, self._progress()))

    def _changed(self, record: Record) -> str:
        reason = f"{record.receiver} gives other outputs than when it was counted"
        if self.config.output_dir is not None:
            raise ValueError(
                f"{self.folder.path} holds a different run: {reason}, so your code or its data have changed. "
                "Choose another output_dir, or set the old results aside with restart=true"
            )
        return reason

    def _run_scenario(
        self,
        point: Point,
        source: Source,
        runners: list[Runner],
        workers: Workers,
        batching: Batching,
        bar: tqdm,
    ) -> None:
        quota = Quota(self.config.stop, self.config.shard, source.block_size, source.available)
        blanks, pending = [blank_record(runner.curve, point) for runner in runners], []
        for runner, blank in zip(runners, blanks, strict=True):
            record = self.records.get(blank.place, blank)
            # A receiver that the axis does not touch has the same counts at every point.
            if (twin := self.finished.get(runner.curve.key)) and twin.channels > record.channels:
                record = replace(twin.named_as(blank), seconds=0.0)
            is_skipped = blank.place[1:] in self.ended and not record.channels
            self._keep(
                replace(record, done=is_skipped or quota.is_met(record.tallies), skipped=is_skipped), bar
            )
            if not self.records[blank.place].done:
                pending.append((runner, self.records[blank.place]))
        simulation = MonteCarlo(
            source, [pair[0] for pair in pending], [pair[1] for pair in pending], quota, workers
        )
        for record in simulation.run(self.steps, batching, self.config.sweep.trace_channels):
            self._keep(record, bar)
        if point.value == self._costed_value():
            for runner, blank in zip(runners, blanks, strict=True):
                self._count_cost(runner, source, self.records[blank.place])
        if self.config.sweep.axis in HELPING_AXES:
            self.ended |= {b.place[1:] for b in blanks if quota.is_below_floor(self.records[b.place].tallies)}
        self.finished |= {
            r.curve.key: self.records[blank.place] for r, blank in zip(runners, blanks, strict=True)
        }

    def _costed_value(self) -> Any:
        """The point that is nearest to plot.cost_at, if that is set."""
        wanted, values = self.config.plot.cost_at, [point.value for point in self.points]
        if wanted is None or self.config.shard.index:
            return math.nan
        return min(values, key=lambda value: abs(value - wanted) if is_number(value) else math.inf)

    def _count_cost(self, runner: Runner, source: Source, record: Record) -> None:
        if record.cost is None and record.channels:
            self.steps.equip([runner], source)
            self._keep(replace(record, cost=cost(runner.receiver, source.scenario)._asdict()))

    def _keep(self, record: Record, bar: tqdm | None = None) -> None:
        before = self.records.get(record.place)
        self.records[record.place] = record
        if bar is not None:
            bar.set_postfix(channels=record.channels, refresh=False)
            bar.update(int(record.done and not (before and before.done)))
        if time.monotonic() > self.next_save:
            self._save()
            if bar is not None:
                bar.refresh()

    def _progress(self) -> list[dict[str, Any]]:
        # Until something is counted, the folder is free for a corrected config.
        records = self.ordered_records()
        started = any(record.channels for record in records) or (records and all(r.done for r in records))
        return [record.to_json() for record in records] if started else []

    def _save(self) -> None:
        started = time.thread_time()
        self.folder.save(self._progress())
        write_tables(self.folder.path, self.folder.state["config"], self.ordered_records())
        self.next_save = time.monotonic() + max(SAVE_SECONDS, (time.thread_time() - started) / SAVING_SHARE)
