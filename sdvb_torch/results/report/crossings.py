"""Where a curve crosses a target, between its measured points."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from sdvb_torch.results.folders.tables import Row


class Crossing(NamedTuple):
    """On the run's axis. Each is None if no two neighbouring points lie on either side of the target.

    `low` and `high` are where the ends of the points' 95 % intervals cross it.
    """

    value: float | None
    low: float | None
    high: float | None


def crossing(rows: Sequence[Row], metric: str, target: float, *, falls: bool, in_logarithm: bool) -> Crossing:
    """The first place where a metric that `falls` along the axis, or else rises, does so."""
    rows = sorted((row for row in rows if row.get(metric) is not None), key=lambda row: row["value"])

    def distance(y: float) -> float:
        return (math.log(y / target) if in_logarithm else y - target) * (1 if falls else -1)

    def crossings(column: str) -> list[float]:
        # A point without errors has no place on a logarithmic axis; only its upper end has.
        points = [(row["value"], row.get(column)) for row in rows]
        excess = [(x, None if y is None or (in_logarithm and y <= 0) else distance(y)) for x, y in points]
        return [
            x0 + (x1 - x0) * e0 / (e0 - e1)
            for (x0, e0), (x1, e1) in pairwise(excess)
            if e0 is not None and e1 is not None and e0 >= 0 >= e1 and e0 != e1
        ]

    early, late = (f"{metric}_low", f"{metric}_high")[:: 1 if falls else -1]
    value = min(crossings(metric), default=None)
    if value is None:
        return Crossing(None, None, None)
    low = min((x for x in crossings(early) if x <= value), default=None)
    return Crossing(value, low, min((x for x in crossings(late) if x >= value), default=None))
