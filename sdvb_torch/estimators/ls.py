"""The least-squares channel estimator."""

import torch
from torch import Tensor, nn

from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.remembering import remembered
from sdvb_torch.core.tensors import holds_data
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.estimators.block import Block, Regression
from sdvb_torch.estimators.estimate import Estimate, Learned
from sdvb_torch.inference.beliefs import Beliefs, inherited_share


class LSEstimator(nn.Module):
    """The least-squares estimator gives H^T = (S^H S)^-1 S^H Y, from the pilots S and their samples Y.

    It needs P >= K.

    The columns' errors have the summed covariance tr (S^H S)^-1 (R + (step^2 / 6) D D^H).
    Under OFDM the unknowns are the channel's taps, so it needs P A >= K times their number.
    """

    takes_wideband = of_our_forward()
    reads_beliefs = of_our_forward()
    ignores_covariance = of_our_forward()

    @plain_arithmetic()
    def forward(self, block: Block) -> Estimate:
        block = block.replaced(is_tracked=False)
        gram, matched, equations, shares = fit = block.regression()
        if equations < matched.shape[-1] and len(shares) > 1:
            raise ValueError(
                f"least squares needs {block.users} users times {len(shares)} delay terms of pilots, "
                f"and the pilot symbols have {equations} subcarriers; LMMSEEstimator works with fewer"
            )
        if equations < block.users:
            raise ValueError(
                f"least squares needs as many pilots as users, {block.users}, not {equations}; "
                "LMMSEEstimator and JED work with fewer"
            )
        if block.beliefs is not None:
            return _with_beliefs(block, fit, block.beliefs)
        inverse = _inverse(gram)
        spreads = inverse.diagonal(dim1=1, dim2=2).real.flatten()
        error = None if block.noise_cov is None else spreads.sum() * block.disturbance_cov()
        estimate = block.estimate_from(fit.solved(inverse), error)
        estimate.learned = Learned(of_pilots=matched, errors=spreads.expand(len(matched), -1))
        estimate.share = spreads.sum() if block.has_plain_disturbance else None
        return estimate


def _with_beliefs(block: Block, fit: Regression, beliefs: Beliefs) -> Estimate:
    inverse = torch.linalg.inv_ex(fit.gram).inverse
    columns = fit.solved(inverse)
    if block.noise_cov is None:
        return block.estimate_from(columns, None)
    worth = beliefs.worth(fit.gram, beliefs.sure.new_zeros(1))[:, 0]
    spreads = inverse[:, 0].diagonal(dim1=1, dim2=2).real / worth
    earlier = block.learned or Learned()
    if (errors := earlier.errors) is None:  # a user's estimator has wrapped ours
        errors = (
            _inverse(block.replaced(beliefs=None).regression().gram).diagonal(dim1=1, dim2=2).real.flatten()
        )
    spreads = spreads.lerp(errors, inherited_share(worth))
    # Wrong symbols are further noise, along the channel itself.
    doubt = (beliefs.doubt / (fit.gram[:, 0].diagonal(dim1=1, dim2=2).real * worth).square()).sum(1)
    of_symbols = doubt[:, None, None] / block.users * columns @ columns.mH
    estimate = block.estimate_from(
        columns, spreads.sum(1)[:, None, None] * block.disturbance_cov() + of_symbols
    )
    estimate.learned = Learned(of_pilots=earlier.of_pilots, errors=spreads)
    return estimate


@remembered
def _inverse(gram: Tensor) -> Tensor:
    if holds_data(gram) and not (sizes := torch.linalg.eigvalsh(gram.detach())).min() > 1e-10 * sizes.max():
        raise ValueError("least squares needs pilots whose columns are linearly independent")
    return torch.linalg.inv_ex(gram).inverse
