"""The two kinds of row in the benchmark's table: a speed beside others, and any other measurement."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch

from sdvb_torch.core.arithmetic import Counter
from sdvb_torch.core.backends import without_kernels
from sdvb_torch.experiments.benchmark.timing import Rates, Workload, best_batch, measure

CPU = torch.device("cpu")
Maker = Callable[[int, torch.device], Workload]  # from the size of a batch
PEAK, TORCH, SIONNA, RATE = "of the peak", "times torch's", "times Sionna's", "a second"
TORCH_SHARE = 16  # torch's own path starts from a batch so much smaller


class Target(NamedTuple):
    least: float | None = None
    most: float | None = None
    goal: float | None = None
    on: str | None = None  # the type of device, if it holds for one alone

    def verdict(self, value: float) -> str:
        def meets(bound: float) -> bool:
            return value >= bound if self.least is not None else value <= bound

        bound = self.least if self.least is not None else self.most or 0
        wanted = f"at {'least' if self.least is not None else 'most'} {shown(bound)}"
        wanted += f", goal {self.goal:g}" if self.goal else ""
        word = "MISSED" if not meets(bound) else "goal met" if self.goal and meets(self.goal) else "met"
        return f"{wanted}: {word}"


def shown(value: float) -> str:
    """Rounds to three digits, without an exponent for large numbers."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 1000 else f"{value:.3g}"


def cause_of(error: Exception) -> str:
    return " ".join(f"FAILED with {type(error).__name__}: {error}".replace("|", "/").split())[:300]


@dataclass
class Bench:
    """This is where the rows run. With `quick` the sizes are tiny, and the figures mean little."""

    device: torch.device
    quick: bool
    seed: int = 0  # of the links that are drawn
    _sizes: dict[Maker, int] = field(default_factory=dict)

    def rates(self, workloads: dict[str, Workload], rounds: int = 7) -> Rates:
        return measure(workloads, self.device, 1 if self.quick else rounds)

    def size(self, make: Maker, on_cpu: int) -> int:
        """Returns the size of a batch: as given on the CPU, and on a GPU the fastest from there on."""
        if self.quick or self.device.type == "cpu":
            return max(on_cpu // 128, 1) if self.quick else on_cpu
        if make not in self._sizes:
            self._sizes[make] = best_batch(lambda size: make(size, self.device), on_cpu, self.device)
        return self._sizes[make]

    def workload(self, make: Maker, on_cpu: int) -> Workload:
        return make(self.size(make, on_cpu), self.device)

    def peak(self) -> Workload:
        """On the CPU, libraries' matrix products can be far below it. On a GPU, a large one stands for it."""
        if self.device.type == "cpu":
            from sdvb_torch.kernels.cpu import peak

            tasks = (4 if self.quick else 96) * torch.get_num_threads()
            return Workload(partial(peak.run, tasks), tasks * peak.FLOP_PER_TASK)
        size = 256 if self.quick else 8192
        # Random numbers, since a card runs faster on constant ones.
        matrix = torch.randn(size, size, dtype=torch.float32, device=self.device)
        return Workload(partial(torch.mm, matrix, matrix), 2 * size**3)


class Figure(NamedTuple):
    name: str
    value: float | None  # None if it cannot be measured here
    target: Target | None = None


class Measurement(NamedTuple):
    """This row gives some `figures`, each a line of the report."""

    name: str
    figures: Callable[[Bench], Iterable[Figure]]
    head: tuple[str, ...] = ("quantity", "measured", "target")

    def lines(self, bench: Bench) -> Iterator[list[str]]:
        for name, value, target in self.figures(bench):
            if value is None:
                yield [name, "not measured", ""]
            else:
                holds = target is not None and target.on in (None, bench.device.type)
                yield [name, shown(value), target.verdict(value) if target and holds else ""]


@dataclass(frozen=True, eq=False)
class Speed:
    """This row gives a workload's rate. All that stands beside it is timed in turns with it.

    Attributes:
        size: of a batch on the CPU.
        peers: Sionna's ways to do the same, by name. The fastest counts.
        flops: gives the operations of one unit; by default they are counted on torch's own path.
        targets: for `RATE`, `PEAK`, `SIONNA`, or the rate over that of another row.
    """

    name: str
    make: Maker
    size: int
    peers: Callable[[Bench], dict[str, Workload]]
    flops: Callable[[], float] | None = None
    targets: list[tuple["str | Speed", Target]] = field(default_factory=list)
    head = ("workload", "vectors or codewords a call", RATE, PEAK, TORCH, SIONNA, "Sionna's", "targets")

    def lines(self, bench: Bench) -> Iterator[list[str]]:
        targets = [
            (other, target) for other, target in self.targets if target.on in (None, bench.device.type)
        ]
        own, peers, faults = bench.workload(self.make, self.size), dict[str, Workload](), {}
        workloads = {self.name: own, PEAK: bench.peak()}
        workloads |= {o.name: bench.workload(o.make, o.size) for o, _ in targets if isinstance(o, Speed)}
        try:  # a comparison that fails must not cost the row
            peers = self.peers(bench)
            bench.rates(peers, 0)
        except Exception as error:
            peers, faults[SIONNA] = {}, cause_of(error)
        try:
            workloads[TORCH] = bench.workload(self._in_torch, max(self.size // TORCH_SHARE, 1))
        except Exception as error:
            faults[TORCH] = cause_of(error)
        rates = bench.rates(workloads | peers)

        found = {other: rates.ratio(self.name, other) for other in workloads} | {
            RATE: rates.median(self.name)
        }
        found[PEAK] *= (self.flops or self._counted_flops)()
        peer = max(peers, key=rates.median, default=None)
        found |= {SIONNA: rates.ratio(self.name, peer)} if peer else {}
        verdicts = []
        for other, target in targets:
            key, unit = (other, other) if isinstance(other, str) else (other.name, f"times {other.name}")
            verdicts += [f"{shown(found[key])} {unit}; {target.verdict(found[key])}"] if key in found else []
        yield [
            self.name,
            f"{own.units:,.0f}",
            *(
                shown(found[name]) if name in found else faults.get(name, "")
                for name in (RATE, PEAK, TORCH, SIONNA)
            ),
            f"{shown(rates.median(peer))} ({peer})" if peer else "",
            ". ".join(verdicts),
        ]

    def _in_torch(self, size: int, device: torch.device) -> Workload:
        workload = self.make(size, device)
        return Workload(without_kernels()(workload.call), workload.units)

    def _counted_flops(self) -> float:
        workload = self._in_torch(1, CPU)
        with Counter() as counter:
            workload.call()
        return counter.flops / workload.units
