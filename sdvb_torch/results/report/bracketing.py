"""The search for the SNR at which one curve reaches a target: what to simulate next, and what was found.

A *probe* is the curve's record at one SNR. Rough probes find the crossing cheaply, and those around it then
get the whole stopping rule. Each choice follows from the probes alone, so a search resumes exactly.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.report.crossings import Crossing, crossing

REACH_DB = 48.0  # on each side of the start
FIRST_STRIDE_DB, LONGEST_STRIDE_DB, FINEST_DB = 2.0, 8.0, 1 / 64
DIP_STRIDE_DB = 4.0  # below the start, where a curve that has a floor may dip
# Error rates that differ by the first factor show the curve's slope. A bracket may span the second.
TELLING_RATIO, WIDEST_RATIO = 4.0, 16.0
SATURATED = 0.3  # a higher error rate says nothing of the clusters at the target
RISING_HALVING_DB = 0.25  # stands for the slope of a metric that rises


class Request(NamedTuple):
    snr_db: float
    is_rough: bool
    channels_per_error: float = 0.0  # that one effective error would take at the target, if that is known


class _Probe(NamedTuple):
    snr_db: float
    is_rough: bool
    value: float
    low: float
    high: float
    errors_per_channel: float  # effective ones


class Bracketing:
    """For `records` of one curve, and a `metric` that `falls` with the SNR or else rises."""

    def __init__(self, records: Sequence[Record], metric: str, target: float, falls: bool) -> None:
        self._target, self._falls = target, falls
        self._probes = sorted(
            _Probe(record.snr_db, record.is_rough, *tally.estimate(), tally.effective_errors / tally.channels)
            for record in records
            if record.snr_db is not None and (tally := record.tallies.get(metric))
        )
        self._taken = {probe.snr_db for probe in self._probes}
        # A rough probe beside a whole one tells nothing more, and may contradict it by chance.
        whole, near = [probe.snr_db for probe in self._probes if not probe.is_rough], self._halving_db() or 0
        self._probes = [
            probe
            for probe in self._probes
            if not probe.is_rough or all(abs(probe.snr_db - other) > near / 2 for other in whole)
        ]

    @property
    def _first(self) -> int | None:
        """The first probe that has reached the target."""
        return next((n for n, probe in enumerate(self._probes) if self._reaches(probe.value)), None)

    def _halving_db(self) -> float | None:
        """About how many dB halve the error rate. Probes far above the target have the errors to tell."""
        if not self._falls:
            return RISING_HALVING_DB
        high = min(TELLING_RATIO * self._target, max((self._target + 0.5) / 2, 1.1 * self._target))
        telling = [probe for probe in self._probes[: self._first or 0] if probe.value >= high]
        if not telling:
            return None
        distance = self._probes[self._first or 0].snr_db - telling[-1].snr_db
        return distance / math.log2(telling[-1].value / self._target)

    def _reaches(self, value: float) -> bool:
        return value <= self._target if self._falls else value >= self._target

    def _is_clear(self, probe: _Probe) -> bool:
        """Whether its whole interval lies on one side of the target."""
        return not probe.is_rough and self._reaches(probe.low) == self._reaches(probe.high)

    @property
    def _best(self) -> _Probe:
        return (min if self._falls else max)(self._probes, key=lambda probe: probe.value)

    def request(self, start: float, limits: tuple[float, float]) -> Request | None:
        """None once the search has ended. It stays within the `limits`."""
        if (wanted := self._wanted(start, limits)) is None:
            return None
        # A rough probe that is wanted again was passed over. Only a whole one takes the search further.
        is_rough = wanted.is_rough and wanted.snr_db not in self._taken
        # Errors come in clusters. Without knowing their size, a probe would often see none by chance.
        above = [p for p in self._probes[: self._first] if p.value < SATURATED and p.errors_per_channel]
        is_known = self._falls and above
        needed = above[-1].value / self._target / above[-1].errors_per_channel if is_known else 0.0
        return Request(wanted.snr_db, is_rough, needed)

    def _wanted(self, start: float, limits: tuple[float, float]) -> Request | None:
        probes, first = self._probes, self._first
        if not probes:
            return Request(start, True)
        least, most = max(start - REACH_DB, limits[0]), min(start + REACH_DB, limits[1])
        stride = min(max(probes[-1].snr_db - probes[0].snr_db, FIRST_STRIDE_DB), LONGEST_STRIDE_DB)
        if first is None:
            if probes[-1].snr_db < most:
                return Request(min(probes[-1].snr_db + stride, most), True)
            # Noise dithers a coarse ADC, so the best stretch may lie below the start.
            lowest, best = probes[0], self._best
            if lowest.snr_db > least and max(lowest.low, best.low) <= min(lowest.high, best.high):
                return Request(max(probes[0].snr_db - DIP_STRIDE_DB, least), True)
            return self._at_floor()
        halving = self._halving_db()
        if (first == 0 or halving is None) and probes[0].snr_db > least:
            return Request(max(probes[0].snr_db - stride, least), True)
        if first == 0:
            return None
        before, after = probes[first - 1 : first + 1]
        gap, middle = after.snr_db - before.snr_db, (before.snr_db + after.snr_db) / 2
        if gap > max(min(2 * (halving or gap), FIRST_STRIDE_DB), FINEST_DB):
            return Request(middle, True)
        if rough := next((probe for probe in (before, after) if probe.is_rough), None):
            return Request(rough.snr_db, False)
        if self._falls and before.value > WIDEST_RATIO * after.value and gap > FINEST_DB:
            return Request(middle, False)
        return self._outwards(probes[first - 1 :: -1], after.snr_db, least) or self._outwards(
            probes[first:], before.snr_db, most
        )

    def _outwards(self, probes: list[_Probe], origin: float, limit: float) -> Request | None:
        """Goes on from the crossing until a probe is clear, since the interval must end before that one."""
        for probe, following in zip(probes, [*probes[1:], None], strict=True):
            if probe.is_rough:
                return Request(probe.snr_db, False)
            # If a probe without errors is not clear, it lacks channels, and so would any beyond it.
            if self._is_clear(probe) or probe.snr_db == limit or (self._falls and probe.value == 0):
                break
            stride = min(abs(probe.snr_db - origin), abs(limit - probe.snr_db))
            if following is None or abs(following.snr_db - probe.snr_db) > stride:
                return Request(probe.snr_db + (stride if limit > origin else -stride), False)
        return None

    def _at_floor(self) -> Request | None:
        """A curve may turn back, so a long stride could have passed over its best stretch."""
        best, place = self._best, self._probes.index(self._best)
        for other in self._probes[max(place - 1, 0) : place + 2]:
            if abs(other.snr_db - best.snr_db) > FIRST_STRIDE_DB:
                return Request((other.snr_db + best.snr_db) / 2, True)
        return Request(best.snr_db, False) if best.is_rough else None

    def finding(self) -> tuple[Crossing, str, float | None]:
        """The SNR; or else, in words, why there is none; and the metric's best value if it has a floor."""
        nothing, probes, first = Crossing(None, None, None), self._probes, self._first
        if first is None:
            return nothing, "floor", self._best.value
        if first == 0:
            return nothing, "reached at every SNR", None
        lows = [p.snr_db for p in probes[:first] if self._is_clear(p)]
        highs = [p.snr_db for p in probes[first:] if self._is_clear(p) and self._reaches(p.value)]
        if not lows or not highs:  # a floor may lie just beside the target
            return nothing._replace(low=max(lows, default=None)), "too few channels to tell", None
        rows = [
            {"value": p.snr_db, "y": p.value, "y_low": p.low, "y_high": p.high}
            for p in probes
            if not p.is_rough
        ]
        found = crossing(rows, "y", self._target, falls=self._falls, in_logarithm=self._falls)
        # Next to a probe without errors, nothing can be interpolated.
        ends = (probes[first - 1].snr_db + probes[first].snr_db) / 2, lows[-1], highs[0]
        return (
            Crossing(*(end if own is None else own for own, end in zip(found, ends, strict=True))),
            "",
            None,
        )
