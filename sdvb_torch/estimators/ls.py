"""The least-squares channel estimator."""

import torch
from torch import nn

from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import holds_data
from sdvb_torch.estimators.block import Block, Estimate


class LSEstimator(nn.Module):
    """H^T = (S^H S)^-1 S^H Y, from the pilots S and their samples Y. It needs P >= K.

    The columns' errors have the summed covariance tr (S^H S)^-1 (R + (step^2 / 6) D D^H).
    """

    @plain_arithmetic()
    def forward(self, block: Block) -> Estimate:
        pilots = block.pilots.to(torch.complex128)
        if len(pilots) < block.users:
            raise ValueError(
                f"least squares needs as many pilots as users, {block.users}, not {len(pilots)}; "
                "LMMSEEstimator and JED work with fewer"
            )
        gram = pilots.mH @ pilots
        if holds_data(gram) and torch.linalg.cond(gram.detach()) > 1e10:
            raise ValueError("least squares needs pilots whose columns are linearly independent")
        inverse = torch.linalg.inv_ex(gram).inverse
        channel = ((inverse @ pilots.mH).to(block.samples) @ block.pilot_samples).mT
        if block.noise_cov is None:
            return Estimate(channel)
        return Estimate(channel, (inverse.diagonal().real.sum() * block.disturbance_cov()).to(channel.dtype))
