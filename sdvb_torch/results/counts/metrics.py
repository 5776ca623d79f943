"""The shipped metrics, and any metric by its name."""

import math
import re
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from sdvb_torch.core.tensors import power
from sdvb_torch.results.counts.metric import Counts, Metric, Reception

EACH_USER = "user_"  # user_ser stands for ser_user1, ser_user2 ...
_OF_ONE_USER = re.compile(r"(\w+)_user([1-9]\d*)")


class SymbolErrors(Metric):
    name, short, label = "ser", "SER", "Symbol error rate"

    def terms(self, reception: Reception) -> Tensor:
        return reception.detection.indices != reception.trials.indices


class BitErrors(Metric):
    name, short, label = "ber", "BER", "Bit error rate"
    needs = "a constellation with a power of two of points"

    def terms(self, reception: Reception) -> Tensor | Counts | None:
        """Of the decoded information on a coded link, and else of the hard decisions."""
        if (wrong := _wrong_information(reception)) is not None:
            return wrong
        constellation, sent = reception.detection.constellation, reception.trials.indices
        if not constellation.has_labels:
            return None
        ones = constellation.labels.sum(-1).take(reception.detection.indices ^ sent)
        return Counts(ones.sum((1, 2)), sent[0].numel() * constellation.bits_per_symbol)


class BlockErrors(Metric):
    name, short, label = "bler", "BLER", "Block error rate"
    needs = "scenario.code_rate"

    def terms(self, reception: Reception) -> Tensor | None:
        return None if (wrong := _wrong_information(reception)) is None else wrong.any(-1)


class Throughput(BlockErrors):
    """The information of the right codewords, summed over the users, for a vector of data or of pilots.

    Guard subcarriers count as such vectors, and the cyclic prefix does not.
    """

    name, short, label = "throughput", "throughput", "Throughput (bits a channel use)"
    falls = False

    def rescaling(self, reception: Reception) -> tuple[float, float]:
        trials = reception.trials
        assert trials.information is not None
        slots = sum(x.shape[1:-1].numel() for x in (trials.received, trials.pilot_received) if x is not None)
        most = trials.information[0].numel() / slots
        return most, -most


def _wrong_information(reception: Reception) -> Tensor | None:
    decoded, sent = reception.detection.information, reception.trials.information
    return None if decoded is None or sent is None else decoded ^ sent


class Rate(Metric):
    """The entropy less E log2(1 + exp(-LLR sign)) for each bit: what a decoder gets from these LLRs."""

    name, label = "rate", "Achievable rate (bits a symbol)"
    needs = "soft outputs, such as KBest gives, and bit labels"
    falls, fraction_bits = False, 40

    def terms(self, reception: Reception) -> Tensor | None:
        constellation = reception.detection.constellation
        if not reception.detection.is_soft or not constellation.has_labels:
            return None
        llrs = reception.detection.llrs
        losses = softplus(llrs.where(~constellation.labels[reception.trials.indices], -llrs))
        return (losses.mean((1, 2, 3), dtype=torch.float64) / math.log(2)).clamp_max(2**22)

    def stakes(self, reception: Reception) -> Tensor:
        """A wrong bit costs as much as its LLR is sure. The root is set by simulated coverage."""
        gaps = reception.detection.log_probs.topk(2).values.diff().neg().clamp_max(2**20)
        return gaps.mean((1, 2, 3)).sqrt().ceil().clamp_min(1)

    def rescaling(self, reception: Reception) -> tuple[float, float]:
        constellation = reception.scenario.constellation
        return round(constellation.entropy, 12), -constellation.bits_per_symbol


class ChannelError(Metric):
    """E ||estimate - H||^2 / E ||H||^2."""

    name, short, label = "nmse", "NMSE", "Channel estimate's NMSE"
    needs = "an estimator or a joint detector"
    fraction_bits = 40

    def terms(self, reception: Reception) -> Tensor | None:
        estimate, scenario = reception.detection.channel, reception.scenario
        if estimate is None:
            return None
        if reception.user is None:
            energy = scenario.channel_power * scenario.antennas
        else:
            energies = scenario.path_gain * scenario._gains * scenario.channels.user_shares
            energy = float(energies[reception.user])
        true, matrices = reception.trials.channel, scenario.occupied_subcarriers
        errors = (estimate if estimate.ndim == true.ndim else estimate[:, None]) - true
        if reception.trials.moves:
            errors, matrices = errors.flatten(0, 1), scenario.symbol_vectors
        errors = power(scenario.channels.layout.in_band(errors)).reshape(len(true), -1)
        return errors.sum(1, dtype=torch.float64) / (energy * matrices)

    def stakes(self, reception: Reception) -> float:
        return 1.0


class Overloads(Metric):
    name, short, label = "overload_rate", "overload", "Share of overloaded quantisers"
    has_interval = False

    def terms(self, reception: Reception) -> Counts | None:
        return reception.overloads


class PilotOverloads(Metric):
    name, short, label = "pilot_overload_rate", "pilot overload", "Share of quantisers overloaded by pilots"
    has_interval = False

    def terms(self, reception: Reception) -> Counts | None:
        return reception.pilot_overloads


class ExactSearches(Metric):
    name, short, label = "exact_share", "exact", "Share of searches that finished"
    has_interval = falls = False

    def terms(self, reception: Reception) -> Tensor | None:
        return reception.detection.exact


class OfUser(Metric):
    def __init__(self, whole: Metric, user: int) -> None:
        """Users count from 1."""
        if not whole.has_interval:
            raise ValueError(f"{whole.name} cannot be had for each user")
        self.whole, self.user, self.name = whole, user, f"{whole.name}_user{user}"
        self.label, self.falls, self.needs = f"{whole.label} of user {user}", whole.falls, whole.needs
        self.fraction_bits = whole.fraction_bits

    @property
    def short(self) -> str:
        return f"{self.whole.short} of user {self.user}"

    @property
    def is_shipped(self) -> bool:
        return self.whole.is_shipped

    def terms(self, reception: Reception) -> Tensor | Counts | None:
        return self.whole.terms(reception.of_user(self.user - 1))

    def stakes(self, reception: Reception) -> Tensor | float:
        return self.whole.stakes(reception.of_user(self.user - 1))

    def rescaling(self, reception: Reception) -> tuple[float, float]:
        return self.whole.rescaling(reception.of_user(self.user - 1))


class Described(Metric):
    """One whose numbers are stored, and whose class is not at hand."""

    def __init__(self, name: str, label: str, falls: bool = True) -> None:
        self.name, self.label, self.falls = name, label, falls


_ALWAYS = [
    SymbolErrors(),
    BitErrors(),
    BlockErrors(),
    ChannelError(),
    Overloads(),
    PilotOverloads(),
    ExactSearches(),
]
SHIPPED: dict[str, Metric] = {metric.name: metric for metric in (*_ALWAYS, Rate(), Throughput())}


def split_user(name: str) -> tuple[str, int | None]:
    """ser_user2 gives (ser, 2)."""
    match = _OF_ONE_USER.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, None)


def metric_named(name: str, own: Sequence[Metric] = ()) -> Metric:
    known, (whole, user) = SHIPPED | {metric.name: metric for metric in own}, split_user(name)
    if whole not in known:
        raise ValueError(
            f"unknown metric {name!r}; there are {', '.join(known)}, and user_ser, ser_user1 and so on"
        )
    return known[whole] if user is None else OfUser(known[whole], user)


def metrics_for(names: Sequence[str], own: Sequence[Metric], users: int) -> list[Metric]:
    """Those that every run has, a user's `own`, and those of `names`."""
    wanted = [metric.name for metric in (*_ALWAYS, *own)]
    for name in names:
        if (split_user(name)[1] or 0) > users:
            raise ValueError(f"there is no {name}: the users count from 1 to {users}")
        each = [f"{name.removeprefix(EACH_USER)}_user{user + 1}" for user in range(users)]
        wanted += each if name.startswith(EACH_USER) else [name]
    return [metric_named(name, own) for name in dict.fromkeys(wanted)]
