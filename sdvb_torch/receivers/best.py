"""The best receiver that we know for a link, put together without any choice."""

from dataclasses import replace
from typing import Any

import torch

from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.code import LDPCCode
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.receivers.step_tuning import tuned_step

TAPS, PATHS = 8, 256
MOST_SEARCHED_USERS = 32  # beyond them, a list of paths falls behind `EP`
# The rounds, and the decoder's iterations in each. An estimate gains from many short ones.
ROUNDS, ESTIMATING_ROUNDS = (16, 5), (48, 3)


def best_parts(link: Any, is_coded: bool, has_pilots: bool) -> Description:
    """Chooses the stages for a `link`, which is a scenario or its config."""
    adc = AdcConfig(order=min(TAPS, link.antennas - 1), shaping="designed")
    if is_coded:
        rounds, iterations = ESTIMATING_ROUNDS if has_pilots else ROUNDS
        return Description(
            detector={"_target_": "sdvb_torch.EP", "iterations": 4, "damping": 0.7},
            adc=adc,
            estimator={"_target_": "sdvb_torch.SparseEstimator"} if has_pilots else None,
            options={"rounds": rounds, "reestimates": has_pilots},
            decoder={"iterations": iterations},
        )
    search = {"_target_": "sdvb_torch.KBest", "paths": PATHS}
    detector = search if link.users <= MOST_SEARCHED_USERS else {"_target_": "sdvb_torch.EP"}
    if not has_pilots:
        return Description(detector=detector, adc=adc)
    if link.vectors_per_channel > 1:
        return Description(detector={"_target_": "sdvb_torch.JED"}, adc=adc)
    return Description(detector=detector, adc=adc, estimator={"_target_": "sdvb_torch.SparseEstimator"})


def best_receiver(
    scenario: Scenario,
    bits: int | None = 1,
    code: LDPCCode | None = None,
    *,
    device: torch.device | str = "cpu",
) -> Receiver:
    """Returns our best receiver for `scenario`: its filter, step, detector, estimator and rounds.

    It estimates the channel if the scenario has pilots, and knows the covariance of any interferers. Its
    taps and its step hold for the scenario's SNR. In a sweep it is the receiver `best`.

    Args:
        bits: of the ADC; None leaves the samples unquantised.
        code: what the users send, if anything is coded. The receiver sets the decoder's iterations.
        device: where the step is tuned, and the receiver is.
    """
    if not isinstance(scenario, Scenario):
        raise TypeError(f"best_receiver takes a Scenario, not {type(scenario).__name__}")
    parts = best_parts(scenario, code is not None, scenario._pilots is not None)
    receiver = parts.build(scenario.constellation, code=code).to(device)
    if bits is None:
        return receiver
    assert parts.adc is not None
    adc = replace(parts.adc, bits=bits).build(scenario, StepRule(scenario)).to(device)
    step = tuned_step(scenario, receiver.replaced(adc=adc), device=device)
    return receiver.replaced(adc=adc.with_step(step))
