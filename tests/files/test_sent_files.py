"""A colleague's file runs nothing and destroys nothing."""

import sys
from pathlib import Path

import pytest
import torch
import yaml

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.receivers.checkpoint import checkpoint_path
from tests.support import SMALL, SMALL_SWEEP, refusal, rows, sweep

pytestmark = [
    pytest.mark.usefixtures("in_scratch"),
    pytest.mark.filterwarnings("ignore::sdvb_torch.ScenarioWarning"),
]


def test_a_checkpoint_imports_only_what_is_allowed(monkeypatch):
    Path("marker.py").write_text("import sdvb_torch as sd\nclass Net(sd.UnfoldedEP): pass\n")
    content = torch.load(checkpoint_path("unfolded_ep_qpsk"))
    content["detector"]["_target_"] = "marker.Net"
    torch.save(content, "sent.pt")
    main(["export", *SMALL_SWEEP, "receivers=[ep2]", "export.value=10", "export.file=in.npz"])
    commands = {
        ("detect", "in.npz", "-o", "out.npz", "--detector", "sent.pt"): "--import=marker",
        (
            "sweep",
            *SMALL_SWEEP,
            "receivers=[]",
            "+receivers.a.detector.checkpoint=sent.pt",
        ): "imports=[marker]",
    }
    for words, leave in commands.items():
        assert "may not run code" in refusal(*words) and "marker" not in sys.modules
        with pytest.raises(ValueError, match="may not run code"):
            sd.load_receiver("sent.pt")
        main([*words, leave])
        del sys.modules["marker"]


@pytest.mark.renders
def test_text_stays_text(monkeypatch):
    monkeypatch.setenv("MARK", "private")
    label = "${oc.env:MARK}"
    Path("mine.yaml").write_text(
        yaml.safe_dump({"defaults": ["snr_sweep"], "receivers": {"lmmse1": {"label": f"\\{label}"}}})
    )
    words = [word for word in SMALL_SWEEP if not word.startswith(("conf=", "receivers="))]
    sd.sweep("mine.yaml", words, output_dir="run")
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    config["plot"]["spans"] = [{"label": label, "low": 0, "high": 1}]
    Path("run/config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    sd.load_results("run").save("figure")
    sd.sweep("run/config.yaml", output_dir="again")
    assert label in {row["receiver"] for row in rows("again")} and rows("again") == rows("run")
    assert not [path for path in Path().rglob("*.*") if b"private" in path.read_bytes()]


def test_training_without_its_last_checkpoint_keeps_the_best_one():
    loop = ["train.steps=2", "train.channels=4", "train.validation_channels=4", "train.snrs_db=[5]"]
    sd.train("oampnet2_qpsk", [*SMALL, *loop], output_dir="net")
    best = Path("net/best.pt").read_bytes()
    Path("net/last.pt").unlink()
    sd.train("oampnet2_qpsk", [*SMALL, *loop, "train.steps=1"], output_dir="net")
    assert [path.read_bytes() for path in Path("net/set-aside").rglob("best.pt")] == [best]


@pytest.mark.renders
def test_each_column_of_a_plots_numbers_has_a_name_of_its_own():
    sweep("run", "receivers=[lmmse1]", "+receivers.lmmse1_low.detector._target_=sdvb_torch.EP")
    names = next(
        line for line in Path("run/ser.dat").read_text().splitlines() if line.startswith("x")
    ).split()
    assert len(set(names)) == len(names) == 7


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"interferer_db": "3.5"}, "interferer_db must be a number, got '3.5'"),
        ({"interferer_db": [0] * 20_000}, "length of interferer_db"),
        ({"interferer_db": 0, "interferer_spread_deg": 120, "spacing_wavelengths": 1000}, "directions apart"),
        ({"interferer_db": 0, "interferer_spread_deg": 120, "antennas": 8192}, "directions apart"),
    ],
)
def test_what_would_not_fit_is_refused_at_once(settings, cause):
    with pytest.raises(ValueError, match=cause):
        sd.sweep("users", {"scenario": settings, "receivers": ["ep2"]})
