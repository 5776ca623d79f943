"""Which implementation runs: torch, numba or Triton. Kernels are loaded by name, on first use."""

import importlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

from torch import Tensor

from sdvb_torch.core.devices import is_host
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.tensors import holds_data, is_transformed, needs_gradient, tensors_in

Kernel = Callable[..., Any]

_PACKAGES = {"numba": "sdvb_torch.kernels.cpu", "triton": "sdvb_torch.kernels.cuda"}
TRITON_KERNELS = ("random", "adc", "sdvb", "sdvb_gradient", "ep", "tree", "kbest", "sphere", "ldpc")
CPU_BACKENDS = ("auto", "torch", "numba")
BACKENDS = (*CPU_BACKENDS, "triton")

# Held while a kernel loads, since sweeps call from several threads.
_loading = threading.RLock()
_stand_ins: ContextVar[dict[str, Kernel] | None] = ContextVar("stand_ins", default=None)


@contextmanager
def without_kernels(**stand_ins: Kernel) -> Iterator[None]:
    """Inside, the torch definitions run whatever a module's backend is, or else these `stand_ins`."""
    token = _stand_ins.set((_stand_ins.get() or {}) | stand_ins)
    try:
        yield
    finally:
        _stand_ins.reset(token)


@outside_graphs
def find_kernel(name: str, backend: str, *parts: object, differentiable: bool = False) -> Kernel | None:
    """The fused kernel for the tensors in `parts`, or None for torch. A named backend is used or refused.

    `differentiable` says that the kernel has a backward pass for this call.
    """
    if (stand_ins := _stand_ins.get()) is not None:
        return stand_ins.get(name)
    if backend == "torch":
        return None
    automatic, inputs = backend == "auto", tensors_in(parts)
    if automatic:
        backend = "numba" if is_host(inputs[0].device) else "triton"
    obstacle = _obstacle(name, backend, inputs, differentiable)
    if obstacle and not automatic:
        raise ValueError(f"backend={backend!r} {obstacle}; use backend='auto' or 'torch'")
    if obstacle:
        return None
    if backend == "triton":
        return partial(load_kernel("self_check", backend), name, not automatic, inputs[0].device)
    return load_kernel(name, backend)


@cache
def load_kernel(name: str, backend: str) -> Kernel:
    with _loading:
        return outside_graphs(importlib.import_module(f"{_PACKAGES[backend]}.{name}").run)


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
    is_at_hand = not is_host(first.device) or os.environ.get("TRITON_INTERPRET") == "1"
    return None if is_at_hand else f"needs a CUDA device, but the samples are on {first.device}"
