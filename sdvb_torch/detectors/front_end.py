"""What an `Observation` and a `Block` share: their checks, and the terms of the ADC and the noise."""

import copy
import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from sdvb_torch.converters.converter import ADC, model_of
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.checks import check_amplitudes, check_number
from sdvb_torch.core.devices import is_host, placed, refuse_if
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.tensors import as_complex, converted, holds_data, power
from sdvb_torch.inference.whitening import (
    noise_diagonal,
    summed_noise,
    variance_if_white,
)

SUREST_LLR = 1e20  # stands for infinity


def checked_signals(**given: object) -> list[Tensor]:
    """Complex, on one device and in one precision: double if any has it."""
    tensors = {name: as_complex(name, tensor) for name, tensor in given.items()}
    if len({tensor.device for tensor in tensors.values()}) > 1:
        raise ValueError(" but ".join(f"{name} is on {tensor.device}" for name, tensor in tensors.items()))
    dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors.values()))
    signals = [converted(tensor, dtype) for tensor in tensors.values()]
    for name, signal in zip(tensors, signals, strict=True):
        check_amplitudes(name, signal)
    return signals


def checked_llrs(llrs: object, samples: Tensor, shape: tuple[int, ...]) -> Tensor | None:
    """In the precision of the samples."""
    if llrs is None:
        return None
    if not isinstance(llrs, Tensor) or not llrs.is_floating_point():
        raise TypeError(
            f"prior_llrs must be a real tensor, got {getattr(llrs, 'dtype', type(llrs).__name__)}"
        )
    if llrs.shape[:-1] != shape:
        raise ValueError(
            f"prior_llrs must be [B, T, K, bits] with {list(shape)} first, not {list(llrs.shape)}"
        )
    if llrs.device != samples.device:
        raise ValueError(f"samples is on {samples.device} but prior_llrs is on {llrs.device}")
    refuse_if(llrs.isnan(), ValueError("prior_llrs contains NaN"))
    return llrs.to(samples.dtype.to_real()).clamp(-SUREST_LLR, SUREST_LLR)


def check_adc(adc: object) -> ADC | None:
    if adc is not None and not isinstance(adc, ADC):
        raise TypeError(
            f"adc must be a SigmaDeltaADC or None, got {type(adc).__name__}; your own module must be "
            "measured first, by Receiver(detector, adc=module).fitted(scenario)"
        )
    return adc


def checked_covariance(name: str, given: Any, like: Tensor, shapes: list[tuple[int, ...]]) -> Tensor | None:
    """On the device and in the precision of `like`; real if it is a variance, or one for each channel."""
    if given is None:
        return None
    values = (
        given if isinstance(given, Tensor) else torch.as_tensor(given, dtype=torch.complex128, device="cpu")
    )
    values = values.reshape(()) if values.shape == (1,) else values
    if values.shape not in shapes:
        allowed = " or ".join(str(list(shape)) if shape else "a variance" for shape in shapes)
        raise ValueError(f"{name} must be {allowed}, got {list(values.shape)}")
    if not _is_plain_variance(values):
        matrix = values.detach() if values.ndim > 1 else values.detach()[..., None, None]
        refuse_if(~matrix.isfinite(), ValueError(f"{name} contains NaN or infinity"))
        refuse_if(noise_diagonal(matrix) < 0, ValueError(f"{name} has a negative variance"))
        is_skew = (matrix - matrix.mH).abs().max() > 1e-4 * matrix.abs().max()
        refuse_if(is_skew, ValueError(f"{name} must be a real variance or a Hermitian matrix"))
    return placed(values, like) if values.ndim > 1 else placed(values.real, like.real)


def checked_interference(
    root: Any, stated: float | None, samples: Tensor
) -> tuple[Tensor | None, float | None]:
    """The root on the device and in the precision of the `samples`, and the power."""
    stated = None if stated is None else check_number("interference_power", stated, 0)
    if root is None:
        return None, stated
    root, batch, antennas = as_complex("interference", root), len(samples), samples.shape[-1]
    if root.shape[:-1] not in ((antennas,), (batch, antennas)) or not root.shape[-1]:
        raise ValueError(
            f"interference must be [N, r] or [B, N, r], with B = {batch} and N = {antennas}; got "
            f"{list(root.shape)}"
        )
    check_amplitudes("interference", root)
    return placed(root, samples), stated


def of_rows(root: Tensor | None, rows: Tensor | slice) -> Tensor | None:
    """The interference of some channels."""
    return root[rows] if root is not None and root.ndim == 3 else root


def interferers_power(root: Tensor | None, stated: float | None) -> Tensor | float:
    """At the mean antenna: a number, or [B, 1]."""
    if stated is not None or root is None:
        return stated or 0.0
    return power(root).sum(-1).mean(-1, keepdim=root.ndim == 3)


def _is_plain_variance(values: Tensor) -> bool:
    """The usual case, which one read settles."""
    is_at_hand = is_host(values.device) and holds_data(values)
    return is_at_hand and values.ndim == 0 and not values.is_complex() and 0 <= values.item() < math.inf


def disturbance(samples: Tensor, adc: ADC | None, noise: Tensor) -> tuple[Tensor, Shaping, Tensor]:
    """All noise but D e, then D, and the variance of e."""
    model, noise = model_of(adc), variance_if_white(noise)
    shaping, variance = model.shaped_noise(samples)
    if (added := model.added_noise(samples)) is not None:
        noise = summed_noise(noise, added, samples.shape[-1])
    if noise.ndim < 2 and not shaping.lags:
        refuse_if(
            noise == 0,
            ValueError(f"noise_cov must be positive in {noise.dtype} for samples that are not quantised"),
        )
    return noise, shaping, variance


def behind_fft(adc: ADC | None) -> ADC | None:
    """The same ADC, marked so that nobody looks for its levels in the samples of a subcarrier."""
    marked = copy.copy(adc)
    if marked is not None:
        vars(marked)["_is_behind_fft"] = True
    return marked


@outside_graphs
def bin_settings(
    samples: Tensor, adc: ADC | None, are_in_time: bool = False
) -> tuple[Shaping, Tensor, Tensor]:
    """D, half the step, and the threshold of the open bins."""
    bins = model_of(adc).bins(samples)
    if bins[0].lags and getattr(adc, "_is_behind_fft", False) and not are_in_time:
        raise ValueError(
            "this detector needs the quantiser's bins, which under OFDM lie in time and not on a subcarrier: "
            "take SDVB or SDEP with all subcarriers together, or one that whitens, such as EP"
        )
    return bins
