"""Random streams that depend on a seed and a block number, never on global state."""

import copy
import zlib
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def stream_seed(seed: int, purpose: str, block: int = 0) -> int:
    """Consecutive within a purpose: torch's CPU generator keeps 32 bits, so hashes could collide."""
    base = np.random.SeedSequence([seed, zlib.crc32(purpose.encode())]).generate_state(1, np.uint64)
    return (int(base[0]) + block) % 2**64


class Streams:
    """The random numbers of B channels: every draw has them on its first axis.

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

    def uniform(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """[B, *shape] of `dtype`, from 0 to 1."""
        return self._draw(torch.rand, shape, dtype or self.dtype.to_real())

    def normal(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """[B, *shape] of unit variance: complex and circular, unless `dtype` is real."""
        return self._draw(torch.randn, shape, dtype or self.dtype)

    def seeds(self) -> list[int]:
        """One for each block of `block_size` channels, for a library with a generator of its own."""
        return [int(torch.randint(2**62, (), generator=g, device=g.device)) for g in self._generators]

    def _draw(self, sampler: Callable[..., Tensor], shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        drawn = _SINGLE.get(dtype, dtype) if self.widened else dtype
        parts = [
            sampler(self.block_size, *shape, generator=generator, dtype=drawn, device=self.device)
            for generator in self._generators
        ]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).to(dtype)
