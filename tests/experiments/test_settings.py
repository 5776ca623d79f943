"""A setting acts, warns or is refused; and labels follow it."""

import re
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.config.composing import SWEEP, plain
from sdvb_torch.experiments.sweep.labels import filled
from sdvb_torch.experiments.sweep.plan import plan
from sdvb_torch.receivers.building import build_detector
from sdvb_torch.receivers.checkpoint import checkpoint_path
from tests.support import SMALL, SMALL_SWEEP, refusal, rows, snapshot, sweep
from tests.training.test_loop import TINY


@pytest.mark.parametrize(
    ("word", "nearest"),
    [
        ("+adc.bit=1", "adc.bits"),
        ("+stop.max_channel=5", "stop.max_channels"),
        ("+dtype=complex128", "precision"),
        ("+users=3", "scenario.users"),
        ("scenario.antenas=3", "scenario.antennas"),
        ("sweep.axis=adc.bit", "adc.bits"),
        ("sweep.cases=[{label:a,adc:{bit:1}}]", "adc.bits"),
    ],
)
def test_an_unknown_key_is_refused_with_the_nearest(word, nearest, tmp_path):
    assert f"did you mean {nearest}?" in refusal("sweep", *SMALL_SWEEP, f"output_dir={tmp_path}", word)
    assert not snapshot(tmp_path)


def test_training_and_python_refuse_unknown_keys_too():
    assert "train.steps?" in refusal("train", *TINY, "+train.step=1")
    with pytest.raises(ValueError, match=r"scenario\.users\?"):
        sd.sweep("snr_sweep", {"scenario": {"user": 3}})


def test_an_own_key_may_stay_if_something_refers_to_it(tmp_path):
    own = "+aperture=8", "scenario.spacing_wavelengths=${div:${aperture},${.antennas}}"
    assert sweep(tmp_path / "a", *own) == sweep(tmp_path / "b", "scenario.spacing_wavelengths=0.5")


@pytest.mark.parametrize(
    ("words", "note"),
    [
        ("receivers=[ep2] adc.order=0", r"adc.order is ignored: .*receivers.ep2.adc.order"),
        ("scenario.snr_db=3", "scenario.snr_db is ignored: it is the swept axis"),
        ("hydra.run.dir=x", "output_dir"),
        ("hydra/launcher=local", "--multirun"),
        ("vb.iterations=3", "no receiver uses it"),
        ("receivers=[mf_vb] adc.bits=1", "adc.bits is ignored"),
        ("receivers=[mf_qvb] adc.steering_deg=5", "order 0"),
        ("scenario.points=[1,-1] scenario.constellation=16QAM", "scenario.points is set"),
        ("sweep.cases=[{label:a,adc:{bits:1}}] adc.bits=2", "every case sets it"),
        ("export.channels=3", "sdvb export"),
    ],
)
def test_a_setting_that_does_nothing_warns(words, note, in_scratch):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        main(["sweep", *SMALL_SWEEP, "receivers=[lmmse1]", "stop.max_channels=1", *words.split()])
    assert [n for n in notes if re.search(note, str(n.message))]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("scenario.pilots=4", "the detector is given the channel"),
        ("scenario.circuit.load_ohm=5", "coupling is false"),
        ("scenario.coupling=true scenario.circuit.bandwidth_hz=1e6", "only scales the noise"),
        ("scenario.channel=rayleigh scenario.paths=3", "scenario.paths=3"),
        ("scenario.channel=rayleigh scenario.elevation_spread_deg=9", "elevation_spread_deg=9"),
        ("sweep.cases=[{label:a,scenario:{code_length:96}}]", "there is no scenario.code_rate"),
        ("sweep.axis=vb.iterations sweep.values=[1,2]", "the swept axis vb.iterations"),
    ],
)
def test_an_axis_or_a_links_key_that_no_receiver_uses_is_refused(words, cause, in_scratch):
    message = refusal("sweep", *SMALL_SWEEP, "receivers=[lmmse1]", *words.split())
    assert "would have no effect" in message and cause in message


@pytest.mark.filterwarnings("error")
def test_settings_that_act_do_not_warn(tmp_path):
    sweep(
        tmp_path,
        "vb.iterations=3",
        "adc.bits=3",
        "scenario.paths=4",
        "scenario.coupling=true",
        "scenario.circuit.load_ohm=40",
    )


def test_idle_settings_of_a_file_and_of_training_warn(in_scratch):
    Path("own.yaml").write_text(
        "receivers: [ep2]\nadc: {order: 1}\nsweep: {values: [0]}\nstop: {max_channels: 1}"
    )
    with pytest.warns(UserWarning, match="adc.order is ignored"):
        main(["sweep", "conf=own.yaml", *SMALL])
    with pytest.warns(UserWarning, match="train.snrs_db sets the SNR"):
        main(["train", *TINY, "train.steps=1", "scenario.snr_db=3"])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("[1:20]", list(range(1, 21))),
        ("2:16", list(range(2, 17))),
        ("[-5:2.5:0, 10]", [-5, -2.5, 0, 10]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("[4:-2:-1]", [4, 2, 0]),
        ("[010, 1e-3, 1E2]", [10, 0.001, 100]),
    ],
)
def test_ranges_and_numbers_read_alike_everywhere(text, values, tmp_path):
    (tmp_path / "own.yaml").write_text(f"sweep:\n  values: {text}")
    for word in (f"conf={tmp_path / 'own.yaml'}", f"sweep.values={text}"):
        assert plain(SWEEP.compose([word]))["sweep"]["values"] == values


def test_other_traps_of_yaml(tmp_path):
    (tmp_path / "own.yaml").write_text("name: 2024-01-02\nscenario: {coupling: no}\nplot: {title: 1:20}")
    config = plain(SWEEP.compose([f"conf={tmp_path / 'own.yaml'}", "+receivers.a.detector.unbiased=no"]))
    assert (config["name"], config["scenario"]["coupling"], config["plot"]["title"]) == (
        "2024-01-02",
        False,
        "1:20",
    )
    lmmse, qpsk = {"_target_": "sdvb_torch.LMMSE"}, sd.Constellation.qam(4)
    assert build_detector(lmmse | config["receivers"]["a"]["detector"], qpsk).unbiased is False
    with pytest.warns(UserWarning, match="in quotes"), pytest.raises(ValueError, match="noise_model"):
        build_detector(lmmse | {"noise_model": False}, qpsk)
    assert "5:1" in refusal("sweep", "sweep.values=[5:1]")
    with pytest.raises(ValueError, match="true or false"):
        sd.LMMSE(sd.Constellation.qam(4), unbiased="no")


@pytest.mark.parametrize(
    ("words", "title", "labels"),
    [
        (
            "receivers=[sdvb2] scenario.constellation=16QAM scenario.antennas=64",
            "16-QAM, N = 64, K = 16, d = λ/4, sector 20° ± 20°",
            ["SD-VB, 2nd order"],
        ),
        (
            "receivers=[sdvb2,ep1,ep2] sweep.axis=adc.order sweep.values=[0,1,2] "
            "scenario.spacing_wavelengths=0.3",
            "QPSK, N = 128, K = 16, d = 0.3 λ, sector 20° ± 20°",
            ["VB", "EP (ep1)", "EP (ep2)"],
        ),
        (
            "receivers=[mf_vb,ep2] sweep.axis=scenario.users sweep.values=[2,3] scenario.channel=rayleigh "
            "receivers.ep2.adc.order=1 receivers.mf_vb.quantized=true",
            "QPSK, N = 128, d = λ/4, Rayleigh fading",
            ["SD-VB, 2nd order", "EP, 1st order"],
        ),
    ],
)
def test_titles_and_labels_follow_the_settings(words, title, labels):
    config = SWEEP.compose(["sweep.cases=[]", *words.split()])
    points = plan(config).points
    assert (
        filled(config.plot.title, [curve for point in points for curve in point.curves])
        == f"{title}, tuned steps"
    )
    assert [curve.name for curve in points[-1].curves] == labels
    assert filled(r"$x_{users}$ {other}", points[0].curves) == r"$x_{users}$ {other}"


def test_cases_that_the_axis_overrules_label_nothing(tmp_path, figures):
    words = [word for word in SMALL_SWEEP if word != "sweep.cases=[]"]
    with pytest.warns(UserWarning, match="wins over"):
        main(
            [
                "sweep",
                *words,
                "receivers=[lmmse1]",
                "sweep.axis=adc.bits",
                "sweep.values=[2,4]",
                f"output_dir={tmp_path}",
            ]
        )
    assert [row["receiver"] for row in rows(tmp_path)] == ["LMMSE, 1st order"] * 2
    assert figures[0].get_suptitle().startswith("QPSK, N = 16, K = 4,")


@pytest.mark.filterwarnings("ignore::sdvb_torch.ScenarioWarning")
@pytest.mark.parametrize(
    "form", ["+receivers.a.detector.checkpoint={}", "+receivers.a.detector={{checkpoint:{}}}"]
)
def test_awkward_checkpoint_paths(form, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    name = "lr=0.1 [café] (a\\b).pt"
    (tmp_path / name).write_bytes(checkpoint_path("oampnet2_qpsk").read_bytes())
    assert len(sweep(tmp_path / "run", "receivers=[]", form.format(f"~/{name}"))) == 2


def test_files_with_commas_between_them_are_jobs_of_a_multirun(in_scratch):
    for seed, name in enumerate("ab"):
        np.save(
            f"{name}.npy", sd.Scenario(16, 4, center_deg=20, spacing_wavelengths=0.25).draw(5, seed).channel
        )
    files = "scenario.channel_file=a.npy,b.npy", "scenario.normalization=column"
    main(["sweep", *SMALL_SWEEP, "receivers=[lmmse1]", *files, "--multirun"])
    assert {row["run"] for row in sd.load_results("outputs").rows} == {
        f"channel_file = {n}.npy" for n in "ab"
    }


@pytest.mark.parametrize("place", ["configs", "configs/experiment"])
def test_conf_looks_into_the_config_dir(place, in_scratch):
    Path(place).mkdir(parents=True)
    Path(place, "mine.yaml").write_text(
        "receivers: [lmmse1]\nsweep: {values: [1:3]}\nstop: {max_channels: 2}"
    )
    main(["sweep", "--config-dir", "configs", "conf=mine", *SMALL, "adc.step_sigmas=1", "output_dir=run"])
    assert [row["value"] for row in rows("run")] == ["1", "2", "3"]


def test_without_its_signals_the_local_launcher_runs_jobs_in_turn(in_scratch, monkeypatch):
    monkeypatch.delattr(signal, "SIGUSR2")
    shards = "hydra/launcher=local", "shard.count=2", "shard.index=range(2)", "--multirun"
    with pytest.warns(UserWarning, match="in turn"):
        main(["sweep", *SMALL_SWEEP, "output_dir=run", *shards])
    assert len(sd.merge("run").rows) == 6


def test_a_table_that_a_spreadsheet_holds_open_stops_nothing(tmp_path, monkeypatch):
    sweep(tmp_path, "sweep.values=[0]")
    replace = Path.replace

    def as_on_windows(scratch, target):
        if target.name == "results.csv":
            raise PermissionError(13, "Access is denied")
        return replace(scratch, target)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match=r"results\.new\.csv"):
        patch.setattr(Path, "replace", as_on_windows)
        assert len(sweep(tmp_path)) == 3
    assert len(sd.load_results(tmp_path).rows) == len(sweep(tmp_path)) == 6
    assert not (tmp_path / "results.new.csv").exists()
