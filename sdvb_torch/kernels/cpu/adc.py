"""The ADC's feedback loop, equal bit for bit to `converters.loop.torch_loop`."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.kernels.cpu.buffers import new_pairs, shared_pairs, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, kernel, share
from sdvb_torch.kernels.cpu.lanes import floor, imag, join, maximum, minimum, real
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs

SAMPLES_PER_PART = 2**16  # less work than this is not worth a thread


class Job(NamedTuple):
    inputs: np.ndarray  # [G V, N, 2]
    taps: np.ndarray  # [G, N, L, 2]
    offsets: np.ndarray  # [G, N, 2]
    samples: np.ndarray
    errors: np.ndarray
    lags: np.ndarray
    step: float
    top: float


def run(inputs: Tensor, shaping: Shaping, offsets: Tensor, step: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    flat = inputs.flatten(0, 1)
    samples, errors = flat.new_empty(flat.shape), flat.new_empty(flat.shape)
    arrays = (as_array(tensor) for tensor in (flat, shaping.taps, offsets, samples, errors))
    job = Job._make([*arrays, np.array(shaping.lags, np.int64), float(step), 2.0 ** (bits - 1)])
    _convert(inputs.numel() // SAMPLES_PER_PART, job)
    return samples.view(inputs.shape), errors.view(inputs.shape)


@kernel
def _convert(part: int, parts: int, job: Job) -> None:
    groups, antennas, slots, _ = job.taps.shape
    vectors, width, step, top = len(job.inputs) // groups, tile_width(job.inputs), job.step, job.top
    taps = shared_pairs(job.taps)
    offsets = shared_pairs(job.offsets)
    lags = job.lags
    tiles = -(-vectors // width)
    signal, error = new_pairs(job.inputs, (antennas,)), new_pairs(job.inputs, (antennas,))
    for index in share(part, parts, groups * tiles):
        group, tile = divmod(index, tiles)
        first, count = group * vectors + tile * width, min(width, vectors - tile * width)
        read_pairs(signal, job.inputs, first, count, 1)
        for i in range(antennas):
            level = signal[i]
            for slot in range(1, slots):
                source = i - lags[slot]
                if source < 0:
                    break
                tap, past = taps[group, source, slot], error[source]
                re = real(tap) * real(past) - imag(tap) * imag(past)
                level -= join(re, real(tap) * imag(past) + imag(tap) * real(past))
            signal[i] = (
                minimum(maximum(floor(level / step + offsets[group, i]), -top), top - 1) + 0.5
            ) * step
            error[i] = level - signal[i]
        write_pairs(job.samples, signal, first, count)
        write_pairs(job.errors, error, first, count)
