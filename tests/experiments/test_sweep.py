import csv
import json

import pytest
import torch
import yaml
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.core.streams import Streams
from sdvb_torch.results.counts.quota import Quota
from sdvb_torch.results.report import plots
from tests.support import SMALL_SWEEP, refusal, rows, snapshot, sweep


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload()


@pytest.mark.renders
def test_a_run_leaves_its_files_and_counts_what_the_library_counts(tmp_path, capsys):
    results = sweep(
        tmp_path, "stop.min_channels=8", "stop.max_channels=8", "seed=4", "scenario.constellation=16QAM"
    )
    assert "SD-VB, 2nd order" in capsys.readouterr().out
    assert (tmp_path / "ser.pdf").read_bytes().startswith(b"%PDF") and imread(
        tmp_path / "ser.png"
    ).std() > 0.05
    assert (
        yaml.safe_load((tmp_path / "config.yaml").read_text())["receivers"]["sdvb2"]["detector"]["iterations"]
        == 50
    )
    assert json.loads((tmp_path / "versions.json").read_text())["torch"] == torch.__version__

    assert events(tmp_path / "tensorboard").Images("plot")[0].width > 500

    qam = sd.Constellation.qam(16)
    scenario = sd.Scenario(16, 4, 8, 10, qam, spacing_wavelengths=0.25, center_deg=20)
    trials, adc = (
        scenario.draw_from(Streams(4, [0], 8)),
        sd.SigmaDeltaADC(2, 3, scenario.input_deviation, scenario.steering),
    )
    decided = sd.SDVB(qam)(sd.Observation.of(trials, adc)).indices
    (row,) = (row for row in results if (row["family"], row["value"]) == ("sdvb2", "10"))
    assert (int(row["symbols"]), int(row["symbol_errors"])) == (256, (decided != trials.indices).sum())
    assert float(row["ber"]) == pytest.approx(
        (qam.labels[decided] != qam.labels[trials.indices]).float().mean()
    )
    assert float(row["overload_rate"]) == pytest.approx(
        adc.convert(trials.received).overloaded.float().mean()
    )


def test_counts_ignore_threads_other_receivers_other_points_and_global_state(tmp_path, threads):
    words = "adc.step_sigmas=null", "stop.max_channels=200", "stop.min_errors=60"
    threads(1)
    together = sweep(tmp_path / "a", *words)
    threads(3)
    torch.manual_seed(123)
    alone = sweep(tmp_path / "b", *words, "receivers=[sdvb2]", "sweep.values=[10]")
    assert torch.get_num_threads() == 3
    assert alone[0] in together and len({row["channels"] for row in together}) > 1
    assert sweep(tmp_path / "c", *words, "receivers=[sdvb2]", "sweep.values=[10]", "seed=1") != alone


def test_a_receiver_that_was_wrongly_expected_to_stop_goes_on(tmp_path, monkeypatch, threads):
    threads(3)
    words = "stop.max_channels=200", "stop.min_errors=60", "sweep.block_channels=8"
    expected, would_suffice = sweep(tmp_path / "a", *words), Quota.would_suffice

    def hopeful(quota, tallies, channels):
        is_ahead = "ser" in tallies and channels > tallies["ser"].channels
        return is_ahead or would_suffice(quota, tallies, channels)

    monkeypatch.setattr(Quota, "would_suffice", hopeful)
    assert sweep(tmp_path / "b", *words) == expected and max(int(row["channels"]) for row in expected) > 64


@pytest.mark.parametrize(
    ("axis", "values", "unit", "steps"),
    [
        ("scenario.snr_db", "[2.5,-5,0]", "snr_db x10", [-50, 0, 25]),
        (
            "scenario.spacing_wavelengths",
            "[0.125,0.16666667]",
            "spacing_wavelengths x1000000",
            [125000, 166667],
        ),
        ("adc.order", "[0,1,2]", "order", [0, 1, 2]),
        ("scenario.constellation", "[8PSK,BPSK]", "constellation index", [0, 1]),
    ],
)
def test_any_axis_reaches_tensorboard(axis, values, unit, steps, tmp_path):
    results = sweep(
        tmp_path,
        f"sweep.axis={axis}",
        f"sweep.values={values}",
        "receivers=[sdvb2]",
        "scenario.snr_db=3" if "snr" not in axis else "seed=0",
    )
    (folder,) = (path for path in (tmp_path / "tensorboard").iterdir() if path.is_dir())
    log = events(folder)
    assert [event.step for event in log.Scalars(f"ser/{unit}")] == steps
    assert [event.value for event in log.Scalars(f"ser/{unit}")] == pytest.approx(
        [float(r["ser"]) for r in results]
    )
    assert len({row["ser"] for row in results}) == len(steps)
    point = f"{axis.rpartition('.')[2]}={results[0]['value']}"
    gamma, residual, ser = (
        log.Scalars(f"convergence_{name}/{point}") for name in ("gamma", "residual", "ser")
    )
    assert [event.step for event in ser] == list(range(1, 51))
    assert gamma[-1].value > gamma[0].value and residual[-1].value < residual[0].value


def legend(figure):
    return {
        text.get_text(): handle
        for text, handle in zip(figure.legends[0].texts, figure.legends[0].legend_handles, strict=True)
    }


def test_a_point_without_errors_ends_its_curve_and_is_a_bound_in_the_table(tmp_path, capsys, figures):
    measured, row = sweep(tmp_path, "receivers=[ml]", "sweep.values=[8,50]")
    assert (row["symbol_errors"], row["channels"]) == ("0", "60") and float(row["ser_high"]) > 0
    assert "< 6.0e-02" in capsys.readouterr().out and plots.END_LABEL in legend(figures[0])
    drawn = {tuple(point) for line in figures[0].axes[0].lines for point in line.get_xydata() if point[1] > 0}
    assert drawn == {(8, float(measured["ser"]))} and figures[0].axes[0].get_xlim()[1] > 50


def test_a_sweep_reports_the_share_of_exact_searches(tmp_path, capsys):
    budget = "+receivers.ml.detector.max_nodes=5"
    limited, free, other = sweep(tmp_path, "receivers=[ml,ml2,ep2]", "sweep.values=[0]", budget)
    assert 0 < float(limited["exact_share"]) < float(free["exact_share"]) == 1 and other["exact_share"] == ""
    assert "100.00%" in capsys.readouterr().out


@pytest.mark.renders
def test_runs_are_drawn_again_and_overlaid_in_their_own_styles(tmp_path, figures):
    sweep(tmp_path / "a")
    sweep(tmp_path / "b", "receivers=[lmmse1]", "adc.bits=2")
    (tmp_path / "a" / "state.json").unlink()
    main(
        [
            "plot",
            str(tmp_path / "a"),
            str(tmp_path / "b"),
            "-o",
            str(tmp_path / "both.png"),
            "--labels",
            "x",
            "y",
        ]
    )
    assert (tmp_path / "both.pdf").exists() and {"x", "y"} < set(legend(figures[-1]))
    looks = {
        (h.get_color(), h.get_marker())
        for h in (legend(figure)["LMMSE, 1st order"] for figure in figures[1:])
    }
    assert len(looks) == 1
    sweep(tmp_path / "c", "receivers=[lmmse1]", "sweep.axis=adc.bits", "sweep.values=[2]")
    assert "different axes" in refusal("plot", tmp_path / "a", tmp_path / "c")


@pytest.mark.renders
def test_labels_stay_text(tmp_path, figures):
    labels = {"a": "=1+1", "b": "007", "c": "../../up", "d": r"_$\oops$", "e": 'no, "λ"'}
    body = "".join(
        f"  {key}:\n    label: {label}\n    detector: {{_target_: sdvb_torch.LMMSE}}\n"
        for key, label in labels.items()
    )
    (tmp_path / "own.yaml").write_text("receivers:\n" + body, encoding="utf-8")
    words = [word for word in SMALL_SWEEP if not word.startswith(("conf=", "receivers="))]
    main(
        [
            "sweep",
            *words,
            f"conf={tmp_path / 'own.yaml'}",
            f"output_dir={tmp_path / 'run'}",
            "sweep.values=[0]",
        ]
    )
    with (tmp_path / "run" / "results.csv").open(encoding="utf-8") as stream:
        next(stream)
        cells = [row[0] for row in csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC)]
    assert cells == ["'=1+1", *list(labels.values())[1:]]
    assert [text.replace(r"\$", "$") for text in legend(figures[0])] == list(labels.values())
    assert {path.name for path in tmp_path.iterdir()} == {"own.yaml", "run"}
    assert sum(path.is_dir() for path in (tmp_path / "run" / "tensorboard").iterdir()) == 5


def test_the_spectrum_has_its_null_and_the_conventional_level(tmp_path):
    main(
        [
            "sweep",
            "conf=noise_spectrum",
            "stop.max_channels=16",
            "adc.bits=5",
            "adc.step_sigmas=0.3",
            "device=cpu",
            f"output_dir={tmp_path}",
        ]
    )
    level = {
        (row["family"], float(row["value"])): float(row["power_db"]) for row in rows(tmp_path, "spectrum.csv")
    }
    assert level["mf_qvb", 20] == pytest.approx(10 * torch.tensor(0.09 / 12).log10().item(), abs=0.4)
    assert min(level, key=level.get) == ("sdvb2", 20)


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("scenario.antenas=3", "antenas"),
        ("scenario.antennas=many", "scenario.antennas"),
        ("scenario.antennas=10000000", "limited to 8,192"),
        ("scenario.users=2.5", "scenario.users"),
        ("scenario.constellation=7QAM", "square QAM"),
        ("adc.bits=0", "bits must be at least 1"),
        ("adc.step=0.1", "not both"),
        ("device=cuda:99", "CUDA"),
        ("conf=nothing", "snr_sweep"),
        ("receivers=[nobody]", "nobody"),
        ("sweep.axis=scenario.snr", "snr"),
        ("sweep.values=[]", "sweep.values"),
        ("sweep.values=[0,nan]", "NaN"),
        ("stop.max_channels=0", "stop.max_channels"),
        ("shard.index=1", "shard.index"),
        ("+receivers.sdvb2.detector.iteration=3", "iteration"),
        ("+receivers.sdvb2.adc.bit=3", "unknown key bit"),
        ("receivers.sdvb2.color=blurple", "blurple"),
    ],
)
def test_a_bad_setting_is_named_and_nothing_is_written(word, cause, tmp_path):
    assert cause in refusal("sweep", *SMALL_SWEEP, f"output_dir={tmp_path}", word)
    assert not snapshot(tmp_path)


def test_a_higher_stop_starts_from_the_counts_of_the_default_folder(in_scratch, capsys):
    words = [*SMALL_SWEEP, "stop.min_errors=100000"]
    first = sd.sweep("snr_sweep", [*words, "stop.max_channels=16"])
    longer = sd.sweep("snr_sweep", [*words, "stop.max_channels=32"])
    assert f"extends {first.folder}" in capsys.readouterr().out and longer.folder != first.folder
    anew = sd.sweep("snr_sweep", [*words, "stop.max_channels=32"], output_dir="anew")
    assert [row["symbol_errors"] for row in longer.rows] == [row["symbol_errors"] for row in anew.rows]
    assert {row["channels"] for row in rows(first.folder)} == {"16"}
    sd.sweep("snr_sweep", [*words, "stop.max_channels=48", "seed=5"])
    assert "extends" not in capsys.readouterr().out
