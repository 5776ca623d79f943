"""A user's channel model, which may be slow and take much memory."""

import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import holds_data
from sdvb_torch.link.channel_source import ChannelSource, Layout, column_energies
from sdvb_torch.link.ofdm import heard_subcarriers, silent_subcarriers
from sdvb_torch.link.own_channels import check_shape
from sdvb_torch.link.sample_covariance import MOST_CHANNELS, ample_channels

# (streams, antennas, users) -> [B, N, K], or for OFDM [B, F, N, K]
ChannelModel = Callable[[Streams, int, int], Any]

LEAST_SAMPLE = 256
ENERGY_ERROR = 0.003  # the relative standard error at which the mean energy is known well enough


class OwnModel(ChannelSource):
    """Its faults are reported under its name, and one fixed sample answers all questions about it."""

    runs_own_code = True
    most_at_once = 32

    def __init__(self, model: ChannelModel) -> None:
        self.model = model
        self.name = f"the channel model {getattr(model, '__qualname__', type(model).__qualname__)}"
        self._blocks: dict[tuple[object, ...], list[Tensor]] = {}
        self._silent: dict[tuple[int, ...], tuple[int, ...]] = {}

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

    def draw(self, streams: Streams, layout: Layout, picks: Tensor | None = None) -> Tensor:
        return self._usable(self(streams, *layout.shape).to(streams.device), layout)

    def _usable(self, channels: Tensor, layout: Layout) -> Tensor:
        """In double precision, since path loss can underflow a float32 square."""
        is_divided = layout.normalization == "column" and holds_data(channels)
        if is_divided and not layout.in_band(channels).flatten(1, -2).any(1).all():
            raise ValueError(f"{self.name} gave a zero column, which cannot get unit norm")
        return layout.in_our_order(channels.to(torch.complex128))

    def check(self, layout: Layout) -> None:
        first, second = (self(Streams(0, [0], 2, purpose="check"), *layout.shape) for _ in range(2))
        if not torch.equal(first, second):
            raise ValueError(
                f"{self.name} gives other channels for the same streams, so a run could not be resumed or "
                "sharded: draw with streams.normal and streams.uniform, or seed from streams.seeds()"
            )

    def silent(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Returns the subcarriers on which the model gives zeros."""
        if shape not in self._silent:
            channels = self(Streams(0, [0], 2, purpose="check"), *shape)
            self._silent[shape] = silent_subcarriers(heard_subcarriers(channels))
        return self._silent[shape]

    def typical(self, streams: Streams, layout: Layout) -> Tensor:
        if layout.normalization != "column" and len(streams) > LEAST_SAMPLE:
            return self._energy_sample(layout)[: len(streams)]
        return self._sample(layout, min(len(streams), LEAST_SAMPLE))

    def samples(self, layout: Layout) -> Iterator[tuple[Tensor, Tensor]]:
        pooled = MOST_CHANNELS // layout.users
        for count in (pooled, max(pooled, ample_channels(layout.antennas))):
            channels = self._sample(layout, max(count, LEAST_SAMPLE))
            yield channels, torch.arange(len(channels), device="cpu")

    def user_energies(self, layout: Layout) -> Tensor:
        return layout.user_energies([self._energy_sample(layout)])

    def mean_energy(self, layout: Layout) -> float:
        return float(self.user_energies(layout).mean())

    def _sample(self, layout: Layout, count: int) -> Tensor:
        """The first channels of a stream that no sweep evaluates on, condensed; fewer if they are large."""
        count, size = min(count, layout.sample_size), min(self.most_at_once, layout.batch_size)
        with _sampling:
            blocks = self._blocks.setdefault((*layout.shape, layout.grid), [])
            while len(blocks) * size < count:
                streams = Streams(0, [len(blocks)], size, purpose="sample").giving(torch.complex128)
                channels = self(streams, *layout.shape).detach().to("cpu", torch.complex128)
                blocks.append(layout.condensed(channels, len(blocks)))
            return self._usable(torch.cat(blocks[: -(-count // size)])[:count], layout)

    def _energy_sample(self, layout: Layout) -> Tensor:
        """As many as pin the mean energy down. Path loss takes more than fading does."""
        count = LEAST_SAMPLE
        while len(channels := self._sample(layout, count)) == count < 2**16:
            energies = column_energies(channels).sum(1)
            if energies.std() <= ENERGY_ERROR * count**0.5 * energies.mean():
                break
            count *= 2
        return channels


_sampling = threading.RLock()
