"""A metric's sums over channels, and what they say about its mean when errors cluster by channel.

Channels are independent, the symbols within one are not. So the sampling unit is the channel.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from operator import add

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

TAIL = 0.025  # on each side of a 95 % interval


@dataclass(frozen=True)
class Tally:
    """Whole-number sums over channels, which add up exactly in any order."""

    units: int  # in one channel: symbols, bits, codewords ...
    channels: int = 0
    total: int = 0
    squares: int = 0
    worst: int = 0
    nonzero: int = 0
    negative: int = 0
    is_mean: bool = False  # of real numbers in fixed point; else a share of events
    offset: float = 0  # the metric is offset + factor * mean
    factor: float = 1
    stake: float = 0  # of a mean: what a channel that goes wrong may give, if that is known

    @classmethod
    def of(cls, units: int, sums: np.ndarray) -> Tally:
        """Tallies one whole number for each channel."""
        return next(cls(units).growing(sums, [0]))

    def growing(self, sums: np.ndarray, starts: Sequence[int]) -> Iterator[Tally]:
        """Yields this tally with one more stretch of `sums` each time.

        The stretches begin at the `starts`.
        """
        if sums.dtype != object and len(sums) * int(abs(sums).max()) ** 2 >= 2**63:
            sums = sums.astype(object)  # Python's integers cannot overflow
        parts = (np.ones(len(sums), int), sums, sums * sums, (sums != 0).astype(int), (sums < 0).astype(int))
        before = self.channels, self.total, self.squares, self.nonzero, self.negative
        channels, totals, squares, nonzero, negative = (
            [first + more for more in np.add.reduceat(part, starts).cumsum().tolist()]
            for part, first in zip(parts, before, strict=True)
        )
        worst = np.maximum.accumulate(np.maximum.reduceat(sums, starts)).tolist()
        for n, t, s, w, z, m in zip(channels, totals, squares, worst, nonzero, negative, strict=True):
            yield Tally(
                self.units,
                n,
                t,
                s,
                max(w, self.worst),
                z,
                m,
                self.is_mean,
                self.offset,
                self.factor,
                self.stake,
            )

    def __add__(self, other: Tally) -> Tally:
        """Of the kind of `other`, which is the newer one."""
        sums = ("channels", "total", "squares", "nonzero", "negative")
        added = {name: getattr(self, name) + getattr(other, name) for name in sums}
        return replace(other, worst=max(self.worst, other.worst), stake=max(self.stake, other.stake), **added)

    @classmethod
    def across(cls, groups: Sequence[Tally]) -> Tally:
        """Pools groups that differ by more than chance, such as converters, so that it holds for any of them.

        Each counts alike, however many channels its stopping rule took. The scatter is that between them.
        """
        whole, means = reduce(add, groups), np.array([group.mean for group in groups])
        total = round(sum(Fraction(group.total, group.size) for group in groups) / len(groups) * whole.size)
        widening = (stdtrit(len(groups) - 1, TAIL) / ndtri(TAIL)) ** 2
        scatter = max(widening * means.var(ddof=1) / len(groups), whole.scatter)
        squares = (
            total**2 + round(Fraction(scatter) * (whole.channels - 1) * whole.size**2)
        ) // whole.channels + 1
        return replace(whole, total=total or min(whole.total, 1), squares=squares)

    @property
    def size(self) -> int:
        return self.channels * self.units

    @property
    def mean(self) -> float:
        return self.total / self.size

    @property
    def scatter(self) -> float:
        """The variance of `mean`, from the spread between channels."""
        return (self.channels * self.squares - self.total**2) / (self.channels - 1) / self.size**2

    def _variance(self) -> float:
        """For a count of errors: never below the binomial variance."""
        return max(self.scatter, self.mean * (1 - self.mean) / self.size)

    @property
    def effective_errors(self) -> float:
        """How many independent errors would pin the rate down as well. One bad channel is worth one."""
        if self.is_mean:
            return self.mean**2 / self.scatter if self.channels > 1 and self.scatter else 0.0
        if self.channels < 2 or self.total in (0, self.size):
            return min(self.total, self.channels)
        return self.mean**2 * (1 - self.mean) / self._variance()

    def estimate(self) -> tuple[float, float, float]:
        """The metric's value, and the ends of its 95 % interval."""
        ends = self.unbounded_interval() if self.is_mean else self.interval()
        low, high = sorted(self.offset + self.factor * end for end in ends)
        return self.offset + self.factor * self.mean, low, high

    def interval(self) -> tuple[float, float]:
        """A 95 % interval for an error rate: beta quantiles with the measured mean and variance.

        A few channels hold most errors, and a run may have missed them. So the upper end adds one
        unseen channel, as far above the worst one seen as that is above the mean erring channel.
        While few channels have erred it is worse still: with no errors it is wholly wrong, which
        gives the Clopper-Pearson bound on the channels. The rule is set by simulated coverage.
        """
        if self.channels < 2:
            return 0.0, 1.0
        if self.total == self.size:
            return TAIL ** (1 / self.channels), 1.0
        if self.total == 0:
            return 0.0, 1 - TAIL ** (1 / self.channels)
        variance = self._variance() * self.widening
        shift = min(1.0, self._unseen(self.nonzero, 1)) / self.channels
        low = beta_quantile(self.mean, variance, TAIL)
        high = beta_quantile(self.mean + shift * (1 - self.mean), variance + shift**2, 1 - TAIL)
        return float(min(low, self.mean)), float(max(high, self.mean))

    def unbounded_interval(self) -> tuple[float, float]:
        """The same for a mean of numbers that have no upper limit, with gamma quantiles."""
        if self.channels < 2:
            return -math.inf if self.negative else 0.0, math.inf
        if self.negative:  # no side is known to be the heavy one, so Student's t
            margin = -ndtri(TAIL) * math.sqrt(self.scatter * self.widening)
            return self.mean - margin, self.mean + margin
        if self.total == 0:
            return 0.0, self.stake * self.interval()[1] or math.inf
        # Hardly any sum is zero, so channels count by their weight.
        unseen = self._unseen(self.total**2 / self.squares, self.stake)
        variance, shift = self.scatter * self.widening, max(unseen - self.mean, 0) / self.channels
        low = _gamma_quantile(self.mean, variance, TAIL)
        return min(low, self.mean), _gamma_quantile(self.mean + shift, variance + shift**2, 1 - TAIL)

    @property
    def widening(self) -> float:
        """The variance is estimated too: widen it as Student's t does."""
        return (stdtrit(self.channels - 1, TAIL) / ndtri(TAIL)) ** 2

    def _unseen(self, erring: float, stake: float) -> float:
        return max(self.worst**2 * erring / self.total / self.units, stake * (1 + erring) ** -1.5)


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean if variance > 0 else mean


def beta_quantile(mean: float, variance: float, level: float) -> float:
    size = mean * (1 - mean) / variance - 1
    quantile = float(betaincinv(mean * size, (1 - mean) * size, level)) if size > 0 else math.nan
    return round(level) if math.isnan(quantile) else quantile
