"""A checkpoint as a whole receiver."""

import os
from dataclasses import replace

from torch import nn

from sdvb_torch.converters.measured import MeasuredADC
from sdvb_torch.converters.settings import AdcConfig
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
from sdvb_torch.receivers.stored_adcs import stored_adcs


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
        described = replace(described, adc=AdcConfig(instance=own))
    elif described.adc and described.adc.module and scenario is None:
        raise ValueError(f"{name_or_path} was trained behind your own ADC: give a scenario to measure it in")
    elif described.adc and scenario is None:
        if (last := stored_adcs(content)[-1]).step is None:
            raise ValueError(f"{name_or_path} holds no step for its ADC: give a scenario, which sets one")
        described = replace(described, adc=last)
    if described.adc and described.adc.module:
        named_in(path, described.adc.module)
    rule = StepRule(scenario) if scenario else None
    receiver = described.build(None, scenario, rule=rule, seed=content["seed"], into=into)
    if scenario and described.adc and described.adc.module:
        receiver = receiver.fitted(scenario)
    if isinstance(into, Receiver):
        restore_stages(receiver.replaced(adc_model=into.adc_model), content, path)
    watched(receiver.detector)
    return receiver.eval().requires_grad_(False)
