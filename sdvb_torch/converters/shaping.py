"""The noise-shaping matrix D of y = H s + n - D e: unit lower-triangular and sparse."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdvb_torch.core.devices import constant, placed
from sdvb_torch.link.channel import row_length

Offset = tuple[int, int]  # to a later antenna of a planar array: rows down, and places along the row


class Shaping(NamedTuple):
    """Antenna j hands its error to antenna j + lags[l], with the weight D[j + lags[l], j] = taps[j, l]."""

    lags: tuple[int, ...]  # rising from 0, whose tap is 1; none without an ADC
    taps: Tensor  # [..., N, L], or [..., 1, L] if all antennas have the same

    @classmethod
    def none(cls, like: Tensor) -> "Shaping":
        return cls((), like.new_zeros(1, 0))

    @classmethod
    def on_grid(cls, offsets: Sequence[Offset], taps: Tensor, rows: int, antennas: int) -> "Shaping":
        """Builds the filter of an array from `taps` [N or 1, offsets].

        Those that would cross the array's edge are dropped.
        """
        width = row_length(antennas, rows)
        kept = [slot for slot, (down, along) in enumerate(offsets) if down < rows and abs(along) < width]
        distances = [offsets[slot][0] * width + offsets[slot][1] for slot in kept]
        lags = sorted(set(distances))
        slots = constant(tuple(map(lags.index, distances)), torch.long, taps.device)
        inside = (taps * placed(within_grid(offsets, rows, antennas), taps, torch.bool))[
            :, constant(tuple(kept), torch.long, taps.device)
        ]
        return cls(tuple(lags), inside.new_zeros(antennas, len(lags)).index_add(1, slots, inside))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Shaping":
        columns = torch.tensor(stored["taps"], dtype=torch.float64, device="cpu")
        return cls(tuple(stored["lags"]), torch.view_as_complex(columns)[stored["antennas"]])

    def to_json(self) -> dict[str, Any]:
        """Returns the distinct columns as real and imaginary parts, and which of them each antenna has."""
        columns, kinds = torch.view_as_real(self.taps.detach().cpu()).unique(dim=0, return_inverse=True)
        return {"lags": list(self.lags), "taps": columns.tolist(), "antennas": kinds.tolist()}

    @property
    def reach(self) -> int:
        return max(self.lags, default=0)

    @property
    def stride(self) -> int:
        """This is the least distance at which, and at whose multiples, columns share no row."""
        return next(s for s in itertools.count(1) if len({lag % s for lag in self.lags}) == len(self.lags))

    def to(self, dtype: torch.dtype) -> "Shaping":
        return Shaping(self.lags, self.taps.to(dtype))

    def rows(self, antennas: int) -> Tensor:
        """Returns j + lags[l], [N, L]."""
        device = self.taps.device
        lags = constant(self.lags, torch.long, device)
        return torch.arange(antennas, device=device)[:, None] + lags

    def columns(self, antennas: int) -> Tensor:
        """Returns the taps of every antenna, [..., N, L], with zeros where D has no such row."""
        return self.taps * (self.rows(antennas) < antennas)

    def apply(self, errors: Tensor) -> Tensor:
        """Returns D e along the last axis."""
        shaped = errors
        for slot, lag in enumerate(self.lags[1:], 1):
            shaped = shaped + pad(self.taps[..., slot] * errors, (lag, 0))[..., : errors.shape[-1]]
        return shaped

    def adjoint(self, residual: Tensor) -> Tensor:
        """Returns D^H u along the last axis."""
        pull = residual
        for slot, lag in enumerate(self.lags[1:], 1):
            pull = pull + self.taps[..., slot].conj() * pad(residual, (0, lag))[..., lag:]
        return pull

    def matrix(self, antennas: int) -> Tensor:
        """Returns D itself, [..., N, N]."""
        identity = torch.eye(antennas, dtype=self.taps.dtype, device=self.taps.device)
        return Shaping(self.lags, self.taps[..., None, :, :]).apply(identity).mT


def binomial_taps(order: int, steering: Tensor) -> Tensor:
    """Returns the coefficients of (1 - exp(-j steering) z^-1)^order, [order + 1]."""
    binomials = [(-1) ** lag * math.comb(order, lag) for lag in range(order + 1)]
    lags = torch.arange(order + 1, dtype=steering.dtype, device=steering.device)
    return torch.exp(-1j * lags * steering) * constant(tuple(binomials), steering.dtype, steering.device)


def within_grid(offsets: Sequence[Offset], rows: int, antennas: int) -> Tensor:
    """Says whether each antenna has a neighbour at each offset, [N, offsets], on the CPU."""
    width, numbers = row_length(antennas, rows), torch.arange(antennas, device="cpu")[:, None]
    down, along = torch.tensor(offsets, device="cpu").T
    places = numbers % width + along
    return (numbers // width + down < rows) & (places >= 0) & (places < width)
