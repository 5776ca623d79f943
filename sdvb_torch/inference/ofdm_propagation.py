"""Expectation propagation with the bins of e in time and the symbols in frequency.

Each bin's site has its own mean, but all of an OFDM symbol share one variance v. Then the covariance
S = R + v D D^H is the same on every subcarrier, which keeps them apart, and one basis makes it diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.remembering import remembered
from sdvb_torch.core.tensors import from_parts, needs_gradient, power
from sdvb_torch.inference.bin_propagation import MAX_SITE_RATIO, BinProblem, BinSettings
from sdvb_torch.inference.eigen import batched_eigh
from sdvb_torch.inference.pooled_propagation import SharedSites, gaussian_posterior, matching_bins
from sdvb_torch.inference.priors import of_vectors
from sdvb_torch.inference.propagation import LINEAR, SymbolSettings
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.whitening import NormalEquations, differs_by_channel, whitener
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.ofdm import Grid, spectrum, waveform

Cavities = Callable[[NormalEquations, Constellation, SymbolSettings], Evidence]
# Of the bins' damping. A shared variance overshoots where overloads cluster, and most at high SNR.
DAMPING_SHARE = 0.4


class _Basis(NamedTuple):
    """In this basis Q, the covariance S is diagonal.

    Q S Q^H = 1 - shares + shares v / (the variance of a closed bin). A first axis is 1 or B.
    """

    analysis: Tensor  # Q
    shaped: Tensor  # Q D
    shares: Tensor  # [1 or B, N]


@remembered
def _basis(antennas: int, noise: Tensor, shaping: Shaping, variance: Tensor) -> _Basis:
    root = whitener(antennas, noise, shaping, variance).view(-1, antennas, antennas)
    shaped = root @ shaping.to(root.dtype).matrix(antennas)
    shares, vectors = batched_eigh(variance * shaped @ shaped.mH)
    return _Basis(vectors.mH @ root, vectors.mH @ shaped, shares.clamp(0, 1))


def run(
    problem: BinProblem,
    grid: Grid,
    prior: Constellation,
    settings: BinSettings,
    cavities: Cavities,
    start: tuple[Tensor, Tensor] | None = None,
) -> Evidence:
    """Runs all passes, on stacked time samples and stacked subcarriers. `cavities` is EP on the symbols.

    The bins start as uniform, or from a conventional ADC's gain and distortion in `start`, each [B, 1].
    """
    if needs_gradient(problem.noise_cov, problem.shaping, problem.half_step):
        raise ValueError(
            "under OFDM, SDEP passes no gradients to the noise or the ADC's parameters: "
            "use torch.no_grad(), or train with train.perturbations"
        )
    samples, noise = problem.samples.unflatten(0, (grid.size, -1)), problem.noise_cov
    noise = noise[: samples.shape[1]] if differs_by_channel(noise) else noise
    exact = _basis(samples.shape[-1], noise, problem.shaping, 2 * problem.half_step**2 / 3)
    basis = _Basis(exact.analysis.to(samples), exact.shaped.to(samples), exact.shares.to(samples.real))
    channel = basis.analysis @ problem.channel.unflatten(0, (grid.count, -1))
    # Each OFDM symbol weights the channel anew, so one at a time takes the least memory.
    symbols = [
        _propagate(
            problem,
            grid,
            basis,
            channel,
            samples[:, :, t],
            of_vectors(prior, (slice(None), [t])),
            settings,
            cavities,
            start,
        )
        for t in range(samples.shape[2])
    ]
    return Evidence(*(torch.cat(parts, 1) for parts in zip(*symbols, strict=True)))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Applies a matrix [1 or B, N, N] to vectors [F, B, N]."""
    return vectors @ matrices[0].mT if len(matrices) == 1 else torch.einsum("bnm,fbm->fbn", matrices, vectors)


def _propagate(
    problem: BinProblem,
    grid: Grid,
    basis: _Basis,
    channel: Tensor,
    samples: Tensor,
    prior: Constellation,
    settings: BinSettings,
    cavities: Cavities,
    start: tuple[Tensor, Tensor] | None,
) -> Evidence:
    """Runs the passes for Q H [A, B, N, K] and one symbol's samples [F, B, N].

    Variances are those of a real part.
    """
    flat = problem.half_step**2 / 3
    seen, strengths = _times(basis.analysis, samples), power(channel)
    mean, variance = torch.zeros_like(samples), flat.expand(samples.shape[1], 1)
    damping = DAMPING_SHARE * settings.damping
    if start is not None:  # without feedback, overloads do not cluster
        mean, variance, damping = samples / start[0] - samples, start[1] / 2, settings.damping
    for done in range(settings.passes):
        weights = 1 / (1 - basis.shares + basis.shares * variance / flat)  # S^-1, [B, N]
        shifted, weighted = seen + _times(basis.shaped, mean), channel * weights[..., None]
        heard = grid.picked(spectrum(shifted, 0), 0)
        gram = (channel.mH @ weighted).flatten(0, 1)
        matched = (heard[:, :, None] @ weighted.conj()).flatten(0, 1)
        rounds = done + 1 - settings.warm_up
        rule = settings.symbols._replace(passes=rounds * settings.symbols.passes) if rounds > 0 else LINEAR
        evidence = cavities(NormalEquations(gram, matched), prior, rule)
        if done == settings.passes - 1:
            break
        symbols, spreads = evidence.moments(prior) if rounds > 0 else gaussian_posterior(evidence, prior)
        sent = (channel @ from_parts(symbols).view(*channel.shape[:2], -1, 1))[..., 0]
        pull = _times(basis.shaped.mH, weights * (shifted - waveform(grid.filled(sent, 0), 0)))
        # The symbols take up their share of D^H S^-1 D, each in the direction of its column.
        along = weights * basis.shares / flat
        taken_up = (spreads * evidence.precision).mean(-1).view(*channel.shape[:2], -1)
        own = torch.stack([weights, weights * along], 1) @ strengths
        explained = (taken_up.clamp_max(1) * own[:, :, 1] / own[:, :, 0].clamp_min(1e-30)).sum(
            (0, 2)
        ) / grid.size
        curvature = (
            torch.maximum(along.sum(-1) - explained, along.sum(-1) / MAX_SITE_RATIO)[:, None]
            / samples.shape[-1]
        )

        cavity_variance = torch.maximum(1 / curvature - variance, variance / MAX_SITE_RATIO**2)
        cavity = SharedSites((mean - 2 * pull / curvature)[:, :, None], cavity_variance[None, ..., None])
        found = matching_bins(cavity, samples[:, :, None], problem)
        new = SharedSites(mean[:, :, None], variance[None, ..., None]).towards(found, damping)
        mean, variance = new.mean[:, :, 0], new.variance[0, :, 0]
    return evidence
