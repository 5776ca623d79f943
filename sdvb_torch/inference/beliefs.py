"""Data as further pilots: what beliefs about the symbols add to the regression for the channel."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.tensors import power
from sdvb_torch.inference.linalg import checked_inverse_root

PIECE = 64  # subcarriers that are matched at once, to bound the memory


class Beliefs(NamedTuple):
    """Beliefs are the regression's sums over some data vectors, in double precision.

    Each user has L columns, one for each delay term.
    """

    overlaps: Tensor  # E s^H s on each subcarrier, [B, A, K, K]
    matched: Tensor  # Y^T conj(E S), [B, N, K L]
    energy: Tensor  # of E |s|^2, [B, K L]
    sure: Tensor  # of |E s|^2, [B, K L]
    doubt: Tensor  # of |E s|^2 times the summed variance of its vector, [B, K L]

    @classmethod
    def of(
        cls,
        samples: Tensor,
        means: Tensor,
        variances: Tensor,
        terms: Tensor | None = None,
        correlations: Tensor | None = None,
        course: Tensor | None = None,
    ) -> "Beliefs":
        """Sums over samples [B, T, A, N] and the symbols' moments [B, T, A, K] on A subcarriers.

        The frequency response has the `terms` [A, L], and the users' errors have `correlations` [B, A, K, K].
        With the terms of a `course` over time, [B or 1, T, L], each of those is a user of its own.
        """
        doubts = variances.sum(-1, keepdim=True).transpose(1, 2).double()
        deviations = variances.double().sqrt()
        if course is not None:
            means, deviations = as_users(means, course), as_users(deviations, course)
            owners = torch.arange(means.shape[-1], device=means.device) // course.shape[-1]
            correlations = (owners[:, None] == owners).double()
        samples, means = (part.transpose(1, 2).to(torch.complex128) for part in (samples, means))
        deviations = deviations.transpose(1, 2)
        variances = deviations.square()
        terms = means.new_ones(1, 1) if terms is None else terms
        if correlations is None:
            spread = torch.diag_embed(variances.sum(2))
        else:
            spread = deviations.mT @ deviations * correlations.conj()
        pieces = zip(samples.split(PIECE, 1), means.split(PIECE, 1), terms.split(PIECE), strict=True)
        matched = reduce(torch.add, (part.mH @ (s.mH @ y).flatten(2) for y, s, part in pieces))
        matched = matched.unflatten(2, (means.shape[-1], -1)).transpose(1, 3)
        sizes = power(means)
        energy, sure, doubt = (
            (each.sum(2).mT @ power(terms)).flatten(1) for each in (sizes + variances, sizes, sizes * doubts)
        )
        return cls(means.mH @ means + spread, matched.flatten(2), energy, sure, doubt)

    def gram(self, terms: Tensor | None = None) -> Tensor:
        """Returns E S^H S, [B, K L, K L]. It is large, so it is made only where it is needed."""
        if terms is None:
            return self.overlaps[:, 0]
        # All products of two terms at once would take more memory than the result.
        by_user = self.overlaps.movedim(1, -1).contiguous()
        rows = [by_user @ (term[:, None].conj() * terms) for term in terms.T]
        return torch.stack(rows, 2).flatten(3).flatten(1, 2)

    def of_other_folds(self, folds: int) -> "Beliefs":
        """Gives each fold the sum of the others, where a channel's `folds` follow each other."""
        grouped = (part.unflatten(0, (-1, folds)) for part in self)
        return Beliefs(*((part.sum(1, keepdim=True) - part).flatten(0, 1) for part in grouped))

    def worth(self, gram: Tensor, strengths: Tensor) -> Tensor:
        """Returns the share [B, r, K L] of the whole `gram` that is true information on a row of H.

        The errors of a vector's symbols are noise, as strong as the rows: `strengths` [B, r, 1] over the
        noise.
        """
        claimed = gram.diagonal(dim1=-2, dim2=-1).real.flatten(1)[:, None]
        of_pilots, sure = claimed - self.energy[:, None], self.sure[:, None]
        return (
            of_pilots + sure.square() / (sure + strengths * self.doubt[:, None]).clamp_min(1e-300)
        ) / claimed


def as_users(symbols: Tensor, terms: Tensor) -> Tensor:
    """Multiplies symbols [B, T, ..., K] by each of the `terms` over time [B or 1, T, L], to K L users."""
    by_time = terms.view(*terms.shape[:2], *[1] * (symbols.ndim - 2), -1)
    return (symbols[..., None] * by_time).flatten(-2)


def error_correlations(gram: Tensor, variances: Tensor) -> Tensor:
    """Returns how the errors of the users' symbols correlate in a linear model.

    It takes H^H H [..., K, K] and the prior variances [..., K].
    """
    precision = gram + torch.diag_embed(
        1 / variances.clamp_min(1e-4 * variances.amax(-1, keepdim=True) + 1e-12)
    )
    root = checked_inverse_root(precision, "the symbols' posterior precision")
    root = root * power(root).sum(-2, keepdim=True).rsqrt()
    return root.mH @ root


def inherited_share(worth: Tensor) -> Tensor:
    """Returns the share of the last estimate's error that reaches the next one.

    The last one shaped the beliefs, which have this `worth`.

    An EM step would pass on the square of the missing information. A decoder's beliefs are too sure for that,
    and this power kept the told error near the true one from QPSK to 64-QAM, with and without OFDM.
    """
    return (1 - worth).relu() ** 1.3
