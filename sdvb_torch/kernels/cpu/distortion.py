"""`converters.probe.distortions`: many channels and steps on a tile of vectors that is in the cache."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from sdvb_torch.converters.probe import Probe
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.kernels.cpu.buffers import (
    Buffer,
    add_conjugate_product,
    add_product,
    both,
    new_lanes,
    new_pairs,
    shared_pairs,
    tile_width,
)
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.lanes import Value, floor, fma, maximum, minimum, zero_like
from sdvb_torch.kernels.cpu.transposing import read_pairs


class Job(NamedTuple):
    channels: np.ndarray
    symbols: np.ndarray  # [blocks T, K, 2]
    noise: np.ndarray
    listeners: np.ndarray
    feedback: np.ndarray  # [N, L - 1, 2]: row i of -D, from the farthest antenna to the nearest
    steps: np.ndarray
    seen: np.ndarray
    lags: np.ndarray  # in that order
    top: float


def run(probe: Probe, listeners: Tensor, shaping: Shaping, steps: Tensor, bits: int) -> Tensor:
    assert steps.shape[1] % 2 == probe.noise.shape[1] % 16 == 0  # pairs of steps, and whole tiles
    seen, lags = steps.new_empty(*steps.shape, probe.noise.shape[1]), shaping.lags[:0:-1]
    columns = shaping.columns(probe.noise.shape[-1]).flip(-1)
    feedback = -columns[:, :-1]
    for slot, lag in enumerate(lags):
        feedback[:, slot] = -columns[:, slot].roll(lag)
    signals = probe.channels, probe.symbols.flatten(0, 1), probe.noise.flatten(0, 1)
    arrays = map(as_array, (*signals, listeners, feedback, steps, seen))
    _measure(len(probe.noise), Job._make([*arrays, np.array(lags, np.int64), 2.0 ** (bits - 1)]))
    return seen


@kernel
def _measure(part: int, parts: int, job: Job) -> None:
    like, width, (_, antennas, users, _) = job.noise, tile_width(job.noise), job.channels.shape
    trials, tries, vectors = job.seen.shape
    symbols = new_pairs(like, (users,))
    noise = new_pairs(like, (antennas,))
    inputs = new_pairs(like, (antennas,))
    totals, reach = new_lanes(like, (tries,)), job.lags[0] if len(job.lags) else 0
    errors = new_pairs(like, (reach + antennas, 2))  # zeros stand for antennas before the first
    for tile in share(part, parts, len(job.noise) // width):
        read_pairs(symbols, job.symbols, tile * width, width, np.int64(1))
        read_pairs(noise, job.noise, tile * width, width, np.int64(1))
        block, first = divmod(tile * width, vectors)
        for trial in range(block, trials, len(job.noise) // vectors):
            channel = shared_pairs(job.channels[trial % len(job.channels)])
            _receive(inputs, channel, symbols, noise)
            _try_steps(totals, job, inputs, errors, trial)
            for step in range(tries):
                for lane in range(width):
                    job.seen[trial, step, first + lane] = totals.array[step, lane]


@inlined
def _receive(inputs: Buffer, channel: Buffer, symbols: Buffer, noise: Buffer) -> None:
    antennas = len(inputs.array)
    for i in range(0, antennas, 3):
        j, m = min(i + 1, antennas - 1), min(i + 2, antennas - 1)
        a, b, c = noise[i], noise[j], noise[m]
        for k in range(len(symbols.array)):
            a, b = add_product(a, channel[i, k], symbols[k]), add_product(b, channel[j, k], symbols[k])
            c = add_product(c, channel[m, k], symbols[k])
        inputs[i], inputs[j], inputs[m] = a, b, c


@routine
def _try_steps(totals: Buffer, job: Job, inputs: Buffer, errors: Buffer, trial: int) -> None:
    """In units of the step. One loop is a single long dependency chain, so two run together."""
    zero, steps, feedback = zero_like(inputs[0]), job.steps[trial], shared_pairs(job.feedback)
    listeners, reach = shared_pairs(job.listeners[trial]), len(errors.array) - len(inputs.array)
    for n in range(0, len(steps), 2):
        heard_a = heard_b = (zero, zero)
        scales = 1.0 / (zero + steps[n]), 1.0 / (zero + steps[n + 1])
        for i in range(len(inputs.array)):
            a, b = samples = inputs[i] * scales[0], inputs[i] * scales[1]
            for slot in range(len(job.lags)):
                tap, source = feedback[i, slot], reach + i - job.lags[slot]
                a, b = add_product(a, tap, errors[source, 0]), add_product(b, tap, errors[source, 1])
            weights = listeners[i, 0], listeners[i, 1]
            errors[reach + i, 0], heard_a = _quantize(a, samples[0], weights, heard_a, job.top)
            errors[reach + i, 1], heard_b = _quantize(b, samples[1], weights, heard_b, job.top)
        totals[n] = both(fma(heard_a[0], heard_a[0], heard_a[1] * heard_a[1])) * steps[n] * steps[n]
        totals[n + 1] = (
            both(fma(heard_b[0], heard_b[0], heard_b[1] * heard_b[1])) * steps[n + 1] * steps[n + 1]
        )


@inlined
def _quantize(level: Value, sample: Value, weights: Value, heard: Value, top: float) -> Value:
    """The error, and what each listener has heard."""
    output = minimum(maximum(floor(level), -top), top - 1) + 0.5
    first = add_conjugate_product(heard[0], weights[0], output - sample)
    return level - output, (first, add_conjugate_product(heard[1], weights[1], output - sample))
