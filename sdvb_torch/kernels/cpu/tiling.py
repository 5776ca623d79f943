"""Which vectors go together on the lanes of a tile."""

from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.kernels.cpu.lanes import lane_count

MIXED_COST = 1.6  # of a tile with a channel for each lane, over one whose lanes share theirs


class Tiling(NamedTuple):
    """A run is the vectors that tiles may span: one channel's if the lanes share it, else all of them."""

    run_length: int
    tiles_per_run: int
    tiles: int
    shared: bool

    @classmethod
    def of(cls, samples: Tensor) -> "Tiling":
        (batch, vectors, _), width = samples.shape, _width(samples)
        tiles, mixed_tiles = -(-vectors // width), -(-batch * vectors // width)
        if batch * tiles <= MIXED_COST * mixed_tiles:
            return cls(vectors, tiles, batch * tiles, True)
        return cls(batch * vectors, mixed_tiles, mixed_tiles, False)

    @classmethod
    def with_rest(cls, samples: Tensor) -> tuple["Tiling", Tensor]:
        """It may leave out each channel's last vectors, which then had better share tiles with others'."""
        (batch, vectors, _), width = samples.shape, _width(samples)
        whole, rest = vectors // width, samples[:, vectors // width * width :]
        if whole and not cls.of(rest).shared:
            return cls(vectors, whole, batch * whole, True), rest
        return cls.of(samples), samples[:, :0]


def _width(samples: Tensor) -> int:
    return lane_count(torch.finfo(samples.dtype).bits)
