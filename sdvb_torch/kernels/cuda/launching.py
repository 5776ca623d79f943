"""A kernel launch as a value, so that the tests compile exactly what would run."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.tensors import real_parts

WARP = 32
MAX_OFFSET = 2**31  # the kernels index with 32 bits


class Launch(NamedTuple):
    kernel: Any
    threads: int
    arguments: dict[str, Any]
    constants: dict[str, Any]  # compiled in
    options: dict[str, Any]

    def start(self, device: torch.device) -> None:
        grid = (-(-self.threads // self.constants["BLOCK"]),)
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            self.kernel[grid](**self.arguments, **self.constants, **self.options)


def as_integers(values: tuple[int, ...], device: torch.device) -> Tensor:
    """With a zero behind, so that it has an address even if there are no values."""
    return torch.tensor([*values, 0], dtype=torch.int32, device=device)


def as_floats(tensor: Tensor) -> Tensor:
    """Contiguous, with a last axis of 2 for complex values."""
    tensor = tensor.detach()
    return (real_parts(tensor) if tensor.is_complex() else tensor).contiguous()
