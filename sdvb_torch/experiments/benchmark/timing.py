"""Rates of several workloads, measured in turns."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch

from sdvb_torch.core.devices import wait_for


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

    def fastest(self, prefix: str) -> str:
        return max((name for name in self if name.startswith(prefix)), key=self.median)


def measure(workloads: dict[str, Workload], device: torch.device, rounds: int) -> Rates:
    rates = Rates({name: [] for name in workloads})
    for _ in range(rounds + 1):
        for name, workload in workloads.items():
            started = time.perf_counter()
            workload.call()
            wait_for(device)
            rates[name].append(workload.units / (time.perf_counter() - started))
    # The first round compiles and warms the caches.
    return Rates({name: values[1:] for name, values in rates.items()})
