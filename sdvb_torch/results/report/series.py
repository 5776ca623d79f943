"""The curves of one metric in some runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import median_low
from typing import Any

from sdvb_torch.config.plot_keys import PlotConfig
from sdvb_torch.results.counts.metric import Metric
from sdvb_torch.results.counts.metrics import EACH_USER, split_user
from sdvb_torch.results.counts.pairing import RATIO
from sdvb_torch.results.folders.tables import Row
from sdvb_torch.results.report.runs import Run
from sdvb_torch.results.report.style import receiver_style


@dataclass
class Series:
    """Its rows have the metric once more, as y, y_low and y_high; a spectrum has y_predicted too."""

    label: str  # the receiver's
    variant: str  # the case, the user, and the run if there are several
    run: str
    style: dict[str, Any]
    metric: Metric
    is_logarithmic: bool
    rows: list[Row] = field(default_factory=list)
    is_published: bool = False

    @property
    def name(self) -> str:
        return ", ".join(filter(None, (self.label, self.variant)))

    @property
    def has_prediction(self) -> bool:
        return self.rows[0].get("y_predicted") is not None

    def answers_to(self, name: str) -> bool:
        return name in (
            self.name,
            self.label,
            self.label.rpartition(", user ")[0],
            *(self.rows[0][column] for column in ("receiver", "family", "case")),
        )

    def is_blank(self, row: Row) -> bool:
        """Whether the point had no errors."""
        return self.is_logarithmic and row["y"] == 0


def series_of(runs: Sequence[Run], metric: str) -> list[Series]:
    series: dict[tuple[str, str, str], Series] = {}
    styles: dict[str, dict[str, Any]] = {}  # by label
    for run in runs:
        shown_as = run.metric(metric)
        for row in run.rows:
            label = row["receiver"].removesuffix(f", {row['case']}") if row["case"] else row["receiver"]
            for column, user in _columns(row, metric).items():
                # Line styles could not tell users and runs apart at once, so each user then has a colour.
                own, shared = (user, "") if len(runs) > 1 else ("", user)
                name, variant = (
                    ", ".join(filter(None, parts))
                    for parts in ((label, own), (row["case"], shared, run.label))
                )
                if name not in styles:
                    styles[name] = receiver_style(row["family"], run.config, list(styles.values()))
                blank = Series(name, variant, run.label, styles[name], shown_as, shown_as.falls)
                values = {f"y{end}": row.get(column + end) for end in ("", "_low", "_high", "_predicted")}
                values = {
                    end: None if each == math.inf and metric == RATIO else each
                    for end, each in values.items()
                }
                series.setdefault((run.label, row["receiver"], column), blank).rows.append(row | values)
    if any((row["y"] or 0) < 0 for curve in series.values() for row in curve.rows):
        return [replace(curve, is_logarithmic=False) for curve in series.values()]
    return list(series.values())


def courses_of(runs: Sequence[Run], metric: str, at: Any = None) -> list[Series]:
    """Returns `metric` against the iteration or the round, at one point.

    By default that is the last one at which most curves still end with errors.
    """
    rows = [[row for row in run.courses() if row.get(metric) is not None] for run in runs]
    ends = {(row["value"], n, row["receiver"]): row[metric] for n, own in enumerate(rows) for row in own}
    values = list(dict.fromkeys(place[0] for place in ends))
    if at is None and values:
        erring = (v for v in values[::-1] if median_low(e for place, e in ends.items() if place[0] == v) > 0)
        at = next(erring, values[0])
    axis = "Round" if metric == "bler" else "Iteration or layer"

    def along(row: Row) -> Row:
        return row | {"axis": axis, "value": row["iteration"], "point": (row["axis"], at)}

    courses = [
        replace(run, rows=[along(row) for row in own if row["value"] == at])
        for run, own in zip(runs, rows, strict=True)
    ]
    looks = {curve.label: curve.style for curve in series_of(runs, metric)}
    return [replace(curve, style=looks[curve.label]) for curve in series_of(courses, metric)]


def _columns(row: Row, metric: str) -> dict[str, str]:
    """Those that hold the metric, with the user's name if there is one for each."""
    counted = (name for name, value in row.items() if value is not None)
    if not metric.startswith(EACH_USER):
        return {name: "" for name in counted if name == metric}
    parts = {name: split_user(name) for name in counted}
    return {
        name: f"user {user}" for name, (whole, user) in parts.items() if user and EACH_USER + whole == metric
    }


def shown(series: list[Series], settings: PlotConfig) -> list[Series]:
    """Those of `curves`, in its order; or else all but those of `hide`, if any are left."""
    if settings.curves is None:
        return [curve for curve in series if not any(map(curve.answers_to, settings.hide))] or series
    chosen: dict[int, Series] = {}
    for name in settings.curves:
        if not (found := {id(curve): curve for curve in series if curve.answers_to(name)}):
            raise ValueError(f"plot.curves has {name}, which is no receiver's key or label")
        chosen |= found
    return list(chosen.values())


def published(measured: list[Series], metric: str, settings: PlotConfig) -> list[Series]:
    """`plot.published`, each in the colour of the receiver that it is `like`, and only beside that one."""
    series = []
    for entry in settings.published:
        twins = [curve for curve in measured if curve.answers_to(entry["like"])]
        if twins and metric in entry:
            label = (
                f"{entry['label']}, published by {entry['source']}" if "source" in entry else entry["label"]
            )
            rows = [
                twins[0].rows[0]
                | {"value": value, "y": y, "y_low": None, "y_high": None, "y_predicted": None}
                for value, y in zip(entry["values"], entry[metric], strict=True)
            ]
            series.append(replace(twins[0], label=label, variant="", rows=rows, is_published=True))
    return series
