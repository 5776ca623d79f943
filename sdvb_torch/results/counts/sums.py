"""What the metrics make of a reception: one whole number for each channel."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.devices import when_read
from sdvb_torch.results.counts.metric import Counts, Metric, Reception
from sdvb_torch.results.counts.records import check_same_terms
from sdvb_torch.results.counts.statistics import Tally


class Sums(NamedTuple):
    """These are one metric's sums, with an entry for each channel."""

    by_channel: np.ndarray
    blank: Tally  # says what they are sums of
    stakes: np.ndarray

    def tally(self, channels: slice) -> Tally:
        blank = replace(self.blank, stake=float(self.stakes[channels].max()))
        return next(blank.growing(self.by_channel[channels], [0]))


def summed(metrics: list[Metric], reception: Reception) -> dict[str, Sums]:
    """Returns the sums by metric. On a GPU they are filled in when the gathered reads finish."""
    sums: dict[str, Sums] = {}

    def fill(metric: Metric, blank: Tally, stake: Tensor | float, numbers: np.ndarray) -> None:
        values, stakes = numbers.reshape(2, -1) if isinstance(stake, Tensor) else (numbers, stake)
        if not np.isfinite(values).all():
            raise ValueError(f"the metric {metric.name} gave NaN or infinity")
        if blank.is_mean:  # in fixed point, which takes Python's integers
            values = np.array([*map(round, (values * float(blank.units)).tolist())], object)
        whole = values if blank.is_mean else values.astype(int)
        sums[metric.name] = Sums(whole, blank, np.broadcast_to(stakes, values.shape))

    for metric in metrics:
        if found := by_channel(metric, reception):
            (values, blank), stake = found, metric.stakes(reception)
            both = torch.stack([values.double(), stake.double()]) if isinstance(stake, Tensor) else values
            when_read(both, partial(fill, metric, blank, stake))
    return sums


def by_drop(parts: list[dict[str, Sums]], drops: int, slices: int) -> dict[str, Sums]:
    """Adds up each drop's `slices`, which came in `parts`."""
    for part, (name, first) in product(parts, parts[0].items()):
        check_same_terms(name, first.blank, part[name].blank)
    return {
        name: Sums(
            np.hstack([part[name].by_channel.reshape(drops, -1) for part in parts]).sum(1),
            replace(blank, units=blank.units * slices),
            np.hstack([part[name].stakes.reshape(drops, -1) for part in parts]).max(1),
        )
        for name, (_, blank, _) in parts[0].items()
    }


def by_channel(metric: Metric, reception: Reception) -> tuple[Tensor, Tally] | None:
    """The count of events or the mean of real terms, and an empty tally of that kind."""
    terms = metric.terms(reception if metric.is_shipped else reception.isolated())
    channels = len(reception.samples)
    if terms is None:
        return None
    if isinstance(terms, Counts):
        return terms.by_channel, Tally(terms.units)
    if not isinstance(terms, Tensor) or terms.shape[:1] != (channels,) or terms.is_complex():
        found = f"{terms.dtype} {list(terms.shape)}" if isinstance(terms, Tensor) else type(terms).__name__
        raise ValueError(
            f"the metric {metric.name} must give a real or bool tensor [B={channels}, ...], not {found}"
        )
    if not terms.numel():
        raise ValueError(f"the metric {metric.name} must give every channel as many terms, but gave none")
    terms = terms.reshape(channels, -1)
    offset, factor = metric.rescaling(reception)
    if terms.dtype == torch.bool:
        return terms.sum(1), Tally(terms.shape[1], offset=offset, factor=factor)
    return terms.double().mean(1), Tally(2**metric.fraction_bits, is_mean=True, offset=offset, factor=factor)
