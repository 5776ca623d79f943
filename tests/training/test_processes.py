"""Several processes give the weights of one."""

import sys

import pytest
import torch

from sdvb_torch.cli import main
from tests.support import ROOT, SDVB, SMALL, run
from tests.training.support import last

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="gloo needs no settings on Linux alone"),
    pytest.mark.filterwarnings("ignore:training never beat"),
]
# An odd batch, a loss that is no sum over the channels, and an optimiser that keeps the gradient's scale.
WORDS = [
    *(
        "train",
        "conf=oampnet2_qpsk",
        "detector.layers=3",
        *SMALL,
        "adc.step_sigmas=1",
        "train.learn_step=true",
    ),
    *("train.channels=7", "train.validation_channels=7", "train.snrs_db=[2,6]", "train.validate_every=2"),
    "+train.loss._target_=tests.training.support.worst_user",
    "+train.optimizer._target_=torch.optim.SGD",
    "train.learning_rate=0.3",
]
TORCHRUN = (
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--standalone",
    "--local-addr=127.0.0.1",
    "--nproc-per-node=2",
    "-m",
    "sdvb_torch",
)


def assert_same(first, second):
    for key in ("weights", "adc_weights", "best"):
        torch.testing.assert_close(last(first)[key], last(second)[key], rtol=1e-4, atol=1e-5)
    assert (last(first)["weights"]["gamma"] - 1).abs().max() > 0.01


@pytest.mark.parametrize("more", [[], pytest.param(["train.perturbations=2"], marks=pytest.mark.slow)])
def test_torchrun_continues_the_run_of_one_process(more, tmp_path):
    for name in ("one", "two"):
        main([*WORDS, *more, "train.steps=2", f"output_dir={tmp_path / name}"])
    main([*WORDS, *more, "train.steps=6", f"output_dir={tmp_path / 'one'}"])
    output = run(
        *TORCHRUN, *WORDS, *more, "train.steps=6", f"output_dir={tmp_path / 'two'}", cwd=ROOT, timeout=240
    )
    assert output.count("continuing from step 2") == output.count("6 steps in") == 1
    assert_same(tmp_path / "one", tmp_path / "two")


@pytest.mark.slow
def test_the_tasks_of_a_launcher_s_job_train_together(tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")  # as some clusters do for every job
    main([*WORDS, "train.steps=4", f"output_dir={tmp_path / 'one'}"])
    launch = (
        "hydra/launcher=local",
        "hydra.launcher.tasks_per_node=2",
        f"hydra.sweep.dir={tmp_path / 'logs'}",
    )
    run(
        *SDVB,
        *WORDS,
        *launch,
        "train.steps=4",
        f"output_dir={tmp_path / 'two'}",
        "--multirun",
        cwd=ROOT,
        timeout=240,
    )
    assert len([*(tmp_path / "logs").rglob("*_result.pkl")]) == 2
    assert_same(tmp_path / "one", tmp_path / "two")
