"""The subcarriers of OFDM, in the order of the unitary FFT.

Detectors take each subcarrier for a channel. Such *stacked* tensors are [subcarriers B, T, ...].
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.checks import check_choice, check_count
from sdvb_torch.core.devices import constant

MAX_SUBCARRIERS = 4096


@dataclass(frozen=True)
class Grid:
    size: int  # F
    occupied: tuple[int, ...]  # the A that carry symbols, rising; the others are guards

    @classmethod
    def of(cls, size: int, occupied: Sequence[int] | Tensor | None = None) -> "Grid":
        check_count("the number of subcarriers", size, 1, MAX_SUBCARRIERS)
        given = range(size) if occupied is None else torch.as_tensor(occupied).flatten().tolist()
        numbers = tuple(check_count("occupied", number, 0, size - 1) for number in given)
        if not numbers or sorted(set(numbers)) != list(numbers):
            raise ValueError("occupied must list subcarriers by rising number, in the FFT's order")
        return cls(size, numbers)

    @property
    def count(self) -> int:
        return len(self.occupied)

    @cached_property
    def guards(self) -> tuple[int, ...]:
        return tuple(sorted(set(range(self.size)) - set(self.occupied)))

    @property
    def frequencies(self) -> Tensor:
        """In cycles a sample, from the carrier, [F]."""
        return torch.from_numpy(np.fft.fftfreq(self.size))

    @property
    def by_frequency(self) -> list[int]:
        """The occupied ones from the band's lower edge to its upper one."""
        return sorted(self.occupied, key=lambda number: (number + self.size // 2) % self.size)

    def spread(self, count: int) -> list[int]:
        """At most `count` occupied ones, evenly over the band."""
        rising, count = self.by_frequency, min(count, self.count)
        return sorted(rising[(2 * part + 1) * self.count // (2 * count)] for part in range(count))

    def picked(self, values: Tensor, axis: int) -> Tensor:
        """From F to A."""
        return values if self.count == self.size else taken(values, axis, self.occupied)

    def filled(self, values: Tensor, axis: int) -> Tensor:
        """From A to F, with zeros on the guards."""
        if self.count == self.size:
            return values
        zeros = values.new_zeros(*values.shape[:axis], self.size, *values.shape[axis + 1 :])
        return zeros.index_copy(axis, constant(self.occupied, torch.long, values.device), values)

    def analysed(self, samples: Tensor) -> Tensor:
        """From stacked time samples to the stacked occupied subcarriers."""
        return self.picked(spectrum(samples.unflatten(0, (self.size, -1)), 0), 0).flatten(0, 1)

    def synthesised(self, values: Tensor) -> Tensor:
        """The adjoint of `analysed`."""
        return waveform(self.filled(values.unflatten(0, (self.count, -1)), 0), 0).flatten(0, 1)

    def stacked(self, by_vector: Tensor) -> Tensor:
        """From [B, T A, ...]."""
        return by_vector.unflatten(1, (-1, self.count)).movedim(2, 0).flatten(0, 1)

    def unstacked(self, axis: int, stack: Tensor) -> Tensor:
        """Back, where the stack is on that `axis`."""
        return stack.unflatten(axis, (self.count, -1)).movedim(axis, axis + 2).flatten(axis + 1, axis + 2)

    def transmitted(self, symbols: Tensor, channel: Tensor) -> Tensor:
        """Time samples [B, T, F, N] without noise, from symbols [B or 1, T, A, K] and H [B, F, N, K]."""
        by_subcarrier = symbols.transpose(1, 2) @ self.picked(channel, 1).mT
        return waveform(self.filled(by_subcarrier, 1), 1).transpose(1, 2)


@lru_cache(maxsize=16, typed=True)
def guarded_grid(size: int, guards: int, empty: tuple[int, ...] = ()) -> Grid:
    """With the guards at the band's edges. The lower edge takes an odd one. The `empty` ones join them."""
    check_count("guard_subcarriers", guards, 0, check_count("subcarriers", size, 1, MAX_SUBCARRIERS) - 1)
    rising = Grid.of(size).by_frequency
    left_out = {check_count("empty_subcarriers", number, 0, size - 1) for number in empty}
    if not (occupied := set(rising[(guards + 1) // 2 : size - guards // 2]) - left_out):
        raise ValueError("guard_subcarriers and empty_subcarriers leave no subcarrier for symbols")
    return Grid(size, tuple(sorted(occupied)))


def spectrum(samples: Tensor, axis: int) -> Tensor:
    return torch.fft.fft(samples, dim=axis, norm="ortho")


def waveform(values: Tensor, axis: int) -> Tensor:
    return torch.fft.ifft(values, dim=axis, norm="ortho")


def taken(values: Tensor, axis: int, numbers: Sequence[int]) -> Tensor:
    return values.index_select(axis, constant(tuple(numbers), torch.long, values.device))


def delay_response(frequencies: Tensor, delays: Tensor) -> Tensor:
    """exp(-2 pi j f tau), [F, delays] in complex128."""
    return torch.exp(-2j * math.pi * frequencies[:, None] * delays.double())


def check_order(setting: str, order: str | None) -> str:
    """There is no default: the wrong one would go unnoticed."""
    if order is None:
        raise ValueError(
            f"give the order of the file's subcarriers, as {setting}: centred if their frequency rises, "
            "as in Sionna and QuaDRiGa, or fft if the carrier comes first"
        )
    return check_choice(setting, order.lower().replace("centered", "centred"), ("centred", "fft"))


def in_fft_order(values: Tensor, axis: int, order: str) -> Tensor:
    return values if order == "fft" else torch.fft.ifftshift(values, axis)


def heard_subcarriers(channels: Tensor) -> Tensor:
    """Says on which subcarriers any of the channels [B, F, N, K] is not zero. Narrowband ones have one."""
    is_heard = (channels != 0) & channels.isfinite()
    return is_heard.flatten(-2).any(-1).view(len(channels), -1).any(0).cpu()


def silent_subcarriers(are_heard: Tensor) -> tuple[int, ...]:
    """Lists the others; or none if nothing is heard at all, which is a fault of another kind."""
    return tuple((~are_heard & are_heard.any()).nonzero()[:, 0].tolist())
