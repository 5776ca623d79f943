"""Sparse Bayesian learning (Tipping, 2001) of the angles from which each column of a channel arrives.

A column is seen as z = g + noise in r directions. Its prior is a sum of plane waves, the `atoms`, each with a
power of its own. MacKay's update moves those powers towards the largest evidence, and most of them vanish.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.tensors import power
from sdvb_torch.inference.linalg import checked_inverse_root

# This share of the common prior always stays. It holds what the atoms miss, so that nothing floors.
DIFFUSE_SHARE = 0.002
PROBE_SIZE, MOST_OPTIMISM = 0.1, 2.0


class Columns(NamedTuple):
    """These are C columns of each of B channels, in double precision."""

    seen: Tensor  # z [B, C, r]
    noise: Tensor  # its variances, [B, C, r]
    variances: Tensor  # of the common prior, [B, C, r]
    atoms: Tensor  # [B, r, M]


class Learned(NamedTuple):
    means: Tensor  # [B, C, r]
    spreads: Tensor  # [B, C, r]
    powers: Tensor  # for the next pass, [B, C, M]


class Verdict(NamedTuple):
    """A verdict is what Stein's unbiased estimate of the risk says of each channel, [B, 1, 1]."""

    weight: Tensor  # of the sparse estimate, beside the linear one
    optimism: Tensor  # the blend's true error, over that of its spreads


def judged(columns: Columns, powers: Tensor, passes: int, probe: Tensor) -> tuple[Learned, Verdict]:
    """Learns, and learns again from samples that a `probe` of unit noise has moved a little.

    How far the estimate follows the probe shows how much of the noise it has fitted.
    """
    seen, noise, variances, atoms = columns
    shift, gains = noise.sqrt() * probe, variances / (variances + noise)
    twice = Columns(
        torch.cat([seen, seen + PROBE_SIZE * shift], 1),
        noise.repeat(1, 2, 1),
        variances.repeat(1, 2, 1),
        atoms,
    )
    own, moved = map(
        Learned._make,
        zip(*(part.chunk(2, 1) for part in learned(twice, powers.repeat(1, 2, 1), passes)), strict=True),
    )

    def total(values: Tensor) -> Tensor:
        return values.real.sum((1, 2), keepdim=True)

    change, following = own.means - gains * seen, (moved.means - own.means) / PROBE_SIZE - gains * shift
    slope = total(change.conj() * (gains - 1) * seen) + total(shift.conj() * following)
    size = total(power(change))
    weight, linear = (-slope / size.clamp_min(1e-300)).clamp(0, 1), total(gains * noise)
    risk, spread = linear + weight * (2 * slope + weight * size), linear.lerp(total(own.spreads), weight)
    return own, Verdict(weight, (risk / spread.clamp_min(1e-300)).clamp(1, MOST_OPTIMISM))


def learned(columns: Columns, powers: Tensor, passes: int) -> Learned:
    """Returns the posterior of the last of these `passes`, which start from `powers` [B, C, M]."""
    seen, noise, variances, atoms = columns
    size, diagonal = atoms.shape[1], torch.diag_embed(noise + DIFFUSE_SHARE * variances)
    # Real matrix products do half the work of complex ones here.
    outer = torch.view_as_real(atoms.mT[..., None] * atoms.mH[:, :, None]).flatten(2)
    for _ in range(passes):
        covariance = torch.view_as_complex((powers @ outer).unflatten(-1, (size, size, 2))) + diagonal
        root = checked_inverse_root(covariance, "a sparse channel's covariance")
        inverse = root.mH @ root
        pull = (inverse @ seen[..., None])[..., 0]
        expected = torch.view_as_real(inverse).flatten(2) @ outer.mT
        powers = powers * power(pull @ atoms.conj()) / expected.clamp_min(1e-300)
    spreads = noise * (1 - noise * inverse.diagonal(dim1=-2, dim2=-1).real)
    return Learned(seen - noise * pull, spreads.relu(), powers)
