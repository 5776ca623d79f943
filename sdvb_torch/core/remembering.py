"""Caches: one for functions of tensors, which a sweep calls with the same values block after block."""

from collections import deque
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.devices import is_host
from sdvb_torch.core.tensors import holds_data, is_transformed, leaves, needs_gradient, tensors_in

Function = TypeVar("Function", bound=Callable[..., Any])
KEPT_CALLS, KEPT_ELEMENTS = 8, 1536**2  # of an argument, or the square of a size; more would take much memory


def remembered(function: Function) -> Function:
    """By the values of its arguments: sizes, and tensors that are the same for all channels."""
    calls: deque[tuple[list[Any], Any]] = deque(maxlen=KEPT_CALLS)

    @wraps(function)
    def wrapped(*arguments: Any) -> Any:
        tensors, values = tensors_in(arguments), leaves(arguments)
        largest = max(a.numel() if isinstance(a, Tensor) else a**2 for a in values if not isinstance(a, str))
        is_passing = torch.is_inference_mode_enabled() or needs_gradient(*tensors) or largest > KEPT_ELEMENTS
        # On a GPU, comparing the arguments would make the host wait.
        if (
            is_passing
            or any(map(is_transformed, tensors))
            or not holds_data(tensors[0])
            or not is_host(tensors[0].device)
        ):
            return function(*arguments)
        for earlier, result in tuple(calls):
            if len(earlier) == len(values) and all(map(_is_same, earlier, values)):
                return result
        result = function(*arguments)
        calls.append(([a.detach().clone() if isinstance(a, Tensor) else a for a in values], result))
        return result

    return cast(Function, wrapped)


def _is_same(first: Any, second: Any) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return type(first) is type(second) and first == second
    return first.dtype == second.dtype and first.shape == second.shape and _has_same_values(first, second)


def _has_same_values(first: Tensor, second: Tensor) -> bool:
    """NumPy compares real numbers several times faster than torch does complex ones."""
    left, right = (each.numpy(force=True).ravel() for each in (first, second))
    return np.array_equal(left.view(left.real.dtype), right.view(right.real.dtype))


def without_caches(subject: object) -> dict[str, Any]:
    """An object's attributes, less those that a `cached_property` of ours has filled in."""

    def is_cache(member: object) -> bool:
        return isinstance(member, cached_property) and member.func.__module__.startswith("sdvb_torch.")

    attributes = getattr(subject, "__dict__", {})
    return {
        name: value for name, value in attributes.items() if not is_cache(getattr(type(subject), name, 0))
    }
