"""What is trained, on which data, and by which loss."""

import copy
import warnings
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor, nn

from sdvb_torch.config.building import own_callable
from sdvb_torch.config.schema import TrainConfig
from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.core.settings import declared
from sdvb_torch.core.streams import seeded
from sdvb_torch.detectors.abilities import Abilities
from sdvb_torch.detectors.detection import mapped
from sdvb_torch.experiments.training.adcs import learned_settings, learning_keys
from sdvb_torch.experiments.training.data import Batch, Level, Recorded, Simulated
from sdvb_torch.experiments.training.gradients import backpropagate, perturb
from sdvb_torch.experiments.training.losses import Loss, default_loss
from sdvb_torch.experiments.training.processes import Processes
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.receivers.checkpoint import checkpoint_path, load_weights, read_checkpoint, restore_stages
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.receiver import Receiver, ReceiverSettings
from sdvb_torch.results.counts.metric import Reception


class Task:
    """One receiver on the `cases`, which are whole configs by their labels. The first builds the receiver."""

    def __init__(self, cases: dict[str, TrainConfig], processes: Processes) -> None:
        self.config = config = next(iter(cases.values()))
        settings, device = config.train, processes.device
        _check_pairs(config)
        self.data: list[Simulated | Recorded] = (
            [Recorded(config, device)]
            if settings.data_file
            else [Simulated(label, case, device) for label, case in cases.items()]
        )
        first = self.data[0].scenario
        whole = Description.of_live(config.detector, first)
        options = {
            name: getattr(config, name) for name in declared(ReceiverSettings).keys() & declared(config)
        }
        described = whole or Description(detector=config.detector, options=options)
        self.is_whole, self.described = bool(whole), replace(described, estimator=config.estimator)
        self.given = copy.deepcopy(self.described.build(first.constellation, seed=config.seed)).to(device)
        self.processes = processes.suited_to(self.given)
        if self.given.code is not None:
            warnings.warn(
                "training does not pass through the decoder: it fits the first pass on uncoded symbols, "
                "and the result keeps your code and rounds",
                stacklevel=1,
            )
        if not any(parameter.requires_grad for parameter in self.given.parameters()):
            self.given.requires_grad_()  # as `load_detector` gives it
        for data in self.data:
            data.equip(
                _sending(self.given.uncoded(), first.constellation, data.scenario.constellation), whole
            )
        by_snr = zip_longest(*(data.levels for data in self.data))
        self.levels = [level for levels in by_snr for level in levels if level]
        # A model that was fitted for one SNR is not stored, since a checkpoint's receiver fits its own.
        self.receiver = self.levels[0].receiver.replaced(adc_model=self.given.adc_model)
        # A checkpoint holds those of the first case.
        self.adcs = [
            adc for level in self.data[0].levels if isinstance(adc := level.receiver.adc, SigmaDeltaADC)
        ]
        self.adc_parameters = dict(self.adcs[0].named_parameters()) if self.adcs else {}
        self.learned_adc()  # refuses taps that a checkpoint could not describe
        if not self.parameters():
            raise ValueError("nothing to train: the receiver has no parameters, and the ADC learns none")
        if settings.start_from:
            self._start_from(settings.start_from)
        self._loss, self._evaluated = _loss(config), processes.synchronised(self.parameters())

    def parameters(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.receiver.parameters() if parameter.requires_grad]

    def learned_adc(self) -> dict[str, Any]:
        return learned_settings(self.adcs[0], self.data[0].scenario) if self.adcs else {}

    def _start_from(self, name: str) -> None:
        content = read_checkpoint(path := checkpoint_path(name))
        load_weights(self.receiver.detector, content["weights"], path)
        if content.get("stage_weights"):
            restore_stages(self.receiver, content, path)
        learned = content.get("adc_weights", {})
        for key, value in learned.items():
            if key in self.adc_parameters and self.adc_parameters[key].shape == value.shape:
                self.adc_parameters[key].data.copy_(value)
            else:
                warnings.warn(
                    f"{name} has learned the ADC's {key}, which this run does not take over", stacklevel=1
                )

    def set_gradients(self, step: int) -> tuple[Tensor, Tensor]:
        """From this step's batch; returns its loss and SER."""
        level, settings = self.levels[step % len(self.levels)], self.config.train
        batch = self.batch(level, "training", step)

        def evaluate() -> tuple[Tensor, Tensor]:
            reception = self.reception(level, batch)
            return self.loss(reception), (reception.detection.indices != batch.trials.indices).float().mean()

        # Each share of a batch needs its own dropout, and all need the same perturbations.
        rank = self.processes.rank if self.processes.splits and not settings.perturbations else 0
        with seeded(self.config.seed, "step noise", step + (rank << 40), self.processes.device):
            if not settings.perturbations:
                return backpropagate(partial(self._evaluated, evaluate))
            return perturb(evaluate, self.parameters(), settings.perturbations, settings.perturbation_size)

    def batch(self, level: Level, purpose: str, number: int) -> Batch:
        level.receiver.train(purpose == "training")
        if level.receiver.adc is not None and not self.adcs:  # a user's own stays as it was measured
            level.receiver.adc.eval()
        return level.batch(purpose, number)

    def reception(self, level: Level, batch: Batch) -> Reception:
        joined = partial(self.processes.joined, channels := len(batch.trials.indices))
        detection, samples = batch.detect(self.processes.share(channels))
        return Reception(
            batch.trials,
            mapped(joined, detection),
            level.scenario,
            joined(0, samples),
            receiver=level.receiver,
        )

    def loss(self, reception: Reception) -> Tensor:
        loss = self._loss(reception)
        if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
            found = f"{loss.dtype} {list(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise ValueError(f"the loss must return one real number in a tensor, not {found}")
        if torch.is_grad_enabled() and not loss.requires_grad:
            raise ValueError(
                "no gradient leads from the loss to a parameter: make it from log_probs or llrs, and "
                "not from decisions, or set train.perturbations"
            )
        return loss.reshape(())


def _check_pairs(config: TrainConfig) -> None:
    settings = config.train
    if "checkpoint" in {*config.detector, *config.estimator}:
        raise ValueError("training builds its modules from `_target_`; train.start_from gives them weights")
    if settings.data_file and (keys := ["train.cases"] * bool(settings.cases) + learning_keys(settings)):
        raise ValueError(f"{keys[0]} needs simulated trials, and the samples of train.data_file are fixed")
    if len(settings.cases) > 1 and (keys := learning_keys(settings)):
        raise ValueError(f"{keys[0]} trains one converter, while each of train.cases has its own")


def _loss(config: TrainConfig) -> Loss:
    if config.train.loss is None:
        return partial(default_loss, exponent=config.train.loss_exponent)
    loss = own_callable("train.loss", config.train.loss, "reception")
    if isinstance(loss, nn.Module) and any(parameter.requires_grad for parameter in loss.parameters()):
        raise ValueError(
            "a loss's own parameters would not be trained: make them the detector's, or freeze them"
        )
    return loss


def _sending(receiver: Receiver, built_for: Constellation, constellation: Constellation) -> Receiver:
    """The receiver for a case's `constellation`, with the same weights."""
    if constellation == built_for:
        return receiver
    if not Abilities.of(receiver.detector).takes_any_constellation:
        raise ValueError(
            f"train.cases has several constellations, and {type(receiver.detector).__name__} is tied to one: "
            "a detector whose weights serve any declares takes_any_constellation = True"
        )
    detector: Any = copy.copy(receiver.detector)
    detector.constellation = constellation
    return receiver.replaced(detector=detector)
