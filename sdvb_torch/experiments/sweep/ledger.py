"""The records of a run. They come from its folder, and go back there about every second."""

import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import torch
from tqdm import tqdm

from sdvb_torch.experiments.sweep import tracing
from sdvb_torch.experiments.sweep.count import Workers, count
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.experiments.sweep.plan import Plan
from sdvb_torch.experiments.sweep.prepare import Preparer
from sdvb_torch.experiments.sweep.replay import has_changed
from sdvb_torch.experiments.sweep.source import Source, by_source
from sdvb_torch.results.counts.quota import Quota
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.folders.run_folder import RunFolder, set_aside
from sdvb_torch.results.report.summary import write_tables

SAVE_SECONDS = 1.0
SAVING_SHARE = 0.01  # of the time; a run with many points is saved less often


class Ledger:
    """A ledger holds the records at the `planned` points, or those of a search at its `probes`."""

    def __init__(self, folder: RunFolder, planned: list[Point], probes: list[Point]) -> None:
        self.folder, self.points = folder, planned + probes
        blanks = [point.blank_record(curve) for point in self.points for curve in point.curves]
        self._blanks = {blank.place: blank for blank in blanks}
        self._ranks = {search: rank for rank, search in enumerate(dict.fromkeys(b.search for b in blanks))}
        # Under a tighter rule nothing counts as done until it has been judged again.
        self.records = {
            record.place: replace(record.named_as(self._blanks[record.place]), done=False)
            for record in map(Record.from_json, folder.progress or [])
            if record.place in self._blanks
        }
        self._next_save = time.monotonic() + SAVE_SECONDS

    def __iter__(self) -> Iterator[Record]:
        """Yields the records in the order of the plan."""
        return iter(sorted(self.records.values(), key=lambda each: (self._ranks[each.search], each.snr_db)))

    def at(self, point: Point, curve: Curve) -> Record:
        blank = point.blank_record(curve)
        return self.records.get(blank.place, blank)

    def keep(self, record: Record) -> None:
        self.records[record.place] = record
        if time.monotonic() > self._next_save:
            self.save()

    @property
    def progress(self) -> list[dict[str, Any]]:
        # Until something is counted, the folder is free for a corrected config.
        records = list(self)
        started = any(record.channels for record in records) or (records and all(r.done for r in records))
        return [record.to_json() for record in records] if started else []

    def save(self) -> None:
        started = time.thread_time()
        self.folder.save(self.progress)
        write_tables(self.folder.path, self.folder.state["config"], list(self))
        self._next_save = time.monotonic() + max(SAVE_SECONDS, (time.thread_time() - started) / SAVING_SHARE)

    def drop_stale(self, changed: Iterable[Record]) -> None:
        """Starts those curves again whose step or user's code has `changed`.

        The earlier state is set aside.
        """
        stale = {
            place[1:]: f"{record.receiver} gets a longer search for its step in so long a run"
            for place, record in self.records.items()
            if record.search_channels != self._blanks[place].search_channels
        }
        for record in (record for record in changed if record.place[1:] not in stale):
            reason = f"{record.receiver} gives other outputs than when it was counted"
            if self.folder.state["config"]["output_dir"] is not None:
                raise ValueError(
                    f"{self.folder.path} holds a different run: {reason}, so your code or its data have "
                    "changed. Choose another output_dir, or set the old results aside with restart=true"
                )
            stale[record.place[1:]] = reason
        renewed = {record.receiver for place, record in self.records.items() if place[1:] in stale}
        for place, record in self.records.items():
            if record.against in renewed:
                stale.setdefault(place[1:], f"{record.receiver} is paired with {record.against}")
        if stale:
            print(*(f"{reason}, so it starts again" for reason in stale.values()), sep="\n")
            set_aside(self.folder.path)
            self.records = {place: record for place, record in self.records.items() if place[1:] not in stale}


@dataclass(frozen=True)
class Simulation:
    """This is what a grid and a search both work with."""

    plan: Plan
    ledger: Ledger
    prepare: Preparer
    workers: Workers
    device: torch.device

    def sources(self, curves: list[Curve]) -> list[tuple[Source, list[Curve]]]:
        with warnings.catch_warnings():  # the checks have given them
            warnings.simplefilter("ignore", UserWarning)
            return list(by_source(curves, self.plan.config, self.device))

    def counted(
        self, source: Source, curves: list[Curve], records: list[Record], quota: Quota, traced: int = 0
    ) -> Iterator[Record]:
        """Prepares the curves and counts them. It yields a record whenever that has changed."""

        def is_open(record: Record) -> bool:
            return not record.done or bool(record.examples and record.convergence is None and record.channels)

        references = {record.against for record in records if not record.done}
        needed = [replace(r, done=not (is_open(r) or r.receiver in references)) for r in records]
        were_done = {record.receiver: record.done for record in records}
        prepared = [
            each._replace(record=replace(each.record, done=were_done[each.record.receiver]))
            for each in self.prepare(source, curves, needed, traced > 0)
        ]
        latest = {each.record.receiver: each.record for each in prepared}
        yield from latest.values()
        for record in count(source, prepared, quota, self.workers, traced):
            latest[record.receiver] = record
            yield record
        due = [(receiver, latest[r.receiver]) for receiver, r in prepared if is_open(latest[r.receiver])]
        yield from self.workers.pool.map(lambda pair: tracing.traced(source, *pair), due)

    def changed(self) -> Iterator[Record]:
        """Replays the stored records that depend on a user's code, and yields those that no longer hold."""
        for point in self.ledger.points:
            doubtful = [
                c for c in point.curves if (record := self.ledger.at(point, c)).sketch and record.channels
            ]
            for source, curves in self.sources(doubtful):
                records = [self.ledger.at(point, curve) for curve in curves]
                stored = {c.front_end_key: r.adc for c, r in zip(curves, records, strict=True)}
                receivers = self.prepare.receivers(source, curves, stored)
                verdicts = self.workers.pool.map(partial(has_changed, source=source), records, receivers)
                yield from compress(records, verdicts)


def progress_bar(total: int, unit: str) -> tqdm:
    # No time left is shown: a point with few errors takes many times as long as those before it.
    layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}{postfix}]"
    return tqdm(total=total, unit=unit, bar_format=layout, disable=None, miniters=0)
