"""What a sweep measures. A metric gives a sum for each channel; everything else is written once."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.code import Code, CodedTrials
from sdvb_torch.results.counts.statistics import Tally

EACH_USER = "user_ser"  # stands for ser_user1, ser_user2 ...


@dataclass(frozen=True)
class Reception:
    """One receiver's work on some trials."""

    trials: Trials
    detection: Detection
    overloads: Tensor | None  # of the ADC's real quantisers, [B]
    scenario: Scenario
    code: Code | None

    @cached_property
    def wrong_information(self) -> Tensor | None:
        """After decoding, [B, K, k]; None without a code."""
        if self.code is None or not isinstance(self.trials, CodedTrials):
            return None
        return self.code.decode(self.detection.llrs) ^ self.trials.bits


class Sums(NamedTuple):
    by_channel: Tensor  # whole numbers, [B]
    units: int  # what each is a share of
    factor: int = 1  # kept with the tally


class Metric:
    """By default a share of errors."""

    name: str
    short: str  # heads a table's column
    label: str
    needs = "nothing"
    has_interval = True
    falls = True  # as the SNR rises; such a metric plots on a logarithmic axis

    def sums(self, reception: Reception) -> Sums | None:
        """None where the metric does not apply."""
        raise NotImplementedError

    def estimate(self, tally: Tally) -> tuple[float, float, float]:
        """The value, and the ends of its 95 % interval."""
        return tally.mean, *tally.interval()

    def effective_errors(self, tally: Tally) -> float:
        """What `stop.min_errors` is held against."""
        return tally.effective_errors


def _count(events: Tensor) -> Sums:
    return Sums(events.flatten(1).sum(1), events[0].numel())


class SymbolErrors(Metric):
    name, short, label = "ser", "SER", "Symbol error rate"

    def sums(self, reception: Reception) -> Sums:
        return _count(reception.detection.indices != reception.trials.indices)


class UserSymbolErrors(Metric):
    def __init__(self, user: int) -> None:
        """Users count from 1."""
        self.user, self.name = user, f"ser_user{user}"
        self.short, self.label = f"SER of user {user}", f"Symbol error rate of user {user}"

    def sums(self, reception: Reception) -> Sums:
        decided, sent = reception.detection.indices, reception.trials.indices
        return _count(decided[..., self.user - 1] != sent[..., self.user - 1])


class BitErrors(Metric):
    name, short, label = "ber", "BER", "Bit error rate"

    def sums(self, reception: Reception) -> Sums | None:
        """Of the decoded information on a coded link, and else of the hard decisions."""
        if reception.wrong_information is not None:
            return _count(reception.wrong_information)
        constellation, sent = reception.detection.constellation, reception.trials.indices
        if not constellation.has_labels:
            return None
        ones = constellation.labels.sum(-1).take(reception.detection.indices ^ sent)
        return Sums(ones.sum((1, 2)), sent[0].numel() * constellation.bits_per_symbol)


class BlockErrors(Metric):
    name, short, label = "bler", "BLER", "Block error rate"
    needs = "scenario.code_rate"

    def sums(self, reception: Reception) -> Sums | None:
        return None if reception.wrong_information is None else _count(reception.wrong_information.any(-1))


class Mean(Metric):
    """Of real numbers, which are summed in fixed point so that the order of channels does not matter."""

    def estimate(self, tally: Tally) -> tuple[float, float, float]:
        return tally.mean, *tally.unbounded_interval()

    def effective_errors(self, tally: Tally) -> float:
        """As many as would give the same relative precision."""
        return tally.mean**2 / tally.scatter if tally.channels > 1 and tally.scatter else 0.0

    @staticmethod
    def fixed_point(by_channel: Tensor, factor: int = 1) -> Sums:
        return Sums((by_channel.double().clamp_max(2**22) * 2**40).round().long(), 2**40, factor)


class Rate(Mean):
    """1 - E log2(1 + exp(-LLR sign)) for each bit of a symbol: what a decoder gets from these LLRs."""

    name, short, label = "rate", "rate", "Achievable rate (bits a symbol)"
    needs = "soft outputs, such as KBest gives, and bit labels"
    falls = False

    def sums(self, reception: Reception) -> Sums | None:
        constellation = reception.detection.constellation
        if not reception.detection.is_soft or not constellation.has_labels:
            return None
        llrs = reception.detection.llrs
        losses = softplus(llrs.where(~constellation.labels[reception.trials.indices], -llrs))
        return self.fixed_point(losses.mean((1, 2, 3), dtype=torch.float64) / math.log(2), llrs.shape[-1])

    def estimate(self, tally: Tally) -> tuple[float, float, float]:
        value, high, low = (tally.factor * (1 - loss) for loss in super().estimate(tally))
        return value, low, high


class ChannelError(Mean):
    """E ||estimate - H||^2 / E ||H||^2."""

    name, short, label = "nmse", "NMSE", "Channel estimate's NMSE"
    needs = "an estimator or a joint detector"

    def sums(self, reception: Reception) -> Sums | None:
        estimate, scenario = reception.detection.channel, reception.scenario
        if estimate is None:
            return None
        energy = (
            scenario.path_gain * scenario.antennas * scenario.signal_power / scenario.constellation.energy
        )
        return self.fixed_point(
            power(estimate - reception.trials.channel).sum((1, 2), dtype=torch.float64) / energy
        )


class Overloads(Metric):
    name, short, label = "overload_rate", "overload", "Share of overloaded quantisers"
    has_interval = False

    def sums(self, reception: Reception) -> Sums | None:
        if reception.overloads is None:
            return None
        return Sums(reception.overloads, 2 * reception.trials.received[0].numel())


class ExactSearches(Metric):
    name, short, label = "exact_share", "exact", "Share of searches that finished"
    has_interval = falls = False

    def sums(self, reception: Reception) -> Sums | None:
        return None if reception.detection.exact is None else _count(reception.detection.exact)


_ALWAYS: list[Metric] = [
    SymbolErrors(),
    BitErrors(),
    BlockErrors(),
    ChannelError(),
    Overloads(),
    ExactSearches(),
]
_BY_NAME = {metric.name: metric for metric in (*_ALWAYS, Rate())}


def metric_named(name: str) -> Metric:
    if match := re.fullmatch(r"ser_user([1-9]\d*)", name):
        return UserSymbolErrors(int(match[1]))
    if name not in _BY_NAME:
        raise ValueError(f"unknown metric {name!r}; there are {', '.join(_BY_NAME)}, and ser_user1 and so on")
    return _BY_NAME[name]


def metrics_for(names: list[str], users: int) -> list[Metric]:
    """Those that every run has, and those of `names`."""
    each_user = [f"ser_user{user}" for user in range(1, users + 1)]
    wanted = [part for name in names for part in (each_user if name == EACH_USER else [name])]
    if absent := [name for name in wanted if name.startswith("ser_user") and name not in each_user]:
        raise ValueError(f"there is no {absent[0]}: the users count from 1 to {users}")
    return [metric_named(name) for name in dict.fromkeys([*(metric.name for metric in _ALWAYS), *wanted])]
