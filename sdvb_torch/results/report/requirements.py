"""The tables of a run with `sweep.measure=required_snr`: what each search found, and its probes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sdvb_torch.config.schema import SNR_KEYS
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.folders.tables import POINTS_FILE, RESULTS_FILE, Row, result_row, write_table
from sdvb_torch.results.report.bracketing import Bracketing
from sdvb_torch.results.report.runs import REQUIRED, Run


def searches_in(records: Sequence[Record]) -> list[list[Record]]:
    """The probes of each curve at each point of the axis."""
    searches = defaultdict(list)
    for record in (record for record in records if record.channels):
        searches[record.search].append(record)
    return [sorted(probes, key=lambda probe: probe.snr_db or 0) for probes in searches.values()]


def write_requirements(folder: Path, config: Mapping[str, Any], records: Sequence[Record]) -> None:
    axis, metric, searches = config["sweep"]["axis"], config["stop"]["metric"], searches_in(records)
    falls = Run(folder, dict(config), []).metric(metric).falls

    def required(probes: list[Record]) -> Row:
        found, outcome, floor = Bracketing(probes, metric, config["sweep"]["target"], falls).finding()
        first, is_done = probes[0], all(probe.done for probe in probes)
        # The search itself runs along the SNR, so such an axis has one point. The receivers take its place.
        point = ("receivers", first.family) if axis in SNR_KEYS else (axis, first.value)
        ends = {REQUIRED + end: number for end, number in zip(("", "_low", "_high"), found, strict=True)}
        return {
            "receiver": first.receiver,
            **dict(zip(("axis", "value"), point, strict=True)),
            **(ends if is_done else dict.fromkeys(ends)),
            "outcome": (outcome or "found") if is_done else "unfinished",
            "floor": floor if is_done else None,
            "channels": sum(probe.channels for probe in probes),
            "done": int(is_done),
            "family": first.family,
            "case": first.case,
        }

    if searches:
        write_table(folder / RESULTS_FILE, [*map(required, searches)])
        points = [{"snr_db": probe.snr_db} | result_row(axis, probe) for each in searches for probe in each]
        write_table(folder / POINTS_FILE, points)
