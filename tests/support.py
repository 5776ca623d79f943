"""Problems and commands that many tests share."""

import csv
import itertools
import math
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main

ROOT = Path(__file__).parents[1]
QPSK = sd.Constellation.qam(4)
SHAPED = sd.Constellation.qam(16, [1, 2, 3, 4] * 4)  # priors that are no product of marginals
OFF_CENTRE = sd.Constellation([1 + 0.3j, -0.5j, -0.8 + 0.4j], [0.5, 0.3, 0.2])
ORDERS = [None, 0, 1, 2]
on_each_device = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
SDVB = [sys.executable, "-m", "sdvb_torch"]

SMALL = ["scenario.antennas=16", "scenario.users=4", "scenario.vectors_per_channel=8", "device=cpu"]
SMALL_SWEEP = [
    *SMALL,
    "conf=snr_sweep",
    "receivers=[mf_vb,sdvb2,lmmse1]",
    "sweep.cases=[]",
    "sweep.values=[0,10]",
    "sweep.block_channels=8",
    "adc.step_sigmas=1",
    "stop.min_channels=16",
    "stop.max_channels=60",
    "stop.min_errors=20",
]


def observe(
    order=2, bits=3, channels=3, step_sigmas=None, dtype=torch.complex64, device="cpu", seed=0, **scenario
):
    """An observation and the symbols sent; `order=None` leaves out the ADC."""
    defaults = {
        "antennas": 13,
        "users": 3,
        "vectors_per_channel": 8,
        "center_deg": 20,
        "spacing_wavelengths": 0.3,
    }
    scenario = sd.Scenario(**{**defaults, **scenario})
    trials = scenario.draw(channels, seed, dtype=dtype, device=device)
    step = (step_sigmas or 8 / 2**bits) * scenario.input_deviation
    adc = None if order is None else sd.SigmaDeltaADC(order, bits, step, scenario.steering)
    return (sd.WidebandObservation if scenario.subcarriers else sd.Observation).of(
        trials, adc
    ), trials.indices


def scenario_a(snr_db, order=2, bits=3, step_sigmas=1.05, channels=400, vectors=8, **changes):
    sizes = {"antennas": 128, "users": 16, "spacing_wavelengths": 1 / 6, "vectors_per_channel": vectors}
    return observe(order, bits, channels, step_sigmas, seed=31, snr_db=snr_db, **{**sizes, **changes})


def log_posterior(observation, constellation, indices):
    """Of symbol vectors [B, T, candidates, K] or [candidates, K], up to a constant."""
    model, prior = observation.whitened(), constellation.like(observation.samples)
    misfit = model.samples[:, :, None] - prior.points[indices] @ model.channel.mT[:, None]
    return prior.log_priors[indices].sum(-1) - misfit.abs().square().sum(-1)


def exhaustive_scores(observation, constellation):
    users = observation.channel.shape[-1]
    candidates = torch.tensor(list(itertools.product(range(len(constellation)), repeat=users)))
    return candidates, log_posterior(observation, constellation, candidates)


def ser(detector, problem):
    observation, sent = problem
    with torch.no_grad():
        return (detector(observation).indices != sent).double().mean().item()


def assert_same_posterior(first, second, tolerance):
    torch.testing.assert_close(first.log_probs.exp(), second.log_probs.exp(), rtol=0, atol=tolerance)


def sweep(folder, *words):
    print(sd.sweep("snr_sweep", [*SMALL_SWEEP, f"output_dir={folder}", *words]))
    return rows(folder)


def rows(folder, name="results.csv"):
    with (Path(folder) / name).open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def refusal(*words):
    """The one-line error of a command that must fail."""
    with pytest.raises(SystemExit) as exit_info:
        main([str(word) for word in words])
    message = exit_info.value.code
    assert isinstance(message, str) and message.startswith("error: ") and "\n" not in message
    return message


def snapshot(folder):
    return {
        path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"
    }


def run(*command, **options):
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


# The largest k of each of the 51 liftings of the 5G LDPC code, in either base graph.
_LIFTINGS = [base * 2**n for base in (2, 3, 5, 7, 9, 11, 13, 15) for n in range(8) if base * 2**n <= 384]
SIZES_OF_EVERY_LIFTING = sorted(
    {22 * z for z in _LIFTINGS if 22 * z > 292}
    | {columns * z for z in _LIFTINGS for columns in (6, 8, 9, 10) if columns * z <= 640 or columns == 10}
)


def extreme_lengths(k):
    """At the standard's top rate, 948 / 1024, and at the least. Tiny codes need six parity bits."""
    return max(math.ceil(k * 1024 / 948), k + 6), k * (5 if k <= 3840 else 3)
