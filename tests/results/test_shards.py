import json
import shutil

import pytest

from sdvb_torch.cli import main
from tests.support import SDVB, SMALL_SWEEP, refusal, rows, run, sweep

FIXED = ["stop.min_channels=60", "stop.max_channels=60"]


def run_shards(folder, count, *words, indices=None):
    for index in indices or range(count):
        main(
            [
                "sweep",
                *SMALL_SWEEP,
                f"output_dir={folder}",
                f"shard.count={count}",
                f"shard.index={index}",
                *words,
            ]
        )


@pytest.mark.renders
@pytest.mark.slow
def test_local_processes_merge_to_the_unsharded_run(tmp_path):
    launch = "hydra/launcher=local", "shard.count=2", "shard.index=range(2)"
    run(*SDVB, "sweep", *SMALL_SWEEP, *FIXED, "output_dir=sharded", *launch, "--multirun", cwd=tmp_path)
    main(["merge", str(tmp_path / "sharded")])
    sweep(tmp_path / "whole", *FIXED)
    assert (tmp_path / "sharded/results.csv").read_bytes() == (tmp_path / "whole/results.csv").read_bytes()
    assert (tmp_path / "sharded/ser.png").exists() and len(
        list(tmp_path.glob("sharded/tensorboard/*/events*"))
    ) == 3


def test_more_shards_than_blocks(tmp_path):
    few = "stop.min_channels=11", "stop.max_channels=11"
    run_shards(tmp_path / "a", 3, *few)
    main(["merge", str(tmp_path / "a")])
    assert rows(tmp_path / "a") == sweep(tmp_path / "b", *few)


def test_shards_share_the_stopping_rule(tmp_path):
    run_shards(tmp_path, 2, "stop.min_errors=80", "stop.max_channels=4000", "receivers=[lmmse1]")
    main(["merge", str(tmp_path)])
    assert all(float(row["effective_errors"]) > 60 and int(row["channels"]) < 4000 for row in rows(tmp_path))


def test_incomplete_or_inconsistent_shards_are_refused(tmp_path):
    def shards(folder, indices, *words):
        run_shards(tmp_path / folder, 4, "receivers=[lmmse1]", *words, indices=indices)

    shards("a", [0, 2])
    assert "missing shards: 1, 3" in refusal("merge", tmp_path / "a")
    shards("b", [1], "seed=5")
    assert "seed is 0 there and 5 here" in refusal("merge", tmp_path / "a", tmp_path / "b")
    shutil.copytree(tmp_path / "a/shard-002", tmp_path / "copy")
    assert "shard 2 is duplicated" in refusal("merge", tmp_path / "a", tmp_path / "copy")
    shards("a", [1, 3])
    path = tmp_path / "a/shard-003/state.json"
    state = json.loads(path.read_text())
    path.write_text(json.dumps(state | {"progress": state["progress"][:1]}))
    assert "unfinished shards: 3" in refusal("merge", tmp_path / "a")
    assert not (tmp_path / "a/results.csv").exists()


def test_a_launcher_without_its_extra_names_it(monkeypatch):
    monkeypatch.setattr("sdvb_torch.config.composing.find_spec", lambda name: None)
    assert "cluster extra" in refusal("sweep", "hydra/launcher=slurm", "--multirun")


@pytest.mark.parametrize("command", ["sweep", "train"])
def test_the_slurm_launcher_asks_for_one_gpu_and_requeues(command, capsys):
    main([command, "hydra/launcher=slurm", "--cfg", "hydra", "--package", "hydra.launcher"])
    printed = capsys.readouterr().out
    assert all(line in printed for line in ("SlurmLauncher", "gpus_per_node: 1", "max_num_timeout: 20"))
