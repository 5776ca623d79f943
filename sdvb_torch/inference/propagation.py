"""Expectation propagation over the symbols, in the real model with interleaved parts (n = 2 K).

The likelihood is exp(matched . s - s . gram s / 2). Each real dimension has a Gaussian site that
stands in for the discrete prior.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.devices import constant
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.inference.linalg import loading, raise_if_failed, real_matrix
from sdvb_torch.inference.marginals import gaussian_marginals
from sdvb_torch.inference.priors import Informed
from sdvb_torch.inference.symbols import Evidence, prior_moments
from sdvb_torch.link.constellation import Constellation

WHAT_FAILED = "the symbols' posterior precision"
# A site may multiply its cavity's precision by this much at most, since cavities are found by subtraction.
MAX_CONFIDENCE = 200.0
# Sites start at this share of the prior's precision: a wide start finds the right symbols more often.
INITIAL_PRECISION = 0.25
# The least precision of a site, relative to the prior's.
MIN_PRECISION = 1e-3


Control = float | Tensor  # a tensor has one entry, or one for each pass


class SymbolSettings(NamedTuple):
    """These settings say how the sites start and move. An unfolded detector learns the controls."""

    passes: int
    damping: Control  # the weight of a site's new value
    start: Control = INITIAL_PRECISION
    is_circular: bool = False  # whether sites that start from prior LLRs are alike in both dimensions
    temper: Control = 1.0  # a factor on the cavity's logits, before its moments are matched
    confidence: Control = MAX_CONFIDENCE
    gain: Control = 1.0  # a factor on a new site's linear term
    least: Control = MIN_PRECISION

    def controls(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Returns a row for each pass: its damping, temper, confidence, gain and least precision."""
        values = self.damping, self.temper, self.confidence, self.gain, self.least
        if not any(isinstance(value, Tensor) for value in values):
            return constant((values,) * self.passes, dtype, device)
        columns = (v if isinstance(v, Tensor) else constant((v,), dtype, device) for v in values)
        return torch.stack([column.to(device, dtype).expand(self.passes) for column in columns], -1)

    def of_pass(self, number: int) -> "SymbolSettings":
        """Returns the settings for that pass alone."""
        names = "damping", "temper", "confidence", "gain", "least"
        own: dict[str, Any] = {
            name: each[number]
            for name in names
            if isinstance(each := getattr(self, name), Tensor) and each.numel() > 1
        }
        return self._replace(passes=1, **own)


LINEAR = SymbolSettings(passes=1, damping=0.0, start=1.0, is_circular=True)  # LMMSE, or with LLRs MMSE-PIC


class SymbolPosterior(NamedTuple):
    """This Gaussian approximation has the `mean` [..., n] and the covariance root^T root."""

    mean: Tensor
    root: Tensor
    cavity: Evidence
    tilted: tuple[Tensor, Tensor]
    failed: Tensor


class Progress(NamedTuple):
    """Progress holds the last pass's cavities, the moments that it matched, and the sites to go on from."""

    cavity: Evidence
    tilted: tuple[Tensor, Tensor]  # the mean and the variance of each real dimension
    sites: Evidence


def initial_sites(gram: Tensor, matched: Tensor, prior: Constellation, settings: SymbolSettings) -> Evidence:
    """Returns a Gaussian around the prior's mean."""
    if not isinstance(prior, Informed):
        precision = torch.ones_like(matched[..., ::2]) * (settings.start / prior.variance)
        return Evidence.circular(prior.mean * precision, precision)
    mean, variance = prior_moments(prior)
    variance = variance.mean(-1, keepdim=True) if settings.is_circular else variance
    most = MAX_CONFIDENCE * (gram.diagonal(dim1=-2, dim2=-1).unflatten(-1, (-1, 2)) + 2 / prior.variance)
    precision = 1 / torch.maximum(variance / settings.start, 1 / most)
    return Evidence(mean * precision, precision)


def matching_sites(
    cavity: Evidence,
    mean: Tensor,
    variance: Tensor,
    constellation: Constellation,
    confidence: Control = MAX_CONFIDENCE,
    least: Control = MIN_PRECISION,
) -> Evidence:
    """Finds the sites that give the cavity these moments: the mean always, and the variance within limits."""
    prior_precision = 2 / constellation.variance
    narrowest = 1 / (confidence * (cavity.precision + prior_precision))
    precision = 1 / torch.maximum(variance, narrowest) - cavity.precision
    precision = precision.clamp_min(least * prior_precision)
    return Evidence(mean * (precision + cavity.precision) - cavity.linear, precision)


def refine_symbols(
    gram: Tensor, matched: Tensor, sites: Evidence, constellation: Constellation, settings: SymbolSettings
) -> tuple[Evidence, SymbolPosterior]:
    """Runs the passes, and returns the new sites and the posterior of the last pass."""
    loaded = loading(gram.dtype) * gram.diagonal(dim1=-2, dim2=-1).unflatten(-1, (-1, 2))
    failed = torch.zeros((), dtype=torch.bool, device=gram.device)
    for damping, temper, confidence, gain, least in settings.controls(gram.dtype, gram.device):
        site_precision = torch.maximum(sites.precision, loaded)
        mean, variance, root, failure = gaussian_marginals(
            gram, site_precision.flatten(-2), matched + sites.linear.flatten(-2)
        )
        failed, precision = failed | failure, 1 / variance.view_as(site_precision)
        cavity = Evidence(
            mean.view_as(precision) * precision - sites.linear, (precision - site_precision).relu()
        )

        tilted = cavity.scaled(temper).moments(constellation)
        matching = matching_sites(cavity, *tilted, constellation, confidence, least)
        sites = Evidence(
            sites.linear.lerp(gain * matching.linear, damping),
            site_precision.lerp(matching.precision, damping),
        )
    return sites, SymbolPosterior(mean, root, cavity, tilted, failed)


def run(
    gram: Tensor,
    matched: Tensor,
    constellation: Constellation,
    settings: SymbolSettings,
    sites: Evidence | None = None,
) -> Progress:
    """Runs all passes on a whitened model's normal equations: gram [B, K, K] and matched [B, T, K]."""
    real_gram, real_matched = 2 * real_matrix(gram)[:, None], 2 * real_parts(matched).flatten(-2)
    sites = sites or initial_sites(real_gram, real_matched, constellation, settings)
    sites, posterior = refine_symbols(real_gram, real_matched, sites, constellation, settings)
    raise_if_failed(posterior.failed, WHAT_FAILED)
    return Progress(posterior.cavity, posterior.tilted, sites)
