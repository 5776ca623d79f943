"""Random streams that depend on a seed and a block number, never on global state."""

import copy
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.backends import find_kernel

KERNEL_NUMBERS = 2**13  # torch is faster for fewer
_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def stream_seed(seed: int, purpose: str, block: int = 0) -> int:
    """Consecutive within a purpose: torch's CPU generator keeps 32 bits, so hashes could collide."""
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


def keyed_normal(keys: Tensor, *shape: int) -> Tensor:
    """Complex [B, *shape] with unit variance in each part. Each of the `keys` [B] is a stream of its own."""
    counters = torch.arange(1, math.prod(shape) + 1, device=keys.device)
    bits = _mixed(_mixed(keys)[:, None] + counters * _GOLDEN)
    radial, angular = ((((bits >> shift) & 2**23 - 1).float() + 0.5) / 2**23 for shift in (0, 32))
    return torch.polar((-2 * radial.log()).sqrt(), 2 * math.pi * angular).view(len(keys), *shape)


def _mixed(bits: Tensor) -> Tensor:
    """The finaliser of SplitMix64 (Steele, Lea and Flood), on signed integers that wrap around."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1)):
        bits = (bits ^ ((bits >> shift) & 2 ** (64 - shift) - 1)) * factor
    return bits


class Streams:
    """Streams give the random numbers of B channels, and every draw has them on its first axis.

    Each block of `block_size` channels has a generator, and gets the same numbers whichever blocks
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
        home = "cpu" if self.device.type == "meta" else self.device
        self._generators = [torch.Generator(home).manual_seed(stream_seed(seed, purpose, b)) for b in blocks]

    def __len__(self) -> int:
        """B."""
        return len(self._generators) * self.block_size

    def giving(self, dtype: torch.dtype) -> "Streams":
        """The same streams, with another `dtype`."""
        view = copy.copy(self)
        view.dtype = dtype
        return view

    def restarted_on(self, device: torch.device | str) -> "Streams":
        view = copy.copy(self)
        view.device = torch.device(device)
        view._generators = [torch.Generator(device).manual_seed(g.initial_seed()) for g in self._generators]
        return view

    def uniform(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """Draws [B, *shape] of `dtype`, from 0 to 1."""
        return self._draw(shape, dtype or self.dtype.to_real(), normal=False)

    def normal(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """Draws [B, *shape] of unit variance: complex and circular, unless `dtype` is real."""
        return self._draw(shape, dtype or self.dtype, normal=True)

    def seeds(self) -> list[int]:
        """Returns a seed for each block of `block_size` channels, for a library with its own generator."""
        return [int(torch.randint(2**62, (), generator=g, device=g.device)) for g in self._generators]

    def shuffled(self, count: int) -> Tensor:
        # [B] numbers below `count`, on the CPU. None comes twice in a block before all have come.
        rounds, generators = (
            -(-self.block_size // count),
            (torch.Generator().manual_seed(s) for s in self.seeds()),
        )
        orders = (torch.randperm(count, generator=each, device="cpu").repeat(rounds) for each in generators)
        return torch.cat([order[: self.block_size] for order in orders])

    def keys(self) -> Tensor:
        # [B], for `keyed_normal`. Nothing is drawn, so the other numbers stay as they are.
        seeds = np.array([generator.initial_seed() for generator in self._generators], np.uint64)
        keys = seeds[:, None] * np.uint64(2**32 + 1) + np.arange(self.block_size, dtype=np.uint64)
        return torch.from_numpy(keys.view(np.int64).ravel()).to(self.device)

    def _draw(self, shape: tuple[int, ...], dtype: torch.dtype, normal: bool) -> Tensor:
        drawn = _SINGLE.get(dtype, dtype) if self.widened else dtype
        numbers = torch.empty(len(self), *shape, dtype=drawn, device=self.device)
        parts = numbers.split(self.block_size)
        kernel = parts[0].numel() >= KERNEL_NUMBERS and find_kernel("random", "auto", parts[0])
        for part, generator in zip(parts, self._generators, strict=True):
            if not (kernel and kernel(part, generator, normal)):
                (part.normal_ if normal else part.uniform_)(generator=generator)
        return numbers.to(dtype)
