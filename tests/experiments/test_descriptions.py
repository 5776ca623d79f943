"""What is described once cannot drift: a receiver comes back as it was, and its label says what ran."""

import warnings

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.config.composing import SWEEP
from sdvb_torch.config.inputs.fingerprint import fingerprint
from sdvb_torch.experiments.sweep.plan import plan
from tests.support import QPSK, ROOT, SMALL

pytestmark = pytest.mark.usefixtures("in_scratch")
TINY = {
    "scenario": {"antennas": 16, "users": 4},
    "receivers": [],
    "sweep": {"values": [0], "cases": []},
    "stop.max_channels": 8,
}
LOOP = {"steps": 1, "channels": 2, "validation_channels": 2, "snrs_db": [5]}
SIGN = "+adc.module._target_=own_parts.Sign"


@pytest.fixture
def own_parts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests" / "data" / "release_1_3_0")


def with_notes(*arguments, **options):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        rows = sd.sweep("snr_sweep", *arguments, **options).rows
    return rows, [str(note.message) for note in notes if issubclass(note.category, UserWarning)]


def test_a_live_adc_comes_back_from_a_checkpoint_in_any_scenario():
    errors = sd.HardwareErrors(0.01, known=True)
    adc = sd.SigmaDeltaADC(1, 3, 0.3, 1.5, rows=4, along="both", elevation_steering=0.4, hardware=errors)
    settings = {"scenario": {"antennas": 16, "users": 4, "rows": 4}, "train": LOOP}
    best = (
        sd.train("oampnet2_qpsk", settings, detector=sd.Receiver(sd.OAMPNet2(QPSK), adc)).folder / "best.pt"
    )
    for scenario in (None, sd.Scenario(16, 4, rows=4, center_deg=20, spacing_wavelengths=0.4)):
        assert fingerprint(sd.load_receiver(best, scenario, into=sd.OAMPNet2(QPSK)).adc) == fingerprint(adc)


def test_a_learned_null_that_lies_in_no_direction_is_the_one_that_runs():
    settings = {"scenario": TINY["scenario"], "train": LOOP, "adc.step_sigmas": 1, "detector.iterations": 2}
    content = torch.load(best := sd.train("learn_adc", settings).folder / "best.pt")
    content["adcs"][-1]["filter"]["steering"], content["learned_adc"]["steering_deg"] = 1.5, 90.0
    torch.save(content, best)
    assert sd.load_receiver(best, sd.Scenario(16, 4)).adc.steering == 1.5
    words = [
        "sweep.cases=[]",
        "receivers=[]",
        f"+receivers.mine.detector.checkpoint={best}",
        "export.value=0",
    ]
    with warnings.catch_warnings(action="ignore"):
        main(["export", *SMALL, *words, "export.file=a.npz"])
    assert np.load("a.npz")["steering"] == 1.5


def test_reading_a_scenario_leaves_its_digest_alone():
    scenario = sd.Scenario(16, 4, pilots=4, coupling=True)
    before = fingerprint(scenario)
    assert scenario.draw(1).pilots is not None and scenario.column_cov.shape == (16, 16)
    assert fingerprint(scenario) == before


def test_a_setting_that_a_checkpoint_lacks_had_its_default():
    words = ["receivers=[oampnet2]", "sweep.values=[4]", "stop.max_channels=1", "adc.gain_error=0.3"]
    with pytest.warns(sd.ScenarioWarning, match="gain_error is 0.3, not 0.0"):
        sd.sweep("learned_comparison", words)


def test_idle_paths_change_neither_the_step_nor_the_trials():
    plain, other = (sd.Scenario(16, 4, channel="rayleigh", paths=n) for n in (20, 1000))
    assert sd.default_step(plain, 1, 3) == sd.default_step(other, 1, 3)
    assert (plain.draw(2).received == other.draw(2).received).all()


def test_a_copy_of_a_receiver_has_hooks_of_its_own():
    calls, first = [], sd.Receiver(sd.LMMSE(QPSK))
    first.register_forward_hook(lambda *_: calls.append("first"))
    twin = first.replaced(detector=sd.EP(QPSK))
    twin.register_forward_hook(lambda *_: calls.append("twin"))
    first(trials := sd.Scenario(8, 2).draw(1)), twin(trials)
    assert calls == ["first", "first", "twin"]


def test_the_attribute_says_whether_rounds_take_a_detector():
    class Logged(sd.EP):
        def forward(self, observation):
            return super().forward(observation)

    class Declared(Logged):
        reads_priors = True

    class Further(Declared):
        def forward(self, observation):
            return super().forward(observation)

    class Renamed(sd.EP):
        pass

    reading = Renamed(QPSK), Declared(QPSK), Further(QPSK), sd.Calibrated(sd.LMMSE(QPSK), 2)
    deaf = Logged(QPSK), sd.LMMSE(QPSK, "paper"), sd.Calibrated(sd.OAMPNet2(QPSK), 2)
    assert [each.reads_priors for each in reading + deaf] == [True] * 4 + [False] * 3
    code = pytest.importorskip("sionna") and sd.LDPCCode(24, 48)
    assert all(sd.Receiver(each, code=code, rounds=2).rounds == 2 for each in reading)
    for each in deaf:
        with pytest.raises(ValueError, match="does not read prior LLRs"):
            sd.Receiver(each, code=code, rounds=2)


def test_cases_of_bits_give_an_own_adc_one_curve_without_them():
    def names(*words):
        return [
            curve.name for curve in plan(SWEEP.compose(["receivers=[ep2]", SIGN, *words])).points[0].curves
        ]

    assert names() == ["EP, Sign"]
    assert names("sweep.cases=[{label:'K = 2, 1 bit',adc:{bits:1},scenario:{users:2}}]") == [
        "EP, K = 2, Sign"
    ]


def test_a_live_decoder_follows_the_keys_that_vary_and_its_label_its_rounds():
    pytest.importorskip("sionna")
    cases = [{"label": f"{n} iterations", "scenario.decoder_iterations": n} for n in (1, 20)]
    coded = {"scenario.code_rate": 0.5, "receivers.turbo.label": "{rounds}", "sweep.values": [2]}
    code = sd.LDPCCode(240, 480, iterations=5)
    live = {
        "live": sd.Receiver(sd.EP(QPSK), code=code),
        "turbo": sd.Receiver(sd.EP(QPSK), code=code, rounds=8),
    }
    rows, _ = with_notes(TINY | coded | {"sweep.cases": cases}, detectors=live)
    bler = {row["receiver"]: row["bler"] for row in rows}
    assert bler["live, 1 iterations"] > 0.8 > bler["live, 20 iterations"] and "8 rounds, 1 iterations" in bler
    with pytest.raises(ValueError, match="decoders have their own iterations"):
        with_notes(TINY | coded | {"scenario.decoder_iterations": 1}, detectors=live)


def test_pilots_are_not_called_ignored_while_the_throughput_pays_for_them():
    pytest.importorskip("sionna")
    settings = TINY | {
        "receivers": ["ep2"],
        "scenario.code_rate": 0.5,
        "scenario.pilots": 60,
        "sweep.values": [20],
    }
    (row,), notes = with_notes(settings | {"sweep.metrics": ["throughput"]})
    assert row["throughput"] == pytest.approx(4 * 240 / 300) and not notes
    with pytest.raises(ValueError, match="pilots=60 would have no effect"):
        with_notes(settings)


def test_an_export_behind_an_own_adc_gives_the_sweep_s_decisions(own_parts):
    words = [
        "scenario.antennas=32",
        "scenario.users=4",
        "scenario.pilots=4",
        "sweep.cases=[]",
        "sweep.values=[0]",
    ]
    words += ["receivers=[lmmse_kbest]", "+receivers.lmmse_kbest.knows_covariance=false", SIGN]
    (row,) = sd.sweep("snr_sweep", [*words, "stop.max_channels=16"]).rows
    main(["export", *words, "export.file=a.npz"])
    main(
        [
            "detect",
            "a.npz",
            "-o",
            "b.npz",
            "--estimator",
            "lmmse",
            "--detector",
            "kbest",
            "--set",
            "paths=256",
        ]
    )
    assert (np.load("a.npz")["indices"] != np.load("b.npz")["indices"]).sum() == row["symbol_errors"] > 0
    for detector in ("sdvb", "sdep"):  # they have no bins to read, and take the samples for unquantised
        main(["detect", "a.npz", "-o", f"{detector}.npz", "--detector", detector])
        assert (np.load("a.npz")["indices"] != np.load(f"{detector}.npz")["indices"]).mean() < 0.15


def test_planning_leaves_its_config_alone():
    words = ["receivers=[unfolded2,sdvb_jed]", "vb.iterations=3", "scenario.pilots=16", "sweep.values=[4,0]"]
    raw = SWEEP.compose(words)
    before = repr(raw)
    settings = plan(raw, ["vb.iterations"]).settings
    assert repr(raw) == before and settings["sweep"]["values"] == [0, 4]
    assert settings["receivers"]["sdvb_jed"]["detector"]["iterations"] == 3


def test_a_key_acts_through_a_reference():
    settings = TINY | {"receivers": ["ep2"], "receivers.ep2.detector.iterations": "${vb.iterations}"}
    settings |= {"receivers.twin.detector": "${..ep2.detector}", "receivers.ep2.detector.damping": 0.1}
    cases = [{"label": str(n), "vb.iterations": n} for n in (1, 9)]
    rows, notes = with_notes(settings | {"sweep.cases": cases})
    assert len({row["receiver"] for row in rows}) == 4 and not notes
