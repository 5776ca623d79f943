"""The search for the ADC step at which one receiver makes the fewest errors, at one SNR.

Candidates lie on a lattice of quarter octaves around the default step, and all see the same trials.
Whole octaves race first, then halves and quarters around the winner, with more trials while errors are rare.
Where they are too rare to count, the rate is extrapolated from the margins of the narrowest decisions.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.detectors.single_user import InterferenceFree
from sdvb_torch.link.scenario import Trials
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.margins import extrapolated_rate, narrow_decisions
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.receivers.tuning_trials import TuningTrials

PER_OCTAVE = 4
LOWEST, HIGHEST_SIGMAS = -2 * PER_OCTAVE, 24.0  # the lattice's ends; it always reaches 4 times the default
MORE_BLOCKS = {1: 2, 2: 4, 4: 8}  # how a race's trials grow
ENOUGH_ERRORS = 50  # erring vectors at the best step
AMPLE_ERRORS = 200  # likewise; then one block serves the finer races too
LEAST_FOR_QUARTERS = 5  # likewise; fewer could not tell quarter octaves apart
# A loop's runaways are too rare to be seen near the best step. They fall this much a lattice point.
RUNAWAY_DECAY = 0.1
# So are a detector's stalls: errors behind a stable loop that its margins do not explain.
STALL_DECAY = 0.5
_RUNAWAY_STEPS = 2.0  # a stable loop's errors stay below this
_EXPLAINED = 3.0  # times the extrapolated rate
_MOST_UNSEEN = 4  # wrong symbols: about one stall
NEGLIGIBLE_RATE = 1e-8
_LEAST_SOFTNESS = 0.02  # of the minimum, in the logarithm of the error rate
_LEANING = 0.05  # towards the default, for each lattice point; it fades as errors are counted
_MOST_EXTRAPOLATED = 16  # errors; where there are more, they are counted well enough

ModelFit = Callable[[SigmaDeltaADC], SigmaDeltaADC | None]


class _Errors(NamedTuple):
    """These are the errors of one block at one step."""

    symbols: int
    wrong_symbols: int
    wrong_vectors: int
    stable_errors: int  # the wrong symbols where the loop did not run away
    narrow: Tensor  # the sum of a kernel over the right decisions' margins, for each bandwidth


class StepSearch:
    def __init__(self, trials: TuningTrials, receiver: Receiver, fit: ModelFit | None = None) -> None:
        """Starts from the receiver's ADC, which has the default step.

        `fit` gives the receiver's model of an ADC, if it fits one. Each step needs its own, since a loop that
        runs away cannot be learned: a model from the default step would hide what a larger one gains.
        """
        default = cast(SigmaDeltaADC, receiver.adc)
        self._trials, self._default, self._receiver = trials, default, receiver.uncoded()
        octaves = math.log2(HIGHEST_SIGMAS * trials.scenario.input_deviation / default.base_step)
        self._highest = PER_OCTAVE * max(round(octaves), 2)
        self._fit = fit
        self._receivers: dict[int, Receiver] = {}
        self._measured: dict[int, list[_Errors]] = {}

    @plain_arithmetic()
    @torch.no_grad()
    def best(self) -> float:
        """Returns the best step over the default one."""
        best, blocks, _ = self._race(range(LOWEST // 2, self._highest + 1, PER_OCTAVE), 1)
        least = 1 if self._wrong_vectors(best, 1) >= AMPLE_ERRORS else 2
        best, blocks, field = self._race((best - 2, best, best + 2), max(blocks, least))
        if blocks in MORE_BLOCKS or self._wrong_vectors(best, blocks) >= LEAST_FOR_QUARTERS:
            best, blocks, field = self._race(sorted({*field, best - 1, best + 1}), blocks)
        # A soft minimum, as soft as the comparison is uncertain: the hard one jumps between lattice points.
        losses = self._losses(field, blocks)
        softness = max(0.5 / math.sqrt(self._wrong_vectors(best, blocks) + 1), _LEAST_SOFTNESS)
        return 2 ** (round(float((-losses / softness).softmax(0) @ losses.new_tensor(field)), 2) / PER_OCTAVE)

    def _race(self, points: Iterable[int], blocks: int) -> tuple[int, int, list[int]]:
        """Returns the best point, the blocks that it took, and the points that were never far behind."""
        field, used = [point for point in points if LOWEST <= point <= self._highest], 1
        while True:
            fewest = min(self._wrong_vectors(point, used) for point in field)
            field = [point for point in field if self._wrong_vectors(point, used) <= 2 * fewest + 6]
            is_settled = fewest >= ENOUGH_ERRORS or len(field) == 1 or used not in MORE_BLOCKS
            if used >= blocks and is_settled:
                return field[int(self._losses(field, used).argmin())], used, field
            used = MORE_BLOCKS[used]

    def _wrong_vectors(self, point: int, blocks: int) -> int:
        return sum(block.wrong_vectors for block in self._errors(point, blocks))

    def _losses(self, points: list[int], blocks: int) -> Tensor:
        """Returns the logarithms of the error rates."""
        rates = [_error_rate(self._errors(point, blocks)) for point in points]
        seen = {finer: _counted_rate(measured) for finer, measured in self._measured.items()}
        unseen = [max(seen[f] * RUNAWAY_DECAY ** (p - f) for f in seen if f <= p) for p in points]
        fewest = min(sum(block.wrong_symbols for block in self._errors(point, blocks)) for point in points)
        leaning = _LEANING * min(4 / math.sqrt(1 + fewest), 1)
        stalls = self._unseen_stalls()
        floors = (
            max(r, u) + stalls[p] + NEGLIGIBLE_RATE for p, r, u in zip(points, rates, unseen, strict=True)
        )
        return torch.tensor(
            [math.log(rate) + leaning * abs(p) for rate, p in zip(floors, points, strict=True)]
        )

    def _unseen_stalls(self) -> dict[int, float]:
        """Returns the rate that finer steps suggest, beyond what a point has counted itself."""
        unseen, level, last = {}, 0.0, LOWEST
        for point, blocks in sorted(self._measured.items()):
            symbols = sum(block.symbols for block in blocks)
            # Below the default step, overloads explain them.
            stable_rate = sum(block.stable_errors for block in blocks) / symbols * (point >= 0)
            counted = max(stable_rate - _EXPLAINED * _extrapolated(blocks), 0.0)
            level = max(counted, min(level * STALL_DECAY ** (point - last), _MOST_UNSEEN / symbols))
            unseen[point], last = level - counted, point
        return unseen

    def _errors(self, point: int, blocks: int) -> list[_Errors]:
        measured = self._measured.setdefault(point, [])
        for trials in map(self._trials.kept, range(len(measured), blocks)):
            measured.append(self._measure(trials, self._receiver_at(point, trials.received.device)))
        return measured[:blocks]

    def _receiver_at(self, point: int, device: torch.device) -> Receiver:
        if point not in self._receivers:
            adc = self._default.with_step(self._default.base_step * 2 ** (point / PER_OCTAVE))
            given = self._receiver.adc_model
            model = (self._fit and self._fit(adc)) or (given and given.with_step(adc.base_step))
            self._receivers[point] = self._receiver.replaced(
                adc=adc.to(device), adc_model=model and model.to(device)
            )
        return self._receivers[point]

    def _measure(self, trials: Trials, receiver: Receiver) -> _Errors:
        adc = cast(SigmaDeltaADC, receiver.adc)
        converted = Converted(trials, adc)
        detection = receiver.shared(converted)
        wrong = detection.indices != trials.indices
        if not detection.is_soft:  # its margins are taken to be those of the genie
            detection = Receiver(InterferenceFree(self._trials.scenario.constellation), adc).shared(converted)
        assert converted.conversion is not None
        is_stable = (
            real_parts(converted.conversion.errors).abs().amax((-2, -1)) < _RUNAWAY_STEPS * adc.base_step
        )
        if grid := trials.grid:  # a runaway reaches every subcarrier of its OFDM symbol
            is_stable = is_stable.unflatten(1, (-1, grid.size)).all(-1).repeat_interleave(grid.count, 1)
        counts = (int(events.sum()) for events in (wrong, wrong.any(-1), wrong[is_stable]))
        narrow = narrow_decisions(detection.log_probs, trials.indices, ~wrong)
        return _Errors._make([wrong.numel(), *counts, narrow])


def _counted_rate(blocks: list[_Errors]) -> float:
    return sum(block.wrong_symbols for block in blocks) / sum(block.symbols for block in blocks)


def _error_rate(blocks: list[_Errors]) -> float:
    """Returns the counted rate, plus the extrapolated one while errors are few."""
    symbols = sum(block.symbols for block in blocks)
    return _counted_rate(blocks) + 1 / (1 / _extrapolated(blocks) + symbols / _MOST_EXTRAPOLATED)


def _extrapolated(blocks: list[_Errors]) -> float:
    return extrapolated_rate(
        torch.stack([block.narrow for block in blocks]).sum(0), sum(b.symbols for b in blocks)
    )
