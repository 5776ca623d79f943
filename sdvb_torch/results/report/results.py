"""A finished sweep, or several, as a Python user sees it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sdvb_torch.config.dotted import escaped, unknown_key
from sdvb_torch.config.plot_keys import PlotConfig
from sdvb_torch.core.checks import check_number
from sdvb_torch.results.counts.metrics import EACH_USER, SHIPPED, split_user
from sdvb_torch.results.counts.pairing import RATIO
from sdvb_torch.results.folders.tables import POINTS_FILE, Row, read_table
from sdvb_torch.results.report import plots
from sdvb_torch.results.report.crossings import Crossing, crossing
from sdvb_torch.results.report.listings import cost_table, crossings_table, is_unfinished, points_table
from sdvb_torch.results.report.runs import REQUIRED, SPECTRUM, Run, differing_settings, gather
from sdvb_torch.results.report.series import Series, courses_of, published, series_of, shown
from sdvb_torch.results.report.style import axis_label, check_plot
from sdvb_torch.results.report.typesetting import as_html, as_latex, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COURSES = {"convergence": "ser", "rounds": "bler"}  # the plots over iterations, with what they show


class Results:
    """Results are what `sweep` and `load_results` return.

    Printed, or last in a notebook's cell, it is a table.

    Attributes:
        rows: those of results.csv, as dicts with numbers as numbers. With several runs each also
            has `run`, a label, and the settings that differ.
        folder: where the files are; with several runs, the folder that holds them.
    """

    def __init__(self, runs: list[Run], folder: Path) -> None:
        self._runs, self.folder = runs, folder
        extras = [
            {"run": run.label, **found} for run, found in zip(runs, differing_settings(runs), strict=True)
        ]
        self.rows: list[Row] = [
            row | (extra if len(runs) > 1 else {})
            for run, extra in zip(runs, extras, strict=True)
            for row in run.rows
        ]

    @classmethod
    def read(cls, *paths: Path, labels: Sequence[str] | None = None) -> Results:
        runs = gather(paths, labels)
        return cls(
            runs, runs[0].folder if len(runs) == 1 else paths[0].expanduser() if len(paths) == 1 else Path()
        )

    @property
    def metrics(self) -> list[str]:
        """These are the metrics that can be plotted and tabulated."""
        if self.rows and REQUIRED in self.rows[0]:
            return [REQUIRED]
        counted = dict.fromkeys(
            column for row in self.rows for column, value in row.items() if value is not None
        )
        names = [name for name in counted if f"{name}_high" in counted or name in SHIPPED]
        return names + [EACH_USER + whole for whole, user in map(split_user, names) if user == 1]

    @property
    def main_metric(self) -> str:
        """This is `plot.metric`, or else the metric that the run stopped on."""
        if measures := {SPECTRUM, REQUIRED}.intersection(self.metrics):
            return measures.pop()
        config = self._runs[0].config if self._runs else {}
        return config.get("plot", {}).get("metric") or config.get("stop", {}).get("metric", "ser")

    @property
    def points(self) -> list[Row]:
        """These are the rows of all that was simulated.

        For a required SNR, those of points.csv, with `snr_db`.
        """
        if self.main_metric != REQUIRED:
            return self.rows
        return [row for run in self._runs for row in read_table(run.folder / POINTS_FILE, ["snr_db"])]

    @property
    def convergence(self) -> list[Row]:
        """These are the rows of convergence.csv, with one for each iteration or round of a curve's point.

        `plot` and `save` draw them as the metrics `convergence` and `rounds`.
        """
        return [row for run in self._runs for row in run.courses()]

    def to_pandas(self) -> Any:
        """Returns `rows` as a data frame; it needs the pandas extra."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas") from None
        return pandas.DataFrame(self.rows)

    def plot(self, metric: str | None = None, ax: Axes | None = None, **options: Any) -> Axes:
        """Draws `metric` into `ax`, or into a new pyplot figure. `options` are the `plot.*` keys."""
        metric, series, settings = self._drawn(metric, options)
        return plots.draw(series + published(series, metric, settings), settings, ax)

    def save(
        self, stem: str | os.PathLike[str] | None = None, metric: str | None = None, **options: Any
    ) -> Path:
        """Writes `stem` as PNG, PDF and SVG, and its data for pgfplots. Returns the PNG's path.

        `metric` and `options` are those of `plot`.
        """
        metric, series, settings = self._drawn(metric, options)
        name = "spectrum" if metric == SPECTRUM else metric
        if stem is None:
            path = self.folder / (name if len(self._runs) == 1 else f"overlay{f'_{name}' * (name != 'ser')}")
        else:
            path = Path(stem).expanduser()
            path = path.with_suffix("") if path.suffix.lower() in (".png", ".pdf", ".svg", ".dat") else path
        if not series:
            raise ValueError("no curve reached the target, so there is nothing to draw")
        if (
            settings.cost_at is not None
            and metric != REQUIRED
            and len(self._runs) == 1
            and metric == self.main_metric
        ):
            run, cost = self._runs[0], "cost" if stem is None else f"{path.name}_cost"
            times = {place: 1e6 / rate for place, rate in run.rates().items()}
            plots.save_cost(series, settings, times, "Time a vector (µs)", path.with_name(cost))
            flops = {place: row["flops"] / 1e6 for place, row in run.costs().items()}
            plots.save_cost(
                series, settings, flops, "Arithmetic a vector (MFLOP)", path.with_name(f"{cost}_flops")
            )
        return plots.save(series + published(series, metric, settings), settings, path)

    def snr_at(self, target: float, metric: str | None = None) -> dict[str, Crossing]:
        """Returns for each curve the SNR or Eb/N0, in dB, at which `metric` first reaches `target`.

        Each is (value, low, high). Error rates are interpolated in their logarithm, by a monotone cubic,
        whose error the interval holds too. Nothing is extrapolated.
        """
        metric = self._checked(metric)
        check_number(
            "the target", target, positive=any(c.is_logarithmic for c in series_of(self._runs, metric))
        )
        if (axis := self.rows[0]["axis"]) not in ("scenario.snr_db", "scenario.ebn0_db"):
            raise ValueError(f"the SNR at a target needs a sweep over scenario.snr_db or ebn0_db, not {axis}")
        return {
            curve.name: crossing(
                curve.rows, "y", target, falls=curve.metric.falls, in_logarithm=curve.is_logarithmic
            )
            for curve in series_of(self._runs, metric)
        }

    def table(
        self,
        metric: str | None = None,
        *,
        snr_at: float | Sequence[float] = (),
        latex: bool = False,
        cost: bool = False,
    ) -> str:
        """Tabulates `metric` at every point, or the SNRs at which it reaches `snr_at`, as text or `latex`.

        With `cost`, it lists each receiver's parameters and arithmetic at the point of `plot.cost_at`.
        """
        metric, targets = self._checked(metric), [snr_at] if isinstance(snr_at, int | float) else snr_at
        if cost and len(targets):
            raise ValueError("a table has either the cost or the SNR at a target")
        if cost:
            table = cost_table(self._runs, metric)
        elif crossings := {target: self.snr_at(target, metric) for target in targets}:
            unfinished = {c.name for c in series_of(self._runs, metric) if any(map(is_unfinished, c.rows))}
            short = self._runs[0].metric(metric).short
            table = crossings_table(crossings, short, self.rows[0]["axis"], unfinished)
        else:
            table = points_table(self._runs, metric, with_speed=not latex)
        axis = self.rows[0]["axis"]
        return as_latex(table, {axis.rpartition(".")[2]: axis_label(axis)}) if latex else as_text(table)

    def __repr__(self) -> str:
        return self.table() if self.rows else f"no results in {self.folder}"

    def _repr_html_(self) -> str | None:
        return as_html(points_table(self._runs, self._checked(None), with_speed=True)) if self.rows else None

    def _drawn(self, metric: str | None, options: dict[str, Any]) -> tuple[str, list[Series], PlotConfig]:
        settings = self._plot_settings(options)
        if metric not in COURSES:
            metric = self._checked(metric)
            limits: dict[str, Any] = {"ylim": options.get("ylim")} if metric == RATIO else {}
            return metric, shown(series_of(self._runs, metric), settings), replace(settings, **limits)
        if not (series := courses_of(self._runs, COURSES[metric], settings.trace_at)):
            raise ValueError(f"these results have no {metric}; see sweep.trace_channels and plot.trace_at")
        if any(any(map(curve.answers_to, settings.curves or ())) for curve in series):
            series = [curve for curve in series if any(map(curve.answers_to, settings.curves or ()))]
        axis, value = series[0].rows[0]["point"]
        title = options.get("title", f"{axis.rpartition('.')[2]} = {value}")
        limits = {name: options.get(name) for name in ("xlim", "ylim")}
        return metric, series, replace(settings, title=title, log_axis=False, spans=[], **limits)

    def _checked(self, metric: str | None) -> str:
        metric = (metric or self.main_metric).lower()
        if metric not in self.metrics:
            raise ValueError(
                f"these results have no {metric}; they have {', '.join(self.metrics) or 'nothing'}"
            )
        return metric

    def _plot_settings(self, options: dict[str, Any]) -> PlotConfig:
        known = [field.name for field in fields(PlotConfig)]
        for key in options.keys() - known:
            raise unknown_key(f"plot.{key}", (f"plot.{name}" for name in known))
        stored = [run.config.get("plot", {}) for run in self._runs]
        # Of the runs' titles, what holds for all.
        titles = [str(plot.get("title") or "").split(", ") for plot in stored]
        title = ", ".join(part for part in titles[0] if all(part in others for others in titles))
        given = {key: list(value) if isinstance(value, tuple) else value for key, value in options.items()}
        try:
            merged = OmegaConf.merge(
                PlotConfig,
                escaped({key: stored[0][key] for key in known if key in stored[0]}),
                {"title": ""},
                escaped(given) | {"title": ""},
            )
        except OmegaConfBaseException as error:
            raise ValueError(f"plot.{error.key}: {str(error).splitlines()[0]}") from None
        settings = replace(
            cast(PlotConfig, OmegaConf.to_object(merged)), title=options.get("title", title) or ""
        )
        check_plot(settings)
        return settings
