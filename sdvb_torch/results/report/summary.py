"""What a finished sweep leaves."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sdvb_torch.results.counts.pairing import RATIO
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.folders.tables import write_results
from sdvb_torch.results.report.board import Board
from sdvb_torch.results.report.listings import compact_table
from sdvb_torch.results.report.requirements import write_requirements
from sdvb_torch.results.report.results import COURSES, Results
from sdvb_torch.results.report.runs import REQUIRED, SPECTRUM, gather
from sdvb_torch.results.report.typesetting import as_text

MOST_ROWS = 24  # that are printed whole


def write_tables(folder: Path, config: dict[str, Any], records: Sequence[Record]) -> None:
    if config["sweep"].get("measure") == "required_snr":
        write_requirements(folder, config, records)
    else:
        write_results(folder, config["sweep"]["axis"], records)


def publish(folder: Path, config: dict[str, Any], records: Sequence[Record], board: Board) -> Results:
    write_tables(folder, config, records)
    results = Results.read(folder)
    if results.main_metric == REQUIRED:
        for row in results.rows:
            board.log_row(row, [REQUIRED])
        if all(row[REQUIRED] is None for row in results.rows):
            return results
    usual = ["ser", "bler", "nmse", "throughput", RATIO, *["ber"] * ("bler" in results.metrics)]
    usual += [own["name"] for own in config["plot"].get("own_metrics", ())]
    # A picture that an earlier run left would show fewer counts.
    others = [name for name in results.metrics if name in usual or (folder / f"{name}.png").exists()]
    for metric in set(others) - {results.main_metric}:
        results.save(metric=metric)
    for name, metric in COURSES.items():
        if any(metric in (record.convergence or ()) for record in records):
            board.log_picture(results.save(metric=name), name)
    board.log_picture(results.save())
    return results


def closing_words(results: Results) -> str:
    """Returns what a command prints last: a short table, where the files are, and a next step."""
    folder, metric = results.folder, results.main_metric
    is_long = len(results.rows) > MOST_ROWS and metric != REQUIRED
    runs = gather([folder], None)
    lines = [as_text(compact_table(runs, metric)) if is_long else str(results), ""]
    if is_long and RATIO in results.metrics:
        lines += [as_text(compact_table(runs, RATIO)), ""]
    if any(run.costs() for run in runs):
        lines += [results.table(cost=True), ""]
    lines.append(f"results: {folder}")
    picture = folder / ("spectrum.png" if metric == SPECTRUM else f"{metric}.png")
    if picture.exists():
        lines.append(f"plot: {picture}")
    if is_long:
        lines.append(f"next: sdvb table {shlex.quote(str(folder))}    # every point, with its interval")
    return "\n".join(lines)
