"""What the tables of a run's points and of its crossings hold."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from sdvb_torch.results.counts.pairing import RATIO
from sdvb_torch.results.folders.tables import Row
from sdvb_torch.results.report.crossings import Crossing
from sdvb_torch.results.report.runs import REQUIRED, Run
from sdvb_torch.results.report.series import Series, series_of
from sdvb_torch.results.report.typesetting import Table

_ERROR_COLUMNS = {"ser": "symbol_errors", "ber": "bit_errors"}
MOST_COLUMNS = 5  # of a compact table


def points_table(runs: Sequence[Run], metric: str, with_speed: bool) -> Table:
    if metric == REQUIRED:
        lines = [_requirement_cells(run, row) for run in runs for row in run.rows]
    else:
        main = runs[0].config.get("stop", {}).get("metric", "")
        rates = {run.label: run.rates() if with_speed else {} for run in runs}
        lines = [
            _cells(curve, row, metric, rates[curve.run].get((row["receiver"], row["value"])), main)
            for curve in series_of(runs, metric)
            for row in curve.rows
        ]
    return _without_empty_columns(lines)


def _without_empty_columns(lines: list[dict[str, str]]) -> Table:
    columns = [column for column in lines[0] if any(line[column] for line in lines)]
    return [columns, *([line[column] for column in columns] for line in lines)]


def compact_table(runs: Sequence[Run], metric: str) -> Table:
    """Gives each curve one line, with `metric` at a few points that are spread over the axis."""
    curves = series_of(runs, metric)
    values = sorted({row["value"] for curve in curves for row in curve.rows})
    count = min(len(values), MOST_COLUMNS)
    chosen = [values[round(place * (len(values) - 1) / max(count - 1, 1))] for place in range(count)]
    short, axis = curves[0].metric.short, curves[0].rows[0]["axis"].rpartition(".")[2]
    table = [[f"{short} at {axis}", *(format(value, ".4g" * isinstance(value, float)) for value in chosen)]]
    for curve in curves:
        cells = {
            row["value"]: _ratio(row) if metric == RATIO else _cells(curve, row, metric, None)[short]
            for row in curve.rows
        }
        name = curve.name + " (unfinished)" * any(map(is_unfinished, curve.rows))
        table.append([name, *(cells.get(value, "") for value in chosen)])
    return table


def _cells(curve: Series, row: Row, metric: str, rate: float | None, main: str = "") -> dict[str, str]:
    def shown(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    value_form, end_form = (".2e", ".1e") if curve.is_logarithmic and metric != RATIO else (".4g", ".4g")
    low, high, exact = shown(row["y_low"], end_form), shown(row["y_high"], end_form), row.get("exact_share")
    return {
        "receiver": curve.name,
        row["axis"].rpartition(".")[2]: shown(row["value"], ".4g" if isinstance(row["value"], float) else ""),
        "channels": shown(row["channels"], ","),
        "errors": shown(row.get(_ERROR_COLUMNS.get(metric, "")), ","),
        curve.metric.short: f"< {high}" if curve.is_blank(row) and high else shown(row["y"], value_form),
        "95 % interval": low and f"{low} to {high}",
        "ratio": _ratio(row) if metric == main else "",
        "overload": shown(row.get("step") and row["overload_rate"], ".2%"),
        "pilot overload": shown(row.get("pilot_overload_rate"), ".2%"),
        "exact": shown(exact and int(1e4 * exact) / 1e4, ".2%"),  # rounded down: 100 % means all
        "vectors/s": shown(rate, ",.0f"),
        "state": "unfinished" * is_unfinished(row) or "still improving" * bool(row.get("still_improving")),
    }


def _ratio(row: Row) -> str:
    """Gives the paired ratio with its interval, or the one end that is known."""
    value, low, high = (row.get(RATIO + end) for end in ("", "_low", "_high"))
    if value is None or low == high:
        return "" if value is None else "1"
    if value in (0, math.inf):
        return f"> {low:.3g}" if value else f"< {high:.3g}"
    return f"{value:.3g} [{low:.3g}, {high:.3g}]"


def _requirement_cells(run: Run, row: Row) -> dict[str, str]:
    value, low, high = (row[REQUIRED + end] for end in ("", "_low", "_high"))
    missing = row["outcome"] if row["floor"] is None else f"floor at {row['floor']:.2g}"
    point = (
        "" if row["axis"] == "receivers" else format(row["value"], ".4g" * isinstance(row["value"], float))
    )
    return {
        "receiver": ", ".join(filter(None, (row["receiver"], run.label))),
        row["axis"].rpartition(".")[2]: point,
        run.metric(REQUIRED).label: missing if value is None else f"{value:.2f}",
        "95 % interval": "" if value is None else f"{low:.2f} to {high:.2f}",
        "channels": f"{row['channels']:,}",
    }


def cost_table(runs: Sequence[Run], metric: str) -> Table:
    costs, lines = {run.label: run.costs() for run in runs}, []
    for curve, row in ((each, row) for each in series_of(runs, metric) for row in each.rows):
        if cost := costs[curve.run].get((row["receiver"], row["value"])):
            cells, axis = _cells(curve, row, metric, None), row["axis"].rpartition(".")[2]
            lines.append(
                {column: cells[column] for column in ("receiver", axis, curve.metric.short)}
                | {
                    "parameters": f"{cost['parameters']:,}",
                    "kFLOP a vector": _rounded(cost["flops"] / 1e3),
                    "channel's share": f"{cost['channel_share']:.1%}",
                    "µs a vector": _rounded(1e6 / cost["vectors_per_second"]),
                    "training": _budget(row),
                }
            )
    if not lines:
        raise ValueError(
            "no cost was counted: run the sweep again with plot.cost_at=<a point of its axis>, "
            "which keeps its counts"
        )
    return _without_empty_columns(lines)


def _budget(row: Row) -> str:
    if not (steps := row.get("training_steps")):
        return ""
    budget = f"{steps:,} steps of {row['training_channels']:,} channels"
    return f"{budget}, still improving" if row.get("still_improving") else budget


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def is_unfinished(row: Row) -> bool:
    return row.get("done") == 0


def crossings_table(
    by_target: Mapping[float, Mapping[str, Crossing]], short_name: str, axis: str, unfinished: Collection[str]
) -> Table:
    quantity = "Eb/N0" if axis == "scenario.ebn0_db" else "SNR"
    head, lines = ["receiver"], defaultdict[str, list[str]](list)
    for target, crossings in by_target.items():
        head += [f"{quantity} (dB) at {short_name} {target:g}", "95 % interval"]
        for name, found in crossings.items():
            value, low, high = ("?" if number is None else f"{number:.2f}" for number in found)
            lines[name] += ["no crossing", ""] if found.value is None else [value, f"{low} to {high}"]
    return [head, *([name + " (unfinished)" * (name in unfinished), *cells] for name, cells in lines.items())]
