"""LMMSE-VB's precision matrix behind an ADC, which is never formed, and its updates of the errors e."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.backends import find_kernel
from sdvb_torch.core.tensors import from_parts, real_parts
from sdvb_torch.inference.block_cholesky import BlockCholesky
from sdvb_torch.inference.block_shaping import BlockShaping, from_next
from sdvb_torch.inference.linalg import checked_inverse_root, raise_if_failed
from sdvb_torch.inference.truncated import gaussian_moments

WHAT_FAILED = "the residual's covariance"
BLOCK_ANTENNAS = 8


class BandedPrecision:
    """This is W = B^-1 - G G^H, where B = level I + D Cov(e) D^H is block-tridiagonal and G has K columns."""

    def __init__(
        self, level: Tensor, shaping: Shaping, error_variances: Tensor, channel: Tensor, variances: Tensor
    ) -> None:
        antennas, users = channel.shape[1:]
        self._size = max(BLOCK_ANTENNAS, shaping.reach + 1)
        self._idle, self._shaping = -antennas % self._size, BlockShaping.of(shaping, antennas, self._size)
        diagonal, below = self._shaping.covariance(self._split(error_variances[..., None]))
        self._factor = BlockCholesky(diagonal + level[:, None] * _identity(self._size, level), below)
        raise_if_failed(self._factor.failed, WHAT_FAILED)
        solved, deviations = self._solved(channel), variances.clamp_min(1e-30).sqrt()[:, None]
        gram = channel.mH @ solved
        root = checked_inverse_root(deviations.mT * gram * deviations + _identity(users, level), WHAT_FAILED)
        self._columns = solved @ (root * deviations).mH  # G
        # W H = B^-1 H (I + Cov(s) H^H B^-1 H)^-1, in a form that subtracts nothing.
        self.filters = (self._columns @ (root / deviations)).mH

    def _split(self, columns: Tensor) -> Tensor:
        return pad(columns, (0, 0, self._idle, 0)).unflatten(1, (-1, self._size))

    def _solved(self, columns: Tensor) -> Tensor:
        """Returns B^-1 times the `columns` [V, N, C]."""
        blocks = self._factor.solve_upper(self._factor.solve_lower(self._split(columns)))
        return blocks.flatten(1, 2)[:, self._idle :]

    def updated_errors(
        self, residual: Tensor, errors: Tensor, half_step: Tensor, sides: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Returns the means and variances of e, antenna after antenna.

        Earlier blocks act on a block's D^H W u through two small sums: what elimination carries down of their
        change to u, and G^H of that change.
        """
        own, spill = (part.expand(-(-errors.shape[1] // self._size), -1, -1) for part in self._shaping)
        (diagonal, below), gains = self._factor.inverse_band(), self._factor.gains()
        shaped = self._shaping.adjoint(self._split(self._columns))  # D^H G
        reading = own.mH @ diagonal + spill.mH @ below
        onward = own.mH @ below.mH + spill.mH @ from_next(diagonal)
        couplings = reading @ own + onward @ spill - shaped @ shaped.mH  # the diagonal blocks of D^H W D
        pulls = self._shaping.adjoint(self._split(self._solved(residual[..., None])))
        seen, carried = self._columns.mH @ residual[..., None], torch.zeros_like(pulls[:, 0])
        old, sides, found = self._split(errors[..., None]), self._split(sides), []
        for j in range(len(own)):
            pull = pulls[:, j] + reading[:, j] @ carried - shaped[:, j] @ seen
            first = 0 if j else self._idle
            block = couplings[:, j, first:, first:], pull[:, first:, 0], old[:, j, first:, 0]
            update = find_kernel("coupled_bins", "auto", *block, half_step) or in_turn
            found.append(update(*block, half_step, sides[:, j, first:]))
            if j < len(gains):
                change = pad(found[-1][0], (first, 0))[..., None] - old[:, j]
                seen = seen + shaped[:, j].mH @ change
                carried = spill[j] @ change - gains[j] @ (carried + own[j] @ change)
        means, variances = (torch.cat(parts, -1) for parts in zip(*found, strict=True))
        return means, variances


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def in_turn(
    couplings: Tensor, pull: Tensor, errors: Tensor, half_step: Tensor, sides: Tensor
) -> tuple[Tensor, Tensor]:
    """Updates the errors of one block, from its D^H W D and D^H W u."""
    precision, updates = couplings.diagonal(dim1=-2, dim2=-1).real, []
    for antenna, error in enumerate(errors.unbind(-1)):
        center = real_parts(error - pull[:, antenna] / precision[:, antenna])
        deviation = (2 * precision[:, antenna, None]).rsqrt().expand_as(center).contiguous()
        mean, variance = gaussian_moments(center, deviation, half_step, sides[:, antenna].contiguous())
        pull = pull + couplings[..., antenna] * (from_parts(mean) - error)[:, None]
        updates.append((from_parts(mean), variance[:, 0] + variance[:, 1]))
    means, variances = (torch.stack(column, -1) for column in zip(*updates, strict=True))
    return means, variances
