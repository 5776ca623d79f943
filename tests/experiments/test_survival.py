import errno
import json
import os
import signal
import subprocess
from pathlib import Path

import filelock
import pytest

from sdvb_torch.cli import main
from sdvb_torch.experiments.sweep import ledger
from sdvb_torch.results.counts.records import Record
from tests.support import ROOT, SDVB, SMALL_SWEEP, on_each_device, refusal, snapshot, sweep, wait_until

LONG = ["stop.min_channels=400", "stop.max_channels=400", "receivers=[sdvb2,lmmse1]"]
# A detector that takes its time, so that a signal finds the run in the middle.
SLOWED = [
    *LONG,
    "receivers.lmmse1.detector._target_=tests.experiments.slow_detector.SlowLMMSE",
    "receivers.lmmse1.label=slow",
]


def channels_saved(folder):
    path = folder / "state.json"
    return (
        sum(Record.from_json(record).channels for record in json.loads(path.read_text())["progress"])
        if path.exists()
        else 0
    )


def test_killed_again_and_again_it_ends_with_the_same_counts(tmp_path):
    folder = tmp_path / "killed"
    for number, further in [
        (signal.SIGKILL, 1),
        (signal.SIGTERM, 200),
        (signal.SIGKILL, 400),
    ]:
        goal = channels_saved(folder) + further
        command = [*SDVB, "sweep", *SMALL_SWEEP, *SLOWED, f"output_dir={folder}"]
        environment = os.environ | {"DETECTOR_DELAY": "0.1", "OMP_NUM_THREADS": "1"}
        with subprocess.Popen(command, cwd=ROOT, env=environment) as process:
            wait_until(lambda goal=goal: channels_saved(folder) >= goal or process.poll() is not None)
            process.send_signal(number)
        assert process.returncode in (-number, 128 + number) and goal <= channels_saved(folder) < 1600
    assert sweep(folder, *SLOWED) == sweep(tmp_path / "whole", *LONG, SLOWED[-1])


@pytest.mark.parametrize(
    "first", [["stop.max_channels=20"], ["stop.min_errors=5", "stop.min_channels=8"], ["sweep.values=[10]"]]
)
@on_each_device
def test_a_finished_run_extends_to_the_uninterrupted_result(device, first, tmp_path):
    short = sweep(tmp_path / "a", *first, on := f"device={device}")
    assert short != sweep(tmp_path / "a", on) == sweep(tmp_path / "b", on)


def test_any_other_change_is_refused_by_its_key(tmp_path):
    sweep(tmp_path)
    before = snapshot(tmp_path)
    for word in ("seed=1", "scenario.users=3", "vb.iterations=5", "stop.min_errors=1", "sweep.values=[0]"):
        assert word.partition("=")[0] in refusal("sweep", *SMALL_SWEEP, f"output_dir={tmp_path}", word)
    with filelock.FileLock(tmp_path / ".lock"):
        assert "another process" in refusal("sweep", *SMALL_SWEEP, f"output_dir={tmp_path}")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("results.csv", "mine", "no state.json"),
        ("state.json", '{"format": "sdvb', "damaged"),
        ("state.json", '{"format": "sdvb_torch.run", "version": 7}', "version 7"),
    ],
)
def test_foreign_or_damaged_files_are_left_alone(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    assert cause in refusal("sweep", *SMALL_SWEEP, f"output_dir={tmp_path}")
    assert snapshot(tmp_path) == {tmp_path / name: text.encode()}


@pytest.mark.parametrize("writes", [7, 12])
def test_a_full_disk_loses_nothing(writes, tmp_path, monkeypatch):
    write_text, remaining = Path.write_text, iter(range(writes))

    def until_full(path, text, **options):
        if next(remaining, None) is not None:
            return write_text(path, text, **options)
        write_text(path, text[: len(text) // 2], **options)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(ledger, "SAVE_SECONDS", 0)
        patch.setattr(ledger, "SAVING_SHARE", float("inf"))
        patch.setattr(Path, "write_text", until_full)
        assert "No space left" in refusal("sweep", *SMALL_SWEEP, f"output_dir={tmp_path / 'a'}")
    assert sweep(tmp_path / "a") == sweep(tmp_path / "b")


def test_the_default_folder_follows_the_config(in_scratch):
    for seed in (0, 1, 0):
        main(["sweep", *SMALL_SWEEP, "receivers=[lmmse1]", f"seed={seed}"])
    assert len(list(Path("outputs").glob("snr_sweep-*/results.csv"))) == 2
