"""A user's own array of channels, [B, N, K] or [B, F, N, K], and what must be known before it is used."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from sdvb_torch.core.streams import Streams
from sdvb_torch.link.channel_source import ChannelSource, Layout, column_energies
from sdvb_torch.link.ofdm import heard_subcarriers, silent_subcarriers
from sdvb_torch.link.sample_covariance import ample_channels

_kept = WeakIdKeyDictionary()


class Survey(NamedTuple):
    energies: Tensor  # of each column, [B, K]; not finite where a measurement is lost
    silent: tuple[int, ...]  # the subcarriers on which all channels are zero
    slices: int = 1  # of a drop, which lie side by side
    left_out: int = 0  # by the file's reader


def check_shape(demand: str, channels: object, shape: tuple[int, ...], count: int | None = None) -> None:
    """`shape` is that of one channel."""
    if (
        isinstance(channels, Tensor)
        and channels.shape[1:] == shape
        and len(channels) == (count or len(channels) or 1)
    ):
        return
    found = list(channels.shape) if isinstance(channels, Tensor) else type(channels).__name__
    sizes = (f"{letter}={size}" for letter, size in zip("FNK"[-len(shape) :], shape, strict=True))
    hint = "; OFDM needs `subcarriers`" * (len(shape) == 2 and getattr(channels, "ndim", 0) == 4)
    raise ValueError(f"{demand} [B{f'={count}' if count else ''}, {', '.join(sizes)}], got {found}{hint}")


def survey(channels: Tensor) -> Survey:
    """In one pass, in double precision, since path loss can underflow a float32 square."""
    if channels in _kept:
        return _kept[channels]
    size = max(2**19 // channels[0].numel(), 1)
    parts = (part.detach().to("cpu", torch.complex128) for part in channels.split(size))
    energies, are_heard = zip(
        *((column_energies(part), heard_subcarriers(part)) for part in parts), strict=True
    )
    return Survey(torch.cat(energies), silent_subcarriers(torch.stack(are_heard).any(0)))


def keep_survey(channels: Tensor, slices: int, left_out: int) -> None:
    """For channels that nobody will change, so that the scenarios of a sweep share one pass."""
    _kept[channels] = survey(channels)._replace(slices=slices, left_out=left_out)


def blockage(energies: Tensor) -> str | None:
    """Says how many of the columns with these `energies` [B, K] are zero, if any are."""
    if not (zeros := energies == 0).any():
        return None
    return f"{int(zeros.sum()):,} zero columns, in {int(zeros.any(1).sum()):,} of {len(zeros):,} channels"


@dataclass(frozen=True, eq=False)
class OwnArray(ChannelSource):
    """They are handed out in double precision, since path loss can underflow a float32 square."""

    channels: Tensor
    found: Survey  # with the energies on the subcarriers that carry symbols
    usable: Tensor  # the numbers of the channels that are not left out

    @classmethod
    def of(cls, channels: Tensor, found: Survey, layout: Layout, skips_blocked: bool) -> "OwnArray":
        if layout.grid and layout.grid.guards == found.silent:
            found = found._replace(energies=found.energies * layout.grid.size / layout.grid.count)
        elif layout.grid and layout.grid.guards:
            parts = (part.detach().to("cpu", torch.complex128) for part in channels.split(layout.batch_size))
            found = found._replace(
                energies=torch.cat([column_energies(layout.in_band(part)) for part in parts])
            )
        is_clear = (found.energies.isfinite() & (found.energies > 0)).all(1) | (not skips_blocked)
        is_clear = is_clear.view(-1, found.slices).all(1).repeat_interleave(found.slices)
        return cls(channels, found, is_clear.nonzero()[:, 0])

    @property
    def drops(self) -> int:  # type: ignore[override]
        return len(self.usable) // self.found.slices

    @property
    def left_out(self) -> int:  # type: ignore[override]
        return self.found.left_out + len(self.channels) // self.found.slices - self.drops

    def check_usable(self, layout: Layout) -> None:
        energies = self.found.energies[self.usable]
        if not len(energies):
            raise ValueError("every one of the channels has a zero column, NaN or infinity")
        if not energies.isfinite().all() or not energies.any():
            raise ValueError("channel contains NaN or infinity, or nothing but zeros")
        if layout.normalization == "column" and (blocked := blockage(energies)):
            raise ValueError(f"a blocked user's zero column cannot get unit norm: {blocked}")

    def pick(self, streams: Streams) -> Tensor:
        return self.usable[streams.shuffled(len(self.usable))]

    def drops_of(self, picks: Tensor) -> Tensor:
        return picks // self.found.slices

    def draw(self, streams: Streams, layout: Layout, picks: Tensor | None = None) -> Tensor:
        return self._taken(self.pick(streams) if picks is None else picks, layout, streams.device)

    def _taken(self, picks: Tensor, layout: Layout, device: torch.device | str = "cpu") -> Tensor:
        return layout.in_our_order(self.channels[picks.to(self.channels.device)].to(device, torch.complex128))

    def samples(self, layout: Layout) -> Iterator[tuple[Tensor, Tensor]]:
        count = max(layout.sample_size, min(4 * layout.antennas, ample_channels(layout.antennas)))
        generator = torch.Generator().manual_seed(0)
        picks = self.usable[torch.randperm(len(self.usable), generator=generator, device="cpu")[:count]]
        parts = (self._taken(part, layout).detach() for part in picks.split(layout.batch_size))
        yield torch.cat([layout.condensed(part, n) for n, part in enumerate(parts)]), self.drops_of(picks)

    def user_energies(self, layout: Layout) -> Tensor:
        batches = self.usable.split(max(layout.batch_size // 8, 1))
        return layout.user_energies(self._taken(picks, layout) for picks in batches)

    def mean_energy(self, layout: Layout) -> float:
        energies = self.found.energies[self.usable] if layout.coupling is None else self.user_energies(layout)
        return float(energies.mean())
