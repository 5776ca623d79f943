"""The linear MMSE channel estimator."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import needs_gradient
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.estimators.block import Block, Regression
from sdvb_torch.estimators.estimate import Estimate, Learned, OurEstimate
from sdvb_torch.inference.beliefs import inherited_share
from sdvb_torch.inference.channel_posterior import Rows, differ_by_factors, joint_posterior
from sdvb_torch.inference.whitening import suppressed

GAIN_UPDATES = 2


class LMMSEEstimator(nn.Module):
    """The linear minimum mean square error estimator gives the posterior mean of H from the pilots.

    It takes the columns for CN(0, C_k), in the noise R + (step^2 / 6) D D^H.

    Behind a conventional ADC it is the Bussgang LMMSE estimator.
    Any pilots work, and any number of them. Without `channel_cov` it learns one Toeplitz covariance
    and the users' gains from each block, data included. Gradients do not pass through covariances of H.
    Under OFDM the unknowns are the channel's taps, each with its share of C_k. Users whose C_k differ by more
    than a factor are solved for together, with up to 8,192 unknowns. A channel that moves has a few terms
    over time in the same way.
    """

    takes_wideband = of_our_forward()
    reads_beliefs = of_our_forward()
    tracks = of_our_forward()

    @plain_arithmetic()
    def forward(self, block: Block) -> Estimate:
        fit = block.regression()
        is_separable = block.channel_cov is None or differ_by_factors(block.covariances()[0])
        is_given = block.channel_cov is not None and block.beliefs is None and block.course is None
        # The rows' basis passes no gradient to the noise and the ADC.
        if is_given and (not is_separable or needs_gradient(block.whitener())):
            estimate = _jointly(block, fit)
            if block.learned is not None:  # later rounds inherit a part of this estimate's error
                estimate.learned = row_posteriors(block, fit, is_separable).learned
            return estimate
        found = row_posteriors(block, fit, is_separable)
        estimate = block.estimate_in(found.rows, found.means, found.spreads, found.couplings)
        estimate.learned = found.learned
        return estimate


def _jointly(block: Block, fit: Regression) -> OurEstimate:
    whitener, covariances = block.whitener(), block.covariances()[0].expand(block.users, -1, -1)
    solve = partial(joint_posterior, covariances=covariances, shares=fit.shares, gram=fit.gram)
    if (root := block.interference) is not None:
        whitener = suppressed(whitener, whitener @ root.to(whitener))
    if whitener.ndim == 2:
        return block.estimate_from(*solve(whitener, matched=fit.matched))
    each = (solve(own, matched=part) for own, part in zip(whitener, fit.matched.split(1), strict=True))
    means, errors = zip(*each, strict=True)
    return block.estimate_from(torch.cat(means), torch.stack(errors))


class RowPosteriors(NamedTuple):
    """These are the posteriors of the rows of H, [B, r, K L]. Spreads that all channels share come once."""

    rows: Rows
    means: Tensor
    spreads: Tensor
    assumed: Tensor  # the spreads that the means were found with, as if beliefs were as good as pilots
    couplings: Tensor | None
    learned: Learned


def row_posteriors(block: Block, fit: Regression, is_separable: bool = True) -> RowPosteriors:
    whole, earlier = block.rows(), block.learned or Learned()
    rows, variances = whole.divided(fit.shares), earlier.variances
    evidence = fit.gram, rows.analysis @ fit.matched, is_separable
    if variances is not None:
        rows = rows._replace(variances=variances)
    elif block.channel_cov is None:
        for _ in range(GAIN_UPDATES):
            rows = rows.with_gains_from(*rows.marginals(*evidence)[:2], len(fit.shares))
        variances = rows.variances
    times = 1 if block.course is None else len(block.course.shares)
    means, spreads, couplings = rows.marginals(*evidence, (times, len(fit.shares) // times))
    honest = spreads if block.learned is None else spreads.expand_as(means.real)
    if block.beliefs is not None:
        worth = block.beliefs.worth(fit.gram, rows.variances.sum(-1, keepdim=True) / block.users)
        settled = spreads * rows.variances / spreads.lerp(rows.variances, worth).clamp_min(1e-300)
        if (errors := earlier.errors) is None:  # a user's estimator has wrapped ours, and kept nothing
            errors = row_posteriors(
                first := block.replaced(beliefs=None), first.regression(), is_separable
            ).spreads
        honest = settled.lerp(errors, inherited_share(worth))
    of_pilots = fit.matched if block.beliefs is None else earlier.of_pilots
    return RowPosteriors(
        rows, means, honest, spreads, couplings, Learned(whole, of_pilots, honest, variances)
    )
