"""How curves look. A receiver has one colour and marker, and a case has one line style."""

import math
import zlib
from dataclasses import dataclass
from typing import Any

from matplotlib.colors import is_color_like, to_rgb
from matplotlib.legend import Legend
from matplotlib.markers import MarkerStyle

from sdvb_torch.config.dotted import sweep_setting
from sdvb_torch.config.plot_keys import PlotConfig
from sdvb_torch.core.checks import check_choice, check_number
from sdvb_torch.core.settings import check_limits
from sdvb_torch.results.counts.metrics import Described, metric_named

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "P", "X", "h", "<", ">", "p", "d")
_LINES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


# Publishers refuse the Type 3 fonts that matplotlib embeds by default.
_COMMON: dict[Any, Any] = {
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.fonttype": "path",
    "savefig.bbox": "standard",
}
_SIZES = (
    "font.size",
    "axes.titlesize",
    "axes.labelsize",
    "xtick.labelsize",
    "ytick.labelsize",
    "legend.fontsize",
    "figure.titlesize",
)
_PRINT = {
    **dict.fromkeys(_SIZES, 8),
    # STIX is a Times that comes with matplotlib.
    "font.family": "serif",
    "font.serif": ["STIXGeneral"],
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "legend.handlelength": 2.4,
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.25,
    "legend.handletextpad": 0.5,
    "savefig.dpi": 400,
}


@dataclass(frozen=True)
class Style:
    parameters: dict[Any, Any]  # matplotlib's
    is_for_print: bool

    def layout(self, panels: int, legend_entries: int) -> tuple[float, float, int]:
        """The width and height in inches, and the columns of a legend below."""
        if self.is_for_print:
            return 3.5, 2.7 + 0.14 * math.ceil(legend_entries / 2), 2
        return 3.6 + 2.8 * panels, 5.0, 3 if panels == 1 else 4

    def look(self, own: dict[str, Any]) -> dict[str, Any]:
        if not self.is_for_print:
            return own | {"markerfacecolor": "white", "markersize": 5.5, "linewidth": 1.3}
        red, green, blue = color = to_rgb(own["color"])
        darkening = min(
            1.0, 0.45 / max(0.299 * red + 0.587 * green + 0.114 * blue, 0.01)
        )  # pale prints poorly
        sizes = {"markersize": 4, "linewidth": 0.9, "markeredgewidth": 0.8}
        return own | sizes | {"markerfacecolor": "white", "color": tuple(darkening * part for part in color)}


STYLES = {
    "screen": Style(_COMMON | {"legend.fontsize": 8.5, "figure.titlesize": 11, "savefig.dpi": 170}, False),
    "ieee": Style(_COMMON | _PRINT, True),
}


def check_plot(settings: PlotConfig) -> None:
    for span in settings.spans:
        if not isinstance(span, dict) or span.keys() != {"label", "low", "high"}:
            raise ValueError(f"each of plot.spans needs a label, a low and a high end; got {span}")
    check_choice("plot.style", settings.style, STYLES)
    check_choice("plot.legend", settings.legend, ("below", "none", *Legend.codes))
    check_limits(settings, "plot.")
    for name in ("size", "xlim", "ylim"):
        if (pair := getattr(settings, name)) is not None and (
            len(pair) != 2 or not all(map(math.isfinite, pair))
        ):
            raise ValueError(f"plot.{name} takes two numbers, got {pair}")
    for inches in settings.size or ():
        check_number("plot.size, in inches,", inches, 1, 40)
    for entry in settings.published:
        _check_published(entry, [Described(**own) for own in settings.own_metrics])
    if settings.curves == []:
        raise ValueError("plot.curves is empty; null draws all")


def _check_published(entry: Any, own: list[Described]) -> None:
    names = {"label", "source", "like", "values"}
    if not isinstance(entry, dict) or not entry.keys() - {"source"} > names - {"source"}:
        raise ValueError(f"each of plot.published needs label, like, values and a metric; got {entry}")
    for key in entry.keys() - (names - {"values"}):
        numbers = entry[key]
        if (
            not isinstance(numbers, list)
            or not isinstance(entry["values"], list)
            or len(numbers) != len(entry["values"])
        ):
            raise ValueError(
                f"plot.published: {key} of {entry['label']} must list a number for each of its values"
            )
        for number in numbers:
            check_number(f"plot.published: {key if key == 'values' else metric_named(key, own).name}", number)


def literal(text: str) -> str:
    """Keeps matplotlib from reading a label as mathematics."""
    return text.replace("$", r"\$")


def axis_label(axis: str) -> str:
    if axis == "angle_deg":  # of a spectrum
        return "Angle of arrival (degrees)"
    entry = sweep_setting(axis)
    return (entry and entry.label) or literal(axis)


def line_style(index: int) -> Any:
    """After the usual ones come a long dash with ever more dots, so that none is used twice."""
    return _LINES[index] if index < len(_LINES) else (0, (9, 1.5, *(1, 1.5) * (index - len(_LINES) + 1)))


def check_style(family: str, color: str | None, marker: str | None) -> None:
    """Before the simulation, rather than at the plot that follows it."""
    if color and not is_color_like(color):
        raise ValueError(f"receivers.{family}.color is not a matplotlib colour: {color}")
    try:
        MarkerStyle(marker or "o")
    except ValueError:
        raise ValueError(f"receivers.{family}.marker is not a matplotlib marker: {marker}") from None


def receiver_style(family: str, config: dict[str, Any], taken: list[dict[str, Any]]) -> dict[str, Any]:
    """The config's colour and marker; where it has none, those that the `taken` styles use least.

    So too for a receiver's second label, such as MF-VB beside SD-VB. The key breaks ties, alike in all plots.
    """
    own, number = config.get("receivers", {}).get(family, {}), zlib.crc32(family.encode())
    turns = range(number, number + len(_COLORS) * len(_MARKERS))
    options = [{"color": _COLORS[n % len(_COLORS)], "marker": _MARKERS[n % len(_MARKERS)]} for n in turns]
    free = [style for style in options if style not in taken] or options
    rarest = min(free, key=lambda style: sum(other[part] == style[part] for other in taken for part in style))
    wanted = {part: own.get(part) or rarest[part] for part in rarest}
    return rarest if wanted in taken else wanted
