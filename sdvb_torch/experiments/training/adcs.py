"""The ADCs that a training run works behind, and what it learns of them."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import nn

from sdvb_torch.config.schema import LoopConfig, TrainConfig
from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.converter import ADC
from sdvb_torch.converters.settings import AdcConfig, listed_taps, steering_angle
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.description import own_module
from sdvb_torch.receivers.own_adc import fitted_adc


def training_adcs(
    config: AdcConfig | None,
    live: Any,
    scenarios: list[Scenario],
    rule: StepRule,
    run: TrainConfig,
    device: torch.device,
) -> tuple[AdcConfig | None, Sequence[nn.Module | None]]:
    """Returns their description, and an ADC for each SNR. Those that learn share their parameters.

    `live` is the ADC that a live receiver brings, if any.
    """
    settings = run.train
    if config is None:
        return None, [None] * len(scenarios)
    if config.module is not None:
        own = copy.deepcopy(own_module(config, run.seed) if live is None else live)
        assert own is not None
        return config, _own_adcs(own, scenarios, settings, device)
    if live is not None:  # it serves all SNRs
        _thaw(live.to(device), settings)
        return config, [live] * len(scenarios)
    first = scenarios[0]
    config.check_untuned()
    if settings.learn_taps:  # one filter serves all SNRs, and no rule may move its step as the taps change
        start = config.build(first, rule)
        taps = _listed_taps(start)
        sigmas = None if config.step else start.base_step / config.step_scale / first.input_deviation
        config = replace(config, shaping="binomial", taps=taps, step_sigmas=sigmas)
    adcs = [config.build(scenario, rule).to(device) for scenario in scenarios]
    _thaw(adcs[0], settings)
    for adc, (name, parameter) in product(adcs[1:], adcs[0].named_parameters()):
        setattr(adc, name, parameter)
    return config, adcs


def learning_keys(settings: LoopConfig) -> list[str]:
    """The keys that are set to train the ADC."""
    return [
        f"train.{name}" for name in ("learn_step", "learn_steering", "learn_taps") if getattr(settings, name)
    ]


def _own_adcs(
    own: nn.Module, scenarios: list[Scenario], settings: LoopConfig, device: torch.device
) -> list[ADC]:
    if keys := learning_keys(settings):
        raise ValueError(f"{keys[0]} is for a SigmaDeltaADC, and not for your own ADC")
    if any(parameter.requires_grad for parameter in own.parameters()):
        warnings.warn(
            "your own ADC's parameters are not trained, since the receiver's model of it is measured once",
            stacklevel=1,
        )
    return [fitted_adc(own.eval().requires_grad_(False), scenario, device) for scenario in scenarios]


def learned_settings(adc: SigmaDeltaADC, scenario: Scenario) -> dict[str, Any]:
    """As config keys. The scale is on the step that training began with."""
    learned, trained = dict[str, Any](), dict(adc.named_parameters())
    if "log_step_scale" in trained:
        learned["step_scale"] = math.exp(adc.log_step_scale.item())
    if "steering" in trained:
        learned["steering_deg"] = steering_angle(adc, scenario)
    return learned | ({"taps": _listed_taps(adc)} if "feedback" in trained else {})


def _listed_taps(adc: SigmaDeltaADC) -> list[str]:
    if (taps := listed_taps(adc)) is None or adc.order == 0:
        raise ValueError("training can learn the taps of one line alone, at the lags 1, 2 and so on")
    return taps


def _thaw(adc: SigmaDeltaADC, settings: LoopConfig) -> None:
    if settings.learn_steering and adc.lags is not None:
        raise ValueError("train.learn_steering is for a binomial filter: train.learn_taps turns any other")
    if settings.learn_taps and adc.lags is None:
        raise ValueError("train.learn_taps needs a receiver whose ADC is made by from_taps")
    wanted = {
        "log_step_scale": settings.learn_step,
        "steering": settings.learn_steering,
        "feedback": settings.learn_taps,
    }
    for name in filter(wanted.get, wanted):
        setattr(adc, name, nn.Parameter(getattr(adc, name).detach()))
