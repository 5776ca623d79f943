"""OAMP-Net2: He, Wen, Jin and Li, "Model-Driven Deep Learning for MIMO Detection", arXiv 1907.09439."""

import torch
from torch import nn

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.tensors import from_parts, power
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.eigen import batched_eigh
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.link.constellation import Constellation


class OAMPNet2(Detector):
    """OAMP-Net2 (He, Wen, Jin and Li, 2020) unfolds orthogonal approximate message passing.

    It has four trainable numbers in each layer, and works on the whitened model.

        r = x + gamma W (y - H x)        W: the LMMSE filter for error variance v^2, with tr(W H) = K
        tau^2 = (v^2 tr(C C^H) + theta^2 tr(W W^H)) / K        C = I - theta W H
        x = phi (E[s | r, tau] - xi r)

    It works in the eigenvectors of H^H H, so a layer inverts nothing. Gradients with respect to the
    channel therefore need distinct eigenvalues.

    Args:
        layers: how many.
    """

    takes_any_constellation = True

    def __init__(self, constellation: Constellation, layers: int = 10) -> None:
        super().__init__(constellation)
        self.layers = check_count("layers", layers, 1, 1000)
        ones = torch.ones(layers, dtype=torch.float32)
        self.gamma, self.theta = nn.Parameter(ones.clone()), nn.Parameter(ones.clone())
        # The last layer's x is not used.
        self.phi, self.xi = nn.Parameter(ones[1:].clone()), nn.Parameter(0 * ones[1:])

    @built_in
    def forward(self, observation: Observation) -> Detection:
        dtype, prior = observation.samples.dtype, self.constellation
        gram, matched = observation.normal_equations(torch.complex128)
        gains, basis = batched_eigh(gram)
        heard = (gains > 1e-10 * gains[:, -1:] + 1e-20)[:, None]
        gains = torch.where(heard, gains[:, None], 1e-12)
        # In this basis y = sqrt(gains) x + noise, one scalar channel for each eigenvalue.
        samples = (heard * (matched @ basis.conj()) * gains.rsqrt()).to(dtype)
        gains, basis = gains.to(samples.real.dtype), basis.to(dtype)
        amplitudes, noise = gains.sqrt(), heard.sum(-1, keepdim=True, dtype=gains.dtype)

        estimate = torch.full_like(samples, prior.mean)
        for layer in range(self.layers):
            residual = samples - amplitudes * (estimate @ basis.conj())
            error = (power(residual).sum(-1, keepdim=True) - noise) / gains.sum(-1, keepdim=True)
            # The estimate of v^2 is itself noisy: below its own deviation it means nothing.
            error = torch.maximum(error, (noise + 1).sqrt() / gains.sum(-1, keepdim=True)).clamp_max(1e6)
            filter_ = amplitudes / (error * gains + 1)
            filter_ = filter_ / (filter_ * amplitudes).mean(-1, keepdim=True)
            statistic = estimate + self.gamma[layer] * (filter_ * residual) @ basis.mT
            leakage = (1 - self.theta[layer] * filter_ * amplitudes).square()
            precision = 1 / (error * leakage + (self.theta[layer] * filter_).square()).mean(-1, keepdim=True)
            evidence = Evidence.circular(statistic * precision, precision)
            if layer < self.layers - 1:
                estimate = self.phi[layer] * (
                    from_parts(evidence.moments(prior)[0]) - self.xi[layer] * statistic
                )
        return Detection(evidence.logits(prior), prior)
