"""Counts are reused only for the inputs that made them."""

import json
import sys
from pathlib import Path

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.experiments.sweep.prepare import Preparer
from tests.support import SMALL_SWEEP, refusal, rows, snapshot, sweep
from tests.training.test_loop import TINY

DETECTOR = """
import torch
import sdvb_torch as sd

class Mine(sd.LMMSE):
    def __init__(self, constellation, iterations=0, initial_gains=None):
        super().__init__(constellation)
        self.scale = torch.nn.Parameter(torch.ones(()))

    def forward(self, observation):
        from my_parts.signs import SIGN
        return sd.Detection(SIGN * self.scale * super().forward(observation).log_probs, self.constellation)
"""
MINE = ["receivers=[]", "+receivers.mine.detector={_target_:my_detector.Mine}"]


@pytest.fixture
def set_sign(in_scratch):
    """Edits a module that the user's detector imports."""
    Path("my_detector.py").write_text(DETECTOR)
    Path("my_parts").mkdir()
    yield lambda sign: Path("my_parts/signs.py").write_text(f"SIGN = {sign:+}")
    for name in ("my_detector", "my_parts", "my_parts.signs"):
        sys.modules.pop(name, None)


def test_an_edited_module_is_a_new_input(set_sign, capsys):
    set_sign(1)
    first = sweep("run", *MINE)
    assert "reusing" not in capsys.readouterr().out
    assert sweep("run", *MINE) == first and "reusing the counts of 2 of 2" in capsys.readouterr().out
    set_sign(-1)
    before = snapshot("run")
    message = refusal("sweep", *SMALL_SWEEP, *MINE, "output_dir=run", "sweep.values=[0,5,10]")
    assert "the source of my_detector.Mine" in message and "restart=true" in message
    assert snapshot("run") == before

    assert float(first[1]["ser"]) < 0.3 < 0.9 < float(sweep("run", *MINE, "restart=true")[1]["ser"])
    (aside,) = Path("run/set-aside").iterdir()
    assert snapshot(aside) == {aside / path.relative_to("run"): content for path, content in before.items()}
    assert len(sd.load_results("run").rows) == 2


def test_default_folders_and_checkpoints_follow_the_source(set_sign):
    own = "detector._target_=my_detector.Mine", "train.steps=1"
    for sign in (1, -1, 1):
        set_sign(sign)
        main(["train", *TINY, *own])
    folders = list(Path("outputs").iterdir())
    assert len(folders) == 2
    trained = "receivers=[]", f"+receivers.mine.detector.checkpoint={folders[0]}/best.pt"
    sweep("run", *trained)
    main(["train", *TINY, *own, "output_dir=training"])
    set_sign(-1)
    assert "the source of" in refusal("sweep", *SMALL_SWEEP, *trained, "output_dir=run")
    assert "the source of" in refusal("train", *TINY, *own, "output_dir=training")
    main(["train", *TINY, *own, "output_dir=training", "restart=true"])
    assert len(list(Path("training").rglob("best.pt"))) == 2


def test_a_requeued_job_does_not_restart_twice(tmp_path, monkeypatch):
    sweep(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "17")
    for requeues in "012":
        monkeypatch.setenv("SLURM_RESTART_COUNT", requeues)
        sweep(tmp_path, "restart=true")
    assert len(list((tmp_path / "set-aside").iterdir())) == 1


def test_restarted_shards_set_their_merger_aside_too(tmp_path):
    for bits in (2, 3):
        for index in (0, 1):
            main(
                [
                    "sweep",
                    *SMALL_SWEEP,
                    f"output_dir={tmp_path}",
                    "shard.count=2",
                    f"shard.index={index}",
                    f"adc.bits={bits}",
                    "restart=true",
                ]
            )
        assert not (tmp_path / "results.csv").exists()
        main(["merge", str(tmp_path)])
    assert len(list(tmp_path.glob("set-aside/*/results.csv"))) == 1


@pytest.fixture
def simulated(monkeypatch):
    """The keys of the receivers that were called."""
    called, finished = set(), Preparer._finished

    def noted(self, *arguments):
        called.add(arguments[-1].family)
        return finished(self, *arguments)

    monkeypatch.setattr(Preparer, "_finished", noted)
    return called


def test_looks_simulate_nothing_and_a_new_receiver_runs_alone(in_scratch, simulated, figures):
    def cases(label):
        return f"sweep.cases=[{{label:{label},adc:{{bits:1}}}},{{label:fine,adc:{{bits:4}}}}]"

    main(["sweep", *SMALL_SWEEP, cases("coarse")])
    (folder,) = Path("outputs").iterdir()
    before = rows(folder)
    simulated.clear()
    main(
        [
            "sweep",
            *SMALL_SWEEP,
            cases("rough"),
            "receivers.sdvb2.label=Ours",
            "receivers.sdvb2.color=red",
            "plot.title=New",
            "plot.style=ieee",
        ]
    )
    assert (
        not simulated and figures[-1].get_suptitle() == "New" and list(Path("outputs").iterdir()) == [folder]
    )
    assert rows(folder)[1]["receiver"] == "Ours, rough" and [r["ser"] for r in rows(folder)] == [
        r["ser"] for r in before
    ]

    more = cases("coarse"), "receivers=[mf_vb,ep2,sdvb2,lmmse1]"
    extended = sweep(folder, *more)
    assert simulated == {"ep2"} and extended == sweep("whole", *more)
    assert "receivers.ep2" in refusal("sweep", *SMALL_SWEEP, cases("coarse"), f"output_dir={folder}")


def test_shards_and_continuations_keep_the_steps_that_the_run_began_with(tmp_path, monkeypatch):
    """Each call stands for another processor, which finds another step."""
    found = iter(torch.linspace(0.3, 0.6, 100).tolist())
    monkeypatch.setattr(StepRule, "step", lambda *_: next(found))
    words = "adc.step_sigmas=null", "adc.step_rule=distortion", "receivers=[lmmse1]"
    first = sweep(tmp_path / "a", *words)
    later = sweep(tmp_path / "a", *words, "stop.max_channels=80", "receivers=[lmmse1,ep1]")
    assert [row["step"] for row in later] == [row["step"] for row in first for _ in range(2)]

    for index in range(3):
        main(
            [
                "sweep",
                *SMALL_SWEEP,
                *words,
                f"output_dir={tmp_path / 'b'}",
                "shard.count=3",
                f"shard.index={index}",
            ]
        )
        if index == 0:  # as if it had computed its steps, but saved nothing yet
            (tmp_path / "b/shard-000").rename(tmp_path / "away")
    (tmp_path / "away").rename(tmp_path / "b/shard-000")
    main(["merge", str(tmp_path / "b")])
    assert len(json.loads((tmp_path / "b/steps.json").read_text())["steps"]) == 2
