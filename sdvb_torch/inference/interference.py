"""Finding strong interferers in a block of samples, at a cost linear in the number of antennas.

Subspace iteration gives the samples' strongest directions. Those count as interference in which the samples
have far more power than the users and the noise explain.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sdvb_torch.core.devices import is_host
from sdvb_torch.core.tensors import holds_data, power
from sdvb_torch.inference.eigen import batched_eigh, small_eigenvalues
from sdvb_torch.inference.linalg import checked_inverse_root, least_squares, loading, orthonormal

MOST_INTERFERERS = 6
VECTORS_FOR_EACH = 8  # suppressing an estimated direction costs the users one vector's share of their energy
LEAST_VECTORS = 2 * VECTORS_FOR_EACH
WIDEST_SCATTER = 6.0  # of an estimated direction's error, over its mean
MARGIN = 2.0  # over the largest ratio that chance gives, by the law of Marchenko and Pastur


@torch.no_grad()
def estimated_interference(samples: Tensor, explained: Callable[[Tensor], Tensor]) -> Tensor | None:
    """Returns F [B, N, r], with F F^H the interference in `samples` [B, V, N]; or None if none stands out.

    `explained` gives U^H C U for directions U [B, N, R], where C is the samples' covariance without it.
    """
    _, vectors, antennas = samples.shape
    if vectors < LEAST_VECTORS:
        raise ValueError(
            f"estimating the interference needs {LEAST_VECTORS} vectors a channel, and not {vectors}"
        )
    pulled = samples[:, : min(MOST_INTERFERERS, vectors // VECTORS_FOR_EACH, antennas)].mT
    for _ in range(2):
        directions = orthonormal(pulled)
        pulled = ((samples @ directions.conj()).mH @ samples).mT / vectors
    measured = (directions.mH @ pulled).to(torch.complex128)
    expected = explained(directions).to(torch.complex128)
    rounding = loading(samples.dtype) * measured.diagonal(dim1=1, dim2=2).real.amax(-1, keepdim=True) + 1e-300
    inverse = checked_inverse_root(
        expected + torch.diag_embed(rounding.expand(expected.shape[:2])),
        "the covariance without interference",
    )
    ratios, basis = batched_eigh(inverse @ measured @ inverse.mH)
    stands_out = ratios > MARGIN * (1 + math.sqrt(antennas / vectors)) ** 2
    weights = inverse.mH @ basis * (stands_out * ratios.clamp_min(1).rsqrt())[:, None]
    count = (
        int(stands_out.sum(-1).max()) if is_host(samples.device) and holds_data(samples) else ratios.shape[-1]
    )
    if not count:
        return None
    root = pulled @ weights[..., -count:].to(pulled)
    others = power(samples).sum(-1, keepdim=True).mean(1) - power(root).sum((1, 2))[:, None]
    return _as_plane_waves(root, others / vectors)


def _as_plane_waves(root: Tensor, scatter: Tensor) -> Tensor:
    """Cleans the columns that plane waves on a line explain, up to the energy `scatter` [B, 1] of their
    errors.

    Those errors hold a vector's share of the users' signals, which a null would send back to the users.
    """
    exact = root.to(torch.complex128)
    places = torch.linspace(-0.5, 0.5, root.shape[1], dtype=torch.float64, device=root.device)[:, None]
    turns = small_eigenvalues(least_squares(exact[:, :-1], exact[:, 1:]))[:, None]  # by ESPRIT
    waves = (turns.abs() > 0.5) * torch.exp(1j * (root.shape[1] - 1) * places * turns.angle())
    span = torch.cat([waves, places * waves], -1)  # with room for an error of each angle
    cleaned = (span @ least_squares(span, exact)).to(root)
    return cleaned.where((power(cleaned - root).sum(1) < WIDEST_SCATTER * scatter)[:, None], root)
