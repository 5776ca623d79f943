"""Our detectors against curves that others have published."""

import pytest

import sdvb_torch as sd
from sdvb_torch.config.composing import SWEEP
from tests.support import refusal


@pytest.mark.filterwarnings("error::sdvb_torch.ScenarioWarning")  # Rayleigh fading has no sector to differ
def test_published_points_are_drawn_with_their_source_beside_their_receiver(tmp_path):
    words = {"stop.max_channels": 4, "sweep.values": [10], "plot.hide": ["gepnet"]}
    results = sd.sweep("published_8x8", words, output_dir=tmp_path)
    lines = {line.get_label(): line for line in results.plot().lines}
    points = lines["EP, published by Kosasih et al."]
    assert points.get_xydata()[2].tolist() == [20, 0.0207] and points.get_color() == lines["EP"].get_color()
    assert not any("GEPNet" in label for label in lines)
    assert not any("published" in line.get_label() for line in results.plot("ber").lines)
    assert "needs label" in refusal("plot", tmp_path, "plot.published=[{label: a}]")


def ratios(name, values, tmp_path):
    """Our SER over the published one, by (our receiver, their label, SNR)."""
    stop = {"stop.min_errors": 1000, "stop.max_channels": 20_000}
    results = sd.sweep(name, {"seed": 777, "sweep.values": values, **stop}, output_dir=tmp_path)
    return {
        (row["family"], entry.label, row["value"]): row["ser"]
        / entry.ser[entry["values"].index(row["value"])]
        for entry in SWEEP.compose([f"conf={name}"]).plot.published
        for row in results.rows
    }


@pytest.mark.slow
def test_8x8(tmp_path):
    found = ratios("published_8x8", [15, 20], tmp_path)
    for snr in 15, 20:
        assert found["lmmse", "MMSE", snr] == pytest.approx(1, rel=0.08)
        assert 0.65 < found["ep", "EP", snr] < 1.05  # ours has more and gentler iterations
        assert found["ml", "GEPNet", snr] < 1
    assert found["gepnet", "EP", 20] < 0.9 * found["ep", "EP", 20]


@pytest.mark.slow
def test_64x32(tmp_path):
    found = ratios("published_64x32", [11, 13, 14], tmp_path)
    for snr in 11, 13, 14:
        assert found["lmmse", "MMSE", snr] == pytest.approx(1, rel=0.08)
        assert found["oampnet2", "OAMP-Net", snr] == pytest.approx(1, rel=0.15)
        assert 0.6 < found["ep", "OAMP-Net", snr] < 1.05


@pytest.mark.slow
def test_ml_meets_the_sphere_decoder_at_32x32():
    """ant-uni-bremen/CMDNet at f3a9252, plots/MIMO_QAM16_64x64_64.tikz: a BER of 5.26e-4 at Eb/N0 = 12 dB."""
    scenario = sd.Scenario(32, 32, 1, 18.02, "16QAM", "rayleigh", normalization="average")
    trials, labels = scenario.draw(6000, seed=777), scenario.constellation.labels
    detection = sd.ML(scenario.constellation, max_nodes=2**16)(sd.Observation.of(trials))
    assert (
        5.26e-4 / 2.5 < (labels[detection.indices] != labels[trials.indices]).float().mean() < 5.26e-4 * 1.6
    )


@pytest.mark.slow
def test_sionnas_tutorial(tmp_path):
    words = ["sweep.values=[2.03]", "stop.max_channels=1024"]
    found = {
        row["family"]: row["bler"] for row in sd.sweep("published_iterative", words, output_dir=tmp_path).rows
    }
    assert found["lmmse"] == pytest.approx(0.343, rel=0.15) and found["ep"] == pytest.approx(0.303, rel=0.25)
    assert found["pic_2"] == pytest.approx(0.0545, rel=0.3)
    assert found["pic_3"] == pytest.approx(0.0186, rel=0.5)
