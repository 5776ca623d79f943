"""The ratio of two receivers' errors on the same channels.

A curve keeps two further tallies over its own channels: the other receiver's, and that of both together. With
its own, they give the covariance, and they resume and merge as any tally does.
"""

import math
from collections.abc import Mapping

from sdvb_torch.results.counts.statistics import TAIL, Tally, beta_quantile
from sdvb_torch.results.counts.sums import Sums

RATIO = "ratio"
OWN, OTHER, BOTH = PAIRED = "paired own", "paired other", "paired both"  # no metric's name has a space


def paired(own: Sums, other: Sums) -> dict[str, Sums]:
    both = own._replace(by_channel=own.by_channel + other.by_channel)
    return {OWN: own, OTHER: other, BOTH: both}


def ratio_columns(tallies: Mapping[str, Tally]) -> dict[str, float | None]:
    """Returns the ratio and its 95 % interval. Without any errors there is no ratio."""
    if BOTH not in tallies:
        return {}
    own, other, both = (tallies[name] for name in PAIRED)
    value = low = high = None
    if both.total and not (own.negative or other.negative):
        value = own.total / other.total if other.total else math.inf
        low, high = 1 / _highest(other, own, both), _highest(own, other, both)
    return {RATIO: value, f"{RATIO}_low": low, f"{RATIO}_high": high}


def _highest(own: Tally, other: Tally, both: Tally) -> float:
    """Returns the upper end, from a beta distribution for the `own` share of all errors.

    The channels are the samples. A run may have missed one in which the own receiver alone errs, so a typical
    such channel is added. For single errors that never coincide, this is the rule of Clopper and Pearson.
    """
    if not other.total or both.channels < 2:
        return math.inf
    products = (both.squares - own.squares - other.squares) / 2
    unseen = max(each.squares / each.total for each in (own, other) if each.total)
    total = both.total + unseen
    share = 1 - other.total / total
    spread = (1 - share) ** 2 * (own.squares + unseen**2) - 2 * share * (1 - share) * products
    variance = (spread + share**2 * other.squares) / (total * (total + unseen)) * both.widening
    most = beta_quantile(share, variance, 1 - TAIL)
    return max(most / (1 - most), own.total / other.total) if most < 1 else math.inf
