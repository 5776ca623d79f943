"""results.csv, timing.csv and convergence.csv."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from sdvb_torch.files.atomic import latest, write_text
from sdvb_torch.results.counts.metrics import SHIPPED
from sdvb_torch.results.counts.pairing import PAIRED, ratio_columns
from sdvb_torch.results.counts.records import Record

CSV_VERSION = 1  # new columns leave it alone
RESULTS_FILE, TIMING_FILE, SPECTRUM_FILE = "results.csv", "timing.csv", "spectrum.csv"
CONVERGENCE_FILE = "convergence.csv"
POINTS_FILE = "points.csv"  # the probes behind a required SNR
_NAME_COLUMNS = ("receiver", "family", "case")
RESERVED_COLUMNS = (
    *(
        *_NAME_COLUMNS,
        "axis",
        "value",
        "channels",
        "symbols",
        "symbol_errors",
        "bit_errors",
        "effective_errors",
    ),
    *(
        "step",
        "step_sigmas",
        "done",
        "scale",
        "true_snr_db",
        "adc_gain",
        "steering",
        "left_out",
        "occupied_subcarriers",
        "first_delay",
        "last_delay",
        "format_version",
        "run",
        "power_db",
        "y",
        "cost",
        "spectrum",
        "required_snr_db",
        "ratio",
        "convergence",
        "rounds",
    ),
)
# A spreadsheet runs a cell that starts with one of these as a formula; a leading ' keeps it text.
_GUARDED = ("=", "+", "-", "@", "\t", "\r", "'")

Row = dict[str, Any]


def write_table(path: Path, rows: Sequence[Row]) -> None:
    def cell(column: str, value: Any) -> Any:
        if isinstance(value, float):
            return value if column == "value" else float(f"{value:.8g}")
        if isinstance(value, str) and value.startswith(_GUARDED):
            return "'" + value
        return str(value) if column == "value" and not isinstance(value, int) else value

    text, columns = io.StringIO(), list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    text.write(",".join([*columns, "format_version"]) + "\n")
    writer.writerows([*(cell(column, row.get(column)) for column in columns), CSV_VERSION] for row in rows)
    write_text(path, text.getvalue(), is_derived=True)


def read_table(path: Path, columns: Sequence[str]) -> list[Row]:
    """Names as text, empty cells as None, and the rest as numbers where they are. `columns` must be."""
    try:
        with latest(path).open(encoding="utf-8-sig", newline="") as stream:
            rows = [
                {column: _read_cell(column, text) for column, text in row.items()}
                for row in csv.DictReader(stream)
            ]
        versions = {row["format_version"] for row in rows}
        for row in rows:
            row |= {column: float(row[column]) for column in columns}
            row |= {column: row[column] for column in (*_NAME_COLUMNS, "value")}
    except (KeyError, ValueError, TypeError, AttributeError, csv.Error) as error:
        raise ValueError(
            f"{path} is not as sdvb_torch wrote it: a column is missing or damaged ({error})"
        ) from None
    if versions != {CSV_VERSION}:
        raise ValueError(f"{path} is empty or has another format version; this release reads {CSV_VERSION}")
    return rows


def _read_cell(column: str, text: str) -> Any:
    if column in (*_NAME_COLUMNS, "axis"):
        return text.removeprefix("'")
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return text.removeprefix("'") or None


def result_row(axis: str, record: Record) -> Row:
    symbols, bits = record.tallies["ser"], record.tallies.get("ber")
    row: Row = {
        "receiver": record.receiver,
        "axis": axis,
        "value": record.value,
        "channels": symbols.channels,
        "symbols": symbols.size,
        "symbol_errors": symbols.total,
        **dict.fromkeys(("ser", "ser_low", "ser_high", "ber")),
        "bit_errors": bits and bits.total,
        "effective_errors": float(symbols.effective_errors),
        "overload_rate": 0.0 if record.step is None and record.adc_gain is None else None,
        "step": record.step,
        "step_sigmas": record.step_sigmas,
        "done": int(record.done),
        "family": record.family,
        "case": record.case,
        **dict.fromkeys(("ber_low", "ber_high", "exact_share")),
    }
    row |= {
        name: value
        for name in ("scale", "true_snr_db", "adc_gain")
        if (value := getattr(record, name)) is not None
    }
    row |= record.derived | record.training
    for name, tally in (pair for pair in record.tallies.items() if pair[0] not in PAIRED):
        ends = ("",) if name in SHIPPED and not SHIPPED[name].has_interval else ("", "_low", "_high")
        row |= {name + end: float(value) for end, value in zip(ends, tally.estimate(), strict=False)}
    ratios = ratio_columns(record.tallies)
    return row | (dict.fromkeys(ratios, 1.0) if record.is_reference else ratios)


def write_results(folder: Path, axis: str, records: Sequence[Record]) -> None:
    """Timing has a file of its own, so that equal counts give equal results files."""
    counted = [record for record in records if record.channels]
    if counted:
        write_table(folder / RESULTS_FILE, [result_row(axis, record) for record in counted])
        timing = [
            {key: getattr(record, key) for key in (*_NAME_COLUMNS, "value")}
            | {"detector_seconds": record.seconds, "vectors_per_second": record.best_rate}
            | (record.cost or {})
            for record in counted
        ]
        write_table(folder / TIMING_FILE, timing)
    if courses := [row for record in counted for row in _course_rows(axis, record)]:
        write_table(folder / CONVERGENCE_FILE, courses)


def _course_rows(axis: str, record: Record) -> Iterator[Row]:
    """Gives each iteration a row. `bler` is that of the round with this number."""
    names = {key: getattr(record, key) for key in _NAME_COLUMNS} | {"axis": axis, "value": record.value}
    course = record.course
    for number, values in enumerate(zip_longest(*course.values()), start=1):
        yield names | {"iteration": number} | dict(zip(course, values, strict=True))
