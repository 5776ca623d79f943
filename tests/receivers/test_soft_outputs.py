"""The rate, calibration and coded links."""

import math
import sys

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.receivers import code
from sdvb_torch.results.counts.statistics import Tally
from tests.support import QPSK, SMALL_SWEEP, refusal, rows, snapshot, sweep

ONE_USER = {
    "scenario": {"antennas": 1, "users": 1, "vectors_per_channel": 50},
    "receivers": ["single_user"],
    "sweep.cases": [],
}
CODED = [
    "scenario.code_rate=0.5",
    "scenario.code_length=96",
    "scenario.decoder_iterations=5",
    "stop.metric=bler",
    "receivers=[ep2]",
]
pytestmark = pytest.mark.filterwarnings("ignore:scenario.vectors_per_channel is ignored")


def test_the_rate_of_one_user_in_white_noise_equals_quadrature(tmp_path):
    study = ONE_USER | {
        "sweep.values": [-5, 0, 5],
        "stop": {"metric": "rate", "min_errors": 10_000, "max_channels": 10**5},
    }
    results = sd.sweep("snr_sweep", study, output_dir=tmp_path)
    for row in results.rows:
        mean = 2 * 10 ** (row["value"] / 10)
        loss = quad(lambda x, m=mean: np.logaddexp(0, -x) * norm.pdf(x, m, math.sqrt(2 * m)), -60, 90)[0]
        assert (
            abs(row["rate"] - 2 * (1 - loss / math.log(2)))
            < 0.75 * (row["rate_high"] - row["rate_low"])
            < 0.05
        )
    (found,) = results.snr_at(1.0).values()
    assert found.low < found.value < found.high and 0 < found.value < 0.4


@pytest.mark.parametrize("spread", [0.2, 1.5])
def test_the_interval_of_a_mean_covers(spread):
    samples = np.random.default_rng(0).lognormal(0, spread, (400, 64))
    intervals = np.array([Tally.of(2**20, (row * 2**20).astype(int)).unbounded_interval() for row in samples])
    truth = math.exp(spread**2 / 2)
    assert np.mean((intervals[:, 0] < truth) & (truth < intervals[:, 1])) >= 0.93


class Overconfident(sd.LMMSE):
    def forward(self, observation):
        return sd.Detection(5 * super().forward(observation).log_probs, self.constellation)


def test_calibration_undoes_a_known_factor_and_keeps_the_decisions():
    scenario = sd.Scenario(4, 1, snr_db=-4, constellation="16QAM")
    calibrated = sd.calibrate(Overconfident(scenario.constellation), scenario)
    observation = sd.Observation.of(scenario.draw(2))
    assert calibrated.scale == pytest.approx(0.2, rel=0.04)
    assert torch.equal(calibrated(observation).indices, calibrated.detector(observation).indices)
    torch.testing.assert_close(
        calibrated(observation).llrs, sd.LMMSE(scenario.constellation)(observation).llrs, rtol=0.05, atol=0.05
    )


def test_without_errors_the_scale_stays_finite():
    scenario = sd.Scenario(4, 1, snr_db=30)
    llrs = sd.calibrate(sd.LMMSE(QPSK), scenario)(sd.Observation.of(scenario.draw(2))).llrs
    assert 5 < llrs.abs().median() < 20


def test_a_sweep_calibrates_and_keeps_its_scales(tmp_path, monkeypatch):
    words = "receivers=[sdvb2]", "sweep.metrics=[rate]", "stop.min_channels=60"
    plain, calibrated = sweep(tmp_path / "a", *words, "calibrate=false"), sweep(tmp_path / "b", *words)
    assert [row["ser"] for row in plain] == [row["ser"] for row in calibrated]
    assert (
        float(calibrated[0]["rate"]) > float(plain[0]["rate"]) + 0.1 and float(calibrated[0]["scale"]) < 0.6
    )
    monkeypatch.setattr("sdvb_torch.receivers.calibration.best_scale", None)
    longer = sweep(tmp_path / "b", *words, "stop.min_channels=70", "stop.max_channels=70")
    assert [row["scale"] for row in longer] == [row["scale"] for row in calibrated]


def test_a_curve_ends_below_its_floor_in_shards_too(tmp_path):
    words = "sweep.values=[0,10,20,30]", "stop.floor=0.06", "stop.min_channels=60", "receivers=[ep2,lmmse1]"
    whole = sweep(tmp_path / "a", *words)
    for family in ("ep2", "lmmse1"):
        *earlier, last = (float(row["ser"]) for row in whole if row["family"] == family)
        assert last < 0.06 <= min(earlier) and len(earlier) < 3
    for index in range(2):
        main(
            [
                "sweep",
                *SMALL_SWEEP,
                *words,
                f"output_dir={tmp_path / 'b'}",
                "shard.count=2",
                f"shard.index={index}",
            ]
        )
    assert all(row in whole for row in rows(sd.merge(tmp_path / "b").folder))


def test_a_scenario_sends_the_symbols_that_it_is_given():
    scenario = sd.Scenario(6, 2, 3)
    drawn = scenario.draw(2)
    given = scenario.draw(2, indices=3 - drawn.indices)  # the opposite points
    torch.testing.assert_close(
        drawn.received - given.received, 2 * QPSK.points[drawn.indices] @ drawn.channel.mT
    )
    for indices, cause in [(drawn.indices + 4, "0 to 3"), (drawn.indices[0], r"\[B, T, K\]")]:
        with pytest.raises(ValueError, match=cause):
            scenario.draw(2, indices=indices)


@pytest.mark.parametrize(("bits", "ebn0_db"), [(2, 2), (4, 4.5), (6, 7)])
def test_one_coded_user_has_the_error_rates_of_sionnas_own_chain(bits, ebn0_db, tmp_path):
    phy = pytest.importorskip("sionna.phy")
    code = {
        "code_rate": 0.5,
        "code_length": 96,
        "decoder_iterations": 5,
        "constellation": f"{2**bits}QAM",
        "decoder_schedule": "flooding",
    }
    axis = {
        "sweep.axis": "scenario.ebn0_db",
        "sweep.values": [ebn0_db],
        "stop": {"min_channels": 1000, "max_channels": 1000},
    }
    (row,) = sd.sweep(
        "snr_sweep", ONE_USER | {f"scenario.{k}": v for k, v in code.items()} | axis, output_dir=tmp_path
    ).rows

    phy.config.seed = 0
    encoder, noise = phy.fec.ldpc.LDPC5GEncoder(48, 96, bits), phy.utils.ebnodb2no(ebn0_db, bits, 0.5)
    sent = phy.mapping.BinarySource()([3000, 48])
    received = phy.channel.AWGN()(phy.mapping.Mapper("qam", bits)(encoder(sent)), noise)
    wrong = (
        phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=5)(
            phy.mapping.Demapper("app", "qam", bits)(received, noise)
        )
        != sent
    )
    assert 0.1 < row["bler"] < 0.9 and row["bler"] == pytest.approx(
        wrong.any(-1).float().mean().item(), abs=0.05
    )
    assert row["ber"] == pytest.approx(wrong.float().mean().item(), rel=0.2) and row["ber"] < row["ser"]


def test_a_coded_sweep_stops_on_block_errors_resumes_and_shards(tmp_path, figures):
    pytest.importorskip("sionna")
    words = *CODED, "sweep.values=[-6,1]", "calibrate=true"
    sweep(tmp_path / "a", *words, "stop.max_channels=12")
    low, high = whole = sweep(tmp_path / "a", *words)
    assert int(low["channels"]) < int(high["channels"]) < 60 and float(high["effective_errors"]) > 40
    assert whole == sweep(tmp_path / "b", *words)
    assert {"Block error rate", "Bit error rate"} < {figure.axes[0].get_ylabel() for figure in figures}
    words = *words, "stop.min_channels=60"
    for index in range(2):
        main(
            [
                "sweep",
                *SMALL_SWEEP,
                *words,
                f"output_dir={tmp_path / 'c'}",
                "shard.count=2",
                f"shard.index={index}",
            ]
        )
    assert rows(sd.merge(tmp_path / "c").folder) == sweep(tmp_path / "b", *words)
    assert "KBest" in refusal("sweep", *SMALL_SWEEP, *CODED, "receivers=[ml]", f"output_dir={tmp_path / 'd'}")


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("scenario.code_length=97", "multiple of the 2 bits"),
        ("scenario.code_rate=0.05", "no 5G LDPC code"),
        ("scenario.code_rate=null", "needs scenario.code_rate"),
        ("scenario.priors=[1,2,3,4]", "equally likely"),
    ],
)
def test_a_bad_code_is_named(word, cause, tmp_path):
    pytest.importorskip("sionna")
    assert cause in refusal("sweep", *SMALL_SWEEP, *CODED, word, f"output_dir={tmp_path}") and not snapshot(
        tmp_path
    )


def test_without_sionna_one_line_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy.fec.ldpc", None)
    monkeypatch.setattr(code, "_structure", code._structure.__wrapped__)
    assert "pip install" in refusal("sweep", "conf=coded")


def test_one_users_part_of_a_detection_has_its_llrs():
    scenario = sd.Scenario(16, 4, 6, 8, "16QAM", "rayleigh")
    found = sd.Receiver(sd.EP(scenario.constellation))(scenario.draw(3))
    torch.testing.assert_close(found.of_user(2).llrs, found.llrs[:, :, 2:3])
