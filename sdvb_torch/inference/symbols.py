"""The posterior of one symbol under a Gaussian likelihood: the paper's F_s and G_s."""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.tensors import real_parts
from sdvb_torch.inference.priors import Informed, candidates
from sdvb_torch.link.constellation import Constellation, once_for_each


class Evidence(NamedTuple):
    """Evidence is a factor exp(linear * x - precision * x^2 / 2) for each real dimension of a symbol.

    Both fields are [..., 2], real part first; one precision for both is [..., 1]. Natural parameters
    stay finite for an unheard user.
    """

    linear: Tensor
    precision: Tensor

    @classmethod
    def circular(cls, linear: Tensor, precision: Tensor) -> "Evidence":
        """Converts the complex factor exp(2 Re(conj(s) linear) - precision |s|^2)."""
        return cls(2 * real_parts(linear), (2 * precision).expand(linear.shape)[..., None])

    def scaled(self, factor: float | Tensor) -> "Evidence":
        """Raises the factor to that power, which multiplies its logits."""
        return Evidence(factor * self.linear, factor * self.precision)

    def logits(self, constellation: Constellation) -> Tensor:
        """Returns the unnormalised log-posteriors, [..., M]."""
        constellation = constellation.like(self.linear)
        parts = real_parts(constellation.points)
        logits = torch.addmm(constellation.log_priors[:, None], parts, self.linear.reshape(-1, 2).T)
        squares = parts.square().sum_to_size(len(parts), self.precision.shape[-1])
        logits = torch.addmm(logits, -0.5 * squares, self.precision.reshape(-1, squares.shape[1]).T)
        logits = logits.view(-1, *self.linear.shape[:-1])
        # The points stay on the slowest axis in memory, where torch's reductions vectorise.
        logits = logits.movedim(0, -1)
        return (
            logits + constellation.point_logs.movedim(0, -1)
            if isinstance(constellation, Informed)
            else logits
        )

    def moments(self, constellation: Constellation) -> tuple[Tensor, Tensor]:
        """Returns the posterior's mean and variance in each real dimension, both [..., 2]."""
        is_plain = not isinstance(constellation, Informed) and not torch.compiler.is_compiling()
        if is_plain and (level := _binary_level(constellation)):
            # Unlike 1 - tanh^2, this product keeps a tiny variance accurate.
            up, down = (self.linear * (2 * level)).sigmoid(), (self.linear * (-2 * level)).sigmoid()
            return level * (up - down), 4 * level**2 * up * down
        levels, log_priors, is_joint = _candidates(constellation, self.linear)
        logits = log_priors + levels * (self.linear - 0.5 * self.precision * levels)
        weights = _weights(logits, is_joint)
        mean = (weights * levels).sum(0)
        return mean, (weights * (levels - mean).square()).sum(0)


def prior_moments(prior: Informed) -> tuple[Tensor, Tensor]:
    """Returns the prior's mean and variance in each real dimension, both [B, T, K, 2]."""
    nothing = prior.llrs.new_zeros(*prior.llrs.shape[:-1], 2)
    return Evidence(nothing, nothing).moments(prior)


class UserMeans:
    """This gives `Evidence.circular`'s mean in few operations, for a loop over the users.

    `precision` is [..., K].
    """

    def __init__(self, constellation: Constellation, precision: Tensor) -> None:
        self._levels, log_priors, self._is_joint = _candidates(constellation, precision)
        log_priors = log_priors.movedim(-2, 0) if isinstance(constellation, Informed) else log_priors
        self._offsets = (
            log_priors - self._levels.square() * precision.movedim(-1, 0)[:, None, ..., None]
        ).unbind()

    def __call__(self, user: int, linear: Tensor) -> Tensor:
        logits = torch.addcmul(self._offsets[user], self._levels, real_parts(linear), value=2)
        return torch.view_as_complex((_weights(logits, self._is_joint) * self._levels).sum(0))


@once_for_each
def _binary_level(constellation: Constellation) -> float | None:
    """Returns a, if each real dimension is a or -a, and both are equally likely."""
    grid = constellation.to("cpu", torch.complex128).grid
    if grid is None or grid.levels.shape[1] != 2 or grid.log_priors.std() > 0:
        return None
    is_symmetric = (grid.levels.abs() == grid.levels.max()).all() and not grid.levels.sum(1).any()
    return float(grid.levels.max()) if is_symmetric else None


def _candidates(constellation: Constellation, like: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Levels and log-priors with as many axes as `like` and one more, and whether both parts decide jointly.

    Candidates go on the leading axis: reductions over a short last axis are slow.
    """
    levels, log_priors, is_joint = candidates(constellation.like(like))
    shape = (-1, *[1] * (like.ndim - 1), 2)
    return levels.view(shape), log_priors.view(shape) if log_priors.ndim == 2 else log_priors, is_joint


def _weights(logits: Tensor, is_joint: bool) -> Tensor:
    return (logits[..., :1] + logits[..., 1:] if is_joint else logits).softmax(0)
