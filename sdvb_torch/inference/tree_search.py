"""K-best search over the sorted QR decomposition of a whitened channel."""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.tensors import power
from sdvb_torch.inference.linalg import checked_inverse_root
from sdvb_torch.inference.whitening import Whitened
from sdvb_torch.link.constellation import Constellation


class Tree(NamedTuple):
    """A path costs ||targets - triangle s||^2 + sum of `point_costs`, which is -ln p(s | y) + const."""

    targets: Tensor  # [B, T, K]
    triangle: Tensor  # [B, K, K], lower triangular; layer 0 is decided first
    point_costs: Tensor  # [M]


def sorted_tree(model: Whitened, constellation: Constellation) -> tuple[Tree, Tensor]:
    """The tree, and the user of each layer [B, K].

    The QR is that of H extended by the Gaussian prior, so K > N is no obstacle. `point_costs` swaps
    that prior for the true one as each user is decided.
    """
    estimate, covariance = model.gaussian_posterior(constellation.mean, constellation.variance)
    order = _most_certain_first(covariance.detach())
    covariance = covariance.take_along_dim(order[:, :, None], 1).take_along_dim(order[:, None], 2)
    triangle = checked_inverse_root(covariance, "the symbols' posterior covariance")
    targets = estimate.take_along_dim(order[:, None], 2) @ triangle.mT

    prior, dtype = constellation.like(model.samples), model.samples.dtype
    point_costs = -prior.log_priors - power(prior.points - prior.mean) / prior.variance
    return Tree(targets.to(dtype), triangle.to(dtype), point_costs), order


def _most_certain_first(covariance: Tensor) -> Tensor:
    decided = torch.zeros(covariance.shape[:2], dtype=torch.bool, device=covariance.device)
    # With unit-norm columns the last two users tie exactly; rounding must not pick between them.
    tie_break = 1 + 1e-4 * torch.arange(covariance.shape[-1], device=covariance.device)
    order = []
    for _ in range(covariance.shape[-1]):
        variances = covariance.diagonal(dim1=-2, dim2=-1).real
        user = (variances * tie_break).masked_fill(decided, torch.inf).argmin(-1, keepdim=True)
        variance = variances.gather(1, user)
        column = covariance.take_along_dim(user[:, None], 2)
        covariance = covariance - column @ column.mH / variance[:, None]
        decided = decided.scatter(1, user, True)
        order.append(user)
    return torch.cat(order, -1)


def run(tree: Tree, constellation: Constellation, paths: int) -> tuple[Tensor, Tensor]:
    """For each layer and point the cost of the best survivor through it, infinite if there is none
    [B, T, K, M]; and the cost of the worst survivor [B, T]. Both are relative to the best path.
    """
    points, size = constellation.points, len(constellation)
    remainders = tree.targets[:, :, None]  # [B, T, paths, undecided layers]
    costs = torch.zeros_like(remainders.real[..., 0])
    choices = costs.new_zeros((*costs.shape, 0), dtype=torch.long)
    for layer in range(tree.triangle.shape[-1]):
        column = tree.triangle[:, None, None, layer:, layer]
        children = costs[..., None] + power(remainders[..., :1] - column[..., :1] * points) + tree.point_costs
        costs, kept = children.flatten(-2).topk(
            min(paths, costs.shape[-1] * size), largest=False, sorted=False
        )
        parents, chosen = kept[..., None] // size, kept[..., None] % size
        remainders = remainders[..., 1:].take_along_dim(parents, 2) - column[..., 1:] * points[chosen]
        choices = torch.cat([choices.take_along_dim(parents, 2), chosen], -1)
    costs = costs - costs.amin(-1, keepdim=True)
    unreached = costs.new_full((*tree.targets.shape, size), torch.inf)
    through = unreached.scatter_reduce(-1, choices.mT, costs[:, :, None].expand_as(choices.mT), "amin")
    return through, costs.amax(-1)
