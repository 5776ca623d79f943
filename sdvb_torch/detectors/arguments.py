"""The checks of what a user gives to an `Observation` or a `Block`."""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from sdvb_torch.converters.converter import ADC
from sdvb_torch.core.checks import check_amplitudes
from sdvb_torch.core.devices import is_host, placed, refuse_if
from sdvb_torch.core.remembering import remembered
from sdvb_torch.core.tensors import as_complex, converted, holds_data
from sdvb_torch.inference.whitening import noise_diagonal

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
        _check_hermitian(name, values.detach() if values.ndim > 1 else values.detach()[..., None, None])
    return placed(values, like) if values.ndim > 1 else placed(values.real, like.real)


@remembered
def _check_hermitian(name: str, matrix: Tensor) -> None:
    refuse_if(~matrix.isfinite(), ValueError(f"{name} contains NaN or infinity"))
    refuse_if(noise_diagonal(matrix) < 0, ValueError(f"{name} has a negative variance"))
    is_skew = (matrix - matrix.mH).abs().max() > 1e-4 * matrix.abs().max()
    refuse_if(is_skew, ValueError(f"{name} must be a real variance or a Hermitian matrix"))


def checked_interference(root: Any, samples: Tensor) -> Tensor | None:
    """Returns the root on the device and in the precision of the `samples`."""
    if root is None:
        return None
    root, batch, antennas = as_complex("interference", root), len(samples), samples.shape[-1]
    if root.shape[:-1] not in ((antennas,), (batch, antennas)) or not root.shape[-1]:
        raise ValueError(
            f"interference must be [N, r] or [B, N, r], with B = {batch} and N = {antennas}; got "
            f"{list(root.shape)}"
        )
    check_amplitudes("interference", root)
    return placed(root, samples)


def _is_plain_variance(values: Tensor) -> bool:
    """The usual case, which one read settles."""
    is_at_hand = is_host(values.device) and holds_data(values)
    return is_at_hand and values.ndim == 0 and not values.is_complex() and 0 <= values.item() < math.inf
