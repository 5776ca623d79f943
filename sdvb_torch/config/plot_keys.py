"""The keys of a config's `plot`. Changing them only redraws a run."""

from dataclasses import dataclass
from typing import Any

from sdvb_torch.core.limits import Choice
from sdvb_torch.core.settings import Idle, setting

SPECTRUM = Idle(lambda use: use.config.sweep.measure == "spectrum", "a spectrum has no use for it")
SEARCH = Idle(lambda use: use.config.sweep.measure == "required_snr", "a required SNR has no use for it")


@dataclass
class PlotConfig:
    title: str = setting("")
    """It may hold placeholders, such as `{antennas}`."""
    panels: bool = setting(False)
    """Gives each case a panel."""
    log_axis: bool = setting(False)
    """Draws the swept axis on a logarithmic scale."""
    cost_at: float | None = setting(None, None, SPECTRUM, SEARCH)
    """At this point of the axis, also counts each receiver's cost, and plots against time and arithmetic."""
    trace_at: Any = setting(None, None, SPECTRUM, SEARCH)
    """The point whose convergence is drawn; by default the last at which most curves have errors."""
    metric: str | None = setting(None, None, SPECTRUM, SEARCH)
    """Any metric of the run; by default `stop.metric`."""
    style: str = setting("screen")
    """`ieee` is 3.5 inches wide, with 8-point serif text, embedded TrueType fonts, and dashes and dark
    colours that print in grey."""
    size: list[float] | None = setting(None)
    """The width and the height, in inches."""
    xlim: list[float] | None = setting(None)
    """The two ends of the swept axis."""
    ylim: list[float] | None = setting(None)
    """The two ends of the metric's axis."""
    legend: str = setting("below")
    """Also `none`, or a matplotlib place such as `lower left`."""
    intervals: str = setting("bars", Choice(("bars", "band", "none")))
    """How the confidence intervals are drawn."""
    curves: list[str] | None = setting(None)
    """The receivers' keys or labels, or the cases, to draw, in order; by default all."""
    hide: list[str] = setting(list)
    """Those to leave out."""
    published: list[Any] = setting(list)
    """Points from elsewhere, drawn as crosses. Each is `{label, source, like, values, ser}`, or has another
    metric. A closed form needs no `source`."""
    spans: list[Any] = setting(list)
    """Stretches of the swept axis to shade, each as `{label, low, high}`. A spectrum marks the users and the
    interferers by default."""
    own_metrics: list[Any] = setting(list)
    """The names and labels of your own metrics. The sweep writes them."""
