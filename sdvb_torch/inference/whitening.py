"""The linear model y = H s + w, where w = n - D e is treated as Gaussian, made white."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.backends import find_kernel
from sdvb_torch.core.tensors import holds_data, needs_gradient
from sdvb_torch.inference.linalg import checked_inverse_root
from sdvb_torch.link.shaping import shape

WHAT_FAILED = "the noise covariance"
# A sweep asks for the same few whiteners block after block. Larger ones would take too much memory.
KEPT_WHITENERS, KEPT_ANTENNAS = 8, 1536


class NormalEquations(NamedTuple):
    """Of a whitened model: all that it says about s."""

    gram: Tensor  # H^H H [B, K, K]
    matched: Tensor  # H^H y [B, T, K]

    def to(self, dtype: torch.dtype) -> "NormalEquations":
        return NormalEquations(self.gram.to(dtype), self.matched.to(dtype))

    def gaussian_posterior(self, mean: complex, variance: float) -> tuple[Tensor, Tensor]:
        """Means [B, T, K] and covariance [B, K, K] of symbols with a Gaussian prior."""
        identity = torch.eye(self.gram.shape[-1], dtype=self.gram.dtype, device=self.gram.device)
        root = checked_inverse_root(self.gram + identity / variance, "the symbols' posterior precision")
        covariance = root.mH @ root
        return (self.matched + mean / variance) @ covariance.mT, covariance


class Whitened(NamedTuple):
    """samples [B, T, N] = channel [B, N, K] @ s + noise of unit covariance."""

    samples: Tensor
    channel: Tensor

    def normal_equations(self, dtype: torch.dtype | None = None) -> NormalEquations:
        """The Gram matrix H^H H [B, K, K] and the matched-filter outputs H^H y [B, T, K]."""
        channel = self.channel.to(dtype or self.channel.dtype)
        return NormalEquations(channel.mH @ channel, self.samples.to(channel.dtype) @ channel.conj())

    def gaussian_posterior(self, mean: complex, variance: float) -> tuple[Tensor, Tensor]:
        """Means [B, T, K] and covariance [B, K, K] of symbols with a Gaussian prior, in complex128."""
        return self.normal_equations(torch.complex128).gaussian_posterior(mean, variance)


class LinearModel(NamedTuple):
    """w has the covariance R + D diag(error_variances) D^H, which is banded if R is white."""

    samples: Tensor  # [B, T, N]
    channel: Tensor  # [B, N, K]
    noise_cov: Tensor  # R: a variance or [N, N]
    taps: Tensor  # [order + 1]; empty without an ADC
    error_variances: Tensor  # one for all antennas, or [B, N]

    def whitened(self) -> Whitened:
        if self.noise_cov.ndim == self.error_variances.ndim == 0 and len(self.taps) < 2:
            scale = (self.noise_cov + self.error_variances).rsqrt()
            return Whitened(self.samples * scale, self.channel * scale)
        noise = self.noise_cov, self.taps, self.error_variances
        whitener = _kept_whitener(self.samples.shape[-1], *noise).to(self.samples.dtype)
        return Whitened(self.samples @ whitener.mT, (self.channel.mT @ whitener.mT).mT)

    def normal_equations(self, backend: str = "auto") -> NormalEquations:
        """In complex128. For white noise a kernel finds them in a time linear in N."""
        if self.noise_cov.ndim == 0 and (kernel := find_kernel("whitening", backend, *self)):
            return kernel(self)
        return self.whitened().normal_equations(torch.complex128)


def variance_if_white(noise: Tensor) -> Tensor:
    """The paper's coupling circuit gives a matrix that is white up to rounding."""
    if noise.ndim == 0 or noise.requires_grad or not holds_data(noise):
        return noise
    variance = noise.diagonal().real.mean()
    departure = (noise - variance * torch.eye(len(noise), device=noise.device)).abs().max()
    return variance if departure <= max(1e-10, 4 * torch.finfo(noise.dtype).eps) * variance else noise


_kept: deque[tuple[tuple[Tensor, ...], Tensor]] = deque(maxlen=KEPT_WHITENERS)


def _kept_whitener(antennas: int, *noise: Tensor) -> Tensor:
    passing = noise[-1].ndim or torch.is_inference_mode_enabled() or needs_gradient(*noise)
    if passing or antennas > KEPT_ANTENNAS or not holds_data(noise[0]):
        return _whitener(antennas, *noise)
    for earlier, whitener in tuple(_kept):
        if len(whitener) == antennas and all(map(_is_same, earlier, noise)):
            return whitener
    whitener = _whitener(antennas, *noise)
    _kept.append((tuple(tensor.detach().clone() for tensor in noise), whitener))
    return whitener


def _is_same(first: Tensor, second: Tensor) -> bool:
    return (first.device, first.dtype) == (second.device, second.dtype) and torch.equal(first, second)


def _whitener(antennas: int, noise_cov: Tensor, taps: Tensor, error_variances: Tensor) -> Tensor:
    """L^-1 for the covariance L L^H, [..., N, N] in complex128."""
    taps, covariance = taps.to(torch.complex128), noise_cov.to(torch.complex128)
    identity = torch.eye(antennas, dtype=taps.dtype, device=taps.device)
    half = shape(taps.conj(), error_variances[..., None] * identity)
    covariance = covariance if covariance.ndim else covariance * identity
    return checked_inverse_root(covariance + shape(taps, half.mT).mT, WHAT_FAILED)
