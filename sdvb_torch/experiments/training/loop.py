"""The training loop, with validation, checkpoints and resume."""

import copy
import io
import math
import time
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from sdvb_torch.config.building import choose_device
from sdvb_torch.config.composing import plain
from sdvb_torch.config.identity import digest
from sdvb_torch.config.keys import refuse_unknown, warn_of_idle
from sdvb_torch.core.devices import gpu_model
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.experiments.training.descent import Descent
from sdvb_torch.experiments.training.processes import join
from sdvb_torch.experiments.training.setting_up import cases_of, idle_keys, inputs_of
from sdvb_torch.experiments.training.task import Task
from sdvb_torch.experiments.training.validation import Validation
from sdvb_torch.files.atomic import replacing
from sdvb_torch.receivers.checkpoint import make_checkpoint, read_checkpoint, restore_stages, stored_case
from sdvb_torch.receivers.loading import load_receiver
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.results.folders.run_folder import RunFolder, folder_for, set_aside

SAVE_SECONDS = 30
IMPROVING_SHARE = 0.1  # a validation that gained so much in the second half of the steps has not settled


@dataclass(frozen=True)
class Training:
    """This is what `train` returns.

    Attributes:
        folder: holds best.pt, last.pt and the TensorBoard log.
        detector: with the best weights, and frozen.
        receiver: the same with all its stages; its ADC is that of the first case at its last SNR.
    """

    folder: Path
    detector: nn.Module
    receiver: Receiver


@plain_arithmetic()
@torch.enable_grad()
def run_training(raw: DictConfig, chosen: Collection[str] = (), command: str = "") -> Training:
    """Train, or continue to. Of the `chosen` keys, those that do nothing get a warning."""
    refuse_unknown(raw)
    cases, settings = cases_of(raw), plain(raw)
    config, inputs = next(iter(cases.values())), inputs_of(list(cases.values()))
    processes = join(choose_device(config.device), digest(settings, inputs) + str(config.output_dir))
    task = Task(cases, processes)
    warn_of_idle(chosen, idle_keys(cases, task))
    path = processes.from_first(partial(folder_for, settings, inputs))
    folder = RunFolder(path, settings, inputs, gpu=gpu_model(processes.device))
    with ExitStack() as claim:
        # The first process alone holds the folder, and writes to it.
        progress = processes.from_first(lambda: claim.enter_context(folder.claimed(["train.steps"])).progress)
        _Trainer(task, folder, progress, command).run()
        if processes.from_first(lambda: read_checkpoint(path / "best.pt")["step"]) == 0:
            warnings.warn(
                "training never beat the initial weights, so best.pt and the result hold those: "
                "try a lower train.learning_rate, or more train.steps",
                stacklevel=1,
            )
        last = task.data[0].levels[-1]
        into = task.given.replaced(adc=last.receiver.adc)
        receiver = load_receiver(
            path / "best.pt", None if task.adcs or config.train.data_file else last.scenario, into
        )
        receiver = receiver.replaced(adc_model=receiver.adc_model or last.receiver.adc_model)
    return Training(path, receiver.detector, receiver)


def budget_of(checkpoint: Mapping[str, Any]) -> dict[str, int]:
    """Returns what results say of a network's training, by column."""
    if not (settings := checkpoint.get("train")):
        return {}
    budget = {"training_steps": settings["steps"], "training_channels": settings["channels"]}
    if (history := checkpoint.get("validations")) and history[-1][0] == settings["steps"]:
        halfway = min(value for step, value in history if 2 * step <= settings["steps"])
        gain = halfway - min(value for _, value in history)
        budget["still_improving"] = int(gain > IMPROVING_SHARE * abs(halfway))
    return budget


class _Trainer:
    def __init__(self, task: Task, folder: RunFolder, progress: Any, command: str) -> None:
        self.config, self.task, self.folder, self.command = task.config, task, folder, command
        self.is_first, self.validation = task.processes.rank == 0, Validation(task)
        self.descent = Descent(task.parameters(), self.config.train)
        self.step, self.seconds, self.best = 0, 0.0, (math.inf, math.inf)
        self.validations: list[tuple[int, float]] = []  # their steps, and what picks the best
        if progress and (folder.path / "last.pt").exists():
            self._resume(read_checkpoint(folder.path / "last.pt"))
        elif progress and progress["step"]:  # there is nothing to continue from, and best.pt must not be lost
            task.processes.from_first(partial(set_aside, folder.path))
            progress = None
        if self.step > self.config.train.steps:
            raise ValueError(f"{folder.path} has trained {self.step} steps already, more than train.steps")
        task.processes.from_first(partial(folder.describe, progress))

    def run(self) -> None:
        settings, saved, quiet = self.config.train, time.monotonic(), None if self.is_first else True
        bar = tqdm(total=settings.steps, initial=self.step, desc=self.config.name, unit="step", disable=quiet)
        board = partial(SummaryWriter, self.folder.path / "tensorboard", purge_step=self.step + 1)
        with board() if self.is_first else nullcontext() as log, bar:
            if self.step == 0:
                bar.set_postfix_str(self._validate(log))
            while self.step < settings.steps:
                started = time.monotonic()
                self._descend(log)
                due = self.step % settings.validate_every == 0 or self.step == settings.steps
                if due:
                    bar.set_postfix_str(self._validate(log))
                self.seconds += time.monotonic() - started
                if self.is_first and (due or time.monotonic() - saved > SAVE_SECONDS):
                    self._write("last.pt", optimizer=self.descent.optimizer.state_dict(), best=self.best)
                    saved = time.monotonic()
                bar.update()
        if self.is_first:
            self._report()

    def _report(self) -> None:
        best = f"{self.validation.short} {self.validation.signed(self.best[0]):.3g}"
        print(f"{self.step} steps in {self.seconds:.0f} s; best mean validation {best}")
        for name, value in self.task.learned_adc().items():
            numbers = map(complex, value) if name == "taps" else [value]
            print(f"learned {name}: {', '.join(f'{number:.3f}' for number in numbers)}")
        print(f"checkpoints: {self.folder.path / 'best.pt'} and last.pt")

    def _descend(self, log: SummaryWriter | None) -> None:
        found = self.descent.step(self.step, partial(self.task.set_gradients, self.step))
        # The steps take the levels in turn, so one curve for all would be a sawtooth.
        level = self.task.levels[self.step % len(self.task.levels)].name
        self.step += 1
        for name, value in found.items() if log else ():
            tag = f"train/{name} {level}".strip() if name in ("loss", "ser") else f"train/{name}"
            cast(SummaryWriter, log).add_scalar(tag, value, self.step)

    def _validate(self, log: SummaryWriter | None) -> str:
        found, validation = self.validation(), self.validation
        if log is None:
            return ""
        scalars = {f"validation/{name}": value for name, value in found.items()}
        scalars |= {f"adc/{name}": value for name, value in self.task.learned_adc().items() if name != "taps"}
        for name, parameter in _real_parameters(self.task.receiver.replaced(adc=None)):
            if parameter.numel() <= 64 and parameter.ndim <= 1 and not name.endswith("bias"):
                scalars |= {f"{name}/{i:02}": value for i, value in enumerate(parameter.flatten().tolist())}
            else:
                log.add_histogram(name, parameter.detach(), self.step, bins="sqrt")
        for name, value in scalars.items():
            log.add_scalar(name, value, self.step)
        self.validations.append((self.step, validation.rank(found)[0]))
        if validation.rank(found) < self.best:
            self.best = validation.rank(found)
            self._write(
                "best.pt", **{f"validation_{name}": found[name] for name in ("ser", validation.selected)}
            )
        return f"validation {validation.short} {found[validation.selected]:.3g}"

    def _write(self, name: str, **extra: Any) -> None:
        config, task = self.config, self.task
        cases = [stored_case(data.conditions, data.scenario.constellation) for data in task.data]
        content = make_checkpoint(task.receiver, config.detector, config.estimator, cases)
        content |= {
            "adcs": [adc.stored() for adc in task.adcs],
            "has_own_adc": task.is_whole or bool(config.train.data_file),
            "seed": config.seed,
            "command": self.command,
            "train": asdict(config.train),
            "step": self.step,
            "seconds": self.seconds,
            "validations": self.validations,
        }
        content |= {"adc_weights": task.adc_parameters, "learned_adc": task.learned_adc(), **extra}
        # Through memory, so that a full disk gives an OSError.
        buffer = io.BytesIO()
        torch.save(_on_cpu(content), buffer)
        self.folder.save({"step": self.step})
        with replacing(self.folder.path / name) as scratch:
            scratch.write_bytes(buffer.getvalue())

    def _resume(self, content: dict[str, Any]) -> None:
        self.task.receiver.detector.load_state_dict(content["weights"])
        restore_stages(self.task.receiver, content, self.folder.path / "last.pt")
        for name, parameter in self.task.adc_parameters.items():
            parameter.data.copy_(content["adc_weights"][name])
        self.descent.optimizer.load_state_dict(content["optimizer"])
        self.step, self.seconds, self.best = content["step"], content["seconds"], tuple(content["best"])
        self.validations = content.get("validations", [(0, self.best[0])])
        if self.is_first:
            print(f"continuing from step {self.step} in {self.folder.path}; restart=true starts again")


def _real_parameters(receiver: Receiver) -> Iterator[tuple[str, Tensor]]:
    for path, parameter in receiver.named_parameters():
        name = path.removeprefix("detector.")
        parts = (
            {".real": parameter.real, ".imag": parameter.imag} if parameter.is_complex() else {"": parameter}
        )
        yield from ((name + part, values) for part, values in parts.items())


def _on_cpu(content: Any) -> Any:
    """So that a checkpoint opens where there is no GPU."""
    if isinstance(content, Tensor):
        return content.detach().cpu()
    if isinstance(content, dict):
        moved = copy.copy(content)  # a state dict has attributes too
        moved.update({key: _on_cpu(value) for key, value in content.items()})
        return moved
    return type(content)(map(_on_cpu, content)) if type(content) in (list, tuple) else content
