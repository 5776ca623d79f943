"""Channels that move: their statistics, what receivers are told of them, and tracking."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import j0

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.core.tensors import power

QPSK = sd.Constellation.qam(4)
SMALL = {"antennas": 16, "users": 2, "spread_deg": 80, "spacing_wavelengths": 0.25}
OFDM = {"subcarriers": 8, "delay_taps": 2}
LAGS = np.arange(24)


@pytest.mark.parametrize(
    "link", [{}, {"channel": "rayleigh"}, {"channel": "rician", "rice_factor_db": 3}, OFDM]
)
@pytest.mark.parametrize(
    ("motion", "expected"),
    [
        ({"doppler": 0.03}, j0(2 * math.pi * 0.03 * LAGS)),
        ({"carrier_offset": 0.01}, np.exp(-((2 * math.pi * 0.01 * LAGS) ** 2) / 2)),
        ({"phase_noise_deg": 12}, np.exp(-(math.radians(12) ** 2) * LAGS / 2)),
    ],
)
def test_the_correlation_over_time_is_the_closed_form(link, motion, expected):
    channel = sd.Scenario(4, 8, 24, normalization="average", **link, **motion).draw(500).channel.flatten(2)
    found = (channel * channel[:, :1].conj()).mean((0, 2)) / power(channel).mean()
    np.testing.assert_allclose(found, expected, atol=0.05)


@pytest.mark.parametrize(("place", "times"), [("front", [0, 1]), ("middle", [3, 4]), ("spread", [2, 6])])
def test_pilots_stand_where_they_are_put(place, times):
    """With a carrier offset alone, the phase of one user's samples tells their time."""
    link = {"channel": torch.ones(1, 1, 1), "pilots": torch.ones(2, 1), "pilot_place": place}
    trials = sd.Scenario(1, 1, 6, 140, carrier_offset=0.01, **link).draw(1, dtype=torch.complex128)
    of_data, of_pilots = trials.channel.flatten().angle(), trials.pilot_received.flatten().angle()
    data_times = [time for time in range(8) if time not in times]
    step = (of_data[-1] - of_data[0]) / (data_times[-1] - data_times[0])
    assert (torch.cat([of_pilots, of_data]) / step).tolist() == pytest.approx(times + data_times, abs=1e-3)


@pytest.mark.parametrize("link", [{}, OFDM, {"interferer_db": 20}])
@pytest.mark.parametrize("make", [sd.LMMSE, sd.SDVB, sd.SDEP, sd.KBest])
def test_a_receiver_that_is_given_the_channel_gets_each_vectors_own(link, make):
    scenario = sd.Scenario(**SMALL, **link, vectors_per_channel=5, snr_db=-2, doppler=0.05)
    trials, adc = scenario.draw(3, dtype=torch.complex128), sd.SigmaDeltaADC(1, 3, scenario.input_deviation)
    told = {"interference": "ignored"} if make is sd.SDVB else {}
    found = sd.Receiver(make(QPSK), adc, **told)(trials).llrs.unflatten(1, (5, -1))
    for time in (0, 4):
        channel, samples = trials.channel[:, time], adc(trials.received[:, time : time + 1])
        kind, more = (
            sd.WidebandObservation if scenario.grid else sd.Observation,
            {} if told else trials.about_interferers,
        )
        torch.testing.assert_close(
            found[:, time], make(QPSK)(kind(samples, channel, adc, trials.noise_cov, **more)).llrs
        )


@pytest.mark.parametrize("link", [{}, OFDM, {"pilot_place": "spread"}, {"doppler": 0, "phase_noise_deg": 6}])
@pytest.mark.parametrize(
    ("estimator", "tracks"),
    [(sd.LMMSEEstimator(), True), (sd.LMMSEEstimator(), False), (sd.LSEstimator(), False)],
)
def test_a_detector_is_told_the_true_error_at_each_time(link, estimator, tracks):
    scenario = sd.Scenario(**SMALL | {"doppler": 0.008} | link, vectors_per_channel=24, snr_db=8, pilots=4)
    trials = scenario.draw(300)
    block = (sd.WidebandBlock if scenario.grid else sd.Block).of(trials, None, scenario.column_cov)
    seen = block.observation(estimator(block.replaced(is_tracked=tracks)))
    told = seen.still().front_end.error_variances.sum(-1).view(24, -1).mean(1)
    true = (
        power(seen.channel - trials.channel).transpose(0, 1).flatten(1).sum(1)
        / 300
        / scenario.occupied_subcarriers
    )
    assert ((true / told).log().abs() < 0.25).all(), true / told
    assert "pilot_place" in link or told[-1] > 1.5 * told[0]


@pytest.mark.parametrize(
    "link",
    [{"vectors_per_channel": 60, "doppler": 0.012}, {**OFDM, "vectors_per_channel": 14, "doppler": 0.04}],
)
def test_jed_follows_a_channel_that_a_still_estimate_loses(link):
    scenario = sd.Scenario(**SMALL, **link, snr_db=12, pilots=4, pilot_place="middle")
    trials = scenario.draw(12)
    tracked, still = (sd.Receiver(sd.JED(QPSK), tracks=tracks)(trials) for tracks in (True, False))
    errors = [(each.indices != trials.indices).float().mean() for each in (tracked, still)]
    assert errors[0] < errors[1] / 4 and tracked.channel.shape == trials.channel.shape


def test_rounds_track_in_a_sweep(tmp_path):
    pytest.importorskip("sionna")
    keys = {"sweep.measure": "ser", "sweep.target": None, "sweep.values": [0.008], "scenario.snr_db": 4}
    rows = sd.sweep("mobility", keys | {"stop.max_channels": 8, "calibrate": False}, output_dir=tmp_path).rows
    found = {row["case"]: (row["bler"], row["nmse"]) for row in rows if row["family"] == "designed"}
    assert found["tracked"][0] < 0.2 < found["still"][0] and found["tracked"][1] < found["still"][1] / 3


def test_what_we_do_not_model_is_refused():
    with pytest.raises(ValueError, match="leak"):
        sd.Scenario(**SMALL, **OFDM, constellation="64QAM", doppler=0.03)
    with pytest.raises(ValueError, match="do not know the paths"):
        sd.Scenario(4, 2, channel=torch.ones(1, 4, 2), doppler=0.01)
    with pytest.raises(ValueError, match="MovingObservation"):
        sd.Observation.of(sd.Scenario(**SMALL, doppler=0.01).draw(1))


@pytest.mark.parametrize("offset", [0, 0.0012])
def test_detect_finds_the_speed_of_a_capture(in_scratch, capsys, offset):
    scenario = sd.Scenario(8, 2, 150, 20, channel="rayleigh", pilots=6)
    trials = (replace(scenario, carrier_offset=offset) if offset else scenario).draw(3)
    arrays = {"samples": trials.received, "pilot_samples": trials.pilot_received, "pilots": trials.pilots}
    np.savez(
        "c.npz", noise_cov=scenario.noise_variance, **{name: each.numpy() for name, each in arrays.items()}
    )
    axes = "--samples-axes", "BTN", "--pilots-axes", "PK"
    main(
        [
            "detect",
            "c.npz",
            "-o",
            "d.npz",
            "--unquantized",
            "--constellation",
            "QPSK",
            "--detector",
            "jed",
            *axes,
        ]
    )
    assert (np.load("d.npz")["indices"] == trials.indices.numpy()).all()
    assert ("the channel moves" in capsys.readouterr().out) == bool(offset)
