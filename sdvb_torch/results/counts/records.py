"""What a sweep keeps about each curve at each point."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

from sdvb_torch.converters.converter import StoredADC
from sdvb_torch.results.counts.sketch import Sketch
from sdvb_torch.results.counts.statistics import Tally

Place = tuple[str, str, int]  # the point, the receiver's key and the case; labels may change


@dataclass(frozen=True)
class Record:
    receiver: str
    family: str
    case: str
    case_index: int
    value: Any
    vectors_per_channel: int
    tallies: dict[str, Tally] = field(default_factory=dict)  # by metric; empty until something is counted
    adc: StoredADC | None = None
    search_channels: int = 0  # of a block in the search for its step
    step_sigmas: float | None = None
    adc_gain: float | None = None  # of a user's own ADC, as measured
    scale: float | None = None  # of a calibrated detector's log-probabilities
    true_snr_db: float | None = None  # where the channels keep their path gain
    derived: dict[str, float] = field(default_factory=dict)  # from the user's channels, by column
    against: str | None = None  # the curve that it is paired with
    done: bool = False
    skipped: bool = False  # since its curve had fallen below stop.floor
    seconds: float = 0.0  # in the detector, as a share of the wall clock
    best_rate: float = 0.0  # vectors a second in the fastest batch
    convergence: dict[str, list[float]] | None = None
    examples: list[list[int]] | None = (
        None  # if it is traced: some channels that erred, and some that did not
    )
    training: dict[str, int] = field(default_factory=dict)  # a network's budget, by column
    sketch: Sketch | None = None  # where the counts depend on a user's code
    cost: dict[str, float] | None = None  # a `Cost`, at the point of plot.cost_at
    snr_db: float | None = None  # of a probe in the search for a required SNR
    is_rough: bool = False  # whether that probe stops early
    channels_per_error: float = 0.0  # as it was requested with

    @property
    def search(self) -> Place:
        """The place that the probes of one search share."""
        return repr(self.value), self.family, self.case_index

    @property
    def place(self) -> Place:
        return repr(self.value if self.snr_db is None else (self.value, self.snr_db)), *self.search[1:]

    @property
    def step(self) -> float | None:
        return self.adc["step"] if self.adc else None

    @property
    def channels(self) -> int:
        return self.tallies["ser"].channels if self.tallies else 0

    @property
    def is_reference(self) -> bool:
        return self.against == self.receiver

    @property
    def traced_metric(self) -> str:
        return "bler" if "bler" in self.tallies else "ser"

    @property
    def course(self) -> dict[str, list[float]]:
        """This is the `convergence`, where an error rate ends at that of all counted channels.

        The traced channels only say how much higher it is before, or by which factor lower.
        """
        course = dict(self.convergence or {})
        for name in course.keys() & self.tallies.keys():
            last, whole = course[name][-1], self.tallies[name].mean
            course[name] = [
                min(whole + v - last, 1.0) if v >= last else whole * v / last for v in course[name]
            ]
        return course

    def named_as(self, other: Record) -> Record:
        names = ("receiver", "family", "case", "case_index", "value", "against")
        return replace(self, **{name: getattr(other, name) for name in names})

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "tallies": {name: vars(tally) for name, tally in self.tallies.items()}}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Record:
        try:
            return cls(
                **{**fields, "tallies": {name: Tally(**sums) for name, sums in fields["tallies"].items()}}
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"the run's state is damaged ({error})") from None

    def merged_with(self, other: Record) -> Record:
        if self.adc and other.adc:
            if not math.isclose(self.adc["step"], other.adc["step"], rel_tol=1e-6):
                raise ValueError(
                    f"{self.receiver} at {self.value} has the ADC step {self.step} there "
                    f"and {other.step} here"
                )
            if self.adc["filter"] != other.adc["filter"]:
                raise ValueError(f"{self.receiver} at {self.value} has other taps there than here")
        return replace(
            self,
            tallies=added(self.tallies, other.tallies),
            is_rough=self.is_rough and other.is_rough,
            cost=self.cost or other.cost,
            seconds=self.seconds + other.seconds,
            best_rate=max(self.best_rate, other.best_rate),
        )


def check_same_terms(name: str, first: Tally, second: Tally) -> None:
    if (first.units, first.is_mean) != (second.units, second.is_mean):
        raise ValueError(
            f"the metric {name} must give every channel as many terms of one kind, but gave {first.units} "
            f"and then {second.units}: return a share of a varying number as one real number a channel"
        )


def added(first: dict[str, Tally], second: dict[str, Tally]) -> dict[str, Tally]:
    """A metric that only one side counted says nothing about the whole."""
    if not first or not second:
        return first or second
    for name in first.keys() & second.keys():
        check_same_terms(name, first[name], second[name])
    return {name: tally + second[name] for name, tally in first.items() if name in second}
