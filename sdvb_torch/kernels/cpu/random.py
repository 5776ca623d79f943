"""`streams.random_pairs` in single precision."""

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.streams import FRACTION_BITS, GOLDEN, MIXING
from sdvb_torch.kernels.cpu.buffers import lanes_of_sixteen
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, share
from sdvb_torch.kernels.cpu.elementary import log, phasor
from sdvb_torch.kernels.cpu.lanes import imag, real, sqrt

_STRIDE, _FIRST, _SECOND = map(np.uint64, (GOLDEN, MIXING[0][1], MIXING[1][1]))
_SHIFTS = tuple(np.uint64(shift) for shift, _ in MIXING)
ROWS = 32  # of 16 numbers, which are made together


def run(keys: Tensor, first: int, count: int, variance: float, dtype: torch.dtype) -> Tensor:
    pairs = torch.empty(len(keys), count, 2, dtype=dtype, device=keys.device)
    _draw(min(len(keys), len(keys) * count // 2**14 + 1), as_array(keys), first, variance, pairs.numpy())
    return pairs


@inlined
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ bits >> _SHIFTS[0]) * _FIRST
    bits = (bits ^ bits >> _SHIFTS[1]) * _SECOND
    return bits ^ bits >> _SHIFTS[2]


@inlined
def _fraction(bits: np.uint64) -> np.float32:
    whole = np.int32(bits & np.uint64(2**FRACTION_BITS - 1))
    return (np.float32(whole) + np.float32(0.5)) * np.float32(2.0**-FRACTION_BITS)


@kernel
def _draw(part: int, parts: int, keys: np.ndarray, first: int, variance: float, pairs: np.ndarray) -> None:
    radial, angular = np.ones((ROWS, 16), np.float32), np.ones((ROWS, 16), np.float32)
    radii, angles = lanes_of_sixteen(radial), lanes_of_sixteen(angular)
    firsts, seconds = radial.reshape(-1), angular.reshape(-1)
    for channel in share(part, parts, len(keys)):
        origin = _mixed(np.uint64(keys[channel]))
        for start in range(0, pairs.shape[1], 16 * ROWS):
            target = pairs[channel, start : start + 16 * ROWS].reshape(-1)
            rows = (len(target) + 31) // 32
            for n in range(16 * rows):
                bits = _mixed(origin + np.uint64(first + start + n) * _STRIDE)
                firsts[n], seconds[n] = _fraction(bits), _fraction(bits >> np.uint64(32))
            for row in range(rows if variance else 0):  # Box and Muller
                normal = sqrt(-2.0 * variance * log(radii[row])) * phasor(2.0 * angles[row])
                radii[row], angles[row] = real(normal), imag(normal)
            for n in range(len(target) // 2):
                target[2 * n], target[2 * n + 1] = firsts[n], seconds[n]
