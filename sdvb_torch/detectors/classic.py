"""Maximum-ratio combining and zero forcing, the baselines of the first spatial Sigma-Delta papers.

See Pirzadeh, Seco-Granados, Rao and Swindlehurst, arXiv 1910.05491.
"""

import torch
from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.linalg import checked_inverse_root
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.whitening import LinearModel


class _FixedFilter(Detector):
    """The filters follow from H alone. The probabilities take all else at a filter's output for Gaussian."""

    ignores_interference = of_our_forward()
    _single_limit_db = 60.0

    def _weights(self, gram: Tensor, antennas: int) -> Tensor | None:
        """Returns A, if the filters are H A and not H itself."""
        return None

    @built_in
    def forward(self, observation: Observation) -> Detection:
        model, prior = observation.linear_model(), self.constellation
        one = model.samples.new_ones((), dtype=model.samples.dtype.to_real())
        plain = LinearModel(model.samples, model.channel, one, Shaping.none(model.samples), 0 * one)
        gram, outputs = plain.normal_equations()
        own = gram.diagonal(dim1=-2, dim2=-1).real
        if (weights := self._weights(gram, model.channel.shape[-2])) is None:
            leaks = gram - torch.diag_embed(own)
            outputs, crosstalk = outputs - prior.mean * leaks.sum(-1)[:, None], power(leaks).sum(-1)
            energies = own
        else:
            outputs, crosstalk, own = outputs @ weights.mT, 0 * own, torch.ones_like(own)
            energies = weights.diagonal(dim1=-2, dim2=-1).real
        noise = _noise_through(model, weights, energies)
        scales = (own / (noise + prior.variance * crosstalk).clamp_min(1e-30))[:, None]
        evidence = Evidence.circular(scales * outputs, scales * own[:, None])
        return Detection.of_evidence(Evidence(*(part.to(one) for part in evidence)), prior)


def _noise_through(model: LinearModel, weights: Tensor | None, energies: Tensor) -> Tensor:
    """Returns the noise's variance [B, K] at each filter's output. The filters have those `energies`."""
    noise, variances = model.noise_cov, model.error_variances
    if noise.ndim < 2 and not (model.shaping.reach or variances.ndim) and model.interference is None:
        return (noise[..., None] + variances) * energies
    filters = model.channel if weights is None else (model.channel.to(weights) @ weights).to(model.channel)
    shaped = power(model.shaping.adjoint(filters.mT)) * torch.atleast_1d(variances)[..., None, :]
    heard = 0 if model.interference is None else power(filters.mH @ model.interference).sum(-1)
    if noise.ndim > 1:
        own = (filters.conj() * (noise.to(filters) @ filters)).real.sum(-2)
    else:
        own = noise[..., None] * energies
    return own + shaped.sum(-1) + heard


class MRC(_FixedFilter):
    """Maximum-ratio combining estimates each user's symbol as h^H y / ||h||^2, and suppresses nothing."""


class ZF(_FixedFilter):
    """Zero forcing estimates the symbols as (H^H H)^-1 H^H y. It does not whiten, and needs K <= N."""

    def _weights(self, gram: Tensor, antennas: int) -> Tensor:
        if gram.shape[-1] > antennas:
            raise ValueError("zero forcing needs at least as many antennas as users: take LMMSE")
        # Users whom rounding alone tells apart get a guess, and no error.
        rounding = 1e-14 * gram.diagonal(dim1=-2, dim2=-1).real.amax(-1, keepdim=True) + 1e-300
        root = checked_inverse_root(gram + torch.diag_embed(rounding.expand(gram.shape[:2])), "H^H H")
        return root.mH @ root
