"""Estimating the channel again from beliefs about the data, for a receiver's rounds and for `JED`.

A belief that helped to estimate a vector's own channel would confirm itself. So a channel's vectors are cut
into folds, and each fold is detected with an estimate from the pilots and the other folds.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from sdvb_torch.core.devices import elements_at_once
from sdvb_torch.detectors.detection import Detection, mapped
from sdvb_torch.detectors.moving import MovingObservation
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.estimate import Estimate, Learned, OurEstimate
from sdvb_torch.inference.beliefs import Beliefs, error_correlations

FOLDS, WIDEBAND_FOLDS = 12, 5  # at most; more gain little, and a wideband one is costly
GROUP_ELEMENTS = 2**21  # in the estimates that are made together
Moments = tuple[Tensor, Tensor]  # the symbols' means and variances, [B, T A, K]


class Carried(NamedTuple):
    """This is what one round hands to the next."""

    learned: Learned  # with tensors [B, 1 or folds, ...]: each fold keeps its own, so no belief returns to it
    gram: Tensor | None = None  # H^H H [B, A, K, K] of the estimate with which the block was detected

    @classmethod
    def of_first_round(cls, estimate: Estimate, seen: Observation | None = None) -> "Carried":
        return cls(_learned_by(estimate).mapped(lambda part: part[:, None]), _gram_of(seen) if seen else None)

    def of_channels(self, rows: Tensor | slice) -> "Carried":
        return Carried(self.learned.of_channels(rows), None if self.gram is None else self.gram[rows])


def _learned_by(estimate: Estimate) -> Learned:
    return estimate.learned if isinstance(estimate, OurEstimate) else Learned()


def _gram_of(seen: Observation) -> Tensor | None:
    if seen.front_end.noise_cov is None or isinstance(seen, MovingObservation):
        return None
    return seen.equations().gram.unflatten(0, (-1, len(seen.samples))).transpose(0, 1)


def detected_in_folds(
    block: Block,
    carried: Carried,
    posterior: Moments,
    estimate: Callable[[Block], Estimate],
    detect: Callable[[Observation], Detection],
    prior_variances: Tensor | None = None,
) -> tuple[Detection, Carried]:
    """Detects the block once more. Its `channel` is the mean of the folds' estimates, or each time's own.

    Before the samples, the symbols had the `prior_variances` [B, T A, K]. They show how the errors of the
    `posterior` are correlated between the users.
    """
    times, carriers = block.samples.shape[1], block.vector_shape[1] // block.samples.shape[1]
    if times < 2:
        raise ValueError("estimating again needs two data vectors, or OFDM symbols, for each channel")
    length = -(-times // (FOLDS if block.terms() is None else WIDEBAND_FOLDS))
    cut = _Cut(times, carriers, -(-times // length), length, block.motion.moves)
    most = elements_at_once(block.samples.device, GROUP_ELEMENTS)
    estimates_at_once = most // (block.samples[0, : length if cut.interleaves else 1].numel() * block.users)

    detections, estimates, learned, grams = [], [], [], []
    for rows in _pieces(len(block.samples), estimates_at_once // cut.folds):
        part, earlier, correlations = block.of_channels(rows), carried.of_channels(rows), None
        if earlier.gram is not None and prior_variances is not None:
            correlations = error_correlations(
                earlier.gram, prior_variances[rows].mean(1, keepdim=True).double()
            )
        folded = cut.folded(part, earlier.learned, (posterior[0][rows], posterior[1][rows]), correlations)
        channels = []
        # Only a channel that goes alone has its folds in several pieces.
        for piece in map(folded.of_channels, _pieces(len(folded.samples), estimates_at_once)):
            seen = piece.observation(found := estimate(piece))
            if carried.gram is not None:
                grams.append(cast(Tensor, _gram_of(seen := seen.with_equations())))
            of_folds = seen.channel.unflatten(0, (len(part.samples), -1))
            channels.append(of_folds if cut.interleaves else of_folds.sum(1, keepdim=True))
            detections.append(detect(seen))
            learned.append(_learned_by(found))
        whole = torch.cat(channels, 1)
        estimates.append(
            cut.in_order(0, whole.flatten(0, 1), 1) if cut.interleaves else whole.sum(1) / cut.folds
        )

    def by_fold(*parts: Tensor) -> Tensor:
        return torch.cat(parts).unflatten(0, (-1, cut.folds))

    detection = cut.joined(mapped(lambda axis, *parts: torch.cat(parts, axis), *detections))
    detection.channel = torch.cat(estimates)
    kept = learned[0].mapped(by_fold, *learned[1:])._replace(rows=carried.learned.rows)
    return detection, Carried(kept, by_fold(*grams).mean(1) if grams else None)


def _pieces(count: int, size: int) -> list[slice]:
    return [slice(first, first + max(size, 1)) for first in range(0, count, max(size, 1))]


@dataclass(frozen=True)
class _Cut:
    """A channel's T times as `folds` of one `length`. The first times come again to fill the last fold."""

    times: int
    carriers: int
    folds: int
    length: int
    interleaves: bool  # where the channel moves, the other folds must surround each vector

    def _split(self, values: Tensor, filling: int = 1) -> Tensor:
        """From [B, T, ...] to [B folds, length, ...]."""
        filled = torch.cat([values, filling * values[:, : self.folds * self.length - self.times]], 1)
        if self.interleaves:
            return filled.unflatten(1, (-1, self.folds)).transpose(1, 2).flatten(0, 1)
        return filled.unflatten(1, (self.folds, -1)).flatten(0, 1)

    def folded(
        self, block: Block, learned: Learned, posterior: Moments, correlations: Tensor | None
    ) -> Block:
        """A block with each fold as a channel, which has the other folds' `beliefs`."""
        owners = torch.arange(len(block.samples), device=block.samples.device).repeat_interleave(self.folds)
        folded = block.replaced(samples=block.samples[:, :0], prior_llrs=None).of_channels(owners)
        folded.samples = self._split(block.samples)
        if block.prior_llrs is not None:
            folded.prior_llrs = self._split(block.prior_llrs.unflatten(1, (self.times, -1))).flatten(1, 2)
        own = learned.mapped(lambda part: part.expand(-1, self.folds, *part.shape[2:]).flatten(0, 1))
        folded.learned = own._replace(rows=own.rows and own.rows.of_channels(owners))
        means, variances = (self._split(part.unflatten(1, (self.times, -1)), 0) for part in posterior)
        heard = folded.on_subcarriers(folded.linear_samples()[1])
        shared = None if correlations is None else correlations[owners]
        if self.interleaves:
            numbers = torch.arange(self.times, device=owners.device).expand(len(block.samples), -1)
            folded.fold_times = self._split(numbers, 1), self.times
        course = None if folded.course is None else folded.at_its_times(folded.course.data)
        if course is not None:
            heard, means, variances = _for_tracking(folded, heard, means, variances)
        folded.beliefs = Beliefs.of(heard, means, variances, block.terms(), shared, course).of_other_folds(
            self.folds
        )
        return folded

    def in_order(self, axis: int, values: Tensor, carriers: int) -> Tensor:
        """From [B folds, length A] at that `axis` to [B, T A]."""
        by_fold = values.unflatten(axis + 1, (-1, carriers)).unflatten(axis, (-1, self.folds))
        by_time = by_fold.transpose(axis + 1, axis + 2) if self.interleaves else by_fold
        return by_time.flatten(axis + 1, axis + 3).narrow(axis + 1, 0, self.times * carriers)

    def joined(self, detection: Detection) -> Detection:
        detection = copy.copy(detection)
        detection.channel = None
        return mapped(partial(self.in_order, carriers=self.carriers), detection)


def _for_tracking(
    block: Block, heard: Tensor, means: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Weights each vector down by the noise that its unsure symbols add.

    Far from the pilots all symbols are unsure at first. At full weight they would say that the channel is
    zero.
    """
    rows = block.rows().variances.mean(-1)
    strength = (rows.square().sum(-1) / rows.sum(-1).clamp_min(1e-300)).view(-1, 1, 1, 1)
    weights = 1 / (1 + strength * variances.sum(-1, keepdim=True))
    return weights.sqrt() * heard, weights.sqrt() * means, weights * variances
