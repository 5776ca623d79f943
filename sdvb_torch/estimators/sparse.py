"""The channel estimator that learns the few angles of each user at each delay."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.devices import elements_at_once, placed
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.estimate import Estimate, Learned
from sdvb_torch.estimators.lmmse import RowPosteriors, row_posteriors
from sdvb_torch.estimators.wideband import WidebandBlock
from sdvb_torch.inference.channel_posterior import Rows
from sdvb_torch.inference.gridless import MOST_WAVES, Array, Columns, Found, found_waves

OVERSAMPLING = {1: 4, 2: 3}  # angles for each beam, along a line and along both sides of a plane
GROUP_ELEMENTS = 2**20  # of the matrices of the channels that learn together
MOST_COUPLING = 2.0  # the linear estimate's error, over that with orthogonal pilots
LEAST_INFORMATION = 1e-6  # on a row, over the prior's


class SparseEstimator(nn.Module):
    """The sparse estimator finds the few angles from which each user arrives at each delay, on no grid.

    It starts from `LMMSEEstimator` with a learned covariance, so it needs neither `channel_cov` nor the
    sector, and reads only the block's `array_rows`. It weighs each number of paths by its evidence, and the
    linear estimate too, so it loses nothing where paths are many. Its `Estimate` has the `angles`. No
    gradient passes through the sparse part.

    Args:
        passes: the Gauss-Newton steps on the angles, after each new path.
    """

    takes_wideband = of_our_forward()
    ignores_covariance = of_our_forward()
    reads_beliefs = of_our_forward()
    tracks = of_our_forward()

    def __init__(self, passes: int = 5) -> None:
        super().__init__()
        self.passes = check_count("passes", passes, 1, 100)

    @plain_arithmetic()
    def forward(self, block: Block) -> Estimate:
        block = block.replaced(channel_cov=None, learned=block.learned or Learned())
        linear = row_posteriors(block, fit := block.regression())
        with torch.no_grad():
            rows, turn = linear.rows, _localising(block, len(fit.shares), linear.means)
            found = self._found(linear, _array(rows, block.array_rows), turn)
            is_used = _are_apart(linear, fit.gram) & (rows.variances > 0)
            change = (_turned(found.means.mT, turn.mH) - linear.means) * is_used
            # What wrong beliefs add to the error stays, since they mix in other users' paths.
            gain = (linear.assumed - _turned(found.spreads.mT, power(turn).mT)) * is_used
            spreads = linear.spreads - gain
            # A wave goes on beyond the few directions that the learned covariance has kept.
            waves = _turned(found.waves.mT, turn.mH) * is_used.any(1, keepdim=True)
            beyond = waves - rows.synthesis @ (rows.analysis @ waves * is_used)
        estimate = block.estimate_in(rows, linear.means + change, spreads, linear.couplings, beyond)
        angles = found.angles.where(is_used.any(1)[..., None, None], math.nan)
        estimate.found_angles = (
            angles.unflatten(1, (block.users, -1)).flatten(2, 3).squeeze(3).to(block.samples.real)
        )
        estimate.learned = linear.learned
        return estimate

    def _found(self, linear: RowPosteriors, array: Array, turn: Tensor) -> Found:
        unbiased, noise, variances = _without_prior(linear)
        columns = Columns(
            _turned(unbiased, turn).mT, *(_turned(part, power(turn)).mT for part in (noise, variances))
        )
        size = MOST_WAVES * noise.shape[2] * array.analysis.shape[2]
        at_once = max(elements_at_once(noise.device, GROUP_ELEMENTS) // size, 1)
        parts = []
        for rows in torch.arange(len(noise), device=noise.device).split(at_once):
            own = array._replace(
                analysis=array.analysis[rows], starts=array.starts[rows], chances=array.chances[rows]
            )
            part = found_waves(Columns(*(each[rows] for each in columns)), own, self.passes)
            parts.append(
                part._replace(
                    angles=pad(part.angles, (0, 0, 0, MOST_WAVES - part.angles.shape[2]), value=math.nan)
                )
            )
        return Found(*map(torch.cat, zip(*parts, strict=True)))


def _localising(block: Block, terms: int, like: Tensor) -> Tensor:
    """Returns the unitary matrix that turns a user's `terms` into ones at one delay each."""
    turn = (
        placed(block.delays.localising(block.grid), like)
        if isinstance(block, WidebandBlock)
        else like.new_ones(1, 1)
    )
    return torch.block_diag(*[turn] * (terms // len(turn)))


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
    resolved = (1 - found.assumed / variances.clamp_min(1e-300)).clamp_min(LEAST_INFORMATION)
    return found.means / resolved, (found.assumed / resolved).where(variances > 0, 1), variances


def _array(rows: Rows, array_rows: int) -> Array:
    """Starts the waves from the strongest angles of the learned spectrum, a few to each beam."""
    strengths, antennas = rows.variances.sum(-1, keepdim=True), rows.analysis.shape[-1]
    sides = (antennas,) if array_rows == 1 else (array_rows, antennas // array_rows)
    points = [side * OVERSAMPLING[len(sides)] for side in sides]
    by_angle = torch.fft.fftn(rows.synthesis.mH.unflatten(-1, sides), points).flatten(2)
    finer = math.prod(points) // antennas
    powers, chosen = (strengths * power(by_angle)).sum(1).topk(finer * strengths.shape[1])
    # Each channel has as many as its own directions call for, whatever its batch mates have.
    powers = powers * (torch.arange(powers.shape[1], device=powers.device) < finer * (strengths > 0).sum(1))
    steps = [2 * math.pi / count for count in points]
    places = torch.unravel_index(chosen, points)
    starts = torch.stack([place.double() * step for place, step in zip(places, steps, strict=True)], -1)
    chances = (powers / powers.sum(1, keepdim=True).clamp_min(1e-300)).clamp_min(1e-300)
    return Array(rows.analysis * (strengths > 0), sides, starts, chances, math.prod(steps))
