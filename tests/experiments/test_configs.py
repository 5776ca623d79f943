import math

import pytest
from omegaconf import OmegaConf

from sdvb_torch.cli import main
from sdvb_torch.config.composing import SWEEP, TRAIN, plain
from sdvb_torch.config.shipped import suites
from sdvb_torch.experiments.sweep.plan import plan
from sdvb_torch.experiments.sweep.run import run_sweep
from sdvb_torch.results.folders.tables import read_table
from tests.support import ROOT, refusal, rows

REFERENCE = ROOT / "outputs" / "reference"
RUNS = {name: words for runs in suites().values() for name, words in runs.items()}


def slow_but(application, quick):
    """One of each kind runs always; every experiment is still composed below."""
    return [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in quick.split()))
        for name in application.overlays()
    ]


@pytest.mark.filterwarnings("ignore::sdvb_torch.ScenarioWarning")
@pytest.mark.parametrize(
    "name", slow_but(SWEEP, "snr_sweep noise_spectrum learned_comparison learned_slow choice")
)
def test_every_experiment_runs(name, tmp_path, monkeypatch):
    monkeypatch.setattr("sdvb_torch.converters.probe._BLOCKS", 1)
    monkeypatch.setattr("sdvb_torch.converters.step_rule._SEARCHES", (2, 2, 2))
    monkeypatch.setattr("sdvb_torch.receivers.calibration.TUNING_VECTORS", 1)
    tiny = (
        "stop.max_channels=2",
        "sweep.block_channels=2",
        "scenario.vectors_per_channel=8",
        "sweep.trace_channels=0",
        f"scenario.code_length={240 if name in ('ofdm_coded', 'rough_link') else 48}",
    )
    config = SWEEP.compose([*RUNS[name], *tiny, f"output_dir={tmp_path}"])
    config.sweep["values"] = plain(config.sweep)["values"][-1:]
    if "mmnet" in config.receivers:
        config.receivers.mmnet.detector.steps = 1
    run_sweep(config)
    (table,) = {"results.csv", "spectrum.csv"} & {path.name for path in tmp_path.iterdir()}
    assert {row["receiver"] for row in rows(tmp_path, table)} == {
        row["receiver"] for row in rows(REFERENCE / name, table)
    }


@pytest.mark.parametrize(
    "name", slow_but(TRAIN, "unfolded_sdvb2_qpsk learn_adc fbm_detnet_qpsk gepnet_8x8_16qam")
)
def test_every_training_config_runs(name, tmp_path):
    tiny = (
        "train.steps=1",
        "train.channels=2",
        "train.validation_channels=2",
        "train.snrs_db=[10]",
        "adc.step_sigmas=1",
    )
    main(["train", f"conf={name}", *tiny, f"output_dir={tmp_path}"])
    assert (tmp_path / "best.pt").exists() and (tmp_path / "last.pt").exists()


def test_every_experiment_is_in_a_suite_and_suites_run(tmp_path, monkeypatch):
    assert {name for runs in suites().values() for name in runs} >= set(SWEEP.overlays())
    monkeypatch.setattr(
        "sdvb_torch.experiments.reproduce.suites",
        lambda: {"paper": {"users": ["conf=users"], "convergence": ["conf=convergence"]}},
    )
    main(["reproduce", "-o", str(tmp_path), "stop.max_channels=2", "sweep.values=[2]", "receivers=[mf_vb]"])
    assert [rows(tmp_path / name)[0]["axis"] for name in ("users", "convergence")] == [
        "scenario.users",
        "vb.iterations",
    ]


@pytest.mark.renders
def test_a_shipped_experiment_ends_briefly(tmp_path, capsys, recwarn):
    main(
        [
            "sweep",
            "conf=snr_sweep",
            "stop.max_channels=1",
            "adc.step_rule=distortion",
            f"output_dir={tmp_path}",
        ]
    )
    assert not [str(warning.message) for warning in recwarn]
    table, ending = capsys.readouterr().out.split("\n\n")
    lines = {line.split("  ")[0]: line.split()[-5:] for line in table.splitlines()}
    assert lines.pop("SER at snr_db") == ["-5", "0", "5", "10", "20"] and len(lines) == 11
    for row in rows(tmp_path):
        if row["value"] == "20" and float(row["ser"]):
            assert float(lines[row["receiver"]][-1]) == pytest.approx(float(row["ser"]), rel=0.01)
    assert f"plot: {tmp_path / 'ser.png'}" in ending and f"next: sdvb table {tmp_path}" in ending


@pytest.mark.slow
@pytest.mark.parametrize("name", ["learned_users", "step_size", "snr_16qam"])
def test_experiments_that_show_weak_receivers_do_not_warn_of_them(name, recwarn):
    main(["sweep", f"conf={name}", "stop.max_channels=16"])
    assert not [str(warning.message) for warning in recwarn]


def test_the_aperture_stays_fixed():
    for point in plan(SWEEP.compose(["conf=fixed_aperture"])).points:
        assert point.curves[0].scenario.spacing_wavelengths * point.value == pytest.approx(21)


@pytest.mark.parametrize("name", SWEEP.overlays())
def test_the_receivers_of_an_experiment_have_markers_of_their_own(name):
    markers = [receiver.marker for receiver in SWEEP.compose([f"conf={name}"]).receivers.values()]
    assert len(set(markers)) == len(markers) > 1


OWN = """\
defaults:
  - override /receivers: [lmmse1]
scenario: {antennas: 16, users: 4, constellation: QPSK}  # λ
sweep: {values: [0, 2.5]}
stop: {min_errors: 100000, max_channels: 20}
"""


@pytest.mark.parametrize(
    "content",
    [
        OWN.encode("utf-8-sig"),
        OWN.replace("\n", "\r\n").encode(),
        OWN.replace("\n", "\r\n").encode("utf-16"),
        b"\xfe\xff" + OWN.encode("utf-16-be"),
        OWN.replace("100000", "1e5").replace("16", "16.0").encode(),
        OWN.replace("20", "020").encode(),
        OWN.replace("defaults:\n  - override /", "").encode(),
    ],
)
def test_an_own_experiment_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "own.yaml").write_text(OWN, encoding="utf-8")
    expected = OmegaConf.to_container(SWEEP.compose([f"conf={tmp_path / 'own.yaml'}"]))
    (tmp_path / "own.yaml").write_bytes(content)
    assert OmegaConf.to_container(SWEEP.compose([f"conf={tmp_path / 'own.yaml'}"])) == expected
    assert expected["stop"]["min_errors"] == 100_000


def test_an_own_experiment_runs_and_can_build_on_a_shipped_one(tmp_path):
    (tmp_path / "a.yaml").write_text(OWN, encoding="utf-8")
    (tmp_path / "b.yaml").write_text(
        OWN.replace("QPSK", "qpsk").replace("defaults:", "defaults:\n  - users"), encoding="utf-8"
    )
    for name in "ab":
        words = "sweep.axis=scenario.snr_db", "stop.max_channels=2e1", f"output_dir={tmp_path / name}"
        main(["sweep", f"conf={tmp_path / name}.yaml", *words])
    assert rows(tmp_path / "a") == rows(tmp_path / "b")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"seed: 1\nseed: 2", "line 2: the key seed appears twice"),
        (b"scenario:\n\tusers: 2", "line 2"),
        (b"# caf\xe9\nseed: 1", "UTF-8"),
        (b"", "keys and values"),
        (b"scenario: {user: 2}", "user"),
        (b"stop: {min_errors: 1.5}", "min_errors"),
        (b"seed: !!python/object:os.stat_result {}", "python/object"),
    ],
)
def test_a_bad_yaml_names_its_cause(content, cause, tmp_path):
    (tmp_path / "own.yaml").write_bytes(content)
    assert cause in refusal("sweep", f"conf={tmp_path / 'own.yaml'}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sdvb_torch.ScenarioWarning")
@pytest.mark.parametrize("name", sorted(path.name for path in REFERENCE.iterdir()))
def test_reference_curves_hold_with_another_seed(name, tmp_path):
    config = SWEEP.compose([*RUNS[name], "seed=777", "stop.max_channels=128", f"output_dir={tmp_path}"])
    values = plain(config.sweep)["values"]
    config.sweep["values"] = [values[len(values) // 4], values[len(values) // 2]]
    if is_search := config.sweep.measure == "required_snr":
        config.stop.max_channels = 400  # with fewer, not even a probe without errors is clearly below 1 %
    run_sweep(config)
    table, measure = ("spectrum.csv", "power_db") if name == "noise_spectrum" else ("results.csv", "ser")
    measure = "required_snr_db" if is_search else measure
    columns = [measure, f"{measure}_low", f"{measure}_high"]
    numbers = [] if is_search else columns  # a floor leaves them empty
    reference = {
        (row["receiver"], row["value"]): row for row in read_table(REFERENCE / name / table, numbers)
    }
    for row in read_table(tmp_path / table, numbers):
        key = row["receiver"], row["value"]
        if key not in reference and config.stop.get("floor"):  # the floor ended the reference curve sooner
            continue
        if row[measure] is None or reference[key][measure] is None:
            assert row["outcome"] == reference[key]["outcome"]
            continue
        lower, upper = sorted([row, reference[key]], key=lambda r: r[measure])
        # Twice the 95 % margin of the difference, since some 300 points are compared.
        margin = math.hypot(lower[columns[2]] - lower[measure], upper[measure] - upper[columns[1]])
        assert upper[measure] - lower[measure] <= 2 * margin, (lower, upper)


@pytest.mark.slow
def test_the_headline_holds_with_another_seed(tmp_path):
    pytest.importorskip("sionna")
    words = "seed=777", "sweep.values=[-5.3]", "stop.max_channels=256", f"output_dir={tmp_path}"
    main(["sweep", "conf=headline", *words])
    bler = {row["family"]: float(row["bler"]) for row in rows(tmp_path)}
    assert bler["designed"] < 0.01 and min(bler["paper"], bler["conventional"]) > 0.5
