"""Each receiver's own step."""

import json

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.receivers.step_search import StepSearch
from sdvb_torch.receivers.step_tuning import interpolated
from tests.support import QPSK, SMALL, SMALL_SWEEP, refusal, rows, scenario_a, ser, sweep

TUNED = ["adc.step_sigmas=null", "receivers=[sdvb2,lmmse2]", "sweep.values=[5]"]


@pytest.fixture(autouse=True)
def quick_default_step(request, monkeypatch):
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("sdvb_torch.converters.step_rule._SEARCHES", (2, 2, 2))


class BestAt(sd.Detector):
    """A genie whose Gaussian noise grows on both sides of one step."""

    needs_sent = True

    def __init__(self, step, deviation):
        super().__init__(QPSK)
        self.step, self.deviation = step, deviation

    def forward(self, observation):
        deviation = self.deviation * (1 + 0.3 * np.log2(observation.adc.base_step / self.step) ** 2)
        generator = torch.Generator().manual_seed(int(observation.channel[0, 0, 0].abs() * 1e6))
        noise = torch.randn(observation.sent.shape, dtype=torch.complex64, generator=generator)
        noisy = QPSK.points[observation.sent] + deviation * noise
        return sd.Detection(-(noisy[..., None] - QPSK.points).abs().square(), QPSK)


@pytest.mark.parametrize("deviation", [0.7, 0.19])  # an SER of 0.15, and of 1e-7
def test_it_finds_a_known_minimum_even_where_no_error_is_seen(deviation):
    scenario = sd.Scenario(antennas=8, users=8)
    for factor in 0.6, 1.55, 3.3:
        best = factor * sd.default_step(scenario, 0, 3)
        assert sd.tuned_step(scenario, BestAt(best, deviation), 0, 3) == pytest.approx(best, rel=0.2)


def steps(table):
    return {row["family"]: row["step"] for row in table}


def test_each_receiver_gets_a_step_of_its_own_which_no_seed_or_extension_changes(tmp_path, monkeypatch):
    found = steps(sweep(tmp_path / "a", *TUNED))
    assert float(found["sdvb2"]) > 1.3 * float(found["lmmse2"])
    assert steps(sweep(tmp_path / "b", *TUNED, "seed=5", "receivers=[sdvb2]")) == {"sdvb2": found["sdvb2"]}
    words = [*SMALL_SWEEP, *TUNED, "export.receiver=sdvb2", f"export.file={tmp_path / 'trials.npz'}"]
    main(["export", *words])
    assert np.load(tmp_path / "trials.npz")["step"] == pytest.approx(float(found["sdvb2"]), rel=1e-5)
    monkeypatch.delattr(StepSearch, "best")
    assert steps(sweep(tmp_path / "a", *TUNED, "stop.max_channels=200", "stop.min_channels=200")) == found


def test_shards_share_the_steps(tmp_path, monkeypatch):
    shard = [*SMALL_SWEEP, *TUNED, "shard.count=2", f"output_dir={tmp_path}"]
    sd.sweep("snr_sweep", [*shard, "shard.index=0"])
    assert len(json.loads((tmp_path / "steps.json").read_text())["steps"]) == 2
    monkeypatch.delattr(StepSearch, "best")
    sd.sweep("snr_sweep", [*shard, "shard.index=1"])
    sd.merge(tmp_path)
    assert steps(rows(tmp_path)) == steps(rows(tmp_path / "shard-000"))


def test_the_step_is_smooth_along_the_axis(tmp_path):
    found = sweep(tmp_path, *TUNED, "receivers=[sdvb2]", "sweep.values=4:0.5:8", "stop.max_channels=8")
    octaves = np.log2([float(row["step_sigmas"]) for row in found])
    assert np.abs(np.diff(octaves)).max() < 0.15 and (np.abs(np.diff(octaves, 2)) > 0.01).sum() <= 1


def test_a_network_keeps_the_step_of_its_training(tmp_path):
    loop = {"steps": 1, "channels": 2, "validation_channels": 2, "snrs_db": [5]}
    link = {"scenario": {"antennas": 16, "users": 4, "spacing_wavelengths": 0.25}, "train": loop}
    for name, adc in ("rule", {}), ("own", {"adc.step_sigmas": 1.75}):
        trained = sd.train("oampnet2_qpsk", link | adc, output_dir=tmp_path / name)
        words = "receivers=[oampnet2]", f"receivers.oampnet2.detector.checkpoint={trained.folder}/best.pt"
        plain = [word for word in SMALL_SWEEP if "step_sigmas" not in word]
        (row,) = sd.sweep(
            "snr_sweep", [*plain, *words, "sweep.values=[5]"], output_dir=tmp_path / f"{name}2"
        ).rows
        assert row["step"] == pytest.approx(trained.receiver.adc.base_step)


class Counting(sd.LMMSE):
    pass


def test_a_slow_detectors_search_keeps_in_proportion_and_a_longer_run_gets_a_longer_one(
    tmp_path, monkeypatch, capsys
):
    detected, measure = [], StepSearch._measure
    monkeypatch.setattr(
        StepSearch, "_measure", lambda *given: detected.append(len(given[1].indices)) or measure(*given)
    )
    words = (
        *TUNED,
        "receivers=[lmmse2]",
        f"receivers.lmmse2.detector._target_={__name__}.Counting",
        "sweep.values=[6]",
    )
    for channels in (16, 32, 128):
        detected.clear()
        (row,) = sweep(tmp_path / "a", *words, f"stop.max_channels={channels}")
        assert sum(detected) <= 3 * channels and bool(detected) == (channels > 16)
        assert ("starts again" in capsys.readouterr().out) == (channels > 16)
    assert [row] == sweep(tmp_path / "b", *words, "stop.max_channels=128")


def test_it_acts_or_says_why_not(tmp_path):
    folder = f"output_dir={tmp_path}"
    assert "distortion, tuned" in refusal("sweep", *SMALL_SWEEP, "adc.step_rule=best", folder)
    assert "learn_step" in refusal("train", *SMALL, "adc.step_rule=tuned", folder)
    with pytest.warns(UserWarning, match="step_rule is ignored: adc.step_sigmas is set"):
        sweep(tmp_path, "adc.step_rule=tuned")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detector", "bits", "channels", "most"), [(sd.SDVB, 3, 4000, 1.2e-3), (sd.KBest, 1, 20000, 1e-5)]
)
def test_it_reaches_the_best_rates_of_scenario_a(detector, bits, channels, most):
    scenario = sd.Scenario(center_deg=20)
    step = sd.tuned_step(scenario, detector(QPSK), 2, bits) / scenario.input_deviation
    assert ser(detector(QPSK), scenario_a(12, 2, bits, step, channels)) < most


@pytest.mark.slow
def test_it_keeps_clear_of_stalls_that_it_does_not_see():
    """Half of the best step has ten times the errors, and still none in the search's own trials."""
    scenario = sd.Scenario(spread_deg=80, snr_db=5)
    step = sd.tuned_step(scenario, sd.SDVB(QPSK), 2, 3) / scenario.input_deviation
    assert ser(sd.SDVB(QPSK), scenario_a(5, 2, 3, step, 12000, center_deg=0, spread_deg=80)) < 1.5e-5


@pytest.mark.parametrize("snr_db", [0.0, 0.5, 1.5, 2.0, 3.0, 4.0, 6.0])
def test_no_step_is_taken_between_two_valleys(snr_db):
    searched = []

    def factor_at(anchor_db):
        searched.append(anchor_db)
        return 0.4 if anchor_db < 1 else 2.0

    assert interpolated(factor_at, snr_db) == pytest.approx(2.0 if snr_db else 0.4)
    assert len(searched) == len(set(searched)) <= 4


def test_a_leap_is_still_one_where_the_nearer_anchors_scatter_below_the_limit():
    factors = {0: 0.4, 1.5: 1.5, 3: 1.55, 6: 1.7}
    assert interpolated(factors.get, 1.0) == 1.5


def test_a_factor_that_grows_evenly_takes_only_the_two_anchors():
    searched = []
    assert interpolated(lambda db: searched.append(db) or 2 ** (db / 4), 2.0) == pytest.approx(2**0.5)
    assert sorted(searched) == [0, 6]
