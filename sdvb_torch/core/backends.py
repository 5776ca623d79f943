"""Which implementation runs: torch, numba or Triton. Kernels are loaded by name, on first use."""

import importlib
import os
import threading
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from sdvb_torch.core.tensors import holds_data, is_transformed, needs_gradient, tensors_in

Kernel = Callable[..., Any]

_PACKAGES = {"numba": "sdvb_torch.kernels.cpu", "triton": "sdvb_torch.kernels.cuda"}
TRITON_KERNELS = ("sdvb", "adc")
CPU_BACKENDS = ("auto", "torch", "numba")
BACKENDS = (*CPU_BACKENDS, "triton")

# Held while a kernel loads, since sweeps call from several threads.
_loading = threading.RLock()
_trusted: dict[tuple[str, torch.device], bool] = {}


def find_kernel(name: str, backend: str, *parts: object, differentiable: bool = False) -> Kernel | None:
    """The fused kernel for the tensors in `parts`, or None for torch. A named backend is used or refused.

    `differentiable` says that the numba kernel has a backward pass for this call.
    """
    if backend == "torch":
        return None
    automatic, inputs = backend == "auto", tensors_in(parts)
    if automatic:
        backend = _native_backend(inputs[0])
    obstacle = _obstacle(name, backend, inputs, differentiable and backend == "numba")
    if obstacle and not automatic:
        raise ValueError(f"backend={backend!r} {obstacle}; use backend='auto' or 'torch'")
    if obstacle or (automatic and backend == "triton" and not is_trusted(name, inputs[0].device)):
        return None
    return load_kernel(name, backend)


@cache
def load_kernel(name: str, backend: str) -> Kernel:
    with _loading:
        return importlib.import_module(f"{_PACKAGES[backend]}.{name}").run


def _native_backend(tensor: Tensor) -> str:
    return "numba" if tensor.is_cpu else "triton"


def _obstacle(name: str, backend: str, inputs: list[Tensor], differentiable: bool) -> str | None:
    first = inputs[0]
    if (needs_gradient(*inputs) and not differentiable) or any(map(is_transformed, inputs)):
        return "passes no gradients here, but an input or parameter requires them"
    if not holds_data(first):
        return "needs tensors that hold data"
    if backend == "numba":
        return None if first.is_cpu else f"runs on the CPU, but the samples are on {first.device}"
    if name not in TRITON_KERNELS:
        return f"has no kernel for {name}"
    if not first.is_cuda and os.environ.get("TRITON_INTERPRET") != "1":
        return f"needs a CUDA device, but the samples are on {first.device}"
    return None if first.dtype == torch.complex64 else "computes in complex64 only"


def is_trusted(name: str, device: torch.device) -> bool:
    """Whether the Triton kernel agrees with torch on this device; tried once."""
    with _loading:
        if (name, device) not in _trusted:
            checks = importlib.import_module(f"{_PACKAGES['triton']}.self_check").CHECKS
            try:
                checks[name](load_kernel(name, "triton"), device)
                _trusted[name, device] = True
            except Exception as error:  # a missing Triton, a compiler fault or a wrong result
                _trusted[name, device] = False
                warnings.warn(
                    f"the Triton {name} kernel failed its check on {device}; using torch instead: {error}",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return _trusted[name, device]
