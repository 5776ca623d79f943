"""Expectation propagation with a site for each bin of e as well, in the real model.

With sites N(m, V) on e, y + D m = H s + w, where w has the covariance S = R + D V D^T. White noise
makes S block-tridiagonal; coloured noise makes it one dense block. With C the symbols' posterior covariance
and W = S^-1, a bin's cavity has the variance 1/q - v and the mean m - g/q, where

    q = diag(D^T (W - W H C H^T W) D)        g = D^T W (y + D m - H E[s])

Cutting it to the bin, open or closed, gives the new site. Interferers would make S dense, so they join H as
further users, whose symbols are Gaussian. So does the error of a channel's estimate, if its rank is low. That
of least squares is shaped by D like e itself, so it joins e, and blurs the edges of the bins.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.devices import elements_at_once
from sdvb_torch.core.tensors import halved, power, real_parts
from sdvb_torch.inference.block_cholesky import BlockCholesky
from sdvb_torch.inference.block_shaping import BlockShaping, from_next
from sdvb_torch.inference.linalg import inverse_root, loading, raise_if_failed, real_matrix
from sdvb_torch.inference.priors import of_half
from sdvb_torch.inference.propagation import SymbolPosterior, SymbolSettings, initial_sites, refine_symbols
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.truncated import bin_sides, gaussian_moments
from sdvb_torch.inference.whitening import as_matrix, noise_diagonal
from sdvb_torch.link.constellation import Constellation

WHAT_FAILED = "the noise covariance or the symbols' posterior precision"
HELD = SymbolSettings(passes=1, damping=0.0)
BLOCK_ANTENNAS = 8
# Under coloured noise, vectors are taken in groups whose matrices S have at most this many entries.
DENSE_ELEMENTS = 2**23
# A site is at most this much wider than its cavity, which is found by subtracting the site.
MAX_SITE_RATIO = 100.0
# Relative to the closed bin's step^2 / 12, the least variance of a site.
MIN_SITE_VARIANCE = 1e-3
# Multiplies `loading` on the diagonal of S, whose inverse the cavities need more accurately.
EXTRA_LOADING = 16.0
INTERFERER_PRECISION = 2.0  # of a real part


class BinProblem(NamedTuple):
    samples: Tensor  # [B, T, N]
    channel: Tensor  # [B, N, K]
    noise_cov: Tensor
    shaping: Shaping
    half_step: Tensor
    open_threshold: Tensor
    interferers: int = 0  # the last columns of the channel, which carry Gaussian signals of unit power
    blur: Tensor | float = 0.0  # the variance of a Gaussian that joins each real part of e

    @property
    def users(self) -> int:
        return self.channel.shape[-1] - self.interferers


class BinSettings(NamedTuple):
    passes: int
    damping: float
    warm_up: int  # passes in which only the bins move
    symbols: SymbolSettings


def widest_site(problem: BinProblem, constellation: Constellation) -> Tensor:
    """Returns a bound [B] on a site's variance, which a run of open bins would let grow without end."""
    users, others = power(problem.channel).mean(-2).tensor_split([problem.users], -1)
    signal = constellation.energy * users.sum(-1) + others.sum(-1)
    noise = noise_diagonal(problem.noise_cov).mean(-1)
    return MAX_SITE_RATIO * (signal + noise + problem.half_step**2)


class _Blocks:
    """This is the problem, cut into J blocks of real rows. Idle antennas in front fill the first block."""

    def __init__(self, problem: BinProblem) -> None:
        antennas, noise = problem.samples.shape[-1], problem.noise_cov
        per_block = max(BLOCK_ANTENNAS if noise.ndim < 2 else antennas, problem.shaping.reach + 1)
        size, idle = 2 * per_block, -antennas % per_block

        def split(rows: Tensor) -> Tensor:
            return pad(rows, (0, 0, 2 * idle, 0)).unflatten(-2, (-1, size))

        self.samples = split(real_parts(problem.samples).flatten(-2)[..., None])  # [B, T, J, size, 1]
        self.channel = split(real_matrix(problem.channel))[:, None]  # [B, 1, J, size, n]
        self.active = split(self.samples.new_ones(2 * antennas, 1))
        self.shaping = BlockShaping(*map(real_matrix, BlockShaping.of(problem.shaping, antennas, per_block)))
        own = as_matrix(noise, size) if noise.ndim < 2 else pad(real_matrix(noise), (2 * idle, 0) * 2)
        self.noise = own.view(-1, 1, 1, size, size) / 2

    def factor(self, variance: Tensor) -> BlockCholesky:
        diagonal, below = self.shaping.covariance(variance * self.active)
        diagonal = diagonal + self.noise
        extra = EXTRA_LOADING * loading(diagonal.dtype) * diagonal.diagonal(dim1=-2, dim2=-1)
        return BlockCholesky(diagonal + torch.diag_embed(extra + (1 - self.active[..., 0])), below)

    def shaped_diagonal(self, factor: BlockCholesky) -> Tensor:
        """Returns diag(D^T S^-1 D)."""
        (diagonal, below), (own, spill) = factor.inverse_band(), self.shaping
        onward = 2 * below @ own + from_next(diagonal) @ spill
        return (own * (diagonal @ own) + spill * onward).sum(-2)[..., None]


def _cavities(
    blocks: _Blocks, factor: BlockCholesky, whitened: Tensor, symbols: SymbolPosterior
) -> tuple[Tensor, Tensor]:
    """Returns diag(D^T M D) and D^T S^-1 (y + D m - H <s>), with M = S^-1 - S^-1 H C H^T S^-1."""
    shaped = blocks.shaping.adjoint(factor.solve_upper(whitened))
    channel, samples = shaped[..., :-1], shaped[..., -1:]
    explained = (channel @ symbols.root.mT[:, :, None]).square().sum(-1, keepdim=True)
    return blocks.shaped_diagonal(factor) - explained, samples - channel @ symbols.mean[:, :, None, :, None]


def _refined_symbols(
    gram: Tensor, matched: Tensor, sites: Evidence, constellation: Constellation, rule: SymbolSettings
) -> tuple[Evidence, SymbolPosterior]:
    """Does `refine_symbols` with any interferers integrated out. The posterior then covers them too."""
    size = 2 * sites.linear.shape[-2]
    if size == gram.shape[-1]:
        return refine_symbols(gram, matched, sites, constellation, rule)
    own, others = slice(size), slice(size, None)
    prior = INTERFERER_PRECISION * torch.eye(gram.shape[-1] - size, dtype=gram.dtype, device=gram.device)
    root, failed = inverse_root(gram[..., others, others] + prior)
    links, heard = root @ gram[..., others, own], root @ matched[..., others, None]
    rest = gram[..., own, own] - links.mT @ links, matched[..., own] - (links.mT @ heard)[..., 0]
    sites, symbols = refine_symbols(*rest, sites, constellation, rule)
    mean = (root.mT @ (heard - links @ symbols.mean[..., None]))[..., 0]
    upper = torch.cat([symbols.root, -symbols.root @ links.mT @ root], -1)
    return sites, symbols._replace(
        mean=torch.cat([symbols.mean, mean], -1),
        root=torch.cat([upper, pad(root, (size, 0))], -2),
        failed=symbols.failed | failed,
    )


def run(problem: BinProblem, constellation: Constellation, settings: BinSettings) -> Evidence:
    batch, vectors, antennas = problem.samples.shape
    if (
        problem.noise_cov.ndim < 2
        or batch * vectors == 1
        or batch * vectors * 4 * antennas**2 <= elements_at_once(problem.samples.device, DENSE_ELEMENTS)
    ):
        return _propagate(problem, constellation, settings)
    axis, halves = halved(problem.samples, problem.channel)
    noises = (
        problem.noise_cov.chunk(2) if axis == 0 and problem.noise_cov.ndim == 3 else [problem.noise_cov] * 2
    )
    parts = (
        problem._replace(samples=y, channel=h, noise_cov=n) for (y, h), n in zip(halves, noises, strict=True)
    )
    results = [run(part, of_half(constellation, axis, half), settings) for half, part in enumerate(parts)]
    return Evidence(*(torch.cat(parts, axis) for parts in zip(*results, strict=True)))


def _cut_to_bins(problem: BinProblem, mean: Tensor, variance: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the moments of e and its blur together, from their Gaussian cavity."""
    total = variance + problem.blur
    cut_mean, cut_variance = gaussian_moments(mean, total.sqrt(), problem.half_step, sides)
    kept, lost = variance / total, problem.blur / total
    return kept * cut_mean + lost * mean, kept * (problem.blur + kept * cut_variance)


def _propagate(problem: BinProblem, constellation: Constellation, settings: BinSettings) -> Evidence:
    blocks = _Blocks(problem)
    sides = bin_sides(blocks.samples, problem.open_threshold)
    flat_variance = problem.half_step**2 / 3
    widest = widest_site(problem, constellation).view(-1, 1, 1, 1, 1)
    narrowest = MIN_SITE_VARIANCE * flat_variance
    # The first pass is plain EP: every e is uniform in a closed bin.
    linear, precision = (
        torch.zeros_like(blocks.samples),
        torch.ones_like(blocks.samples) / (flat_variance + problem.blur),
    )
    channel = blocks.channel.expand(*sides.shape[:-1], -1)
    failed = torch.zeros((), dtype=torch.bool, device=sides.device)

    for done in range(settings.passes):
        mean, variance = blocks.active * linear / precision, 1 / precision
        factor = blocks.factor(variance)
        whitened = factor.solve_lower(
            torch.cat([channel, blocks.samples + blocks.shaping.apply(mean)], dim=-1)
        )
        products = whitened.flatten(-3, -2).mT @ whitened.flatten(-3, -2)
        gram, matched = products[..., :-1, :-1], products[..., -1, :-1]
        if done == 0:
            own = slice(2 * problem.users)
            sites = initial_sites(gram[..., own, own], matched[..., own], constellation, settings.symbols)
        rule = HELD if done < settings.warm_up else settings.symbols
        sites, symbols = _refined_symbols(gram, matched, sites, constellation, rule)
        failed = failed | factor.failed | symbols.failed
        if done == settings.passes - 1:
            break

        curvature, pull = _cavities(blocks, factor, whitened, symbols)
        total_variance = 1 / torch.maximum(curvature, 1 / (MAX_SITE_RATIO * widest))
        cavity_mean = mean - pull * total_variance
        cavity_variance = torch.maximum(total_variance - variance, variance / MAX_SITE_RATIO**2)
        tilted_mean, tilted_variance = _cut_to_bins(problem, cavity_mean, cavity_variance, sides)
        new_precision = 1 / torch.maximum(tilted_variance, torch.minimum(narrowest, cavity_variance / 2))
        weakest = 1 / torch.minimum(MAX_SITE_RATIO * cavity_variance, widest)
        new_precision = torch.maximum(new_precision - 1 / cavity_variance, weakest)
        new_linear = tilted_mean * new_precision + (tilted_mean - cavity_mean) / cavity_variance
        linear = linear.lerp(new_linear, settings.damping)
        precision = precision.lerp(new_precision, settings.damping)

    raise_if_failed(failed, WHAT_FAILED)
    return symbols.cavity
