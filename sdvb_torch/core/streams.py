"""Random streams that depend on a seed and a block number, never on global state.

Each number is a hash of its channel's key and of a counter. So one launch serves any set of blocks, and every
device draws the same numbers, up to rounding.
"""

import copy
import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.backends import find_kernel

# SplitMix64 (Steele, Lea and Flood): the stride of its counter, and the shifts and factors that mix it.
GOLDEN, MIXING = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
FRACTION_BITS = 23  # of a uniform number, which single precision then holds exactly
_DRAW_SPAN, _BLOCK_SPAN = 2**40, 2**32  # the counters of one draw, and the keys of one block


def stream_seed(seed: int, purpose: str, block: int = 0) -> int:
    """Seeds a generator of torch. The CPU's keeps 32 bits, so hashes could collide, and blocks count up."""
    return (_first_seed(seed, purpose) + block) % 2**64


@lru_cache
def _first_seed(seed: int, purpose: str) -> int:
    return int(np.random.SeedSequence([seed, zlib.crc32(purpose.encode())]).generate_state(1, np.uint64)[0])


@contextmanager
def seeded(seed: int, purpose: str, step: int = 0, device: torch.device | None = None) -> Iterator[None]:
    """Modules draw from the global generators. This seeds the CPU's and `device`'s, and puts them back."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(stream_seed(seed, purpose, step))
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(stream_seed(seed, purpose, step))
        yield


def random_pairs(keys: Tensor, first: int, count: int, variance: float, dtype: torch.dtype) -> Tensor:
    """Returns [B, count, 2] from the counter `first` on: normal with a `variance`, or uniform if it is 0."""
    counters = torch.arange(first, first + count, device=keys.device)
    bits = _mixed(_mixed(keys)[:, None] + counters * _signed(GOLDEN))
    fractions = (((bits >> shift) & 2**FRACTION_BITS - 1).to(dtype) + 0.5 for shift in (0, 32))
    radial, angular = (fraction / 2**FRACTION_BITS for fraction in fractions)
    if not variance:
        return torch.stack([radial, angular], -1)
    return torch.view_as_real(torch.polar((-2 * variance * radial.log()).sqrt(), 2 * math.pi * angular))


def _mixed(bits: Tensor) -> Tensor:
    for shift, factor in MIXING:
        bits = (bits ^ ((bits >> shift) & 2 ** (64 - shift) - 1)) * _signed(factor)
    return bits


def _signed(word: int) -> int:
    """Torch's integers are signed, and wrap around."""
    return (word + 2**63) % 2**64 - 2**63


def _pairs(keys: Tensor, first: int, count: int, variance: float, dtype: torch.dtype) -> Tensor:
    # Only fits draw in double precision, and few numbers.
    kernel = find_kernel("random", "auto", keys) if dtype == torch.float32 and count else None
    return (kernel or random_pairs)(keys, first, count, variance, dtype)


def keyed_normal(keys: Tensor, *shape: int) -> Tensor:
    """Returns complex [B, *shape] with unit variance in each part. Each of the `keys` [B] is a stream."""
    return torch.view_as_complex(_pairs(keys, 1, math.prod(shape), 1.0, torch.float32)).view(
        len(keys), *shape
    )


class Streams:
    """Streams give the random numbers of B channels, and every draw has them on its first axis.

    A block of `block_size` channels gets the same numbers whichever blocks
    are drawn with it. A channel model that draws from these alone resumes and shards exactly.

    Args:
        seed, purpose: streams that differ in either are independent.
        blocks, block_size: the blocks' numbers, and the channels in each.

    Attributes:
        device, dtype: of the channels that are wanted.
        widened: draws in double precision are those of single precision, converted.
    """

    def __init__(
        self,
        seed: int,
        blocks: Sequence[int],
        block_size: int,
        device: torch.device | str = "cpu",
        purpose: str = "trials",
        *,
        widened: bool = False,
    ) -> None:
        self.device, self.dtype = torch.device(device), torch.complex64
        self.block_size, self.widened = block_size, widened
        self._origin, self._blocks = _first_seed(seed, purpose), blocks
        self._draws = itertools.count(1)  # `keyed_normal` has the counters below the first draw's
        self._keys = self._made_keys()

    def _made_keys(self) -> Tensor:
        blocks = self._blocks
        if len(blocks) == 1:
            blocks = range(blocks[0], blocks[0] + 1)
        if isinstance(blocks, range):  # a copy to a GPU would wait for it
            numbers = torch.arange(blocks.start, blocks.stop, blocks.step, device=self.device)
        else:
            numbers = torch.tensor(blocks, dtype=torch.long, device=self.device)
        within = torch.arange(self.block_size, device=self.device) + _signed(self._origin)
        return (numbers[:, None] * _BLOCK_SPAN + within).flatten()

    def __len__(self) -> int:
        """B."""
        return len(self._blocks) * self.block_size

    def giving(self, dtype: torch.dtype) -> "Streams":
        """The same streams, with another `dtype`."""
        view = copy.copy(self)
        view.dtype = dtype
        return view

    def apart(self) -> "Streams":
        # Further streams for the same channels, whose draws leave these as they are.
        view = copy.copy(self)
        view._draws = itertools.count(-1, -1)
        return view

    def restarted_on(self, device: torch.device | str) -> "Streams":
        view = copy.copy(self)
        view.device, view._draws, view._keys = torch.device(device), itertools.count(1), self._keys.to(device)
        return view

    def uniform(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """Draws [B, *shape] of `dtype`, from 0 to 1."""
        return self._draw(shape, dtype or self.dtype.to_real(), normal=False)

    def normal(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """Draws [B, *shape] of unit variance: complex and circular, unless `dtype` is real."""
        return self._draw(shape, dtype or self.dtype, normal=True)

    def seeds(self) -> list[int]:
        """Returns a seed for each block of `block_size` channels, for a library with its own generator."""
        draw = next(self._draws)
        sequences = (np.random.SeedSequence([self._origin, draw, block]) for block in self._blocks)
        return [int(sequence.generate_state(1, np.uint64)[0]) >> 2 for sequence in sequences]

    def shuffled(self, count: int) -> Tensor:
        # [B] numbers below `count`, on the CPU. None comes twice in a block before all have come.
        rounds = -(-self.block_size // count)
        generators = (torch.Generator().manual_seed(s) for s in self.seeds())
        orders = (torch.randperm(count, generator=each, device="cpu").repeat(rounds) for each in generators)
        return torch.cat([order[: self.block_size] for order in orders])

    def keys(self) -> Tensor:
        # [B], for `keyed_normal`. Nothing is drawn, so the other numbers stay as they are.
        return self._keys

    def _draw(self, shape: tuple[int, ...], dtype: torch.dtype, normal: bool) -> Tensor:
        is_double = dtype.to_real() == torch.float64 and not self.widened
        count, variance = math.prod(shape), (0.5 if dtype.is_complex else 1.0) if normal else 0.0
        place = next(self._draws) * _DRAW_SPAN, count if dtype.is_complex else -(-count // 2)
        pairs = _pairs(self._keys, *place, variance, torch.float64 if is_double else torch.float32)
        numbers = torch.view_as_complex(pairs) if dtype.is_complex else pairs.flatten(1)[:, :count]
        return numbers.to(dtype).contiguous().view(len(self), *shape)
