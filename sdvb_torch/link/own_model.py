"""A user's channel model, which may be slow and take much memory."""

import math
import re
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import holds_data
from sdvb_torch.link.own_channels import check_shape, column_energies

# (streams, antennas, users) -> [B, N, K], or for OFDM [B, F, N, K]
ChannelModel = Callable[[Streams, int, int], Any]

BLOCK_CHANNELS = 32  # in one call, outside a sweep's own blocks
LEAST_SAMPLE, SAMPLE_ELEMENTS = 256, 2**22
ENERGY_ERROR = 0.003  # the relative standard error at which the mean energy is known well enough


class OwnModel:
    """Its faults are reported under its name, and one fixed sample answers all questions about it."""

    def __init__(self, model: ChannelModel) -> None:
        self.model = model
        self.name = f"the channel model {getattr(model, '__qualname__', type(model).__qualname__)}"
        self._blocks: dict[tuple[object, ...], list[Tensor]] = {}

    def __call__(self, streams: Streams, *shape: int) -> Tensor:
        """`shape` is that of one channel."""
        antennas, users = shape[-2:]
        try:
            channels = self.model(streams, antennas, users)
        except RuntimeError as error:
            # Checks and steps are made on the CPU, but a model may hold tensors on a GPU.
            gpu = re.search(r"cuda(:\d+)?", str(error))
            if streams.device.type != "cpu" or not gpu or not torch.cuda.is_available():
                raise
            channels = self.model(streams.restarted_on(gpu[0]), antennas, users)
        channels = torch.from_numpy(channels.copy()) if isinstance(channels, np.ndarray) else channels
        check_shape(f"{self.name} must return the shape", channels, shape, len(streams))
        if holds_data(channels) and not channels.isfinite().all():
            raise ValueError(f"{self.name} returned NaN or infinity")
        return channels

    def check_repeatable(self, *shape: int) -> None:
        first, second = (self(Streams(0, [0], 2, purpose="check"), *shape) for _ in range(2))
        if not torch.equal(first, second):
            raise ValueError(
                f"{self.name} gives other channels for the same streams, so a run could not be resumed or "
                "sharded: draw with streams.normal and streams.uniform, or seed from streams.seeds()"
            )

    def sample(self, shape: tuple[int, ...], subcarriers: Sequence[int], count: int) -> Tensor:
        """The first channels of a stream that no sweep evaluates on; fewer if they would take much memory.

        Of wideband ones, only those `subcarriers` are kept.
        """
        count = min(count, max(SAMPLE_ELEMENTS // (math.prod(shape[-2:]) * max(len(subcarriers), 1)), 1))
        size = min(BLOCK_CHANNELS, max(SAMPLE_ELEMENTS // math.prod(shape), 1))
        with _sampling:
            blocks = self._blocks.setdefault((*shape, *subcarriers), [])
            while len(blocks) * size < count:
                streams = Streams(0, [len(blocks)], size, purpose="sample").giving(torch.complex128)
                channels = self(streams, *shape).detach().cpu()
                blocks.append(channels[:, subcarriers] if subcarriers else channels)
            return torch.cat(blocks[: -(-count // size)])[:count]

    def energy_sample(self, shape: tuple[int, ...], subcarriers: Sequence[int]) -> Tensor:
        """As many as pin the mean energy down. Path loss takes more than fading does."""
        count = LEAST_SAMPLE
        while len(channels := self.sample(shape, subcarriers, count)) == count < 2**16:
            energies = column_energies(channels.to(torch.complex128)).sum(1)
            if energies.std() <= ENERGY_ERROR * count**0.5 * energies.mean():
                break
            count *= 2
        return channels


_sampling = threading.RLock()
