"""Numbers that users get without asking for more than their link."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from tests.support import QPSK


def ser(receiver, scenario, channels):
    trials = scenario.draw(channels, seed=11)
    return float((receiver(trials).indices != trials.indices).float().mean())


def fixed(scenario, order, bits):
    return sd.SigmaDeltaADC(order, bits, sd.default_step(scenario, order, bits), scenario.steering)


def test_the_papers_detector_leads_lmmse_in_its_own_scenario(tmp_path):
    words = "receivers=[sdvb2,lmmse2]", "sweep.values=[16]", "stop.max_channels=64", "sweep.trace_channels=0"
    link = "scenario.antennas=128", "scenario.center_deg=20", "scenario.snr_db=12"
    found = {
        row["family"]: row["ser"] for row in sd.sweep("users", [*words, *link], output_dir=tmp_path).rows
    }
    assert found["sdvb2"] < found["lmmse2"] / 4


def test_rayleigh_fading_has_the_textbooks_bit_error_rate():
    scenario = sd.Scenario(1, 1, 10, snr_db=10, channel="rayleigh")
    trials = scenario.draw(20_000)
    wrong = QPSK.labels[sd.Receiver(sd.ML(QPSK))(trials).indices] != QPSK.labels[trials.indices]
    assert wrong.float().mean() == pytest.approx((1 - math.sqrt(5 / 6)) / 2, rel=0.05)


@pytest.mark.parametrize("angle", [-40, 12])
def test_the_steering_follows_the_channels(angle, tmp_path):
    link = sd.Scenario(32, 4, spacing_wavelengths=0.25, center_deg=angle, spread_deg=10)
    channels = link.draw(64).channel
    for scenario in (
        sd.Scenario(32, 4, channel=channels),
        replace(link, center_deg=0, user_centers_deg=[angle] * 4),
    ):
        assert scenario.steering == pytest.approx(link.steering, abs=0.02)
    np.save(tmp_path / "h.npy", channels.numpy())
    own = {"antennas": 32, "users": 4, "channel_file": tmp_path / "h.npy", "normalization": "column"}
    settings = {"scenario": own, "receivers": ["ep1"], "sweep": {"values": [0], "cases": []}}
    (row,) = sd.sweep("snr_sweep", settings, output_dir=tmp_path / "run").rows
    assert row["steering"] == pytest.approx(link.steering, abs=0.02)


@pytest.mark.parametrize("shift", [0, -2])
def test_the_window_of_delays_follows_the_channels(shift):
    link = sd.Scenario(32, 4, 2, snr_db=8, subcarriers=32, pilots=4, delay_taps=8)
    turns = torch.exp(-2j * math.pi * shift * torch.fft.fftfreq(32))[:, None, None]
    own = replace(link, channel=link.draw(32).channel * turns, delay_taps=None)
    assert own.delays.times[[0, -1]].tolist() == pytest.approx([shift, shift + 7], abs=0.6)
    assert ser(sd.Receiver(sd.EP(QPSK), None, sd.LMMSEEstimator()), own, 32) < 0.003


def test_a_few_overloads_do_not_scale_a_decoders_llrs_down():
    pytest.importorskip("sionna")
    scenario = sd.Scenario(128, 16, 120, 30, "16QAM", spacing_wavelengths=0.5, spread_deg=120)
    code, generator = sd.LDPCCode(240, 480, 4), torch.Generator().manual_seed(4)
    bits = torch.rand(96, 16, 240, generator=generator) < 0.5
    trials = scenario.draw(96, seed=7, indices=code.indices(bits))
    receiver = sd.Receiver(sd.EP(scenario.constellation), fixed(scenario, 1, 1), code=code)
    ours, plain = (
        (each(trials).information != bits).any(-1).sum()
        for each in (receiver, receiver.replaced(calibrates=False))
    )
    assert ours <= 1.1 * plain


def test_a_receiver_with_a_code_calibrates_itself_once_for_each_scenario(monkeypatch):
    pytest.importorskip("sionna")
    scenario = sd.Scenario(32, 8, 240, 10, spacing_wavelengths=0.25)
    code, bits = (
        sd.LDPCCode(240, 480),
        torch.rand(48, 8, 240, generator=torch.Generator().manual_seed(4)) < 0.5,
    )
    trials = scenario.draw(48, seed=7, indices=code.indices(bits))
    receiver = sd.Receiver(sd.EP(QPSK), fixed(scenario, 0, 1), code=code, rounds=4)
    ours, plain = (
        (each(trials).information != bits).any(-1).sum()
        for each in (receiver, receiver.replaced(calibrates=False))
    )
    assert ours < plain / 4
    monkeypatch.setattr("sdvb_torch.receivers.calibration.best_scale", None)
    receiver(trials.of_channels(slice(1)))
    receiver.detector.damping /= 2
    with pytest.raises(TypeError):
        receiver(trials.of_channels(slice(1)))


def test_a_search_finds_a_dip_below_its_start(tmp_path):
    link = {"antennas": 128, "users": 2, "constellation": "16QAM", "vectors_per_channel": 8}
    settings = {
        "receivers": ["lmmse2"],
        "receivers.lmmse2.adc": {"order": 0, "bits": 1, "step_sigmas": 2},
        "scenario": link | {"channel": "rayleigh", "normalization": "column"},
        "sweep.cases": [],
    }
    grid = sd.sweep("snr_sweep", settings | {"sweep.values": [-4, -2, 0, 2, 12]}, output_dir=tmp_path / "a")
    search = {"measure": "required_snr", "target": 0.05, "axis": "scenario.users", "values": [2]}
    (row,) = sd.sweep("snr_sweep", settings | {"sweep": search}, output_dir=tmp_path / "b").rows
    (crossing,) = grid.snr_at(0.05).values()
    assert grid.rows[-1]["ser"] > 0.05 and crossing.low < row["required_snr_db"] < crossing.high


def test_a_bound_refuses_samples_from_an_adc():
    trials = (scenario := sd.Scenario(16, 2)).draw(1)
    seen = sd.Observation.of(trials, fixed(scenario, 2, 2))
    seen.sent = trials.indices
    with pytest.raises(ValueError, match="can beat SingleUserBound"):
        sd.SingleUserBound(QPSK)(seen)


def test_detect_writes_subcarriers_in_the_order_that_it_got(in_scratch):
    scenario = sd.Scenario(32, 4, 2, 20, subcarriers=16, delay_taps=4)
    trials = scenario.draw(8)
    np.savez("in.npz", samples=trials.received, channel=torch.fft.fftshift(trials.channel, 1), noise_cov=0.01)
    axes = "--samples-axes BTFN --channel-axes BFNK --subcarrier-order centred"
    main(f"detect in.npz -o out.npz --detector ep --constellation QPSK --unquantized {axes}".split())
    sent = np.fft.fftshift(trials.indices.view(8, 2, 16, 4), 2).reshape(8, 32, 4)
    assert (np.load("out.npz")["indices"] == sent).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"spread_deg": 120},
        {"spread_deg": 170},
        {"channel": "rayleigh"},
        {"paths": 2, "spread_deg": 140, "users": 4},
    ],
    ids=str,
)
@pytest.mark.parametrize("bits", [1, 2])
def test_designed_taps_lose_nothing_against_the_conventional_adc(changes, bits):
    """They may need 0.1 dB more."""
    scenario = replace(sd.Scenario(64, 8, 32, -2, spacing_wavelengths=0.5), **changes)
    if "channel" in changes:
        scenario = sd.Scenario(64, 8, 32, -2, **changes)
    designed = sd.Receiver(sd.EP(QPSK), sd.designed_adc(scenario, 8, bits))
    conventional = sd.Receiver(sd.EP(QPSK), fixed(scenario, 0, bits))
    assert ser(designed, replace(scenario, snr_db=-1.9), 512) <= ser(conventional, scenario, 512)


@pytest.mark.parametrize(("snr_db", "published"), [(10, 0.0027), (15, 0.0132), (20, 0.047), (25, 0.115)])
def test_an_estimate_behind_signs_is_no_worse_than_atzeni_and_tollis_receiver(snr_db, published):
    pilots = torch.exp(2j * math.pi * torch.arange(32) / 32)[:, None]
    scenario = sd.Scenario(128, 1, 8, snr_db, "16QAM", "rayleigh", pilots=pilots)
    receiver = sd.Receiver(sd.SDEP(scenario.constellation), sd.SigmaDeltaADC(0, 1, 1.0), sd.LMMSEEstimator())
    assert ser(receiver, scenario, 64) <= published


def four_taps(streams, antennas, users):
    return torch.fft.fft(streams.normal(4, antennas, users) / 2, 128, dim=1)


def test_the_default_ofdm_pilots_reach_studer_and_durisis_bit_error_rate():
    band = {"subcarriers": 128, "guard_subcarriers": 11, "empty_subcarriers": [0, 1, 127], "delay_taps": 16}
    scenario = sd.Scenario(32, 8, 2, 18, "16QAM", four_taps, pilots=8, **band)
    trials, labels = scenario.draw(16, seed=11), scenario.constellation.labels
    found = sd.Receiver(sd.SDEP(scenario.constellation), fixed(scenario, 0, 2), sd.LMMSEEstimator())(trials)
    assert (labels[found.indices] != labels[trials.indices]).float().mean() == pytest.approx(0.006, rel=0.3)
