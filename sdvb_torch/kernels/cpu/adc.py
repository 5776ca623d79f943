"""The ADC's feedback loop, equal bit for bit to `link.adc.torch_loop`."""

import numpy as np
from torch import Tensor

from sdvb_torch.kernels.cpu.buffers import new_pairs, shared_pairs, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, kernel, share
from sdvb_torch.kernels.cpu.lanes import floor, imag, join, maximum, minimum, real
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs

SAMPLES_PER_PART = 2**16  # less work than this is not worth a thread


def run(inputs: Tensor, taps: Tensor, step: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    samples, errors = inputs.new_empty(inputs.shape), inputs.new_empty(inputs.shape)
    arrays = (as_array(tensor) for tensor in (inputs, taps, samples, errors))
    _convert(inputs.numel() // SAMPLES_PER_PART, *arrays, float(step), 2.0 ** (bits - 1))
    return samples, errors


@kernel
def _convert(
    part: int,
    parts: int,
    inputs: np.ndarray,
    tap_values: np.ndarray,
    samples: np.ndarray,
    errors: np.ndarray,
    step: float,
    top: float,
) -> None:
    vectors, antennas, _ = inputs.shape
    width, taps = tile_width(inputs), shared_pairs(tap_values)
    signal, error = new_pairs(inputs, (antennas,)), new_pairs(inputs, (antennas,))
    for tile in share(part, parts, -(-vectors // width)):
        first = tile * width
        count = min(width, vectors - first)
        read_pairs(signal, inputs, first, count, 1)
        for i in range(antennas):
            level = signal[i]
            for lag in range(1, min(len(tap_values), i + 1)):
                tap, past = taps[lag], error[i - lag]
                re = real(tap) * real(past) - imag(tap) * imag(past)
                level -= join(re, real(tap) * imag(past) + imag(tap) * real(past))
            signal[i] = (minimum(maximum(floor(level / step), -top), top - 1) + 0.5) * step
            error[i] = level - signal[i]
        write_pairs(samples, signal, first, count)
        write_pairs(errors, error, first, count)
