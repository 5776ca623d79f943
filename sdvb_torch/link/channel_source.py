"""The one protocol of the built-in channel models, a user's model and a user's array."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sdvb_torch.core.devices import placed
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import power
from sdvb_torch.link.channel import unit_columns
from sdvb_torch.link.coupling import Coupling
from sdvb_torch.link.delays import Band
from sdvb_torch.link.ofdm import Grid

SAMPLE_ELEMENTS = 2**22  # of the channels that are held to learn from
LEAST_STAND_INS, STAND_IN_COLUMNS = 4, 64  # for a band: of each user, and of all users together
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Layout:
    """What a scenario asks of a source: the channels' sizes, and what will be done to them."""

    antennas: int
    users: int
    grid: Grid | None
    band: Band | None
    spacing_wavelengths: float
    coupling: Coupling | None
    normalization: str
    places: list[int] | None  # of our antennas in a user's channels

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one channel."""
        return (*([self.grid.size] if self.grid else []), self.antennas, self.users)

    @cached_property
    def transfer(self) -> Tensor | None:
        return self.coupling.transfer(self.antennas, self.spacing_wavelengths) if self.coupling else None

    def coupled(self, channels: Tensor) -> Tensor:
        # As one product for all columns, which reads the large matrix once.
        return (
            channels
            if self.transfer is None
            else (channels.mT.contiguous() @ placed(self.transfer, channels).mT).mT
        )

    def in_our_order(self, channels: Tensor) -> Tensor:
        return channels if self.places is None else channels[..., self.places, :]

    def in_band(self, channels: Tensor) -> Tensor:
        """The channels without guard subcarriers."""
        is_whole = self.grid and channels.shape[1] == self.grid.size
        return self.grid.picked(channels, 1) if self.grid and is_whole else channels

    @property
    def stand_ins(self) -> int:
        """How many columns `condensed` keeps of each user."""
        return min(max(LEAST_STAND_INS, STAND_IN_COLUMNS // self.users), self.grid.count) if self.grid else 1

    @property
    def sample_size(self) -> int:
        """How many condensed channels may be held."""
        return max(SAMPLE_ELEMENTS // (self.stand_ins * self.antennas * self.users), 1)

    @property
    def batch_size(self) -> int:
        """How many whole ones may be."""
        return max(SAMPLE_ELEMENTS // math.prod(self.shape), 1)

    def condensed(self, channels: Tensor, number: int = 0) -> Tensor:
        """A few columns [B, stand_ins, N, K] that stand for the band. Narrowband channels stay as they are.

        A subcarrier is picked in proportion to its energy, and scaled to the band's mean energy. So each
        user's energy is exact and its covariance unbiased, whatever the frequency response. The picks
        move on from channel to channel, and with the `number` of the batch.
        """
        channels, count = self.in_band(channels), self.stand_ins
        if self.grid is None or count == self.grid.count:
            return channels
        energies = power(channels).sum(2).mT.contiguous()  # [B, K, A]
        edges, places = energies.cumsum(-1), torch.arange(len(channels) * (number + 1))[-len(channels) :]
        shares = (torch.arange(count) + (places.double()[:, None, None] + 1) * _GOLDEN % 1) / count
        picks = torch.searchsorted(edges, shares.to(edges) * edges[..., -1:]).clamp_max(self.grid.count - 1)
        scales = (energies.mean(-1, keepdim=True) / energies.gather(-1, picks)).nan_to_num(0).sqrt()
        return channels.take_along_dim(picks.mT[:, :, None], 1) * scales.mT[:, :, None]

    def user_energies(self, parts: Iterable[Tensor]) -> Tensor:
        """Each user's column energy after coupling, [K], in the mean over these channels and their band."""
        energies = torch.cat([column_energies(self.coupled(self.in_band(part.detach()))) for part in parts])
        if not energies.any():
            raise ValueError("the channels are nothing but zeros on the subcarriers that carry symbols")
        return energies.mean(0)


def column_energies(channels: Tensor) -> Tensor:
    """[B, K], in the mean over any subcarriers."""
    energies = power(channels).sum(-2)
    return energies if channels.ndim == 3 else energies.mean(1)


class ChannelSource:
    """Where channels come from, before coupling, normalisation and the users' gains.

    A source must `draw`, and give either its `covariance` or `samples` from which that is estimated.
    """

    runs_own_code = False
    most_at_once = 2**31  # channels in one draw, outside a sweep's own blocks
    drops: float = math.inf  # the independent channels that it has
    left_out = 0  # its further ones, which are blocked or lost

    def draw(self, streams: Streams, layout: Layout, picks: Tensor | None = None) -> Tensor:
        """Channels [B, N, K] or [B, F, N, K] on the streams' device, in at least their precision."""
        raise NotImplementedError

    def draw_moving(self, streams: Streams, layout: Layout, cycles: Tensor) -> Tensor:
        """Channels [B, times, ...], at times by which the fastest path has turned those `cycles`."""
        raise NotImplementedError

    def draw_unit(self, streams: Streams, layout: Layout, picks: Tensor | None = None) -> Tensor:
        """Narrowband ones whose columns have unit norm, which a source may know a faster way to."""
        return unit_columns(self.draw(streams, layout, picks))

    def pick(self, streams: Streams) -> Tensor | None:
        """Which of its stored channels to take, [B]. A model stores none."""
        return None

    def drops_of(self, picks: Tensor) -> Tensor:
        return picks

    def typical(self, streams: Streams, layout: Layout) -> Tensor:
        """At most as many condensed channels as the streams have, to learn from."""
        return layout.condensed(self.draw(streams, layout))

    def covariance(self, layout: Layout) -> Tensor | None:
        """E h h^H in the mean over the band, as [N, N] or [K, N, N]. None if it must be estimated."""
        return None

    def samples(self, layout: Layout) -> Iterator[tuple[Tensor, Tensor]]:
        """Ever more condensed channels to estimate it from, with the number of each one's drop."""
        raise NotImplementedError

    def user_energies(self, layout: Layout) -> Tensor:
        """E ||T h||^2 of each user, for the coupling T. One entry may stand for all."""
        covariance, transfer = self.covariance(layout), layout.transfer
        assert covariance is not None
        coupled = covariance if transfer is None else transfer @ covariance @ transfer.mH
        return coupled.diagonal(dim1=-2, dim2=-1).real.sum(-1).reshape(-1)

    def mean_energy(self, layout: Layout) -> float:
        """Their mean. The built-in models have entries of unit power."""
        return layout.antennas if layout.coupling is None else float(self.user_energies(layout).mean())

    def delay_profile(self, band: Band, antennas: int) -> tuple[Tensor, float]:
        """Each tap's share of the power, and how many samples a path may lie beside the taps."""
        return band.profile, 0.0

    def check(self, layout: Layout) -> None:
        """Refuses a source with which a run could not be repeated."""
