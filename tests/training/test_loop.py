import shutil

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.experiments.training.gradients import perturb
from sdvb_torch.experiments.training.task import Task
from tests.support import ROOT, SMALL, on_each_device, refusal, rows, sweep

TINY = [
    *SMALL,
    "conf=unfolded_sdvb2_qpsk",
    "detector.iterations=4",
    "adc.step_sigmas=1",
    "train.snrs_db=[6,12]",
]
TINY += [
    "train.channels=32",
    "train.validation_channels=128",
    "train.validate_every=4",
    "train.perturbations=0",
]


def train(folder, *words):
    main(["train", *TINY, f"output_dir={folder}", *words])
    return torch.load(folder / "last.pt", weights_only=True)


@on_each_device
@pytest.mark.parametrize("perturbations", [0, 4])
def test_training_lowers_the_validation_ser_and_logs_it(device, perturbations, tmp_path):
    last = train(
        tmp_path,
        "train.steps=20",
        "train.learning_rate=0.1",
        f"train.perturbations={perturbations}",
        f"device={device}",
    )
    log = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    sers = [event.value for event in log.Scalars("validation/ser")]
    assert (
        len(sers) == 6
        and sers[-1] < 0.9 * sers[0]
        and sum(len(log.Scalars(tag)) for tag in log.Tags()["scalars"] if tag.startswith("train/ser at "))
        == 20
    )
    assert log.Scalars("log_symbol_gain/03")[-1].value == last["weights"]["log_symbol_gain"][3]
    assert torch.load(tmp_path / "best.pt", weights_only=True)["validation_ser"] == pytest.approx(min(sers))
    assert sd.load_detector(tmp_path / "best.pt").trained_for["antennas"] == 16


def test_perturbations_estimate_the_gradient():
    torch.manual_seed(0)
    weights, slope = torch.nn.Parameter(torch.ones(1, 3)), torch.tensor([[1.0, -2, 0]])
    perturb(lambda: ((weights * slope).sum(), torch.zeros(())), [weights], 3000, 0.1)
    torch.testing.assert_close(weights.grad, slope, rtol=0, atol=0.15)
    assert (weights == 1).all()


@on_each_device
def test_an_interrupted_run_ends_with_the_same_weights(device, tmp_path, monkeypatch, capsys):
    words, set_gradients = (
        ("train.steps=10", "train.learn_step=true", "train.learn_steering=true", f"device={device}"),
        Task.set_gradients,
    )
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(
            Task, "set_gradients", lambda task, step: set_gradients(task, step) if step < 6 else exit(1)
        )
        train(tmp_path / "a", *words)
    resumed, whole = train(tmp_path / "a", *words), train(tmp_path / "b", *words)
    assert "continuing from step 4" in capsys.readouterr().out
    for key in ("weights", "adc_weights"):
        # A GPU adds some gradients in no fixed order.
        torch.testing.assert_close(resumed[key], whole[key], rtol=0, atol=1e-4 * (device == "cuda"))
    assert "seed" in refusal("train", *TINY, *words, f"output_dir={tmp_path / 'a'}", "seed=2")


def test_steering_is_learned_from_30_degrees_off(tmp_path):
    sizes = "train.steps=80", "train.channels=48", "train.validation_channels=48", "train.validate_every=80"
    main(["train", "conf=learn_steering", "device=cpu", *sizes, f"output_dir={tmp_path}"])
    assert torch.load(tmp_path / "last.pt")["learned_adc"]["steering_deg"] == pytest.approx(20, abs=4)


def test_the_example_detector_trains_and_sweeps(in_scratch):
    shutil.copytree(ROOT / "examples", "examples")
    assert len((ROOT / "examples/my_detector.py").read_text().splitlines()) <= 30
    main(["train", "conf=examples/train_mine.yaml", *SMALL, "train.steps=40", "adc.step_sigmas=1"])
    untrained = "+receivers.raw.detector={_target_:examples.my_detector.LearnedDescent}"
    main(
        [
            "sweep",
            "conf=examples/sweep_mine.yaml",
            *SMALL,
            "adc.step_sigmas=1",
            "sweep.values=[12]",
            "output_dir=run",
            untrained,
        ]
    )
    sers = {row["family"]: float(row["ser"]) for row in rows("run")}
    assert sers["mine"] < 0.8 * sers["raw"]


def test_a_sweep_warns_off_the_training_scenario_and_refuses_another_constellation(tmp_path):
    with pytest.warns(sd.ScenarioWarning, match="spacing_wavelengths is 0.25, not 0.1667"):
        sweep(tmp_path / "a", "receivers=[unfolded2]")
    assert "constellation" in refusal("sweep", "receivers=[unfolded2_16qam]", f"output_dir={tmp_path / 'b'}")


def test_a_checkpoint_takes_every_tensor_to_the_cpu(tmp_path, monkeypatch):
    """With no GPU, what `cpu()` returns is marked by its type."""
    monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: torch.nn.Parameter(tensor, requires_grad=False))
    last = train(tmp_path, "train.steps=1", "train.learn_step=true")
    tensors = [leaf for leaf in torch.utils._pytree.tree_leaves(last) if torch.is_tensor(leaf)]
    assert len(tensors) > 20 and all(isinstance(tensor, torch.nn.Parameter) for tensor in tensors)


def test_training_says_when_the_best_weights_are_the_untrained_ones(tmp_path):
    loop = {"steps": 4, "channels": 16, "validation_channels": 64, "snrs_db": [4], "learning_rate": 3}
    settings = {"scenario": {"antennas": 16, "users": 4}, "adc.step_sigmas": 1, "train": loop}
    with pytest.warns(UserWarning, match="never beat the initial weights"):
        sd.train("oampnet2_qpsk", settings, output_dir=tmp_path)
