"""A sweep that counts every curve at every point."""

import math
from dataclasses import replace
from typing import Any

from sdvb_torch.core.checks import is_number
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.experiments.sweep.ledger import Simulation, progress_bar
from sdvb_torch.experiments.sweep.plan import Plan
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.receivers.cost import cost
from sdvb_torch.results.counts.quota import HELPING_AXES, Quota
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.report.board import Board


def run_grid(simulation: Simulation, board: Board) -> None:
    config, ledger = simulation.plan.config, simulation.ledger
    finished: dict[str, Record] = {}
    ended: set[tuple[str, int]] = set()  # the curves that have fallen below stop.floor

    def resumed(point: Point, curve: Curve, quota: Quota) -> Record:
        record = ledger.at(point, curve)
        # A receiver that the axis does not touch has the same counts at every point.
        if (twin := finished.get(_counted_as(point, curve))) and twin.channels > record.channels:
            record = replace(twin.named_as(record), seconds=0.0)
        is_skipped = record.place[1:] in ended and not record.channels
        return replace(record, done=is_skipped or quota.is_met(record.tallies), skipped=is_skipped)

    def keep(record: Record) -> None:
        was_done = record.place in ledger.records and ledger.records[record.place].done
        ledger.keep(record)
        bar.set_postfix(channels=record.channels, refresh=False)
        bar.update(int(record.done and not was_done))

    traced, costed = config.sweep.trace_channels * (config.shard.index == 0), _costed_value(simulation.plan)
    with progress_bar(len(simulation.plan.curves), "curve points") as bar:
        for point in simulation.plan.points:
            bar.set_description(f"{config.sweep.axis}={point.value}")
            for source, curves in simulation.sources(point.curves):
                quota = Quota(config.stop, config.shard, source.block_size, source.available)
                for curve in curves:
                    keep(resumed(point, curve, quota))
                records = [ledger.at(point, curve) for curve in curves]
                for record in simulation.counted(source, curves, records, quota, traced):
                    keep(record)
                for curve in curves:
                    if point.value == costed:
                        ledger.keep(_with_cost(simulation, source, curve, ledger.at(point, curve)))
                    finished[_counted_as(point, curve)] = record = ledger.at(point, curve)
                    if config.sweep.axis in HELPING_AXES and quota.is_below_floor(record.tallies):
                        ended.add(record.place[1:])
            board.log_point([ledger.at(point, curve) for curve in point.curves])
    skipped = [record for record in ledger if record.skipped]
    for name in dict.fromkeys(record.receiver for record in skipped):
        values = ", ".join(str(record.value) for record in skipped if record.receiver == name)
        print(f"{name} fell below stop.floor, so it skipped {config.sweep.axis} = {values}")


def _counted_as(point: Point, curve: Curve) -> str:
    return curve.key + (other.key if (other := point.reference(curve)) else "")


def _costed_value(plan: Plan) -> Any:
    """Returns the point that is nearest to plot.cost_at, if that is set."""
    wanted, values = plan.config.plot.cost_at, [point.value for point in plan.points]
    if wanted is None or plan.config.shard.index:
        return math.nan
    return min(values, key=lambda value: abs(value - wanted) if is_number(value) else math.inf)


def _with_cost(simulation: Simulation, source: Source, curve: Curve, record: Record) -> Record:
    if record.cost is not None or not record.channels:
        return record
    ((receiver, _),) = simulation.prepare(source, [curve], [replace(record, done=False)])
    return replace(record, cost=cost(receiver, source.scenario)._asdict())
