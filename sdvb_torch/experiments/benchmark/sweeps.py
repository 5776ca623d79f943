"""Whole sweeps. Most run in a process of their own, so that their peak memory can be read."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from sdvb_torch.experiments.benchmark.problems import SCENARIO, WIDEBAND
from sdvb_torch.experiments.benchmark.rows import CPU, PEAK, Bench, Figure, Target
from sdvb_torch.experiments.benchmark.timing import Workload, measure
from sdvb_torch.experiments.study import sweep
from sdvb_torch.results.folders.tables import TIMING_FILE, read_table

IMPORT, HELP, SHORT_SWEEP = "import torch", "`sdvb --help`", "`snr_sweep` with two vectors a point"
_LAUNCHER = """import importlib.util, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
if importlib.util.find_spec("resource"):  # Windows has none
    import resource
    print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
_RSS_BYTES = 1 if sys.platform == "darwin" else 1024
MEMORY, LINEAR_TIME = Target(most=2), Target(most=12, goal=8)  # in GB; at 8 times the subcarriers


class SweepCost(NamedTuple):
    seconds: float
    detector_seconds: float
    peak_gigabytes: float | None


def start_up(bench: Bench) -> Iterator[Figure]:
    def process(*words: str) -> Workload:
        return Workload(partial(subprocess.run, [sys.executable, *words], capture_output=True, check=True), 1)

    short = "scenario.vectors_per_channel=2", "sweep.block_channels=1", "stop.max_channels=1", "device=cpu"
    workloads = {
        IMPORT: process("-c", "import torch"),
        HELP: process("-m", "sdvb_torch", "--help"),
        SHORT_SWEEP: Workload(partial(sweep_cost, "conf=snr_sweep", *short), 1),
    }
    rates = measure(workloads, CPU, 3)
    yield Figure(
        f"{SHORT_SWEEP} / {IMPORT}, in time", rates.ratio(IMPORT, SHORT_SWEEP), Target(most=3, goal=2)
    )
    yield Figure(f"{HELP} / {IMPORT}, in time", rates.ratio(IMPORT, HELP), Target(most=0.25))


def sweep_cost(*overrides: str) -> SweepCost:
    """From the start of Python to the last plot."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "sdvb_torch", "sweep", f"output_dir={folder}", *overrides]
        started = time.perf_counter()
        # A child's peak starts at its parent's size, so a small launcher stands in between.
        process = subprocess.run(
            [sys.executable, "-c", _LAUNCHER, *command], capture_output=True, text=True, check=False
        )
        seconds = time.perf_counter() - started
        if process.returncode:
            raise ValueError(f"the sweep {' '.join(overrides)} failed: {process.stderr[-200:]}")
        rows = read_table(Path(folder, TIMING_FILE), ["detector_seconds"])
    peak = int(process.stdout) * _RSS_BYTES / 1e9 if process.stdout else None
    return SweepCost(seconds, sum(row["detector_seconds"] for row in rows), peak)


def _whole_sweep(device: torch.device, receiver: str, channels: int, **changes: Any) -> Workload:
    """A whole call of `sweep`, from its config to its plots."""
    counts = {"stop.min_channels": channels, "stop.max_channels": channels, "device": str(device)}
    point = {"receivers": [receiver], "scenario": changes, "sweep.values": [SCENARIO.snr_db]}

    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            sweep("deep", counts | point, output_dir=folder)

    return Workload(run, channels * replace(SCENARIO, **changes).symbol_vectors)


def fresh_channels(bench: Bench) -> Iterator[Figure]:
    rates = bench.rates(
        {PEAK: bench.peak(), "ML": _whole_sweep(bench.device, "ml2", 2**19, vectors_per_channel=1)}, 3
    )
    name = f"a sweep with ML, T = 1, at {rates.median('ML'):,.0f} channels/s: MFLOP a channel"
    yield Figure(name, rates.ratio(PEAK, "ML") / 1e6, Target(most=4, goal=2))


def under_ofdm(bench: Bench) -> Iterator[Figure]:
    narrow = _whole_sweep(bench.device, "ep2", 2**16, vectors_per_channel=14)
    rates = bench.rates({"narrow": narrow, "wide": _whole_sweep(bench.device, "ep2", 2**10, **WIDEBAND)}, 3)
    yield Figure("a sweep with EP, OFDM / narrowband, T = 14", rates.ratio("wide", "narrow"), Target(0.7))


def main_job(bench: Bench) -> Iterator[Figure]:
    whole = sweep_cost("conf=snr_sweep", f"device={bench.device}")
    yield Figure("`snr_sweep`, minutes", whole.seconds / 60, Target(most=2.5))
    yield Figure(
        "`snr_sweep`, share of time in detectors", whole.detector_seconds / whole.seconds, Target(0.8)
    )
    yield Figure("`snr_sweep`, peak host memory in GB", whole.peak_gigabytes, MEMORY)


def coded(bench: Bench) -> Iterator[Figure]:
    yield Figure(
        "`coded`, minutes", sweep_cost("conf=coded", f"device={bench.device}").seconds / 60, Target(most=1.5)
    )


def longest_code(bench: Bench) -> Iterator[Figure]:
    words = (
        "receivers=[ep2]",
        "+receivers.ep2.rounds=2",
        "scenario.code_length=25344",
        "scenario.code_rate=1/3",
    )
    long = sweep_cost(
        "conf=coded", *words, "sweep.values=[-7.5]", "stop.max_channels=8", f"device={bench.device}"
    )
    yield Figure(
        "rounds with the longest code, n = 25,344, peak host memory in GB", long.peak_gigabytes, MEMORY
    )


def many_subcarriers(bench: Bench) -> Iterator[Figure]:
    slot = "conf=ofdm", "receivers=[ep2,sdvb2,kbest2]", "scenario.vectors_per_channel=14", "sweep.cases=[]"
    few, many = (
        sweep_cost(*slot, *words, "sweep.values=[4]", "stop.max_channels=16", f"device={bench.device}")
        for words in (["scenario.subcarriers=128"], ["scenario.subcarriers=1024", "scenario.delay_taps=64"])
    )
    yield Figure("OFDM with 1,024 subcarriers, peak host memory in GB", many.peak_gigabytes, MEMORY)
    yield Figure(
        "its detectors' time over that with 128", many.detector_seconds / few.detector_seconds, LINEAR_TIME
    )


def sparse_rounds(bench: Bench) -> Iterator[Figure]:
    """Runs the sparse estimator in rounds that estimate again, over few and many subcarriers."""
    others = "conventional", "estimated_1", "estimated_8", "unquantised_8", "known_8", "sparse_8"
    words = "conf=ofdm_coded", *(f"~receivers.{key}" for key in others), "sweep.values=[-5]"
    few, many, long = (
        sweep_cost(
            *words,
            f"scenario.subcarriers={count}",
            f"scenario.guard_subcarriers={count // 16}",
            f"scenario.delay_taps={taps}",
            f"scenario.codewords={count // 64}",
            "sweep.block_channels=1",
            "stop.max_channels=2",
            f"device={bench.device}",
        )
        for count, taps in ((128, 8), (1024, 8), (1024, 64))
    )
    name = "sparse estimates in rounds, 1,024 subcarriers and 64 delays, peak host memory in GB"
    yield Figure(name, long.peak_gigabytes, MEMORY)
    yield Figure(
        "their time at 8 delays, over that with 128",
        many.detector_seconds / few.detector_seconds,
        LINEAR_TIME,
    )


def growth(name: str, fewest: int, words: tuple[str, ...], bench: Bench) -> Iterator[Figure]:
    counts = ([f"stop.min_channels={n}", f"stop.max_channels={n}"] for n in (fewest, 16 * fewest))
    short, long = (
        sweep_cost(*words, *c, "sweep.values=[4]", f"device={bench.device}").peak_gigabytes for c in counts
    )
    yield Figure(
        f"{name}, peak host memory at 16 times the channels",
        short and long and long / short,
        Target(most=1.1),
    )
