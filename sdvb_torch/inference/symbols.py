"""The posterior of one symbol under a Gaussian likelihood: the paper's F_s and G_s."""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.tensors import real_parts
from sdvb_torch.link.constellation import Constellation


class Evidence(NamedTuple):
    """A Gaussian factor exp(linear * x - precision * x^2 / 2) for each real dimension of a symbol.

    Both fields are [..., 2], real part first. Natural parameters stay finite for an unheard user.
    """

    linear: Tensor
    precision: Tensor

    @classmethod
    def circular(cls, linear: Tensor, precision: Tensor) -> "Evidence":
        """From the complex factor exp(2 Re(conj(s) linear) - precision |s|^2)."""
        parts = 2 * real_parts(linear)
        return cls(parts, 2 * precision[..., None].expand_as(parts))

    def logits(self, constellation: Constellation) -> Tensor:
        """Unnormalised log-posteriors, [..., M]."""
        constellation = constellation.like(self.linear)
        parts = real_parts(constellation.points)
        logits = torch.addmm(constellation.log_priors[:, None], parts, self.linear.reshape(-1, 2).T)
        logits = torch.addmm(logits, -0.5 * parts.square(), self.precision.reshape(-1, 2).T)
        # The points stay on the slowest axis in memory, where torch's reductions vectorise.
        return logits.view(-1, *self.linear.shape[:-1]).movedim(0, -1)

    def moments(self, constellation: Constellation) -> tuple[Tensor, Tensor]:
        """The posterior's mean and variance in each real dimension, both [..., 2]."""
        constellation = constellation.like(self.linear)
        # Candidates go on a leading axis: reductions over a short last axis are slow.
        leading = (-1, *[1] * (self.linear.ndim - 1))
        if constellation.grid is None:
            levels = real_parts(constellation.points).view(*leading, 2)
            logits = self.logits(constellation).movedim(-1, 0)[..., None]
        else:
            levels, log_priors = (table.T.reshape(*leading, 2) for table in constellation.grid)
            logits = log_priors + levels * (self.linear - 0.5 * self.precision * levels)
        weights = logits.softmax(0)
        mean = (weights * levels).sum(0)
        return mean, (weights * (levels - mean).square()).sum(0)
