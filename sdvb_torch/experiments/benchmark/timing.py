"""Rates of several workloads, measured in turns."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch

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
    """Times a call; on a GPU between two events, so that all that it has queued counts."""
    if device.type != "cuda":
        started = time.perf_counter()
        call()
        return time.perf_counter() - started
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    with torch.cuda.device(device):
        torch.cuda.synchronize()
        start.record()
        call()
        end.record()
        end.synchronize()
    return start.elapsed_time(end) / 1e3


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
