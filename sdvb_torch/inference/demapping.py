"""Decisions and LLRs. A QAM is two real constellations of sqrt(M) levels, each with half of the bits."""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.devices import placed
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.inference.priors import Informed, level_picks
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.link.constellation import LOG_ZERO, Constellation, once_for_each

_NEGLIGIBLE = -60.0  # in nats, even in double precision


class Levels(NamedTuple):
    """These are the L levels of each real dimension, in the order of their own bits' labels."""

    powers: Tensor  # [2, L, 2]: the level x, and -x^2 / 2
    picks: Tensor  # [2, L, 2 bits]: which of the symbol's bits are 0 there, and then which are 1
    points: Tensor  # [2, L]: each one's share of a point's index
    bits: list[list[int]]  # the symbol's bits that each dimension has


@once_for_each
def labelled_levels(constellation: Constellation) -> Levels | None:
    """Returns None unless the points are equally likely, and each bit belongs to one dimension."""
    exact = constellation.to("cpu", torch.complex128)
    if not exact.has_labels or exact.entropy < exact.bits_per_symbol - 1e-9 or exact.grid is None:
        return None
    if (picks := level_picks(constellation)) is None:
        return None
    picks, count = picks.transpose(0, 1), exact.bits_per_symbol
    shares, order = (picks[..., count:] * 2 ** torch.arange(count - 1, -1, -1, device="cpu")).sum(-1).sort()
    levels = exact.grid.levels.gather(1, order)
    bits = [own.nonzero()[:, 0].tolist() for own in picks[..., count:].any(1)]
    return Levels(
        torch.stack([levels, -(levels**2) / 2], -1), picks.take_along_dim(order[..., None], 1), shares, bits
    )


def _level_logits(evidence: Evidence, prior: Constellation) -> tuple[Tensor, Levels]:
    """Returns the logits [2, L, symbols], for a prior that has `labelled_levels`."""
    levels, linear = labelled_levels(prior.plain if isinstance(prior, Informed) else prior), evidence.linear
    assert levels is not None
    # The symbols run along the last axis, where torch's kernels vectorise.
    planes = torch.stack([part.expand_as(linear).reshape(-1, 2).T for part in evidence], 1)
    logits = placed(levels.powers, linear) @ planes
    if isinstance(prior, Informed):
        logits += placed(levels.picks, linear) @ prior.bit_logs.T.to(linear)
    return logits, levels


def decisions(evidence: Evidence, prior: Constellation) -> Tensor:
    """Returns the index of each symbol's likeliest point."""
    logits, levels = _level_logits(evidence, prior)
    best = (logits[:, 1] > logits[:, 0]).long() if logits.shape[1] == 2 else logits.max(1).indices
    return placed(levels.points, best).gather(1, best).sum(0).view(evidence.linear.shape[:-1])


@plain_arithmetic()
def level_llrs(evidence: Evidence, prior: Constellation) -> Tensor:
    """Returns ln P(1) / P(0), [..., bits]."""
    logits, levels = _level_logits(evidence, prior)
    found = label_llrs(logits.transpose(0, 1), len(levels.bits[0]))
    by_bit = {
        bit: llrs[part] for part, own in enumerate(levels.bits) for bit, llrs in zip(own, found, strict=True)
    }
    return torch.stack([by_bit[bit] for bit in sorted(by_bit)], -1).view(*evidence.linear.shape[:-1], -1)


def label_llrs(logits: Tensor, bits: int) -> list[Tensor]:
    """Returns each bit's LLRs from `logits` [2^bits, ...], whose index is the label.

    Summing out one half of the bits serves all bits of the other half, so two passes do nearly all the work.
    """
    if bits == 1:
        return [logits[1] - logits[0]]
    halves = logits.unflatten(0, (2 ** (bits // 2), -1))
    return label_llrs(_summed(halves.transpose(0, 1)), bits // 2) + label_llrs(
        _summed(halves), bits - bits // 2
    )


def _summed(logits: Tensor) -> Tensor:
    """Returns `logsumexp` over the first axis.

    Terms that cannot count are raised: `exp` is slow to underflow.
    """
    top = logits.detach().amax(0).clamp_min(LOG_ZERO)
    return (logits - top).clamp_min_(_NEGLIGIBLE).exp_().sum(0).log() + top
