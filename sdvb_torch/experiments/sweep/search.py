"""A sweep that searches, for each curve at each point, the SNR at which a metric reaches a target."""

from dataclasses import replace
from itertools import product
from typing import Any

from sdvb_torch.config.schema import ShardConfig
from sdvb_torch.core.settings import declared
from sdvb_torch.experiments.sweep.curve import Curve, Point
from sdvb_torch.experiments.sweep.ledger import Simulation, progress_bar
from sdvb_torch.experiments.sweep.plan import Plan
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.results.counts.quota import ProbeQuota
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.folders.run_folder import RunFolder
from sdvb_torch.results.report.bracketing import Bracketing, Request
from sdvb_torch.results.report.runs import Run


def stored_probes(plan: Plan, folder: RunFolder) -> list[Point]:
    """Returns a point for each probe that the folder holds."""
    curves = {point.blank_record(curve).search: curve for point in plan.points for curve in point.curves}
    return [
        plan.probe(record.value, curves[record.search], record.snr_db)
        for record in map(Record.from_json, folder.progress or [])
        if record.search in curves and record.snr_db is not None
    ]


def run_searches(simulation: Simulation) -> None:
    """Shard i of n takes every n-th search, whole, so shards change no count."""
    ledger, shard = simulation.ledger, simulation.plan.config.shard
    # A receiver that the axis does not touch has one search for all points.
    alike: dict[str, list[_Search]] = {}
    for point in simulation.plan.points:
        for curve in point.curves:
            alike.setdefault(curve.key, []).append(_Search(simulation, point, curve))
    groups = [*alike.values()][shard.index :: shard.count]
    with progress_bar(len(groups), "searches") as bar:
        for twins in groups:
            # A point that was added later may be the twin of one that has its counts already.
            search = max(twins, key=lambda twin: len(twin.probes))
            bar.set_description(search.curve.name)
            for probe in search.probes:  # one may be unfinished, or the rule tighter now
                search.simulate(Request(probe.snr_db or 0.0, probe.is_rough, probe.channels_per_error))
            while request := search.request():
                search.simulate(request)
                bar.set_postfix_str(f"{request.snr_db:g} dB")
            for probe, twin in product(search.probes, twins):
                record = replace(probe.named_as(twin.blank), done=True)
                ledger.records[record.place] = record
            bar.update()


class _Search:
    def __init__(self, simulation: Simulation, point: Point, curve: Curve) -> None:
        self.simulation, self.config, self.curve = simulation, simulation.plan.config, curve
        self.blank, folder = point.blank_record(curve), simulation.ledger.folder
        self.falls = Run(folder.path, folder.state["config"], []).metric(self.config.stop.metric).falls

    @property
    def probes(self) -> list[Record]:
        return [each for each in self.simulation.ledger.records.values() if each.search == self.blank.search]

    def request(self) -> Request | None:
        target, scenario = self.config.sweep.target, self.curve.scenario
        assert target is not None
        start = scenario.snr_db if scenario.ebn0_db is None else scenario.ebn0_db
        limits: Any = declared(Scenario)["snr_db"].limits
        bracketing = Bracketing(self.probes, self.config.stop.metric, target, self.falls)
        return bracketing.request(float(start), (limits.low, limits.high))

    def simulate(self, request: Request) -> None:
        simulation, ledger = self.simulation, self.simulation.ledger
        point = simulation.plan.probe(self.blank.value, self.curve, request.snr_db)
        ((source, curves),) = simulation.sources(point.curves)
        target = self.config.sweep.target if self.falls else None
        quota = ProbeQuota(
            self.config.stop, ShardConfig(), source.block_size, source.available, target, *request[1:]
        )
        ledger.keep(record := replace(ledger.at(point, curves[0]), **request._asdict()))
        if not quota.is_met(record.tallies):
            for counted in simulation.counted(source, curves, [record], quota):
                ledger.keep(replace(counted, done=False))  # a probe is done only with its whole search
