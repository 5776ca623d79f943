"""Against a real one-node Slurm on the loopback address: make test-slurm."""

import os
import socket
import subprocess
from contextlib import ExitStack

import pytest
import torch

from sdvb_torch.cli import main
from tests.experiments.test_survival import LONG, SLOWED, channels_saved
from tests.support import ROOT, SDVB, SMALL_SWEEP, rows, run, sweep, wait_until
from tests.training.test_loop import TINY

pytestmark = pytest.mark.slurm
ON_SLURM = [
    "hydra/launcher=slurm",
    *(f"hydra.launcher.{s}" for s in ("gpus_per_node=null", "cpus_per_task=1", "mem_gb=null")),
]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(f"""
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={free_port()}
SlurmdPort={free_port()}
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
AuthInfo=cred_expire=5
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmdParameters=config_overrides
ReturnToService=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=localhost Default=YES State=UP
""")
    environment = os.environ | {
        "SLURM_CONF": str(folder / "slurm.conf"),
        "PYTHONPATH": str(ROOT),
        "OMP_NUM_THREADS": "1",
    }
    with ExitStack() as stack:
        for command in (["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"]):
            daemon = stack.enter_context(
                subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
            )
            stack.callback(daemon.terminate)
        wait_until(
            lambda: (
                "idle"
                in subprocess.run(
                    ["sinfo"], env=environment, capture_output=True, text=True, check=False
                ).stdout
            ),
            60,
        )
        stack.callback(subprocess.run, ["scancel", "--user=root"], env=environment)
        yield environment


def launch_and_interrupt(words, folder, environment, started):
    """Sends the first job the signal that Slurm sends before a pre-emption or a time-out."""
    with subprocess.Popen([*SDVB, *words, *ON_SLURM, "--multirun"], cwd=folder, env=environment) as launcher:
        try:
            wait_until(lambda: started() or launcher.poll() is not None)
            job = min(run("squeue", "--noheader", "--states=R", "--format=%i", env=environment).split())
            run("scancel", "--signal=USR2", job, env=environment)
            assert launcher.wait(400) == 0
        finally:
            launcher.kill()
    logs = "".join(path.read_text() for path in folder.glob("outputs/launches/*/.submitit/*/*log.out"))
    assert "Requeued job" in logs
    return logs


def test_an_array_survives_a_requeue_and_merges_exactly(slurm, tmp_path):
    words = ["sweep", *SMALL_SWEEP, *SLOWED, "output_dir=run", "shard.count=3", "shard.index=range(3)"]
    environment = slurm | {"DETECTOR_DELAY": "0.3"}
    launch_and_interrupt(words, tmp_path, environment, lambda: channels_saved(tmp_path / "run/shard-000") > 0)
    main(["merge", str(tmp_path / "run")])
    assert rows(tmp_path / "run") == sweep(tmp_path / "whole", *LONG, SLOWED[-1])


def test_training_resumes_after_a_requeue(slurm, tmp_path):
    words = ["train", *TINY, "train.steps=200"]
    logs = launch_and_interrupt(
        [*words, "output_dir=run"], tmp_path, slurm, (tmp_path / "run/last.pt").exists
    )
    assert "continuing from step" in logs
    run(*SDVB, *words, "output_dir=whole", cwd=tmp_path, env=slurm)
    torch.testing.assert_close(
        *(torch.load(tmp_path / name / "last.pt")["weights"] for name in ("run", "whole")), rtol=0, atol=0
    )
