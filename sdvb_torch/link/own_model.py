"""A user's channel model, which may be slow and take much memory."""

import re
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import holds_data, power

# (streams, antennas, users) -> [B, N, K]
ChannelModel = Callable[[Streams, int, int], Any]

BLOCK_CHANNELS = 32  # in one call, outside a sweep's own blocks
LEAST_SAMPLE, SAMPLE_ELEMENTS = 256, 2**22
ENERGY_ERROR = 0.003  # the relative standard error at which the mean energy is known well enough


class OwnModel:
    """Its faults are reported under its name, and one fixed sample answers all questions about it."""

    def __init__(self, model: ChannelModel) -> None:
        self.model = model
        self.name = f"the channel model {getattr(model, '__qualname__', type(model).__qualname__)}"
        self._blocks: dict[tuple[int, int], list[Tensor]] = {}

    def __call__(self, streams: Streams, antennas: int, users: int) -> Tensor:
        try:
            channels = self.model(streams, antennas, users)
        except RuntimeError as error:
            # Checks and steps are made on the CPU, but a model may hold tensors on a GPU.
            gpu = re.search(r"cuda(:\d+)?", str(error))
            if streams.device.type != "cpu" or not gpu or not torch.cuda.is_available():
                raise
            channels = self.model(streams.restarted_on(gpu[0]), antennas, users)
        channels = torch.from_numpy(channels.copy()) if isinstance(channels, np.ndarray) else channels
        if not isinstance(channels, Tensor) or channels.shape != (len(streams), antennas, users):
            found = list(channels.shape) if isinstance(channels, Tensor) else type(channels).__name__
            raise ValueError(
                f"{self.name} must return the shape [B={len(streams)}, N={antennas}, K={users}], got {found}"
            )
        if holds_data(channels) and not channels.isfinite().all():
            raise ValueError(f"{self.name} returned NaN or infinity")
        return channels

    def check_repeatable(self, antennas: int, users: int) -> None:
        first, second = (self(Streams(0, [0], 2, purpose="check"), antennas, users) for _ in range(2))
        if not torch.equal(first, second):
            raise ValueError(
                f"{self.name} gives other channels for the same streams, so a run could not be resumed or "
                "sharded: draw with streams.normal and streams.uniform, or seed from streams.seeds()"
            )

    def sample(self, antennas: int, users: int, count: int) -> Tensor:
        """The first channels of a stream that no sweep evaluates on; fewer if they would take much memory."""
        count = min(count, max(SAMPLE_ELEMENTS // (antennas * users), 1))
        size = min(BLOCK_CHANNELS, max(SAMPLE_ELEMENTS // (antennas * users), 1))
        with _sampling:
            blocks = self._blocks.setdefault((antennas, users), [])
            while len(blocks) * size < count:
                streams = Streams(0, [len(blocks)], size, purpose="sample").giving(torch.complex128)
                blocks.append(self(streams, antennas, users).detach().cpu())
            return torch.cat(blocks[: -(-count // size)])[:count]

    def energy_sample(self, antennas: int, users: int) -> Tensor:
        """As many as pin the mean energy down. Path loss takes more than fading does."""
        count = LEAST_SAMPLE
        while len(channels := self.sample(antennas, users, count)) == count < 2**16:
            energies = power(channels.to(torch.complex128)).sum((1, 2))
            if energies.std() <= ENERGY_ERROR * count**0.5 * energies.mean():
                break
            count *= 2
        return channels


_sampling = threading.RLock()
