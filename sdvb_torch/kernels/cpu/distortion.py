"""`link.step_rule.distortions`: many channels and steps on one tile of vectors, while it is in the cache."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from sdvb_torch.converters.step_rule import Probe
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
    feedback: np.ndarray  # the taps after the first, negated
    steps: np.ndarray
    seen: np.ndarray
    top: float


def run(probe: Probe, taps: Tensor, steps: Tensor, bits: int) -> Tensor:
    assert steps.shape[1] % 2 == probe.noise.shape[1] % 16 == 0  # pairs of steps, and whole tiles
    seen, feedback = steps.new_empty(*steps.shape, probe.noise.shape[1]), taps.new_zeros(2)
    feedback[: len(taps) - 1] = -taps[1:]
    tensors = probe.channels, probe.symbols.flatten(0, 1), probe.noise.flatten(0, 1), feedback, steps, seen
    _measure(len(probe.noise), Job._make([*map(as_array, tensors), 2.0 ** (bits - 1)]))
    return seen


@kernel
def _measure(part: int, parts: int, job: Job) -> None:
    like, width, (_, antennas, users, _) = job.noise, tile_width(job.noise), job.channels.shape
    trials, tries, vectors = job.seen.shape
    symbols, noise, inputs = (
        new_pairs(like, (users,)),
        new_pairs(like, (antennas,)),
        new_pairs(like, (antennas,)),
    )
    totals = new_lanes(like, (tries,))
    for tile in share(part, parts, len(job.noise) // width):
        read_pairs(symbols, job.symbols, tile * width, width, np.int64(1))
        read_pairs(noise, job.noise, tile * width, width, np.int64(1))
        block, first = divmod(tile * width, vectors)
        for trial in range(block, trials, len(job.noise) // vectors):
            channel = shared_pairs(job.channels[trial % len(job.channels)])
            _receive(inputs, channel, symbols, noise)
            _try_steps(totals, job, inputs, channel, trial)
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
def _try_steps(totals: Buffer, job: Job, inputs: Buffer, channel: Buffer, trial: int) -> None:
    zero, steps, feedback = zero_like(inputs[0]), job.steps[trial], shared_pairs(job.feedback)
    first, second = 2 * trial % job.symbols.shape[1], (2 * trial + 1) % job.symbols.shape[1]
    # One loop is a single long dependency chain, so two run together.
    for n in range(0, len(steps), 2):
        a = b = (zero, zero, zero, zero)
        scales = 1.0 / (zero + steps[n]), 1.0 / (zero + steps[n + 1])
        for i in range(len(inputs.array)):
            listeners = channel[i, first], channel[i, second]
            a = _advance(a, inputs[i] * scales[0], listeners, feedback, job.top)
            b = _advance(b, inputs[i] * scales[1], listeners, feedback, job.top)
        totals[n] = both(fma(a[2], a[2], a[3] * a[3])) * steps[n] * steps[n]
        totals[n + 1] = both(fma(b[2], b[2], b[3] * b[3])) * steps[n + 1] * steps[n + 1]


@inlined
def _advance(state: Value, sample: Value, listeners: Value, feedback: Buffer, top: float) -> Value:
    """In units of the step. The state is the last two errors, and what each listener has heard."""
    last, older, first, second = state
    level = add_product(add_product(sample, feedback[1], older), feedback[0], last)
    output = minimum(maximum(floor(level), -top), top - 1) + 0.5
    first = add_conjugate_product(first, listeners[0], output - sample)
    return level - output, last, first, add_conjugate_product(second, listeners[1], output - sample)
