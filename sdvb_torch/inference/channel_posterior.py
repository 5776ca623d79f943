"""The posterior of H under a Gaussian prior, from samples y_t = H s_t + w_t.

Where the rows g_r of H are independent, with variances L_r and samples z_r of the symbols S:

    Cov(g_r) = (S^H S + L_r^-1)^-1        g_r = Cov(g_r) S^H z_r
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.remembering import remembered
from sdvb_torch.core.tensors import holds_data, needs_gradient, power
from sdvb_torch.inference.eigen import batched_eigh
from sdvb_torch.inference.linalg import checked_inverse_root, orthonormal
from sdvb_torch.inference.toeplitz_fit import Spectrum
from sdvb_torch.inference.whitening import suppressed

WHAT_FAILED = "the channel's posterior precision"
NEGLIGIBLE_VARIANCE = 1e-6  # of all users in one direction, over the noise
UNSEEN_VARIANCE = 1e-10  # the same, where leaving it out changes an estimate no more than rounding does
LEAST_SIGNAL = 0.02  # a direction may be dropped if all users together are this much weaker than the noise
ROUNDING = 1e-10  # a smaller share of the largest eigenvalue is not to be trusted
MAX_UNKNOWNS = 8192  # of the joint posterior
GAIN_INERTIA = 4.0  # directions' worth of evidence that a user's gain is the mean one


class Marginals(NamedTuple):
    means: Tensor  # [B, r, K L]
    spreads: Tensor  # likewise, or once for all channels
    couplings: Tensor | None  # between the errors of the terms over time, summed over the users: [B, r, L, L]


class Rows(NamedTuple):
    """This is the basis in which the rows of H are independent.

    It consists of the eigenvectors of the whitened channel covariance.

    A first axis of 1 serves all channels. Everything is in double precision.
    """

    analysis: Tensor  # [B, r, N]: from samples to r directions with unit noise
    synthesis: Tensor  # [B, N, r]: from those back to the antennas
    variances: Tensor  # [B, r, K]

    @classmethod
    def of(cls, whitener: Tensor, covariances: Tensor, users: int) -> "Rows":
        """Finds the basis of covariances [B, 1 or K, N, N].

        Exact if the users' covariances differ by factors alone.
        """
        directions = (_kept_directions if len(covariances) == 1 else _directions)(
            whitener.detach(), covariances.detach()
        )
        return cls(*directions[:2], directions[2].expand(-1, -1, users))

    @classmethod
    def of_spectrum(cls, whitener: Tensor, spectrum: Spectrum, users: int) -> "Rows":
        """Finds the basis of a learned covariance. Few plane waves have a far smaller eigenproblem than N."""
        powers, whitener = spectrum.powers, whitener.detach()
        count = max(int((powers > 0).sum(-1).max()), 1) if holds_data(powers) else len(whitener)
        if count >= len(whitener):
            return cls.of(whitener, spectrum.covariances()[:, None], users)
        powers, chosen = powers.topk(count)
        white = spectrum.seen_through(whitener).T[chosen] * powers[..., None].sqrt()  # [B, count, N]
        values, basis = batched_eigh(white.conj() @ white.mT)
        values = values * (values > ROUNDING * values[:, -1:])
        directions = basis.mT @ white * values.rsqrt().nan_to_num(0, 0)[..., None]
        synthesis = torch.linalg.solve_triangular(
            whitener.mT, directions.flatten(0, 1), upper=True, left=False
        )
        variances = values[..., None].expand(-1, -1, users)
        return cls(directions.conj() @ whitener, synthesis.view_as(directions).mT, variances)

    def of_channels(self, rows: Tensor | slice) -> "Rows":
        return Rows(*(part if len(part) == 1 else part[rows] for part in self))

    def strongest(self, least: float) -> "Rows":
        """Keeps the directions in which the users' variances add up to more than `least`."""
        matters = self.variances.sum(-1, keepdim=True) > least
        count = max(int(matters.sum(1).max()), 1) if holds_data(matters) else matters.shape[1]
        return Rows(
            self.analysis[:, -count:], self.synthesis[..., -count:], (self.variances * matters)[:, -count:]
        )

    def beside(self, interference: Tensor) -> "Rows":
        """Returns the rows beside interferers, whose root is [N, r] or [B, N, r].

        Only the channel's span turns.
        """
        means, held = self.variances.mean(-1), self.strongest(NEGLIGIBLE_VARIANCE)
        root, count = self.analysis @ interference.to(self.analysis), held.variances.shape[1]
        span = suppressed(torch.eye(root.shape[1], dtype=root.dtype, device=root.device)[:, -count:], root)
        # A Gram matrix's rounding loses the weak directions. In the span, they only mix with each other.
        basis = orthonormal(span.view(-1, *span.shape[-2:]))
        spread = (
            basis.mH
            @ span
            * (means[:, None, -count:] + NEGLIGIBLE_VARIANCE / self.variances.shape[-1]).sqrt()
        )
        basis = basis @ batched_eigh(spread @ spread.mH)[1]
        turn = basis.mH @ span
        return Rows(
            suppressed(basis, root, adjoint=True).mH @ self.analysis,
            held.synthesis @ torch.linalg.inv_ex(turn).inverse,
            power(turn) @ held.variances,
        )

    def posterior(self, gram: Tensor, matched: Tensor) -> tuple[Tensor, Tensor]:
        """Returns means [B, r, K] and covariances [B, r, K, K].

        It takes S^H S [B, K, K] and Z^T conj(S) [B, r, K].
        """
        scales = self.variances.sqrt()
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        root = checked_inverse_root(
            identity + scales[..., None] * gram[:, None] * scales[..., None, :], WHAT_FAILED
        )
        root = root * scales[..., None, :]
        covariances = root.mH @ root
        return (covariances @ matched[..., None])[..., 0], covariances

    def marginals(
        self, gram: Tensor, matched: Tensor, is_separable: bool = True, terms: tuple[int, int] = (1, 1)
    ) -> Marginals:
        """Returns the posterior, for S^H S given as diagonal blocks [groups, M, M].

        With a first axis more, each channel has its own.

        If the prior variances are a row's factor times a column's, one basis solves all rows. A user has
        so many `terms` over time and over frequency.
        """
        # An eigenbasis passes no gradient where pilots are orthogonal.
        if needs_gradient(gram) or not is_separable:
            means, covariances = self.posterior(
                torch.block_diag(*gram)[None] if gram.ndim == 3 else gram[:, 0], matched
            )
            by_term = covariances.real.unflatten(-1, (-1, *terms)).unflatten(2, (-1, *terms))
            couplings = torch.einsum("brklfkmf->brlm", by_term) if terms[0] > 1 else None
            return Marginals(means, covariances.diagonal(dim1=-2, dim2=-1).real, couplings)
        by_row = self.variances.sum(-1, keepdim=True)
        scales = (
            (self.variances.sum(1) / by_row.sum(1).clamp_min(1e-300)).sqrt().view(-1, *gram.shape[-3:-1], 1)
        )
        scaled = scales * gram * scales.mT
        values, basis = (_kept_eigh if len(scales) == 1 and gram.ndim == 3 else batched_eigh)(
            scaled.flatten(0, 1)
        )
        basis, values = scales * basis.view_as(scaled), values.relu().view_as(scaled[..., :1]).mT
        shrinkage = by_row[:, None] / (1 + by_row[:, None] * values)  # [B, groups, r, M]
        grouped = matched.unflatten(-1, gram.shape[-3:-1]).transpose(1, 2)
        means, spreads = (grouped @ basis.conj() * shrinkage) @ basis.mT, shrinkage @ power(basis).mT
        couplings = None
        if terms[0] > 1:
            by_term = basis[:, 0].unflatten(1, (-1, *terms))
            products = torch.einsum("bklfn,bkmfn->bnlm", by_term, by_term.conj()).real
            couplings = (shrinkage[:, 0] @ products.flatten(2)).unflatten(2, products.shape[2:])
        return Marginals(means.transpose(1, 2).flatten(2), spreads.transpose(1, 2).flatten(2), couplings)

    def divided(self, shares: Tensor) -> "Rows":
        """Returns the rows with a column for each of a user's `shares`."""
        return self._replace(variances=(self.variances[..., None] * shares).flatten(-2))

    def with_gains_from(self, means: Tensor, spreads: Tensor, columns: int = 1) -> "Rows":
        """Takes one step of evidence maximisation for a factor on each user's `columns`.

        The factors keep their mean.
        """
        variances, energies, spreads = (
            part.detach().unflatten(-1, (-1, columns)) for part in (self.variances, power(means), spreads)
        )
        shape, tiny = variances.mean(-2, keepdim=True), torch.finfo(variances.dtype).tiny
        resolved = ((variances - spreads) / variances.clamp_min(tiny)).sum((1, 3))
        gains = ((energies / shape.clamp_min(tiny)).sum((1, 3)) + GAIN_INERTIA) / (resolved + GAIN_INERTIA)
        return self._replace(
            variances=(shape * (gains / gains.mean(-1, keepdim=True))[:, None, :, None]).flatten(-2)
        )


def _directions(whitener: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    whitened = whitener @ covariances @ whitener.mH
    values, basis = batched_eigh(whitened.mean(1))
    if whitened.shape[1] > 1:
        values = (basis[:, None].conj() * (whitened @ basis[:, None])).sum(-2).real.mT
    variances = values.relu().view(len(basis), len(whitener), -1)
    return basis.mH @ whitener, torch.linalg.solve_triangular(whitener, basis, upper=False), variances


_kept_directions, _kept_eigh = remembered(_directions), remembered(batched_eigh)


def differ_by_factors(covariances: Tensor) -> bool:
    """Says whether covariances [K, N, N] are all multiples of one."""
    if len(covariances) == 1 or not holds_data(covariances):
        return True
    shapes = (
        covariances / covariances.diagonal(dim1=-2, dim2=-1).real.mean(-1).clamp_min(1e-300)[:, None, None]
    )
    return bool((shapes - shapes[0]).abs().max() < 1e-5)


def joint_posterior(
    whitener: Tensor, covariances: Tensor, shares: Tensor, gram: Tensor, matched: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the mean [B, N, K], and the columns' error covariances summed [N, N].

    It takes any covariances [K, N, N].

    `matched` is Y^T conj(S), [B, N, K]. Each column is taken in the span of its own covariance.
    A user has a column for each of the `shares`, and `gram` has one diagonal block, or one for each user.
    """
    roots = covariance_roots(covariances.detach())
    if (unknowns := gram.shape[-1] * roots.shape[-1]) > MAX_UNKNOWNS:
        raise ValueError(f"channel_cov leaves {unknowns:,} joint unknowns; the limit is {MAX_UNKNOWNS:,}")
    roots = roots[:, None] * shares.sqrt()[:, None, None]
    if len(gram) == 1:
        return _column_posterior(whitener, roots.flatten(0, 1), gram[0], matched)
    users = zip(roots, gram, matched.split(len(shares), -1), strict=True)
    means, errors = zip(*(_column_posterior(whitener, *user) for user in users), strict=True)
    return torch.cat(means, -1), torch.stack(errors).sum(0)


def _column_posterior(
    whitener: Tensor, roots: Tensor, gram: Tensor, matched: Tensor
) -> tuple[Tensor, Tensor]:
    users, _, rank = roots.shape
    whitened = whitener @ roots
    stacked = whitened.transpose(0, 1).flatten(1)  # [N, K r]
    precision = stacked.mH @ stacked * gram.repeat_interleave(rank, 0).repeat_interleave(rank, 1)
    root = checked_inverse_root(
        precision + torch.eye(len(precision), dtype=gram.dtype, device=gram.device), WHAT_FAILED
    )
    weights = (
        torch.einsum("knr,bnk->bkr", whitened.conj(), whitener @ matched).flatten(1) @ root.mT @ root.conj()
    )
    halves = roots @ root.mH.unflatten(0, (users, rank))
    return torch.einsum("knr,bkr->bnk", roots, weights.unflatten(1, (users, rank))), (halves @ halves.mH).sum(
        0
    )


@remembered
def covariance_roots(covariances: Tensor) -> Tensor:
    """Returns F [..., N, r] with orthogonal columns, such that F F^H is the covariance.

    Directions of no weight are left out.
    """
    values, bases = batched_eigh(covariances.flatten(0, -3))
    values = values * (values > ROUNDING * values[:, -1:])
    rank = max(int((values > 0).sum(-1).max()), 1) if holds_data(values) else values.shape[-1]
    return (bases * values.sqrt()[:, None])[..., -rank:].unflatten(0, covariances.shape[:-2])
