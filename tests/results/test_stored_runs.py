"""What earlier releases stored opens whole, and counts are never continued under other code."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.folders.state import read_state
from tests.support import ROOT, SDVB, SMALL_SWEEP, rows, run, snapshot, sweep

DATA = ROOT / "tests" / "data"
OLD, LATEST = RELEASES = DATA / "release_1_4_0", DATA / "release_2_0_0"
SWEEPS = sorted(path.parent for path in DATA.rglob("results.csv"))
CHECKPOINTS = sorted(DATA.rglob("best.pt"))


def named(path):
    return "/".join(path.relative_to(DATA).parts)


def errors(folder):
    """By curve and point. A search keeps them with its probes."""
    table = rows(folder, "points.csv" if (folder / "points.csv").exists() else "results.csv")
    return {
        (row["family"], row["case"], row["value"], row.get("snr_db")): int(row["symbol_errors"])
        for row in table
    }


@pytest.mark.parametrize("folder", SWEEPS, ids=named)
def test_a_run_opens_whole_and_is_left_as_it_is(folder, tmp_path):
    folder = shutil.copytree(folder, tmp_path / "run")
    before, results = snapshot(folder), sd.load_results(folder)
    assert len(results.rows) == len(rows(folder)) and results.plot(None, Figure().subplots()).lines
    records = map(Record.from_json, read_state(folder)["progress"])
    assert sorted(record.tallies["ser"].total for record in records) == sorted(errors(folder).values())
    assert snapshot(folder) == before


@pytest.mark.parametrize("release", RELEASES, ids=named)
def test_old_shards_merge(release, tmp_path):
    folder = shutil.copytree(next(release.glob("outputs/shards-*")), tmp_path / "run")
    (row,) = sd.merge(folder).rows
    assert row["symbol_errors"] == sum(sum(errors(shard).values()) for shard in folder.glob("shard-*"))


@pytest.mark.parametrize("name", ["rayleigh", "coded", "steered", "wideband", "from_file", "search"])
def test_a_stored_config_means_what_it_meant(old_streams, name, in_scratch):
    """Each relied on a default that has changed."""
    if name == "coded":
        pytest.importorskip("sionna")
    shutil.copy(OLD / "channels.npy", ".")
    stored = next(OLD.glob(f"outputs/{name}-*"))
    main(["sweep", f"conf={stored / 'config.yaml'}", "output_dir=again"])
    # The default step is found on other picks from a file than it was.
    assert errors(Path("again")) == pytest.approx(errors(stored), rel=0.05 * (name == "from_file"))
    for column in {"bler", "rate", "nmse", "step"} & rows(stored)[0].keys():
        old, new = ([float(row[column] or 0) for row in rows(folder)] for folder in (stored, "again"))
        assert new == pytest.approx(old, rel=0.02 if name == "from_file" else 1e-3)


@pytest.mark.parametrize("name", ["paired", "moving", "search"])
def test_a_config_of_the_latest_release_gives_its_counts(name, tmp_path):
    stored = next(LATEST.glob(f"outputs/{name}-*"))
    main(["sweep", f"conf={stored / 'config.yaml'}", f"output_dir={tmp_path}"])
    assert errors(tmp_path) == pytest.approx(errors(stored), abs=2)  # processors round apart


@pytest.mark.parametrize("version", ["run_v1", "run_v2", "run_v3"])
def test_old_counts_are_set_aside_whole(old_streams, version, tmp_path, capsys):
    folder = shutil.copytree(DATA / version, tmp_path / "run")
    main(["sweep", f"conf={DATA / version / 'config.yaml'}", f"output_dir={folder}"])
    assert "was made by other code" in capsys.readouterr().out
    (aside,) = folder.glob("set-aside/*")
    assert sorted(snapshot(aside).values()) == sorted(snapshot(DATA / version).values())
    assert errors(folder) == errors(aside) and len(sd.load_results(aside).rows) == len(rows(aside))


def test_an_edit_to_the_package_is_noticed(tmp_path):
    package = shutil.copytree(ROOT / "sdvb_torch", tmp_path / "sdvb_torch")
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    words = *SDVB, "sweep", *SMALL_SWEEP, "receivers=[lmmse1]", "sweep.values=[10]", "output_dir=run"
    sweep(tmp_path / "run", "receivers=[lmmse1]", "sweep.values=[10]")
    (before,) = rows(tmp_path / "run")
    with (package / "detectors" / "lmmse.py").open("a") as source:
        source.write(
            "LMMSE.forward = lambda self, seen, right=LMMSE.forward: "
            "Detection(-right(self, seen).log_probs, self.constellation)\n"
        )
    assert "was made by other code" in run(*words, cwd=tmp_path)
    assert float(rows(tmp_path / "run")[0]["ser"]) > 0.9 > 0.3 > float(before["ser"])


@pytest.mark.parametrize("path", CHECKPOINTS, ids=named)
def test_a_checkpoint_opens_with_its_weights(path, monkeypatch):
    monkeypatch.syspath_prepend(DATA / "release_1_3_0")
    stored = torch.load(path)
    if "live" in stored["detector"]:
        with pytest.raises(ValueError, match="live module"):
            sd.load_detector(path)
        return
    sizes = {key: stored["trained_for"][key] for key in ("antennas", "users")}
    receiver = sd.load_receiver(path, scenario := sd.Scenario(**sizes, pilots=sizes["users"], center_deg=20))
    torch.testing.assert_close(dict(receiver.detector.state_dict()), dict(stored["weights"]))
    trials = scenario.draw(4)
    assert (receiver(trials).indices != trials.indices).float().mean() < 0.5


@pytest.mark.parametrize("release", RELEASES, ids=named)
def test_an_export_is_detected(release, tmp_path):
    main(["detect", str(release / "trials.npz"), "--detector", "ep", "-o", str(tmp_path / "out.npz")])
    found, sent = (np.load(path)["indices"] for path in (tmp_path / "out.npz", release / "trials.npz"))
    assert (found != sent).mean() < 0.05


def test_a_stored_config_keeps_the_settings_that_follow_the_axis(tmp_path):
    words = "sweep.axis=scenario.antennas", "sweep.values=[8,32]", "receivers=[lmmse1]", "scenario.snr_db=0"
    first = sweep(tmp_path / "a", *words, "scenario.spacing_wavelengths=${div:4,${.antennas}}")
    main(["sweep", f"conf={tmp_path / 'a/config.yaml'}", f"output_dir={tmp_path / 'b'}"])
    assert rows(tmp_path / "b") == first != sweep(tmp_path / "c", *words, "scenario.spacing_wavelengths=0.25")
    with pytest.raises(ValueError, match=r"spacing_wavelengths is \$"):
        sweep(tmp_path / "a", *words, "scenario.spacing_wavelengths=0.25")
