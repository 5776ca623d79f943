"""Rates of several workloads, measured in turns."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from sdvb_torch.core.devices import Stopwatch

# A scan of the batch size ends at a call this long, at so many units, or once the rate gains less than this.
LONGEST_SECONDS, MOST_UNITS, LEAST_GAIN = 0.25, 2**21, 1.05


@dataclass(frozen=True)
class Workload:
    call: Callable[[], object]
    units: float  # vectors, channels or floating-point operations, in one call


class Rates(dict[str, list[float]]):
    """Units a second, in each round."""

    def median(self, name: str) -> float:
        return statistics.median(self[name])

    def ratio(self, name: str, other: str) -> float:
        """The median over the rounds, so that a machine's changing load weighs on both alike."""
        return statistics.median(a / b for a, b in zip(self[name], self[other], strict=True))


def seconds_of(call: Callable[[], object], device: torch.device) -> float:
    """Times a call. On a GPU all that it has queued counts."""
    wait = partial(torch.cuda.synchronize, device) if device.type == "cuda" else lambda: None
    wait()
    with Stopwatch(device) as watch:
        call()
    wait()
    return watch.seconds


def measure(workloads: dict[str, Workload], device: torch.device, rounds: int) -> Rates:
    rates = Rates({name: [] for name in workloads})
    for _ in range(rounds + 1):
        for name, workload in workloads.items():
            rates[name].append(workload.units / seconds_of(workload.call, device))
    # The first round compiles and warms the caches.
    return Rates({name: values[1:] for name, values in rates.items()})


def best_batch(make: Callable[[int], Workload], least: int, device: torch.device) -> int:
    """Returns the batch size with the highest rate, among `least` times the powers of 4."""
    size, rates = least, dict[int, float]()
    while True:
        try:
            workload = make(size)
            rate = measure({"": workload}, device, 2).median("")
        except torch.OutOfMemoryError:
            if not rates:
                raise
            break
        has_gained = rate > LEAST_GAIN * max(rates.values(), default=0)
        rates[size], size = rate, 4 * size
        if not has_gained or workload.units / rate > LONGEST_SECONDS or 4 * workload.units > MOST_UNITS:
            break
    return max(rates, key=rates.__getitem__)
