"""What earlier releases stored opens whole."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure

import sdvb_torch as sd
from sdvb_torch.cli import main
from tests.support import ROOT, SMALL, SMALL_SWEEP, rows, sweep

DATA = ROOT / "tests" / "data"
# The commands behind data/default_folders_v1, which release 1.0.0 ran.
SIZES = [
    *SMALL,
    "sweep.block_channels=8",
    "sweep.trace_channels=0",
    "stop.min_channels=16",
    "stop.max_channels=16",
]
BEYOND = ["sweep", "conf=beyond_paper", *SIZES, "sweep.values=[0]"]
SHARDED = [
    "sweep",
    "conf=snr_sweep",
    *SIZES,
    "sweep.values=[0,10]",
    "receivers=[sdvb2,lmmse1]",
    "sweep.cases=[]",
    "shard.count=2",
]
TRAINING = [
    "train",
    "conf=oampnet2_qpsk",
    *SMALL[:2],
    "device=cpu",
    "train.steps=2",
    "train.channels=4",
    "train.validation_channels=4",
    "train.snrs_db=[5]",
    "detector.layers=2",
]


def old_columns(table, like):
    return [{column: row[column] for column in like[0]} for row in table]


@pytest.fixture
def old_outputs(in_scratch):
    shutil.copytree(DATA / "default_folders_v1", "outputs")
    yield
    assert len(list(Path("outputs").iterdir())) == 3


@pytest.mark.parametrize("version", ["run_v1", "run_v2", "run_v3"])
def test_a_run_folder_opens_whole_and_extends(version, tmp_path):
    shutil.copytree(DATA / version, tmp_path / "run")
    stored = rows(tmp_path / "run")
    assert sd.load_results(tmp_path / "run").plot("ber", Figure().subplots()).lines
    (tmp_path / "run" / "results.csv").unlink()
    assert old_columns(sweep(tmp_path / "run"), stored) == stored
    more = "stop.min_channels=100", "stop.max_channels=100"
    extended, whole = sweep(tmp_path / "run", *more), sweep(tmp_path / "whole", *more)
    assert old_columns(extended, stored) == old_columns(whole, stored)
    for old, new in zip(extended, whole, strict=True):
        assert float(old["ber_high"]) == pytest.approx(float(new["ber_high"]), rel=0.1)


def test_a_default_folder_is_found_and_gains_the_new_receiver(old_outputs):
    (folder,) = Path("outputs").glob("beyond_paper-*")
    stored = rows(folder)
    for _ in range(2):
        main(BEYOND)
    assert old_columns([row for row in rows(folder) if row["family"] != "ml"], stored) == stored
    assert len(rows(folder)) == len(stored) + 1


def test_a_new_shard_takes_the_steps_of_an_old_one_and_they_merge(old_outputs):
    (folder,) = Path("outputs").glob("snr_sweep-*")
    stored = rows(folder / "shard-000")
    main([*SHARDED, "shard.index=1"])
    main(["merge", str(folder)])
    assert [(row["step"], row["channels"]) for row in rows(folder)] == [(row["step"], "16") for row in stored]
    assert json.loads((folder / "shard-000/state.json").read_text())["version"] == 1


def test_a_training_folder_is_found_and_continues(old_outputs, capsys):
    (folder,) = Path("outputs").glob("oampnet2_qpsk-*")
    main(TRAINING)
    assert "continuing from step 2" in capsys.readouterr().out
    main([*TRAINING, "train.steps=3", f"output_dir={folder}"])
    assert torch.load(folder / "last.pt")["step"] == 3


def test_a_stored_config_runs_again(tmp_path):
    main(["sweep", f"conf={DATA / 'run_v1/config.yaml'}", f"output_dir={tmp_path}"])
    assert old_columns(rows(tmp_path), stored := rows(DATA / "run_v1")) == stored


def test_a_stored_config_keeps_the_settings_that_follow_the_axis(tmp_path):
    words = "sweep.axis=scenario.antennas", "sweep.values=[8,32]", "receivers=[lmmse1]", "scenario.snr_db=0"
    first = sweep(tmp_path / "a", *words, "scenario.spacing_wavelengths=${div:4,${.antennas}}")
    main(["sweep", f"conf={tmp_path / 'a/config.yaml'}", f"output_dir={tmp_path / 'b'}"])
    assert rows(tmp_path / "b") == first != sweep(tmp_path / "c", *words, "scenario.spacing_wavelengths=0.25")
    with pytest.raises(ValueError, match=r"spacing_wavelengths is \$"):
        sweep(tmp_path / "a", *words, "scenario.spacing_wavelengths=0.25")


def test_a_new_key_leaves_the_default_folders_name_alone(in_scratch):
    main(["sweep", *SMALL_SWEEP, "receivers=[lmmse1]"])
    assert [path.name for path in Path("outputs").iterdir()] == ["snr_sweep-efd7901c"]


def test_stored_outputs_of_own_code_are_replayed_and_still_hold(tmp_path, monkeypatch, capsys):
    shutil.copytree(DATA / "run_v3_own", tmp_path / "run")
    monkeypatch.chdir(tmp_path / "run")
    assert "sketch" in Path("state.json").read_text()
    stored = rows(".")
    main(["sweep", "conf=config.yaml", "output_dir=."])
    assert old_columns(rows("."), stored) == stored and not Path("set-aside").exists()
