"""Figures from the curves of finished runs; nothing is simulated here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import offset_copy

from sdvb_torch.config.plot_keys import PlotConfig
from sdvb_torch.files.atomic import replacing, write_text
from sdvb_torch.results.report.pgfplots import plot_data
from sdvb_torch.results.report.series import Series
from sdvb_torch.results.report.style import STYLES, axis_label, line_style, literal

END_LABEL = "no errors at the next point"
_END_MARK: dict[str, Any] = {"marker": r"$\downarrow$", "linestyle": "", "markeredgewidth": 0.2}
_PREDICTED: dict[str, Any] = {"linestyle": (0, (1, 1.5)), "linewidth": 1.2}

Entries = list[tuple[str, Line2D]]


class _Styled(Figure):
    """Matplotlib chooses how to embed fonts, and makes some ticks, only when a figure is saved."""

    def __init__(self, *arguments: Any, style: str, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._style = style

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(STYLES[self._style].parameters):
            super().savefig(*arguments, **options)


def save(series: list[Series], settings: PlotConfig, stem: Path) -> Path:
    with matplotlib.rc_context(STYLES[settings.style].parameters):
        picture = _save(_figure(Figure, series, settings), stem)
    stem.parent.mkdir(parents=True, exist_ok=True)
    write_text(stem.with_name(f"{stem.name}.dat"), plot_data(series), is_derived=True)
    return picture


def draw(series: list[Series], settings: PlotConfig, axes: Axes | None) -> Axes:
    """The caller's own axes keep their size and fonts."""
    if axes is None:
        from matplotlib import pyplot

        with matplotlib.rc_context(STYLES[settings.style].parameters):
            make = partial(pyplot.figure, FigureClass=_Styled, style=settings.style)
            return _figure(make, series, settings).axes[0]
    entries = _fill([axes], [""], series, settings)
    axes.set_title(literal(settings.title), fontsize="medium")
    _legend(axes, entries, replace(settings, legend="best") if settings.legend == "below" else settings, 1)
    return axes


def _figure(make: Callable[..., Figure], series: list[Series], settings: PlotConfig) -> Figure:
    style, variants = STYLES[settings.style], _variants(series)
    panels = variants if settings.panels and variants else [""]
    lines = len({curve.label for curve in series}) + len(variants) * (panels == [""])
    width, height, columns = style.layout(len(panels), lines if settings.legend == "below" else 0)
    figure = make(figsize=settings.size or (width, height), layout="constrained")
    row_of_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    _legend(row_of_axes[0], _fill(row_of_axes, panels, series, settings), settings, columns)
    if settings.title:
        figure.suptitle(literal(settings.title), wrap=True)
    return figure


def _variants(series: list[Series]) -> list[str]:
    return list(dict.fromkeys(curve.variant for curve in series if curve.variant))


def _fill(
    row_of_axes: Sequence[Axes], panels: list[str], series: list[Series], settings: PlotConfig
) -> Entries:
    """Returns the legend's entries."""
    style, labels = STYLES[settings.style], list(dict.fromkeys(curve.label for curve in series))
    by_variant = (
        {} if panels != [""] else {variant: line_style(i) for i, variant in enumerate(_variants(series))}
    )
    # Without colour, dashes help to tell the receivers apart, unless the cases need them.
    by_label = (
        {label: line_style(i) for i, label in enumerate(labels)}
        if style.is_for_print and not by_variant
        else {}
    )
    looks = {
        curve.label: style.look(curve.style) | {"linestyle": by_label.get(curve.label, "-")}
        for curve in series
    }
    for curve in (curve for curve in series if curve.is_published):
        look = looks[curve.label]
        look |= {"linestyle": "", "marker": "x", "markersize": 1.5 * look["markersize"], "zorder": 3}
    has_ends = False
    for axes, panel in zip(row_of_axes, panels, strict=True):
        for curve in (curve for curve in series if panel in ("", curve.variant) or not curve.variant):
            look = looks[curve.label] | (
                {"linestyle": by_variant[curve.variant]} if curve.variant in by_variant else {}
            )
            has_ends |= _draw(axes, curve, look, settings.intervals)
        _dress(axes, [row for curve in series for row in curve.rows], settings)
        for span in settings.spans:
            _shade(
                axes, span, [*dict.fromkeys(each["label"] for each in settings.spans)].index(span["label"])
            )
        axes.set_title(literal(panel), fontsize="medium")
    row_of_axes[0].set_ylabel(series[0].metric.label)
    shown = [
        row["y"] for curve in series for row in curve.rows if row["y"] is not None and not curve.is_blank(row)
    ]
    if series[0].is_logarithmic:
        # Lower ends of intervals can reach zero; the points set the range.
        low, high = min(shown, default=1e-3), max(shown, default=1)
        row_of_axes[0].set(yscale="log", ylim=(low / 3, 2.5 * high if high > 1 else min(1.05, 2.5 * high)))
    if settings.ylim:
        row_of_axes[0].set_ylim(settings.ylim[0], settings.ylim[1])

    measured = {curve.label for curve in series if not all(map(curve.is_blank, curve.rows))}
    entries = [
        (label + " (no errors)" * (label not in measured), Line2D([], [], **looks[label])) for label in labels
    ]
    entries += [
        (variant, Line2D([], [], color="0.3", linestyle=line, linewidth=1))
        for variant, line in by_variant.items()
    ]
    if any(curve.has_prediction for curve in series):
        entries.append(("predicted from the taps", Line2D([], [], color="0.3", **_PREDICTED)))
    return entries + [(END_LABEL, Line2D([], [], color="0.3", markersize=7, **_END_MARK))] * has_ends


def _draw(axes: Axes, curve: Series, look: dict[str, Any], intervals: str) -> bool:
    """A point without errors is left out, and its measured neighbour gets an arrow. True if one did."""
    numeric = not any(isinstance(row["value"], str) for row in curve.rows)
    x = [row["value"] if numeric else literal(str(row["value"])) for row in curve.rows]
    blank = [curve.is_blank(row) for row in curve.rows]
    y, low, high = (
        [
            math.nan if skip or row[column] is None else row[column]
            for row, skip in zip(curve.rows, blank, strict=True)
        ]
        for column in ("y", "y_low", "y_high")
    )
    axes.plot(x, y, markevery=1 + len(x) // 24, label=literal(curve.name), **look)
    if curve.has_prediction:
        axes.plot(x, [row["y_predicted"] for row in curve.rows], color=look["color"], **_PREDICTED)
    if intervals == "bars":
        axes.vlines(x, low, high, color=look["color"], linewidth=0.7 * look["linewidth"], alpha=0.45)
    elif intervals == "band":
        axes.fill_between(x, low, high, color=look["color"], linewidth=0, alpha=0.15)
    ends = [i for i in range(len(x)) if not blank[i] and any(blank[max(i - 1, 0) : i + 2])]
    if ends:
        size = look["markersize"]
        below = offset_copy(axes.transData, axes.get_figure(root=True), y=-1.4 * size, units="points")
        axes.plot(
            [x[i] for i in ends],
            [y[i] for i in ends],
            color=look["color"],
            markersize=1.4 * size,
            transform=below,
            **_END_MARK,
        )
    if numeric:  # the axis spans the points without errors too
        axes.update_datalim([(value, 1) for value in x], updatey=False)
    return bool(ends)


def _shade(axes: Axes, span: dict[str, Any], kind: int) -> None:
    color = ("#009E73", "#D55E00", "#0072B2")[kind % 3]
    axes.axvspan(span["low"], span["high"], color=color, alpha=0.15, linewidth=2, zorder=0)
    middle, top = (span["low"] + span["high"]) / 2, axes.get_xaxis_transform()
    axes.text(middle, 0.98, literal(str(span["label"])), color=color, transform=top, ha="center", va="top")


def _dress(axes: Axes, rows: list[dict[str, Any]], settings: PlotConfig) -> None:
    values = [row["value"] for row in rows]
    if not any(isinstance(value, str) for value in values):
        if settings.log_axis and min(values) > 0:
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
            axes.tick_params(axis="x", which="minor", bottom=False)
            axes.xaxis.set_minor_formatter(NullFormatter())
        elif all(float(value).is_integer() for value in values):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.autoscale(axis="x")
    if settings.xlim:
        axes.set_xlim(settings.xlim[0], settings.xlim[1])
    axes.set_xlabel(axis_label(rows[0]["axis"]))
    axes.grid(color="0.85", linewidth=0.6)
    axes.grid(which="minor", axis="y", color="0.94", linewidth=0.4)
    axes.set_axisbelow(True)


def _legend(axes: Axes, entries: Entries, settings: PlotConfig, columns: int) -> None:
    if settings.legend == "none":
        return
    # Texts are set afterwards, because matplotlib hides labels that start with an underscore.
    blanks = [handle for _, handle in entries], ["x"] * len(entries)
    if settings.legend == "below":
        legend = axes.figure.legend(*blanks, loc="outside lower center", ncols=columns, frameon=False)
    else:
        legend = axes.legend(*blanks, loc=settings.legend)  # type: ignore[call-overload]
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(literal(label))
    if (
        settings.legend == "below"
        and columns > 1
        and legend.get_window_extent().width > axes.figure.bbox.width
    ):
        legend.remove()
        _legend(axes, entries, settings, columns - 1)


def save_cost(
    series: list[Series], settings: PlotConfig, amounts: dict[tuple[str, Any], float], label: str, stem: Path
) -> None:
    """Plots the metric at the point nearest to `settings.cost_at`, against each receiver's `amounts`."""
    rows, wanted = [row for curve in series for row in curve.rows], settings.cost_at or 0
    if any(isinstance(row["value"], str) for row in rows):
        return
    nearest = min((row["value"] for row in rows), key=lambda candidate: abs(candidate - wanted))
    costs = [
        replace(curve, rows=[row | {"value": amounts[row["receiver"], nearest], "axis": label}])
        for curve in series
        for row in curve.rows
        if row["value"] == nearest and amounts.get((row["receiver"], nearest))
    ]
    if not costs:
        return
    title = f"{series[0].metric.label} against cost at {rows[0]['axis'].rpartition('.')[2]} = {nearest:g}"
    with matplotlib.rc_context(STYLES[settings.style].parameters):
        own = replace(settings, title=title, panels=False, log_axis=False, xlim=None, ylim=None)
        figure = _figure(Figure, costs, own)
        figure.axes[0].set_xscale("log")
        low, high = figure.axes[0].get_xlim()
        figure.axes[0].xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5) if high < 100 * low else (1,)))
        figure.axes[0].xaxis.set_minor_formatter(NullFormatter())
        figure.axes[0].xaxis.set_major_formatter(FuncFormatter(lambda tick, _: f"{tick:g}"))
        _save(figure, stem)


def _save(figure: Figure, stem: Path) -> Path:
    stem.parent.mkdir(parents=True, exist_ok=True)
    for suffix in ("png", "pdf", "svg"):
        with replacing(stem.with_name(f"{stem.name}.{suffix}"), is_derived=True) as scratch:
            figure.savefig(scratch, format=suffix)
        figure.set_layout_engine(None)  # the first pass has laid it out
    return stem.with_name(f"{stem.name}.png")
