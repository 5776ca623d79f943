"""A checkpoint as a whole receiver."""

import os
from dataclasses import replace

import torch
from torch import nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.measured import MeasuredADC
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.checkpoint import (
    checkpoint_path,
    named_in,
    read_checkpoint,
    restore_stages,
    watched,
)
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.isolation import is_shipped
from sdvb_torch.receivers.receiver import Receiver


def load_receiver(
    name_or_path: str | os.PathLike[str], scenario: Scenario | None = None, into: nn.Module | None = None
) -> Receiver:
    """Loads the frozen `Receiver` of a checkpoint: its detector, its ADC and any estimator.

    Args:
        name_or_path: a shipped detector's name, or a file.
        scenario: the ADC gets the step that a sweep would give it there. Without one it has that of
            the last training SNR, which not every checkpoint holds.
        into: the live receiver or detector that was trained, or one like it. It gets the weights.
    """
    content = read_checkpoint(path := checkpoint_path(name_or_path))
    described, own = Description.of_checkpoint(str(path), content), getattr(into, "adc", None)
    if isinstance(into, Receiver):
        described = replace(described, estimator=None, options={})
    if (
        isinstance(into, Receiver)
        and own is not None
        and (isinstance(own, MeasuredADC) or not is_shipped(own))
    ):
        own.load_state_dict(content["adc_weights"], strict=False)
        described = replace(described, keeps_adc=True)
    elif described.adc and described.adc.module:
        if scenario is None:
            raise ValueError(
                f"{name_or_path} was trained behind your own ADC: give a scenario to measure it in"
            )
        named_in(path, described.adc.module)
    elif described.adc and scenario is None and content["adcs"][-1]["step"] is None:
        raise ValueError(f"{name_or_path} holds no step for its ADC: give a scenario, which sets one")
    receiver = described.build(None, scenario, seed=content["seed"], into=into)
    if described.adc and not described.keeps_adc:
        if scenario is None:
            receiver = receiver.replaced(adc=SigmaDeltaADC.from_stored(content["adcs"][-1]))
        else:
            adc = described.build_adc(receiver.adc, scenario, StepRule(scenario), torch.device("cpu"))
            receiver = receiver.replaced(
                adc=adc, adc_model=described.adc_model(adc, scenario) or receiver.adc_model
            )
    if isinstance(into, Receiver):
        restore_stages(receiver.replaced(adc_model=into.adc_model), content, path)
    watched(receiver.detector)
    return receiver.eval().requires_grad_(False)
