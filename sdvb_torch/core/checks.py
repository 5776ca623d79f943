"""Argument checks whose errors name the cause."""

import math
from collections.abc import Collection
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.devices import is_host, when_read
from sdvb_torch.core.tensors import holds_data, needs_gradient, real_parts, unrepeated

MAX_ITERATIONS = 10_000
FLAG_WORDS = {"yes": True, "on": True, "no": False, "off": False}
# Amplitudes whose squares, summed over an array, stay well inside the floating-point range.
_AMPLITUDE_LIMIT = {torch.float32: 1e12, torch.float64: 1e60}


def check_count(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, got {value}")
    if high is not None and int(value) > high:
        raise ValueError(f"{name} is limited to {high:,}, got {int(value):,}")
    return int(value)


def check_number(
    name: str, value: float, low: float = -math.inf, high: float = math.inf, *, positive: bool = False
) -> float:
    if isinstance(value, torch.nn.Parameter) and needs_gradient(value):
        raise ValueError(f"{name} is kept as a number, so no gradient would reach this parameter: detach it")
    try:
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a real number, got {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    if positive and number <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    if not low <= number <= high:
        raise ValueError(f"{name} must lie in [{low:g}, {high:g}], got {number:g}")
    return number


def check_complex(name: str, value: object) -> complex:
    try:
        return complex(str(value).replace(" ", "").replace("i", "j"))
    except ValueError:
        raise ValueError(f"{name} takes complex numbers such as 1-0.5j, got {value!r}") from None


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def check_flag(name: str, value: object) -> bool:
    """Text is refused, since "no" would count as true."""
    if isinstance(value, str):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def check_amplitudes(name: str, tensor: Tensor) -> None:
    """Refuse NaN, infinity, and scales whose squares would overflow or vanish."""
    if not holds_data(tensor):
        return
    parts = real_parts(unrepeated(tensor.detach()))
    limit = _AMPLITUDE_LIMIT[parts.dtype]
    # The sum of squares takes one fast pass, and nearly always settles it.
    is_quick = is_host(parts.device) and parts.is_contiguous()
    if is_quick and parts.numel() / limit**2 < float(parts.view(-1) @ parts.view(-1)) < limit**2:
        return

    def check(extremes: np.ndarray) -> None:
        if not all(map(math.isfinite, extremes)):
            raise ValueError(f"{name} contains NaN or infinity")
        if (peak := max(map(abs, extremes))) > limit or 0 < peak < 1 / limit:
            raise ValueError(f"{name} peaks at {peak:.1e}, outside {1 / limit:g} to {limit:g}: rescale it")

    when_read(torch.stack(parts.aminmax()), check)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
