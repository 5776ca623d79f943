"""Whole sweeps, each in a process of its own so that its peak memory can be read."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from sdvb_torch.experiments.benchmark.timing import Rates, Workload, measure
from sdvb_torch.results.folders.tables import TIMING_FILE, read_table

IMPORT, HELP, SHORT_SWEEP = "import torch", "`sdvb --help`", "`snr_sweep` with two vectors a point"
_LAUNCHER = """import importlib.util, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
if importlib.util.find_spec("resource"):  # Windows has none
    import resource
    print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
_RSS_BYTES = 1 if sys.platform == "darwin" else 1024


class SweepCost(NamedTuple):
    seconds: float
    detector_seconds: float
    peak_gigabytes: float | None


def start_up_rates() -> Rates:
    """Of whole processes."""

    def process(*words: str) -> Workload:
        return Workload(partial(subprocess.run, [sys.executable, *words], capture_output=True, check=True), 1)

    short = "scenario.vectors_per_channel=2", "sweep.block_channels=1", "stop.max_channels=1", "device=cpu"
    workloads = {
        IMPORT: process("-c", "import torch"),
        HELP: process("-m", "sdvb_torch", "--help"),
        SHORT_SWEEP: Workload(partial(sweep_cost, "conf=snr_sweep", *short), 1),
    }
    return measure(workloads, torch.device("cpu"), 3)


def sweep_cost(*overrides: str) -> SweepCost:
    """From the start of Python to the last plot."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "sdvb_torch", "sweep", f"output_dir={folder}", *overrides]
        started = time.perf_counter()
        # A child's peak starts at its parent's size, so a small launcher stands in between.
        process = subprocess.run(
            [sys.executable, "-c", _LAUNCHER, *command], stdout=subprocess.PIPE, check=False
        )
        seconds = time.perf_counter() - started
        if process.returncode:
            raise ValueError(f"the sweep {' '.join(overrides)} failed")
        rows = read_table(Path(folder, TIMING_FILE), ["detector_seconds"])
    peak = int(process.stdout) * _RSS_BYTES / 1e9 if process.stdout else None
    return SweepCost(seconds, sum(row["detector_seconds"] for row in rows), peak)
