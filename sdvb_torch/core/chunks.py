"""Work on a few vectors at a time, for detectors that hold a matrix for each one."""

from collections.abc import Callable

import torch
from torch import Tensor


def in_chunks(function: Callable[..., Tensor], size: int, vectors: Tensor, *by_channel: Tensor) -> Tensor:
    """[B, T, ...] from `vectors` [B, T, ...] and tensors [B, ...].

    `function` gets at most `size` vectors along a first axis, then the entries of their channels.
    """
    flat, size = vectors.flatten(0, 1), max(size, 1)
    owners = torch.arange(len(flat), device=flat.device) // vectors.shape[1]
    parts = [
        function(part, *(tensor[rows] for tensor in by_channel))
        for part, rows in zip(flat.split(size), owners.split(size), strict=True)
    ]
    return torch.cat(parts).unflatten(0, vectors.shape[:2])
