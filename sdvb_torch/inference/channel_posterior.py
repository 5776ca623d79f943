"""The posterior of H under a Gaussian prior, from samples y_t = H s_t + w_t."""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.remembering import remembered
from sdvb_torch.core.tensors import holds_data, power
from sdvb_torch.inference.linalg import batched_eigh, checked_inverse_root

WHAT_FAILED = "the channel's posterior precision"
MAX_UNKNOWNS = 8192  # of the joint posterior
GAIN_INERTIA = 4.0  # directions' worth of evidence that a user's gain is the mean one


class Rows(NamedTuple):
    """In the eigenvectors of the whitened channel covariance, the rows of H are independent.

    A first axis of 1 serves all channels. Everything is in double precision.
    """

    analysis: Tensor  # [B, r, N]: from samples to r directions with unit noise
    synthesis: Tensor  # [B, N, r]: from those back to the antennas
    variances: Tensor  # [B, r, K]

    @classmethod
    def of(cls, whitener: Tensor, covariances: Tensor, users: int) -> "Rows":
        """From [B, 1 or K, N, N]. Exact if the users' covariances differ by factors alone."""
        directions = (_kept_directions if len(covariances) == 1 else _directions)(
            whitener.detach(), covariances.detach()
        )
        return cls(*directions[:2], directions[2].expand(-1, -1, users))

    def strongest(self, least: float) -> "Rows":
        """The directions in which the users' variances add up to more than `least`."""
        matters = self.variances.sum(-1, keepdim=True) > least
        count = max(int(matters.sum(1).max()), 1) if holds_data(matters) else matters.shape[1]
        return Rows(
            self.analysis[:, -count:], self.synthesis[..., -count:], (self.variances * matters)[:, -count:]
        )

    def posterior(self, gram: Tensor, matched: Tensor) -> tuple[Tensor, Tensor]:
        """Means [B, r, K] and covariances [B, r, K, K], from S^H S [B, K, K] and Z^T conj(S) [B, r, K]."""
        scales = self.variances.sqrt()
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        root = checked_inverse_root(
            identity + scales[..., None] * gram[:, None] * scales[..., None, :], WHAT_FAILED
        )
        root = root * scales[..., None, :]
        covariances = root.mH @ root
        return (covariances @ matched[..., None])[..., 0], covariances

    def with_gains_from(self, means: Tensor, covariances: Tensor) -> "Rows":
        """One step of evidence maximisation for a factor on each user's variances, which keeps their mean."""
        shape, variances = self.variances.mean(-1, keepdim=True), self.variances
        tiny = torch.finfo(shape.dtype).tiny
        resolved = (variances - covariances.detach().diagonal(dim1=-2, dim2=-1).real) / variances.clamp_min(
            tiny
        )
        gains = ((power(means.detach()) / shape.clamp_min(tiny)).sum(1) + GAIN_INERTIA) / (
            resolved.sum(1) + GAIN_INERTIA
        )
        return self._replace(variances=shape * (gains / gains.mean(-1, keepdim=True))[:, None])


def _directions(whitener: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    whitened = whitener @ covariances @ whitener.mH
    values, basis = batched_eigh(whitened.mean(1))
    if whitened.shape[1] > 1:
        values = (basis[:, None].conj() * (whitened @ basis[:, None])).sum(-2).real.mT
    variances = values.relu().view(len(basis), len(whitener), -1)
    return basis.mH @ whitener, torch.linalg.solve_triangular(whitener, basis, upper=False), variances


_kept_directions = remembered(_directions)


def differ_by_factors(covariances: Tensor) -> bool:
    """For [K, N, N]."""
    if not holds_data(covariances):
        return True
    shapes = (
        covariances / covariances.diagonal(dim1=-2, dim2=-1).real.mean(-1).clamp_min(1e-300)[:, None, None]
    )
    return bool((shapes - shapes[0]).abs().max() < 1e-5)


def joint_posterior(
    whitener: Tensor, covariances: Tensor, gram: Tensor, matched: Tensor
) -> tuple[Tensor, Tensor]:
    """For any covariances [K, N, N]: the mean [B, N, K], and the columns' error covariances summed [N, N].

    `matched` is Y^T conj(S), [B, N, K]. Each column is taken in the span of its own covariance.
    """
    roots = covariance_roots(covariances.detach())
    users, _, rank = roots.shape
    if users * rank > MAX_UNKNOWNS:
        raise ValueError(f"channel_cov leaves {users * rank:,} joint unknowns; the limit is {MAX_UNKNOWNS:,}")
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
    """F [..., N, r] with orthogonal columns and F F^H = the covariance, less directions of no weight."""
    values, bases = batched_eigh(covariances.flatten(0, -3))
    values = values * (values > 1e-10 * values[:, -1:])
    rank = max(int((values > 0).sum(-1).max()), 1) if holds_data(values) else values.shape[-1]
    return (bases * values.sqrt()[:, None])[..., -rank:].unflatten(0, covariances.shape[:-2])
