"""OAMP-Net2: He, Wen, Jin and Li, "Model-Driven Deep Learning for MIMO Detection", arXiv 1907.09439."""

import torch
from torch import nn

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.eigen import batched_eigh
from sdvb_torch.inference.linalg import real_matrix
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
    def forward(self, observation: Observation, trace: bool = False) -> Detection:
        dtype, prior = observation.samples.dtype, self.constellation
        gram, matched = observation.normal_equations(torch.complex128)
        gains, basis = batched_eigh(gram)
        heard = (gains > 1e-10 * gains[:, -1:] + 1e-20)[:, None]
        gains = torch.where(heard, gains[:, None], 1e-12)
        # In this basis y = sqrt(gains) x + noise, one scalar channel for each eigenvalue.
        samples = (heard * (matched @ basis.conj()) * gains.rsqrt()).to(dtype)
        # Real arithmetic, with both parts side by side, is about twice as fast in torch.
        samples, basis = real_parts(samples).flatten(-2), real_matrix(basis.to(dtype))
        gains = gains.to(samples.dtype)
        amplitudes, total = gains.sqrt().repeat_interleave(2, -1), gains.sum(-1, keepdim=True)
        noise, users = heard.sum(-1, keepdim=True, dtype=gains.dtype), gains.shape[-1]

        estimate = real_parts(matched.new_full(matched.shape, prior.mean, dtype=dtype)).flatten(-2)
        earlier = []
        for layer in range(self.layers):
            residual = torch.addcmul(samples, amplitudes, estimate @ basis, value=-1)
            error = (residual.square().sum(-1, keepdim=True) - noise) / total
            # The estimate of v^2 is itself noisy: below its own deviation it means nothing.
            error = torch.maximum(error, (noise + 1).sqrt() / total).clamp_max(1e6)
            shrinkage = 1 / (error * gains + 1)
            shrinkage = shrinkage * (users / (shrinkage @ gains.mT))  # W is this times the amplitudes
            filtered = torch.stack([shrinkage, shrinkage], -1).flatten(-2) * residual
            statistic = estimate + filtered @ (self.gamma[layer] * basis * amplitudes).mT
            passed = shrinkage * (self.theta[layer] * gains)
            spread = torch.addcmul(error * (1 - passed).square(), passed, self.theta[layer] * shrinkage)
            precision = 2 * users / spread.sum(-1, keepdim=True)
            evidence = Evidence(
                (statistic * precision).unflatten(-1, (-1, 2)), precision[..., None].expand(-1, -1, users, 1)
            )
            if layer < self.layers - 1:
                earlier += [evidence.logits(prior).argmax(-1)] if trace else []
                mean = evidence.moments(prior)[0].flatten(-2)
                estimate = self.phi[layer] * (mean - self.xi[layer] * statistic)
        detection = Detection.of_evidence(evidence, prior)
        return detection.traced(earlier) if trace else detection
