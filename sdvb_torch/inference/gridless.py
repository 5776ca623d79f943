"""The few plane waves of each column of a channel, at angles that lie on no grid.

A column is seen as z = g + noise in r directions. It is a sum of J waves, and a diffuse part that has a share
of the common prior. Waves are added one at a time, where the residual is strongest, and Gauss-Newton steps
then move all angles together. Laplace's method gives the evidence for each J, and the result is the mean over
them all, weighted by that evidence. The first candidate is the common prior itself, so many paths lose
nothing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.tensors import holds_data, power
from sdvb_torch.inference.linalg import checked_inverse_root

MOST_WAVES, LEAST_ROWS_A_WAVE = 12, 2.5
DIFFUSE_MEAN, DIFFUSE_PRECISION = 0.3, 6.0  # of the prior on the diffuse share
# A column gets no further waves once its log-evidence has fallen so far below its best. The first waves get
# more room, since the evidence for several strong ones shows only when all are in.
HOPELESS, SURE_WAVES = 8.0, 5
WHAT_FAILED = "the posterior precision of a column's waves"


class Array(NamedTuple):
    """This is how B channels see the plane waves. A wave has an angle for each of the array's `sides`."""

    analysis: Tensor  # from the antennas to the r directions, [B, r, N]
    sides: tuple[int, ...]
    starts: Tensor  # the angles that a new wave may start from, [B, M, sides]
    chances: Tensor  # the prior probability of the cell around each, [B, M]
    cell: float  # its volume

    @property
    def places(self) -> Tensor:
        """These are the antennas' coordinates from the array's centre, [N, sides]."""
        axes = (
            torch.arange(side, dtype=torch.float64, device=self.starts.device) - (side - 1) / 2
            for side in self.sides
        )
        return torch.cartesian_prod(*axes).view(-1, len(self.sides))

    def waves(self, angles: Tensor) -> Tensor:
        """Returns them at the antennas, [..., N], as a product of the waves along two short axes."""
        sides = self.sides
        if len(sides) == 1:
            short = max(each for each in range(1, math.isqrt(sides[0]) + 1) if sides[0] % each == 0)
            angles, sides = torch.cat([angles * short, angles], -1), (sides[0] // short, short)
        phases = (
            angles[..., axis, None] * ((side - 1) / 2 - torch.arange(side, device=angles.device))
            for axis, side in enumerate(sides)
        )
        down, along = (torch.complex(each.cos(), each.sin()) for each in phases)
        return (down[..., None] * along[..., None, :]).flatten(-2)


class Columns(NamedTuple):
    """These are C columns of each channel, in double precision."""

    seen: Tensor  # z [B, C, r]
    noise: Tensor  # its variances
    variances: Tensor  # of the common prior


class Found(NamedTuple):
    means: Tensor  # [B, C, r]
    spreads: Tensor
    waves: Tensor  # their part of the means, at the antennas: [B, C, N]
    angles: Tensor  # of the likeliest candidate, [B, C, J, sides], filled up with NaN


class _Fit(NamedTuple):
    """This is one candidate."""

    angles: Tensor  # [B, C, J, sides]
    waves: Tensor  # their sum at the antennas
    residual: Tensor
    doubt: Tensor  # the variances of the waves' sum
    diffuse: Tensor  # [B, C, 1]
    penalty: Tensor  # what its free numbers take from the log-evidence, [B, C]


def found_waves(columns: Columns, array: Array, steps: int) -> Found:
    """Returns the posterior. Each new wave is followed by so many `steps` for all angles."""
    seen, noise, variances = columns
    nothing, everything = torch.zeros_like(noise), torch.ones_like(noise[..., :1])
    no_waves = seen.new_zeros(*seen.shape[:2], array.analysis.shape[-1])
    angles = noise.new_zeros(*seen.shape[:2], 0, len(array.sides))
    fits = [fit := _Fit(angles, no_waves, seen, nothing, everything, nothing[..., 0])]
    for _ in range(2):
        fit = fit._replace(diffuse=_diffuse_share(columns, fit))
    fits.append(fit)
    scores = [_log_evidence(columns, fits[0]) + _occam(columns, fits[0]), _log_evidence(columns, fit)]
    atoms = array.waves(array.starts) @ array.analysis.mT  # [B, M, r]
    rows = (variances > 0).sum(-1)
    is_open, prior = torch.ones_like(rows, dtype=torch.bool), nothing[..., 0]
    sizes, detectable = power(atoms).mT, math.log(math.prod(array.sides))  # what noise alone would reach
    for count in range(1, MOST_WAVES + 1):
        is_hopeful = scores[-1] > torch.stack(scores).amax(0) - (
            HOPELESS if count > SURE_WAVES else 3 * HOPELESS
        )
        above_noise = (
            _heard(fit.residual, 1 / noise, atoms, sizes) * (array.chances > 1e-299)[:, None]
        ).amax(-1)
        is_open = is_open & is_hopeful & (count * LEAST_ROWS_A_WAVE <= rows) & (above_noise > detectable)
        if not holds_data(seen) or not (most := int(is_open.sum(1).max())):
            break
        heard = _heard(fit.residual, 1 / (noise + fit.diffuse * variances), atoms, sizes)
        best = (heard + array.chances.log()[:, None]).argmax(-1)
        prior = prior + array.chances.gather(1, best).log() + math.log(count)
        start = array.starts.take_along_dim(best[..., None], 1)[:, :, None]
        fit = fit._replace(angles=torch.cat([fit.angles, start], 2))
        # Only the open columns are refined, which soon are few.
        chosen = torch.arange(len(seen), device=seen.device)[:, None], is_open.byte().topk(most).indices
        some, part = Columns(*(each[chosen] for each in columns)), _Fit(*(each[chosen] for each in fit))
        for step in range(steps + 1):
            part = _refined(some, array, part, moves=step < steps)
        fits.append(
            fit := _Fit(*(whole.index_put(chosen, own) for whole, own in zip(fit, part, strict=True)))
        )
        scores.append((_log_evidence(columns, fit) + prior).where(is_open, -math.inf))
    return _averaged(columns, fits, torch.stack(scores).softmax(0))


def _heard(residual: Tensor, weights: Tensor, atoms: Tensor, sizes: Tensor) -> Tensor:
    """Returns each atom's matched power over the disturbance, whose precisions are the `weights`."""
    return power((weights * residual) @ atoms.mH) / (weights @ sizes).clamp_min(1e-300)


def _refined(columns: Columns, array: Array, fit: _Fit, moves: bool) -> _Fit:
    """Fits the waves' gains, and perhaps `moves` the angles by one step."""
    seen, noise, variances = columns
    (count, sides), scales = fit.angles.shape[2:], (noise + fit.diffuse * variances).rsqrt()[:, :, None]
    at_antennas = array.waves(fit.angles)
    views = torch.cat([array.analysis[None], -1j * array.places.T[:, None, None] * array.analysis]).transpose(
        0, 1
    )
    both = (at_antennas.flatten(1, 2) @ views.flatten(1, 2).mT).view(*fit.angles.shape[:3], 1 + sides, -1)
    atoms = both[..., 0, :] * scales
    # The waves share the column's energy evenly, before they are seen.
    sizes = power(both[..., 0, :]).sum(-1).clamp_min(1e-300)
    precisions = sizes * count / variances.sum(-1, keepdim=True).clamp_min(1e-100)
    root = checked_inverse_root(atoms.conj() @ atoms.mT + torch.diag_embed(precisions + 1e-100), WHAT_FAILED)
    basis = root.conj() @ atoms
    along = basis.conj() @ (seen * scales[:, :, 0])[..., None]
    gains = (root.mH @ along)[..., 0]
    misfit = seen * scales[:, :, 0] - (along.mT @ basis)[:, :, 0]

    slopes = (gains[..., None, None] * both[..., 1:, :]).flatten(2, 3) * scales
    pull = (slopes.conj() @ misfit[..., None]).real
    slopes = slopes - slopes @ basis.mH @ basis  # what the gains cannot take up
    width = array.cell ** (1 / sides)
    curvature = (slopes.conj() @ slopes.mT).real + torch.eye(count * sides, device=seen.device) / (
        2 * width
    ) ** 2
    spread = checked_inverse_root(curvature, WHAT_FAILED)
    if moves:
        step = (spread.mT @ (spread @ pull)).view_as(fit.angles).clamp(-width, width)
        moved = fit._replace(angles=fit.angles + step, residual=misfit / scales[:, :, 0])
        return moved._replace(diffuse=_diffuse_share(columns, moved))

    doubt = (power(basis).sum(2) + power(spread.to(slopes) @ slopes).sum(2) / 2) / scales[:, :, 0] ** 2
    of_gains = (precisions * power(gains)).sum(-1) - (
        root.diagonal(dim1=2, dim2=3).real ** 2 * (precisions + 1e-100)
    ).log().sum(-1)
    of_angles = -(spread.diagonal(dim1=2, dim2=3) * math.sqrt(math.pi) / width).log().sum(-1)
    waves = (gains[:, :, None] @ at_antennas)[:, :, 0]
    return _Fit(fit.angles, waves, misfit / scales[:, :, 0], doubt, fit.diffuse, of_gains + of_angles)


def _diffuse_share(columns: Columns, fit: _Fit) -> Tensor:
    """Takes one step of Fisher scoring. The waves' free numbers have taken a part of the residual."""
    _, noise, variances = columns
    rows, (count, sides) = (variances > 0).sum(-1, keepdim=True), fit.angles.shape[2:]
    kept = (1 - count * (1 + sides / 2) / rows.clamp_min(1)).clamp_min(0.1)
    weights = variances / (noise + fit.diffuse * variances) ** 2
    evidence = (weights * (power(fit.residual) / kept - noise)).sum(-1, keepdim=True) * kept
    precision = (weights * variances).sum(-1, keepdim=True) * kept
    return ((evidence + DIFFUSE_MEAN * DIFFUSE_PRECISION) / (precision + DIFFUSE_PRECISION)).relu()


def _occam(columns: Columns, fit: _Fit) -> Tensor:
    """Returns what the log-evidence loses because the diffuse share is free."""
    _, noise, variances = columns
    precision = (variances / (noise + fit.diffuse * variances)).square().sum(-1)
    return (
        torch.log1p(precision / DIFFUSE_PRECISION)
        + DIFFUSE_PRECISION * (fit.diffuse[..., 0] - DIFFUSE_MEAN) ** 2
    ) / 2


def _log_evidence(columns: Columns, fit: _Fit) -> Tensor:
    total = columns.noise + fit.diffuse * columns.variances
    return -(total.log() + power(fit.residual) / total).sum(-1) - fit.penalty - _occam(columns, fit)


def _averaged(columns: Columns, fits: list[_Fit], weights: Tensor) -> Found:
    seen, noise, variances = columns
    residuals, doubts, shares = (
        torch.stack([getattr(fit, name) for fit in fits]) for name in ("residual", "doubt", "diffuse")
    )
    of_noise, weights = noise / (noise + shares * variances), weights[..., None]
    means = seen - of_noise * residuals
    mean = (weights * means).sum(0)
    spread = (weights * (noise * (1 - of_noise) + of_noise**2 * doubts + power(means - mean))).sum(0)
    most = fits[-1].angles.shape[2]
    padded = [
        torch.nn.functional.pad(fit.angles, (0, 0, 0, most - fit.angles.shape[2]), value=math.nan)
        for fit in fits
    ]
    angles = torch.stack(padded).take_along_dim(weights.argmax(0, keepdim=True)[..., None], 0)[0]
    waves = (weights * torch.stack([fit.waves for fit in fits])).sum(0)
    return Found(mean, spread, waves, torch.remainder(angles + math.pi, 2 * math.pi) - math.pi)
