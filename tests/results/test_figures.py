import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.results.report.crossings import crossing
from sdvb_torch.results.report.style import axis_label
from tests.support import ROOT, refusal

DEEP = ROOT / "outputs" / "reference" / "deep"


@pytest.mark.renders
def test_the_ieee_style_fits_a_column_and_prints_in_grey(tmp_path, figures):
    main(["plot", str(DEEP), "plot.style=ieee", "-o", str(tmp_path / "f.pdf")])
    pdf = (tmp_path / "f.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in pdf and b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert "<svg" in (tmp_path / "f.svg").read_text()
    texts = [text for text in figures[0].findobj(Text) if text.get_text()]
    assert {(text.get_fontsize(), *text.get_fontfamily()) for text in texts} == {(8, "serif")}
    picture = imread(tmp_path / "f.png")
    assert all(edge.min() == 1 for edge in (picture[0], picture[-1], picture[:, 0], picture[:, -1]))
    lines = [line for line in figures[0].axes[0].lines if not line.get_label().startswith("_")]
    assert len({line.get_marker() for line in lines}) == len(lines) == 7
    assert all(np.dot(to_rgb(line.get_color()), [0.299, 0.587, 0.114]) < 0.46 for line in lines)


def test_plot_settings_act(tmp_path, figures):
    words = (
        "plot.size=[4,3]",
        "plot.xlim=[0,5]",
        "plot.ylim=[1e-7,1]",
        "plot.legend=lower left",
        "plot.curves=[ml,ep2]",
    )
    main(["plot", str(DEEP), *words, "plot.intervals=none", "--metric", "ber", "-o", str(tmp_path / "f")])
    (axes,) = figures[0].axes
    assert (*figures[0].get_size_inches(), *axes.get_xlim(), *axes.get_ylim()) == (4, 3, 0, 5, 1e-7, 1)
    assert [text.get_text() for text in axes.get_legend().texts] == ["ML, unquantised", "EP, 2nd order"]
    assert axes.get_ylabel() == "Bit error rate" and not axes.collections
    for word, cause in [
        ("plot.styl=ieee", "plot.style?"),
        ("plot.curves=[x]", "no receiver"),
        ("plot.size=[1]", "two numbers"),
    ]:
        assert cause in refusal("plot", DEEP, word, "-o", tmp_path / "f")


def test_results_draw_into_the_callers_axes_and_write_their_data(tmp_path):
    results, axes = sd.load_results(DEEP), Figure().subplots()
    expected = [row["ber"] for row in results.rows if row["family"] == "ep2"]
    assert results.plot(metric="ber", ax=axes, curves=["ep2"], intervals="band") is axes
    assert list(axes.lines[0].get_ydata()) == expected and len(axes.collections) == 1
    results.save(tmp_path / "f", "ber")
    head, *lines = (line.split() for line in (tmp_path / "f.dat").read_text().splitlines() if line[0] != "#")
    assert [float(line[head.index("ep2")]) for line in lines] == expected


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX with pgfplots")
def test_latex_reads_the_table_and_the_data(tmp_path):
    results = sd.load_results(DEEP)
    results.save(tmp_path / "f")
    plot = r"\tikz{\begin{semilogyaxis}\addplot table[x=x,y=ml]{f.dat};\end{semilogyaxis}}"
    body = "\n\n".join([results.table(latex=True), results.table(snr_at=1e-3, latex=True), plot])
    (tmp_path / "a.tex").write_text(
        r"\documentclass{article}\usepackage{pgfplots}\begin{document}" + body + r"\end{document}"
    )
    assert (
        subprocess.run(["pdflatex", "-halt-on-error", "a"], cwd=tmp_path, capture_output=True).returncode == 0
    )


def curve(*points):
    return [{"value": x, "y": y, "y_low": y / 10**0.5, "y_high": y * 10**0.5 or 1e-2} for x, y in points]


def test_a_crossing_is_interpolated_in_the_logarithm_and_never_extrapolated():
    falling = curve((0, 1e-1), (2, 1e-3), (4, 1e-5), (6, 0))
    assert crossing(falling, "y", 1e-2, falls=True, in_logarithm=True) == pytest.approx((1, 0.5, 1.5))
    assert crossing(falling, "y", 1e-5, falls=True, in_logarithm=True) == (4, pytest.approx(3.5), None)
    assert (
        crossing(falling, "y", 1e-6, falls=True, in_logarithm=True)
        == crossing(falling, "y", 0.5, falls=True, in_logarithm=True)
        == (None,) * 3
    )


def test_the_table_command_prints_crossings(capsys):
    main(["table", str(DEEP), "--snr-at", "1e-3", "--latex"])
    found = sd.load_results(DEEP).snr_at(1e-3)["EP, 2nd order"]
    assert (
        f"EP, 2nd order & {found.value:.2f} & {found.low:.2f} to {found.high:.2f}" in capsys.readouterr().out
    )
    assert "not scenario.users" in refusal("table", DEEP.with_name("users"), "--snr-at", "0.1")


def test_a_receivers_own_axis_is_labelled_like_the_runs():
    assert axis_label("receivers.ep2.adc.bits") == axis_label("adc.bits") == "ADC resolution (bits)"
    assert axis_label("receivers.ep2.rounds") == "Rounds"
    assert axis_label("receivers.ep2.detector.damping") == "receivers.ep2.detector.damping"
