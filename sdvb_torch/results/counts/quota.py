"""Which blocks of channels a shard takes, and when it has had enough."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from sdvb_torch.config.schema import ShardConfig, StopConfig
from sdvb_torch.results.counts.statistics import Tally

# Along these, stop.floor may skip the rest of a curve.
HELPING_AXES = ("scenario.snr_db", "scenario.ebn0_db", "adc.bits")
ROUGH_SHARE = 0.2  # of stop.min_errors


@dataclass(frozen=True)
class Quota:
    """Shard i of n takes the blocks i, i + n, ... and an n-th of the stopping rule.

    Attributes:
        available: how many distinct channels exist, if they come from a file.
    """

    stop: StopConfig
    shard: ShardConfig
    block_size: int
    available: int | None = None

    def blocks(self, positions: range) -> range:
        """Returns the run-wide numbers of this shard's blocks at those `positions`."""
        index, count = self.shard.index, self.shard.count
        return range(index + positions.start * count, index + positions.stop * count, count)

    def _share_of(self, channels: int) -> int:
        """How many of the run's first `channels` channels are this shard's."""
        rounds, rest = divmod(channels, self.block_size * self.shard.count)
        return rounds * self.block_size + min(
            max(rest - self.shard.index * self.block_size, 0), self.block_size
        )

    @cached_property
    def limit(self) -> int:
        return self._share_of(min(self.stop.max_channels, self.available or self.stop.max_channels))

    def is_met(self, tallies: Mapping[str, Tally]) -> bool:
        tally = tallies.get(self.stop.metric, Tally(0))
        if tally.channels >= self.limit:
            return True
        # Only whole blocks are judged, so that an extended run stops where an uninterrupted one would.
        return tally.channels % self.block_size == 0 and self.would_suffice(tallies, tally.channels)

    def would_suffice(self, tallies: Mapping[str, Tally], channels: int) -> bool:
        """Whether that many channels would do, with the errors counted so far."""
        return self._are_enough(channels, self._errors(tallies))

    def expected_blocks(self, tallies: Mapping[str, Tally]) -> int:
        """How many it will take in all, if errors go on at their rate so far."""
        counted = tallies.get(self.stop.metric, Tally(0)).channels
        by_errors = counted * self.stop.min_errors / self.shard.count / max(self._errors(tallies), 1)
        return math.ceil(
            min(max(self._share_of(self.stop.min_channels), by_errors), self.limit) / self.block_size
        )

    def _errors(self, tallies: Mapping[str, Tally]) -> float:
        return tallies.get(self.stop.metric, Tally(0)).effective_errors

    def _are_enough(self, channels: int, errors: float) -> bool:
        return (
            channels >= max(1, self._share_of(self.stop.min_channels))
            and errors >= self.stop.min_errors / self.shard.count
        )

    def is_below_floor(self, tallies: Mapping[str, Tally]) -> bool:
        tally = tallies.get(self.stop.metric)
        return tally is not None and self.stop.floor is not None and tally.estimate()[0] < self.stop.floor


@dataclass(frozen=True)
class ProbeQuota(Quota):
    """A probe of the search for a required SNR, which needs few errors where it is far below the target.

    Attributes:
        target: that of an error rate; None for a metric that rises.
        is_rough: whether it only has to say on which side of the target it lies.
        channels_per_error: that one effective error would take at the target, if other probes have shown it.
    """

    target: float | None = None
    is_rough: bool = False
    channels_per_error: float = 0.0

    def would_suffice(self, tallies: Mapping[str, Tally], channels: int) -> bool:
        tally, share = tallies.get(self.stop.metric, Tally(0)), ROUGH_SHARE if self.is_rough else 1
        errors = tally.effective_errors
        if self.target and tally.channels and not tally.is_mean and tally.mean < self.target:
            # The errors that these channels would have at the target. A whole probe must lie clear of it.
            at_target = errors * self.target / tally.mean if errors > 1 else self.target * tally.size
            # A probe that has met no bad channel yet underrates the clusters, and seems clear too soon.
            if self.channels_per_error:
                at_target = tally.channels / self.channels_per_error
            errors = at_target if self.is_rough or tally.interval()[1] < self.target else errors
        return self._are_enough(channels, errors / share)
