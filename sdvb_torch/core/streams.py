"""Random streams that depend on a seed and a block number, never on global state."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor


def stream_seed(seed: int, purpose: str, block: int = 0) -> int:
    """Consecutive within a purpose: torch's CPU generator keeps 32 bits, so hashes could collide."""
    base = np.random.SeedSequence([seed, zlib.crc32(purpose.encode())]).generate_state(1, np.uint64)
    return (int(base[0]) + block) % 2**64


class Streams:
    """One generator for each block of `block_size` channels.

    A block gets the same numbers whichever blocks are drawn with it. Every draw has the channels
    of all blocks on its first axis.
    """

    def __init__(
        self,
        seed: int,
        blocks: Sequence[int],
        block_size: int,
        device: torch.device | str = "cpu",
        purpose: str = "trials",
    ) -> None:
        self.device = torch.device(device)
        self.block_size = block_size
        home = "cpu" if self.device.type == "meta" else self.device
        self._generators = [torch.Generator(home).manual_seed(stream_seed(seed, purpose, b)) for b in blocks]

    def uniform(self, *shape: int, dtype: torch.dtype) -> Tensor:
        return self._draw(torch.rand, shape, dtype)

    def normal(self, *shape: int, dtype: torch.dtype) -> Tensor:
        """Unit variance; circular for a complex `dtype`."""
        return self._draw(torch.randn, shape, dtype)

    def _draw(self, sampler: Callable[..., Tensor], shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        parts = [
            sampler(self.block_size, *shape, generator=generator, dtype=dtype, device=self.device)
            for generator in self._generators
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts)
