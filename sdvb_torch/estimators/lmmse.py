"""The linear MMSE channel estimator."""

import torch
from torch import nn

from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import needs_gradient
from sdvb_torch.estimators.block import Block, Estimate
from sdvb_torch.inference.channel_posterior import differ_by_factors, joint_posterior

GAIN_UPDATES = 2


class LMMSEEstimator(nn.Module):
    """The posterior mean of H from the pilots, for columns CN(0, C_k) in the noise R + (step^2 / 6) D D^H.

    Any pilots work, and any number of them. Without `channel_cov` it learns one Toeplitz covariance
    and the users' gains from each block, data included. Gradients do not pass through covariances of H.
    """

    @plain_arithmetic()
    def forward(self, block: Block) -> Estimate:
        dtype, pilots = block.samples.dtype, block.pilots.to(torch.complex128)
        gram, matched = pilots.mH @ pilots, block.pilot_samples.to(pilots).mT @ pilots.conj()
        if block.channel_cov is not None:
            whitener, covariances = block.whitener(), block.covariances()[0].expand(block.users, -1, -1)
            # The rows' basis passes no gradient to the noise and the ADC.
            if needs_gradient(whitener) or not differ_by_factors(block.covariances()[0]):
                mean, error = joint_posterior(whitener, covariances, gram, matched)
                return Estimate(mean.to(dtype), error.to(dtype))
        rows = block.rows()
        evidence = gram[None], rows.analysis @ matched
        for _ in range(GAIN_UPDATES if block.channel_cov is None else 0):
            rows = rows.with_gains_from(*rows.posterior(*evidence))
        means, spreads = rows.posterior(*evidence)
        error = rows.synthesis * spreads.diagonal(dim1=-2, dim2=-1).real.sum(-1)[:, None] @ rows.synthesis.mH
        return Estimate((rows.synthesis @ means).to(dtype), error.squeeze(0).to(dtype))
