"""The benchmark's link, and the calls that are timed on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.settings import designed_adc
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.detectors.wideband import WidebandObservation
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.jed import JED
from sdvb_torch.experiments.benchmark.timing import Workload
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.checkpoint import load_detector
from sdvb_torch.receivers.cost import cost
from sdvb_torch.receivers.receiver import Receiver

SCENARIO = Scenario(center_deg=20, snr_db=4)
QPSK = SCENARIO.constellation
STEP_SIGMAS, SEED = 1.05, 2026
WIDEBAND: dict[str, Any] = {"subcarriers": 64, "delay_taps": 8, "vectors_per_channel": 14}


def observe(
    channels: int, device: torch.device, seed: int = SEED, is_designed: bool = False, **changes: Any
) -> tuple[Observation, Tensor]:
    scenario = replace(SCENARIO, **changes)
    trials = scenario.draw(channels, seed, device=device)
    adc = SigmaDeltaADC(2, 3, STEP_SIGMAS * scenario.input_deviation, scenario.steering).to(device)
    kind = WidebandObservation if scenario.grid else Observation
    return kind.of(trials, _designed().to(device) if is_designed else adc), trials.indices


@cache
def _designed() -> SigmaDeltaADC:
    return designed_adc(SCENARIO, 8, 3)


def detecting(detector: Callable[[], nn.Module], size: int, device: torch.device, **changes: Any) -> Workload:
    """Detects `size` channels through a `Receiver`."""
    observation, sent = observe(size, device, **changes)
    return Workload(partial(Receiver(detector().to(device)).detect, observation), sent[..., 0].numel())


def estimating_jointly(knows_covariance: bool, size: int, device: torch.device) -> Workload:
    scenario = replace(SCENARIO, pilots=SCENARIO.users)
    trials, adc = scenario.draw(size, SEED, device=device), observe(1, device)[0].adc
    block = Block.of(trials, adc, scenario.column_cov if knows_covariance else None)
    return Workload(partial(Receiver(JED(QPSK)).detect, block), trials.indices[..., 0].numel())


def backpropagating(to_inputs: bool, size: int, device: torch.device) -> Workload:
    """Runs `UnfoldedSDVB` forwards and backwards, to its weights and perhaps to its inputs too."""
    observation, sent = observe(size, device)
    detector = load_detector("unfolded_sdvb2_qpsk").to(device).requires_grad_()
    inputs = [tensor.requires_grad_() for tensor in (observation.samples, observation.channel) if to_inputs]

    @torch.enable_grad()
    def run() -> None:
        loss = detector(observation).log_probs.gather(-1, sent[..., None]).mean()
        torch.autograd.grad(loss, [*detector.parameters(), *inputs])

    return Workload(run, sent[..., 0].numel())


def flops_of(detector: Callable[[], nn.Module], is_designed: bool = False, **changes: Any) -> float:
    """Returns the operations of one vector, as `cost` counts them."""
    adc = observe(1, torch.device("cpu"), is_designed=is_designed, **changes)[0].adc
    return cost(Receiver(detector(), adc), replace(SCENARIO, **changes), channels=2).flops
