"""Where a curve crosses a target, between its measured points."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy  # it loads a submodule on first use

from sdvb_torch.results.folders.tables import Row


class Crossing(NamedTuple):
    """On the run's axis. Each is None if no two neighbouring points lie on either side of the target.

    `low` and `high` are where the ends of the points' 95 % intervals cross it, widened by the
    uncertainty of the curve between its points.
    """

    value: float | None
    low: float | None
    high: float | None


def crossing(rows: Sequence[Row], metric: str, target: float, *, falls: bool, in_logarithm: bool) -> Crossing:
    """The first place where a metric that `falls` along the axis, or else rises, does so."""
    rows = sorted((row for row in rows if row.get(metric) is not None), key=lambda row: row["value"])

    def distance(y: float) -> float:
        return (math.log(y / target) if in_logarithm else y - target) * (1 if falls else -1)

    def crossings(column: str) -> list[tuple[float, float]]:
        # A point without errors has no place on a logarithmic axis; only its upper end has.
        def has_place(row: Row) -> bool:
            return (y := row.get(column)) is not None and math.isfinite(y) and (y > 0 or not in_logarithm)

        stretches = (list(group) for is_placed, group in groupby(rows, has_place) if is_placed)
        return [
            zero
            for part in stretches
            for zero in _zeros([row["value"] for row in part], [distance(row[column]) for row in part])
        ]

    early, late = (f"{metric}_low", f"{metric}_high")[:: 1 if falls else -1]
    if not (found := crossings(metric)):
        return Crossing(None, None, None)
    value, doubt = found[0]
    low = min((x - doubt for x, _ in crossings(early) if x <= value + doubt), default=None)
    high = min((x + doubt for x, _ in crossings(late) if x >= value - doubt), default=None)
    return Crossing(value, low, high)


def _zeros(x: list[float], y: list[float]) -> Iterator[tuple[float, float]]:
    """Where a monotone cubic falls through zero, and how far off that may be."""
    for i in (i for i in range(len(x) - 1) if y[i] >= 0 >= y[i + 1] and y[i] != y[i + 1]):
        share = y[i] / (y[i] - y[i + 1])
        straight = x[i] + (x[i + 1] - x[i]) * share
        if not 1e-9 < share < 1 - 1e-9 or len(x) == 2:  # two points show no bend, so a strong one is assumed
            yield straight, (x[i + 1] - x[i]) * share * (1 - share) / 2
            continue
        value = scipy.optimize.brentq(scipy.interpolate.PchipInterpolator(x, y), x[i], x[i + 1])
        # The bend on either side, as a parabola through three points.
        sides = (slice(first, first + 3) for first in (i - 1, i) if 0 <= first <= len(x) - 3)
        others = [
            scipy.optimize.brentq(np.polynomial.Polynomial.fit(x[side], y[side], 2), x[i], x[i + 1])
            for side in sides
        ]
        # Where the bend turns, as before a floor, the truth can lie outside all of these.
        yield value, 1.5 * float(np.ptp([value, straight, *others]))
