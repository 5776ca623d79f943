"""The best receiver that we know for a link, put together without any choice."""

import math
from typing import Any

import torch

from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.settings import Use
from sdvb_torch.core.tensors import power
from sdvb_torch.link.conditions import has_paths
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.code import LDPCCode
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.receivers.step_tuning import tuned_step

TAPS, PATHS = 8, 256
MOST_SEARCHED_USERS = 32  # beyond them, a list of paths falls behind `EP`
CROWDED = 0.6  # users for each direction, from which a search gains more than the exact bins do
SPARSE = 0.3  # paths at one delay for each direction, below which their angles are worth finding
WHITE = 0.9  # directions for each antenna, from which a loop has nowhere to send its noise
# The rounds, and the decoder's iterations in each. An estimate gains from many short ones.
ROUNDS, ESTIMATING_ROUNDS = (16, 5), (32, 3)


def _ours(name: str, **arguments: Any) -> dict[str, Any]:
    return {"_target_": f"sdvb_torch.{name}", **arguments}


def best_parts(scenario: Scenario, bits: int | None, is_coded: bool) -> Description:
    """Chooses the stages from the link alone."""
    covariance = scenario.column_cov.reshape(-1, scenario.antennas, scenario.antennas).mean(0)
    directions = float(covariance.trace().real ** 2 / power(covariance).sum())  # that the channels fill
    order = 0 if directions > WHITE * scenario.antennas else min(TAPS, scenario.antennas - 1)
    adc = None if bits is None else AdcConfig(order, bits, shaping="designed" if order else "binomial")
    has_pilots = scenario._pilots is not None and scenario.channel_error_db is None
    # `SDEP` takes an estimate's error only on one carrier, and is quick only if that fills few directions.
    is_told_simply = not has_pilots or not (scenario.grid or 2 * directions > scenario.antennas)
    has_bins = bits is not None and bits <= (2 if is_coded else 3) and is_told_simply
    # Where the paths are many, the known covariance is worth more than their angles.
    paths = scenario.paths / (scenario.delay_taps or 1) if has_paths(Use(scenario)) else math.inf
    is_sparse = bool(scenario.grid) if scenario.channel_kind == "own" else paths < SPARSE * directions
    estimator = _ours("SparseEstimator" if is_sparse else "LMMSEEstimator") if has_pilots else None
    if is_coded:
        rounds, iterations = ESTIMATING_ROUNDS if has_pilots else ROUNDS
        exact = _ours("SDEP", iterations=4, warm_up=2, symbol_iterations=2, symbol_damping=0.7)
        return Description(
            detector=exact if has_bins else _ours("EP", iterations=4, damping=0.7),
            adc=adc,
            estimator=estimator,
            options={"rounds": rounds, "reestimates": has_pilots and scenario.vectors_per_channel > 1},
            decoder={"iterations": iterations},
        )
    if has_pilots and scenario.vectors_per_channel > 1:
        return Description(detector=_ours("JED"), adc=adc)
    if has_bins and scenario.users < CROWDED * directions:
        return Description(detector=_ours("SDEP"), adc=adc, estimator=estimator)
    detector = _ours("KBest", paths=PATHS) if scenario.users <= MOST_SEARCHED_USERS else _ours("EP")
    return Description(detector=detector, adc=adc, estimator=estimator)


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
    parts = best_parts(scenario, bits, code is not None)
    receiver = parts.build(scenario.constellation, code=code).to(device)
    if parts.adc is None:
        return receiver
    adc = parts.adc.build(scenario, StepRule(scenario)).to(device)
    step = tuned_step(scenario, receiver.replaced(adc=adc), device=device)
    return receiver.replaced(adc=adc.with_step(step))
