"""Expectation propagation behind a conventional ADC, with one variance for all bins of a vector.

In y = H s + n - e, each bin's site has a mean of its own and the shared variance v. In white noise, the
symbols then see y + mean in the noise N0 + v, so a pass only rescales the channel's Gram matrix. Under OFDM
the bins of a whole OFDM symbol share v. Samples are [F, B, T, N], with F = 1 in narrowband. Variances are
those of a real part.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.backends import find_kernel
from sdvb_torch.core.devices import constant
from sdvb_torch.core.tensors import from_parts, real_parts
from sdvb_torch.inference.bin_propagation import MAX_SITE_RATIO, MIN_SITE_VARIANCE, BinProblem, BinSettings
from sdvb_torch.inference.early_stop import Propagation
from sdvb_torch.inference.priors import Informed
from sdvb_torch.inference.propagation import LINEAR
from sdvb_torch.inference.symbols import Evidence, prior_moments
from sdvb_torch.inference.truncated import bin_sides, gaussian_moments
from sdvb_torch.inference.whitening import NormalEquations
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.ofdm import Grid, spectrum, waveform


class SharedSites(NamedTuple):
    """Gaussians on e."""

    mean: Tensor  # [F, B, T, N]
    variance: Tensor  # [1, B, T, 1]

    def towards(self, other: "SharedSites", damping: float) -> "SharedSites":
        precision = (1 / self.variance).lerp(1 / other.variance, damping)
        share = damping / (other.variance * precision)
        return SharedSites(_between(self.mean, other.mean, share), 1 / precision)


def _between(start: Tensor, end: Tensor, share: Tensor) -> Tensor:
    """Does `lerp` with one real `share` for a vector, which is far quicker on the real parts."""
    parts = real_parts(start).flatten(-2).lerp(real_parts(end).flatten(-2), share)
    return torch.view_as_complex(parts.contiguous().unflatten(-1, (-1, 2)))


def cut_to_bins(cavity: SharedSites, samples: Tensor, half_step: Tensor, threshold: Tensor) -> SharedSites:
    """Returns the means of the cavities within their bins, and the mean of their variances."""
    sides = bin_sides(real_parts(samples), threshold)
    deviation = cavity.variance.sqrt()[..., None].expand_as(sides)
    mean, variance = gaussian_moments(real_parts(cavity.mean), deviation, half_step, sides)
    return SharedSites(from_parts(mean), variance.mean((0, 3, 4), keepdim=True)[..., 0])


def matching_bins(
    cavity: SharedSites, samples: Tensor, problem: BinProblem, backend: str = "auto"
) -> SharedSites:
    """Returns the sites that give the `cavity` the moments which it has within the bins."""
    inputs = cavity, samples, problem.half_step, problem.open_threshold
    mean, variance = (find_kernel("bins", backend, samples, *inputs) or cut_to_bins)(*inputs)
    narrowest = torch.minimum(MIN_SITE_VARIANCE * problem.half_step**2 / 3, cavity.variance / 2)
    precision = 1 / torch.maximum(variance, narrowest) - 1 / cavity.variance
    variance = 1 / torch.maximum(precision, 1 / (MAX_SITE_RATIO * cavity.variance))
    return SharedSites(_between(cavity.mean, mean, 1 + variance / cavity.variance), variance)


def gaussian_posterior(evidence: Evidence, prior: Constellation) -> tuple[Tensor, Tensor]:
    """Returns the posterior with the prior taken for a circular Gaussian, as the `LINEAR` pass does."""
    mean = constant((prior.mean.real, prior.mean.imag), evidence.linear.dtype, evidence.linear.device)
    variance = mean.new_full((), prior.variance / 2)
    if isinstance(prior, Informed):
        mean, variances = prior_moments(prior)
        variance = variances.mean(-1, keepdim=True)
    share = 1 / (1 + variance * evidence.precision)
    return share * (mean + variance * evidence.linear), share * variance


def run(
    problem: BinProblem,
    grid: Grid,
    prior: Constellation,
    settings: BinSettings,
    propagate: Propagation,
    backend: str,
) -> Evidence:
    """Runs all passes, on stacked time samples and stacked subcarriers. `propagate` is EP on the symbols."""
    samples, channel = problem.samples.unflatten(0, (grid.size, -1)), problem.channel
    (_, batch, vectors, antennas), conjugate = samples.shape, channel.conj().resolve_conj()
    gram = conjugate.mT @ channel
    noise = problem.noise_cov.reshape(1, -1, 1, 1)[:, :batch] / 2
    shape = len(channel), vectors, channel.shape[-1], 2
    alone = Informed(prior.plain, prior.llrs.flatten(0, 1)[:, None]) if isinstance(prior, Informed) else prior

    def errors_of(symbols: Tensor) -> Tensor:
        sent = grid.filled((from_parts(symbols) @ channel.mT).unflatten(0, (grid.count, -1)), 0)
        return (waveform(sent, 0) if grid.size > 1 else sent) - samples

    def per_bin(values: Tensor) -> Tensor:
        sums = values.sum((-2, -1)).view(-1, batch, vectors, 1).sum(0, keepdim=True)
        return sums / (2 * antennas * grid.size)

    # The bins start from the symbols' priors, so at 1 bit the step plays no part.
    nothing = Evidence(*[samples.real.new_zeros(shape)] * 2)
    means, spreads = (part.expand(shape) for part in gaussian_posterior(nothing, prior))
    energies = gram.diagonal(dim1=1, dim2=2).real[:, None, :, None]
    cavity = SharedSites(errors_of(means), noise + per_bin(spreads * energies))
    bins, sites = matching_bins(cavity, samples, problem, backend), None
    for done in range(settings.passes):
        heard, variance = samples + bins.mean, noise + bins.variance
        heard = grid.picked(spectrum(heard, 0), 0) if grid.size > 1 else heard
        weights = (0.5 / variance).expand(grid.count, -1, -1, -1).flatten(0, 1)
        matched = (heard.flatten(0, 1) @ conjugate) * weights
        scaled = torch.view_as_complex(
            (real_parts(gram).flatten(1)[:, None] * weights).view(*shape[:3], -1, 2)
        )
        equations = NormalEquations(scaled.flatten(0, 1), matched.flatten(0, 1)[:, None])
        is_held = done < settings.warm_up
        progress = propagate(equations, alone, LINEAR if is_held else settings.symbols, sites)
        evidence = Evidence(*(part.reshape(shape) for part in progress.cavity))
        if done == settings.passes - 1:
            break
        sites = None if is_held else progress.sites
        moments = gaussian_posterior(evidence, prior) if is_held else progress.tilted
        means, spreads = (part.reshape(shape) for part in moments)
        # The symbols take up their share of the samples' dimensions, and leave the rest to the bins.
        left = (1 - per_bin((spreads * evidence.precision).clamp_max(1))).clamp_min(1 / MAX_SITE_RATIO)
        cavity_mean = _between(bins.mean, errors_of(means), 1 / left)
        cavity_variance = torch.maximum(variance / left - bins.variance, bins.variance / MAX_SITE_RATIO**2)
        found = matching_bins(SharedSites(cavity_mean, cavity_variance), samples, problem, backend)
        bins = bins.towards(found, settings.damping)
    return evidence
