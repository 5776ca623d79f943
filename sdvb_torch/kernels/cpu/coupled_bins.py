"""`inference.banded_precision.in_turn` on lanes."""

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.tensors import from_parts
from sdvb_torch.kernels.cpu.buffers import add_product, new_pairs, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, kernel, share
from sdvb_torch.kernels.cpu.lanes import join, real, sqrt
from sdvb_torch.kernels.cpu.moments import gaussian_moments
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs


def run(
    couplings: Tensor, pull: Tensor, errors: Tensor, half_step: Tensor, sides: Tensor
) -> tuple[Tensor, Tensor]:
    inputs = torch.cat([pull, errors, from_parts(sides), couplings.flatten(1)], 1)
    results = errors.new_empty(len(errors), 2 * errors.shape[1])
    _update(len(errors) // 1024, as_array(inputs), as_array(results), float(half_step))
    means, variances = results.chunk(2, 1)
    return means, variances.real + variances.imag


@kernel
def _update(part: int, parts: int, inputs: np.ndarray, results: np.ndarray, half_step: float) -> None:
    size, width = results.shape[1] // 2, tile_width(inputs)
    given, found = new_pairs(inputs, (inputs.shape[1],)), new_pairs(inputs, (2 * size,))
    for tile in share(part, parts, -(-len(inputs) // width)):
        count = min(width, len(inputs) - tile * width)
        read_pairs(given, inputs, tile * width, count, np.int64(1))
        for i in range(size):
            own, error = real(given[(3 + i) * size + i]), given[size + i]
            precision = join(own, own)
            center, sharpness = error - given[i] / precision, sqrt(2.0 * precision)
            moments = gaussian_moments(center, 1.0 / sharpness, sharpness, half_step, given[2 * size + i])
            found[i], found[size + i] = moments
            for j in range(i + 1, size):
                given[j] = add_product(given[j], given[(3 + j) * size + i], found[i] - error)
        write_pairs(results, found, tile * width, count)
