"""Options of receivers, each beside the receiver that it replaces, on the same trials."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.detectors.sdep import SDEP
from sdvb_torch.detectors.wideband import WidebandObservation
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.jed import JED
from sdvb_torch.estimators.lmmse import LMMSEEstimator
from sdvb_torch.experiments.benchmark.problems import QPSK, SCENARIO, SEED, WIDEBAND, observe
from sdvb_torch.experiments.benchmark.rows import Bench, Figure, Measurement, Target
from sdvb_torch.experiments.benchmark.timing import Workload
from sdvb_torch.receivers.checkpoint import load_detector
from sdvb_torch.receivers.code import LDPCCode
from sdvb_torch.receivers.receiver import Receiver

Problem = tuple[Observation | Block, Tensor]  # with the symbols sent, or behind a code the information


CHANNELS, BATCHES = 128, 6
Pair = tuple[Receiver, Receiver, list[Problem]]  # the usual receiver, the quick one, and their problems


def _race(title: str, pair: Callable[[Bench], Pair], speed: Target, most_errors: float) -> Measurement:
    def figures(bench: Bench) -> Iterator[Figure]:
        *both, problems = pair(bench)
        receivers = {"usual": both[0].to(bench.device), "quick": both[1].to(bench.device)}
        timed = {name: Workload(partial(each.detect, problems[0][0]), 1) for name, each in receivers.items()}
        usual, own = (sum(_errors(each, *problem) for problem in problems) for each in receivers.values())
        yield Figure(f"{title}: speed over the usual", bench.rates(timed).ratio("quick", "usual"), speed)
        yield Figure(
            f"its {own:,} errors / the usual {usual:,}", own / max(usual, 1), Target(most=most_errors)
        )

    return Measurement(title, figures)


def _errors(receiver: Receiver, observation: Observation | Block, sent: Tensor) -> int:
    found = receiver.detect(observation)
    return int(
        (found.indices != sent if found.information is None else (found.information != sent).any(-1)).sum()
    )


def _sizes(bench: Bench, share: int = 1) -> tuple[int, range]:
    """Returns the channels of a batch, and the batches' seeds."""
    return (1, range(SEED, SEED + 1)) if bench.quick else (CHANNELS // share, range(SEED, SEED + BATCHES))


def _beside_ep(detector: Callable[[], nn.Module], snr_db: float, bench: Bench) -> Pair:
    channels, seeds = _sizes(bench)
    problems: list[Problem] = [observe(channels, bench.device, seed, snr_db=snr_db) for seed in seeds]
    return Receiver(EP(QPSK, stop_llr=None)), Receiver(detector()), problems


def _wary(bench: Bench) -> Pair:
    scenario = replace(SCENARIO, snr_db=2, interferer_db=30, interferer_spread_deg=10)
    loud = scenario.draw(_sizes(bench)[0], SEED, device=bench.device)
    unaware, wary = (Receiver(EP(QPSK), interference=mode) for mode in ("ignored", "estimated"))
    return unaware, wary, [(Observation.of(loud), loud.indices)]


def _pooled_under_ofdm(bench: Bench) -> Pair:
    trials = replace(SCENARIO, snr_db=0, **WIDEBAND).draw(_sizes(bench, 32)[0], SEED, device=bench.device)
    seen = WidebandObservation.of(trials, SigmaDeltaADC(0, 1, 1.0).to(bench.device))
    pooled = SDEP(QPSK, 5, 0.8, 4, 0.06, 1, variances="pooled")
    return Receiver(SDEP(QPSK)), Receiver(pooled), [(seen, trials.indices)]


def _pooled_in_rounds(bench: Bench) -> Pair:
    code, signs = LDPCCode(240, 480, 2, 10, "layered"), SigmaDeltaADC(0, 1, 1.0).to(bench.device)
    detectors = SDEP(QPSK, 4, 0.8, 2, 0.7, 2), SDEP(QPSK, 2, 0.7, 2, 0.7, 0, variances="pooled")
    each, pooled = (Receiver(detector, code=code, rounds=8) for detector in detectors)
    channels, seeds = _sizes(bench, 8)
    return each, pooled, [_coded(code, signs, channels, seed, bench.device) for seed in seeds]


def _estimating_again(bench: Bench) -> Pair:
    code, device = LDPCCode(240, 480, 2, 10, "layered"), bench.device
    adc = SigmaDeltaADC(2, 3, replace(SCENARIO, snr_db=-6).input_deviation, SCENARIO.steering).to(device)
    joint = Receiver(JED(QPSK, 2, 64, 4, 0.7), code=code, rounds=8)
    again = Receiver(EP(QPSK, 4, 0.7), None, LMMSEEstimator(), code, 8, reestimates=True)
    # At so low an SNR, both run all their rounds.
    return joint, again, [_coded(code, adc, _sizes(bench, 8)[0], SEED, device, snr_db=-6, pilots=16)]


def _coded(
    code: LDPCCode, adc: SigmaDeltaADC, channels: int, seed: int, device: torch.device, **link: Any
) -> Problem:
    scenario = replace(
        SCENARIO, **{"snr_db": -3.75, **link}, vectors_per_channel=code.length // code.symbol_bits
    )
    generator = torch.Generator().manual_seed(seed)
    bits = (torch.rand(channels, scenario.users, code.information, generator=generator) < 0.5).to(device)
    trials = scenario.draw(channels, seed, device=device, indices=code.indices(bits))
    return (
        Block.of(trials, adc, scenario.column_cov) if scenario.pilots else Observation.of(trials, adc)
    ), bits


_TEMPERED, _STOPPING = partial(EP, QPSK, 6, 0.8, temper=0.7, start=0.5, stop_llr=None), partial(EP, QPSK)
_UNFOLDED = partial(load_detector, "unfolded_ep_qpsk")
RACES = [
    _race("`EP` with 6 tempered passes, 2 dB", partial(_beside_ep, _TEMPERED, 2), Target(2.7, goal=4), 1.15),
    _race("`UnfoldedEP` with 6 layers, 2 dB", partial(_beside_ep, _UNFOLDED, 2), Target(2.7, goal=4), 1.08),
    _race("`EP`, which stops early, 4 dB", partial(_beside_ep, _STOPPING, 4), Target(3, goal=5), 1.01),
    _race("`EP`, which stops early, 0 dB", partial(_beside_ep, _STOPPING, 0), Target(0.9, goal=1), 1.01),
    _race("`EP` estimating an interferer", _wary, Target(0.5, goal=0.8), 0.1),
    _race("pooled `SDEP`, OFDM, 1 bit, 0 dB", _pooled_under_ofdm, Target(5, goal=8), 1.05),
    _race("pooled `SDEP`, 8 rounds, 1 bit, -3.75 dB", _pooled_in_rounds, Target(3, goal=5), 1.15),
    _race("8 rounds that estimate again, beside `JED`'s", _estimating_again, Target(2.5, goal=5), 1.05),
]
