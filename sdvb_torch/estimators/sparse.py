"""The channel estimator that learns the few angles of each user at each delay."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.devices import elements_at_once, placed
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.streams import keyed_normal
from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.estimate import Estimate, Learned
from sdvb_torch.estimators.lmmse import RowPosteriors, row_posteriors
from sdvb_torch.estimators.wideband import WidebandBlock
from sdvb_torch.inference.channel_posterior import Rows
from sdvb_torch.inference.sparse_learning import Columns, judged, learned

OVERSAMPLING = {1: 4, 2: 2}  # angles for each beam, along a line and along both sides of a plane
GROUP_ELEMENTS = 2**22  # of the matrices of the channels that learn together
MOST_COUPLING = 2.0  # the linear estimate's error, over that with orthogonal pilots
LEAST_INFORMATION = 1e-6  # on a row, over the prior's


class SparseEstimator(nn.Module):
    """Sparse Bayesian learning finds the few angles from which each user arrives at each delay.

    It starts from `LMMSEEstimator` with a learned covariance, so it needs neither `channel_cov` nor the
    sector, and reads only the block's `array_rows`. Stein's unbiased estimate of the risk then decides, for
    each channel, how far to move from there to the sparse estimate, and what error to report. So it loses
    nothing where paths are many. Its cost grows with the cube of the number of beams that the users fill. No
    gradient passes through the sparse part.

    Args:
        passes: the updates of the angles' powers. A round that estimates again adds one.
    """

    takes_wideband = of_our_forward()
    ignores_covariance = of_our_forward()
    reads_beliefs = of_our_forward()

    def __init__(self, passes: int = 5) -> None:
        super().__init__()
        self.passes = check_count("passes", passes, 1, 100)

    @plain_arithmetic()
    def forward(self, block: Block) -> Estimate:
        block = block.replaced(channel_cov=None, learned=(earlier := block.learned or Learned()))
        found = row_posteriors(block, fit := block.regression())
        with torch.no_grad():
            change, spreads, kept = self._refined(block, found, _are_apart(found, fit.gram), earlier)
        estimate = block.estimate_in(found.rows, found.means + change, spreads)
        estimate.learned = kept
        return estimate

    def _refined(
        self, block: Block, found: RowPosteriors, are_apart: Tensor, earlier: Learned
    ) -> tuple[Tensor, Tensor, Learned]:
        """Returns what to add to the linear means, the new spreads, and what a later round starts from."""
        turn = (
            placed(block.delays.localising(block.grid), found.means)
            if isinstance(block, WidebandBlock)
            else found.means.new_ones(1, 1)
        )
        atoms, spectrum = _angles(found.rows, block.array_rows)
        unbiased, noise, variances = _without_prior(found)
        turned_noise, turned_variances = (_turned(part, power(turn)).mT for part in (noise, variances))
        columns = Columns(_turned(unbiased, turn).mT, turned_noise, turned_variances, atoms)
        size = atoms.shape[1] ** 2 * max(atoms.shape[2], 2 * noise.shape[2])
        at_once = max(elements_at_once(noise.device, GROUP_ELEMENTS) // size, 1)
        groups = torch.arange(len(noise), device=noise.device).split(at_once)
        probe = _probe(block, columns, len(turn))
        parts = [self._learned(columns, rows, spectrum, probe, earlier) for rows in groups]
        means, spreads, powers, weight, optimism = (torch.cat(each) for each in zip(*parts, strict=True))
        weight, optimism = weight * are_apart, optimism.where(are_apart, 1)
        kept = found.learned._replace(powers=powers, weight=weight, optimism=optimism)
        is_held = variances > 0
        change = weight * (_turned(means.mT, turn.mH) - found.means) * is_held
        spreads = found.spreads.lerp(_turned(spreads.mT, power(turn).mT), weight)
        return change, optimism * spreads * is_held, kept

    def _learned(
        self, columns: Columns, rows: Tensor, spectrum: Tensor, probe: Tensor, earlier: Learned
    ) -> tuple[Any, ...]:
        """Learns the channels in `rows`. A later round adds one pass, and keeps the first one's verdict."""
        part = Columns(*(each[rows] for each in columns))
        if (own := earlier.mapped(lambda each: each[rows])).powers is not None:
            return *learned(part, own.powers, 1), own.weight, own.optimism
        start = part.variances.sum(-1, keepdim=True) * spectrum[rows, None]
        found, verdict = judged(part, start, self.passes, probe)
        return *found, *verdict


def _probe(block: Block, columns: Columns, delays: int) -> Tensor:
    """Returns noise of unit size. All users get the same, so that their order does not matter."""
    key = torch.zeros(1, dtype=torch.long, device=columns.noise.device)
    drawn = keyed_normal(key, 1, delays, block.samples.shape[-1])[0, ..., : columns.atoms.shape[1]]
    return drawn.flip(-1).sgn().repeat(1, block.users, 1)


def _are_apart(found: RowPosteriors, gram: Tensor) -> Tensor:
    """Whether the pilots tell the columns apart, [B, 1, 1]. Only then can each learn alone."""
    variances, energies = found.rows.variances, gram.diagonal(dim1=-2, dim2=-1).real.flatten(-2)[..., None, :]
    alone = variances / (1 + variances * energies)
    return found.assumed.sum((1, 2), keepdim=True) < MOST_COUPLING * alone.sum((1, 2), keepdim=True)


def _turned(values: Tensor, turn: Tensor) -> Tensor:
    """Applies a matrix to each user's delay terms."""
    return (values.unflatten(-1, (-1, len(turn))) @ turn.mT).flatten(-2)


def _without_prior(found: RowPosteriors) -> tuple[Tensor, Tensor, Tensor]:
    """The unbiased estimates, the variances of their noise, and those of the prior."""
    variances = found.rows.variances.expand_as(found.means.real)
    prior = variances.clamp_min(1e-300)
    resolved, assumed = (
        (1 - part / prior).clamp_min(LEAST_INFORMATION) for part in (found.spreads, found.assumed)
    )
    return found.means / assumed, (found.spreads / resolved).where(variances > 0, 1), variances


def _angles(rows: Rows, array_rows: int) -> tuple[Tensor, Tensor]:
    """The users' possible plane waves [B, r, M], and their powers [B, M] in a column of unit energy."""
    strengths, antennas = rows.variances.sum(-1, keepdim=True), rows.analysis.shape[-1]
    sides = (antennas,) if array_rows == 1 else (array_rows, antennas // array_rows)
    points = [side * OVERSAMPLING[len(sides)] for side in sides]

    def by_angle(values: Tensor) -> Tensor:
        return torch.fft.fftn(values.unflatten(-1, sides), points).flatten(-len(sides))

    spectrum = (strengths * power(by_angle(rows.synthesis.mH))).sum(1)
    finer = math.prod(points) // antennas
    powers, chosen = spectrum.topk(finer * strengths.shape[1])
    # Each channel has as many as its own directions call for, whatever its batch mates have.
    powers = powers * (torch.arange(powers.shape[1], device=powers.device) < finer * (strengths > 0).sum(1))
    atoms = (by_angle(rows.analysis) * (strengths > 0)).take_along_dim(chosen[:, None], 2)
    return atoms, powers / (powers * power(atoms).sum(1)).sum(1, keepdim=True).clamp_min(1e-300)
