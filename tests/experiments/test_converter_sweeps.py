"""Designed filters, planar arrays, faulty hardware and own ADCs in sweeps, files and training."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.converters import step_rule
from sdvb_torch.converters.design import Design
from sdvb_torch.converters.shaping import Shaping
from tests.converters.test_own_adc import LloydMax
from tests.support import QPSK, ROOT, SMALL, refusal, rows

BASE = [
    *SMALL,
    "receivers=[ep2]",
    "sweep.cases=[]",
    "sweep.values=[4]",
    "sweep.block_channels=8",
    "adc.bits=2",
]
PLANE = "scenario.rows=4", "scenario.elevation_spread_deg=60"
OWN = "adc.module={_target_:examples.lloyd_max.LloydMax,bits:2}"
CONVERTERS = {
    "taps": ["adc.taps=[1,-0.9+0.1j,0.2]"],
    "designed": ["adc.shaping=designed", "receivers.ep2.adc.order=4"],
    "designed and tuned": ["adc.shaping=designed", "adc.step_rule=tuned"],
    "planar": [*PLANE, "adc.along=both", "receivers.ep2.adc.order=1"],
    "planar and designed": [*PLANE, "adc.shaping=designed"],
    "faulty": [
        "adc.gain_error=0.1",
        "adc.phase_error_deg=5",
        "adc.offset_error=0.1",
        "adc.knows_errors=true",
    ],
    "own": [OWN],
}
pytestmark = pytest.mark.filterwarnings("ignore:adc.bits is ignored")


@pytest.fixture(autouse=True)
def quick_rules(in_scratch, monkeypatch):
    monkeypatch.setattr("sdvb_torch.converters.probe._BLOCKS", 4)
    monkeypatch.syspath_prepend(ROOT)


def counts(channels):
    return f"stop.min_channels={channels}", f"stop.max_channels={channels}"


def sweep(folder, *words, channels=16, **options):
    return sd.sweep("snr_sweep", [*BASE, *counts(channels), *words], output_dir=folder, **options).rows


@pytest.mark.parametrize("name", CONVERTERS)
def test_a_run_resumes_shards_and_exports_to_the_same_counts(name):
    words = CONVERTERS[name]
    (whole,) = sweep("whole", *words)
    assert 0 < whole["ser"] < 0.5 and whole["ser"] != sweep("plain")[0]["ser"]
    sweep("resumed", *words, channels=8)
    assert sweep("resumed", *words) == [whole]
    for index in (1, 0):
        sweep("shards", *words, "shard.count=2", f"shard.index={index}")
    assert sd.merge("shards").rows == [whole]
    file = "trials.mat" if "planar" in name else "trials.npz"
    main(["export", "conf=snr_sweep", *BASE, *words, f"export.file={file}"])
    main(["export", "conf=snr_sweep", *BASE, *words, "export.file=sent.npz"])
    main(["detect", file, "--detector", "ep", "-o", "found.npz"])
    assert (np.load("found.npz")["indices"] != np.load("sent.npz")["indices"]).sum() == whole["symbol_errors"]


def test_shards_and_continuations_keep_the_first_design(monkeypatch):
    """Each call stands for another processor."""
    found = (Design(Shaping((0, 1), torch.tensor([[1, -0.1 * n + 0j]])), 0.5) for n in range(5, 20))
    monkeypatch.setattr(step_rule, "best_design", lambda *_: next(found))
    words = "adc.shaping=designed", "receivers.ep2.adc.order=1", "adc.step_rule=distortion"
    sweep("a", *words, "shard.count=2", "shard.index=0")
    Path("a/shard-000").rename("away")
    sweep("a", *words, "shard.count=2", "shard.index=1")
    Path("away").rename("a/shard-000")
    Path("a/steps.json").unlink()
    for index in (0, 1):
        sweep("a", *words, "shard.count=2", f"shard.index={index}", channels=32)
    (merged,), (given,) = sd.merge("a").rows, sweep("b", "adc.taps=[1,-0.5]", "adc.step=0.5", channels=32)
    assert merged["symbol_errors"] == given["symbol_errors"]
    assert (merged["receiver"], given["receiver"]) == ("EP, 1 designed tap", "EP, 1 tap")
    sweep("c", *words, "seed=1", channels=32)
    with pytest.raises(ValueError, match="other taps"):
        sd.merge("a", "c", output_dir="pooled")


def test_the_runs_filter_replaces_binomial_orders_but_no_baseline_and_no_filter_of_a_receivers_own():
    words = "receivers=[sdep0,ep1,kbest_designed]", "adc.shaping=designed", "adc.order=5"
    labels = ["SDEP, conventional ADC", "EP, 5 designed taps", "K-best, 8 designed taps"]
    assert [row["receiver"] for row in sweep("a", *words)] == labels
    assert [row["receiver"] for row in sweep("b", words[0], "adc.taps=[1,-1]")] == [
        labels[0],
        "EP, 1 tap",
        labels[2],
    ]


def test_a_shard_keeps_the_designs_that_an_earlier_release_stored():
    stored = (ROOT / "tests" / "data" / "steps_v2.json").read_text()
    Path("a").mkdir()
    Path("a/steps.json").write_text(stored)
    sweep("a", "shard.count=2", channels=32)
    steps = json.loads(Path("a/steps.json").read_text())["steps"]
    assert len(steps) == 2 and json.loads(stored)["steps"].items() <= steps.items()


def test_taps_are_designed_on_drops_that_are_not_counted():
    """Each drop has one direction, which taps that knew it would give a null."""
    link = sd.Scenario(16, 4, paths=1, spread_deg=120, spacing_wavelengths=0.5)
    channels, seen = link.draw(32).channel, []
    np.save("drops.npy", channels.numpy())
    np.save("few.npy", channels[:15].numpy())
    words = "scenario.normalization=column", "adc.shaping=designed", "scenario.channel_axes=BNK"

    class Drops(sd.Metric):
        name = label = "drops"

        def terms(self, reception):
            seen.append(reception.trials.rows)
            return reception.detection.indices > 0

    with pytest.MonkeyPatch.context() as patch:
        probed, of = [], step_rule.Probe.of
        patch.setattr(step_rule.Probe, "of", lambda scenario: probed.append(scenario.channel) or of(scenario))
        (row,) = sweep("a", *words, "scenario.channel_file=drops.npy", channels=32, metrics=[Drops()])
    counted = channels[torch.cat(seen).unique()].flatten(1)
    assert row["channels"] == len(counted) == 24 and len(probed[0]) == 8
    assert torch.cdist(probed[0].flatten(1).real.float(), counted.real).min() > 0.1
    with pytest.raises(ValueError, match="a file of 16 drops, and yours has 15"):
        sweep("b", *words, "scenario.channel_file=few.npy")


def test_hardware_errors_leave_the_trials_alone_and_count_between_channels():
    perfect, faulty = sweep(
        "a", "sweep.axis=adc.offset_error", "sweep.values=[0,0.5]", "scenario.snr_db=4", channels=64
    )
    assert perfect["ser"] == sweep("b", channels=64)[0]["ser"] < faulty["ser_low"]


def test_an_own_adc_is_the_same_live_in_a_receiver_and_by_name():
    (named,) = sweep("a", OWN)
    assert (
        named["receiver"] == "EP, LloydMax"
        and named["overload_rate"] is None
        and 0.8 < named["adc_gain"] < 0.95
    )
    words = "+receivers.ep2.adc._target_=examples.lloyd_max.LloydMax", "~receivers.ep2.adc.order"
    found = sweep("b", *words) + sweep("c", detectors={"ep2": sd.Receiver(sd.EP(QPSK), LloydMax(2))})
    for n, key in enumerate(("adc.module", "receivers.ep2.adc")):
        settings = dict(word.split("=") for word in (*SMALL, *counts(16))) | {
            key: LloydMax(2),
            "receivers": ["ep2"],
        }
        settings |= {"sweep": {"cases": [], "values": [4], "block_channels": 8}}
        found += sd.sweep("snr_sweep", settings, output_dir=f"live{n}").rows
    assert [row["symbol_errors"] for row in found] == [named["symbol_errors"]] * 4


def test_an_edited_adc_is_another_run():
    source = (
        "import torch\nclass Clip(torch.nn.Module):\n    def forward(self, x):\n        return x.sgn() * {}\n"
    )
    Path("my_clip.py").write_text(source.format(1))
    sweep("a", "adc.module={_target_:my_clip.Clip}")
    Path("my_clip.py").write_text(source.format("x.abs()"))
    with pytest.raises(ValueError, match="my_clip"):
        sweep("a", "adc.module={_target_:my_clip.Clip}")


@pytest.mark.parametrize("name", ["designed", "planar and designed", "faulty", "own"])
@pytest.mark.parametrize(
    "link",
    [
        ["scenario.pilots=16", "+receivers.ep2.estimator={_target_:sdvb_torch.LMMSEEstimator}"],
        ["scenario.code_rate=0.5", "scenario.code_length=96", "+receivers.ep2.rounds=2", "calibrate=true"],
        ["scenario.constellation=16QAM", f"scenario.priors={[1, 2, 3, 4] * 4}", "precision=double"],
    ],
    ids=["pilots", "rounds", "priors"],
)
@pytest.mark.filterwarnings("ignore:.* is ignored")
def test_at_many_bits_each_link_gives_its_unquantised_result(name, link):
    if "calibrate=true" in link:
        pytest.importorskip("sionna")
    fine = [word.replace("bits:2", "bits:7") for word in CONVERTERS[name]]
    (row,), (ideal,) = (
        sweep(str(is_on), *link, *fine, "adc.bits=8", f"+receivers.ep2.quantized={is_on}")
        for is_on in (True, False)
    )
    assert row["ser"] == pytest.approx(ideal["ser"], rel=0.1)


def test_a_file_from_a_planar_array_serves_once_its_rows_are_stated():
    scenario = sd.Scenario(16, 4, spacing_wavelengths=0.25, rows=4, spread_deg=120, elevation_spread_deg=10)
    np.save("plane.npy", scenario.draw(64).channel.numpy())
    words = (
        "scenario.channel_file=plane.npy",
        "scenario.normalization=column",
        "adc.shaping=designed",
        "adc.bits=1",
        "sweep.values=[20]",
        "scenario.antenna_order=rows",
    )
    line, plane = (sweep(str(count), *words, f"scenario.rows={count}", channels=64)[0] for count in (1, 4))
    assert plane["ser_high"] < line["ser"]


@pytest.mark.parametrize("words", [CONVERTERS[name] for name in ("taps", "planar", "planar and designed")])
def test_the_spectrum_is_the_predicted_one(words, figures):
    angles = "sweep.measure=spectrum", "sweep.values=[-60,-20,0,30]", "stop.max_channels=256"
    sd.sweep("snr_sweep", [*BASE, *words, *angles, "adc.bits=5", "adc.step_scale=1.5"], output_dir="a")
    for row in rows("a", "spectrum.csv"):
        assert float(row["power_db"]) == pytest.approx(float(row["power_db_predicted"]), abs=0.4)
    assert "predicted from the taps" in [text.get_text() for text in figures[0].legends[0].get_texts()]


def test_an_unstable_loop_is_named():
    with pytest.warns(UserWarning, match=r"EP, 3 taps is unstable for its bits: the overload rate is 0\.\d"):
        sweep("a", "adc.taps=[1,-3,3,-1]", "adc.bits=1", "adc.step_sigmas=2")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["adc.taps=[1,x]"], "adc.taps takes complex numbers"),
        (["adc.taps=[2,1]"], "first of the taps"),
        (["adc.taps=[1,-1]", "adc.shaping=designed"], "not both"),
        (["adc.shaping=best"], "binomial, designed"),
        (["receivers.ep2.adc.order=8"], "adc.shaping=designed"),
        (["adc.along=both"], "planar array"),
        (["adc.gain_error=-1"], "gain_error"),
        (["adc.module=lloyd"], "`_target_`"),
        (["adc.module={_target_:os.getcwd}"], "not a torch.nn.Module"),
        ([OWN, "receivers=[sdvb2]"], "needs the quantiser's bins"),
    ],
)
def test_bad_settings_are_refused(words, cause):
    assert cause in refusal("sweep", "conf=snr_sweep", *BASE, *words)


@pytest.mark.parametrize(
    ("words", "idle"),
    [
        (["adc.taps=[1,-1]", "adc.steering_deg=10"], "adc.steering_deg"),
        (["adc.knows_errors=true"], "adc.knows_errors"),
        (["receivers=[sdep0]", "adc.gain_error=0.1"], "adc.gain_error"),
        ([OWN, "adc.step_rule=tuned"], "adc.step_rule"),
    ],
)
def test_idle_settings_get_a_warning(words, idle):
    with pytest.warns(UserWarning) as caught:
        sweep("a", *words)
    assert any(f"{idle} is ignored" in str(note.message) for note in caught)


TRAINING = [
    *SMALL,
    "train.channels=16",
    "train.validation_channels=64",
    "train.snrs_db=[12,16]",
    "train.validate_every=10",
]


def train(folder, *words):
    return sd.train(
        "learn_adc",
        [*TRAINING, "adc.steering_deg=null", "train.learn_steering=false", *words],
        output_dir=folder,
    )


def test_trained_taps_resume_and_reach_sweeps_and_detect():
    words = (
        "adc.taps=[1,0,0]",
        "adc.bits=1",
        "train.learn_taps=true",
        "detector={_target_:sdvb_torch.LMMSE}",
        "~detector.iterations",
        "~detector.tolerance",
    )
    trained = train("a", *words, "train.steps=40").receiver.adc
    assert trained.taps[1].real < -0.4
    train("b", *words, "train.steps=40")
    train("b", *words, "train.steps=41")
    assert torch.load("b/last.pt")["step"] == 41
    scenario = sd.Scenario(16, 4, snr_db=16, center_deg=20)
    loaded = sd.load_receiver("a/best.pt", scenario).adc
    assert torch.equal(loaded.taps, trained.taps) and loaded.base_step == pytest.approx(trained.base_step)
    point = [
        *SMALL,
        "receivers=[lmmse1]",
        "receivers.lmmse1.adc.order=0",
        "sweep.cases=[]",
        "sweep.values=[16]",
        "+receivers.mine.detector.checkpoint=a/best.pt",
    ]
    conventional, learned = sd.sweep("snr_sweep", [*point, *counts(64), "adc.bits=1"], output_dir="c").rows
    assert learned["step"] == pytest.approx(trained.base_step) and learned["ser"] < conventional["ser"]
    trials = scenario.draw(4)
    np.savez("y.npz", samples=loaded(trials.received), channel=trials.channel, noise_cov=trials.noise_cov)
    main(["detect", "y.npz", "--detector", "a/best.pt", "--constellation", "QPSK", "-o", "found.npz"])
    assert np.array_equal(np.load("found.npz")["indices"], sd.load_receiver("a/best.pt")(trials).indices)


@pytest.mark.parametrize("name", ["planar", "planar and designed", "faulty"])
def test_a_checkpoint_holds_the_adc_that_it_was_trained_behind(name):
    words = *(word.removeprefix("receivers.ep2.") for word in CONVERTERS[name]), "adc.step_scale=1.5"
    train("a", *words, "train.steps=1")
    adc = train("a", *words, "train.steps=10").receiver.adc
    scenario = sd.Scenario(
        16,
        4,
        snr_db=16,
        center_deg=20,
        **({"rows": 4, "elevation_spread_deg": 60} if "planar" in name else {}),
    )
    rebuilt = sd.load_receiver("a/best.pt", scenario).adc
    torch.testing.assert_close(rebuilt.matrix(16), adc.matrix(16))
    assert rebuilt.hardware == adc.hardware and bool(adc.hardware) == (name == "faulty")
    # `detect` tells the training SNR by the samples' step, and takes the filter of that one.
    noisier = replace(scenario, snr_db=12)
    trials, receiver = noisier.draw(4), sd.load_receiver("a/best.pt", noisier)
    np.savez(
        "y.npz",
        samples=sd.Observation.of(trials, receiver.adc).samples,
        channel=trials.channel,
        noise_cov=trials.noise_cov,
    )
    main(["detect", "y.npz", "--detector", "a/best.pt", "--constellation", "QPSK", "-o", "found.npz"])
    np.testing.assert_allclose(np.load("found.npz")["llrs"], receiver(trials).llrs, rtol=0.02, atol=0.02)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([OWN], "not for your own ADC"),
        ([*PLANE, "train.learn_taps=true"], "one line alone"),
        (["adc.taps=[1,-1]", "train.learn_steering=true"], "for a binomial filter"),
    ],
)
def test_what_training_cannot_store_is_refused(words, cause):
    with pytest.raises(ValueError, match=cause):
        train("a", *words)


def test_detect_takes_taps_and_rows_as_options():
    trials = sd.Scenario(16, 4, rows=4, elevation_spread_deg=60).draw(4)
    adcs = {
        "--taps 1,-0.8+0.1j": sd.SigmaDeltaADC.from_taps([1, -0.8 + 0.1j], 2, 0.6),
        "--order 1 --steering 0 --rows 4 --along columns --elevation-steering 0.1": sd.SigmaDeltaADC(
            1, 2, 0.6, rows=4, along="columns", elevation_steering=0.1
        ),
    }
    for n, (options, adc) in enumerate(adcs.items()):
        np.savez(
            f"{n}.npz",
            samples=adc(trials.received),
            channel=trials.channel,
            noise_cov=trials.noise_cov,
            bits=2,
            step=0.6,
            taps=[3, 4],  # variables of the same names as options, with other meanings
            rows=7,
        )
        command = ["detect", f"{n}.npz", "--detector", "ep", "--constellation", "QPSK", *options.split()]
        main([*command, "-o", f"found{n}.npz"])
        np.testing.assert_allclose(
            np.load(f"found{n}.npz")["llrs"], sd.Receiver(sd.EP(QPSK), adc)(trials).llrs, rtol=1e-3, atol=1e-3
        )
    assert "--order cannot act" in refusal(*command, "--taps", "1,-1", "-o", "other.npz")
