"""The unitary FFT of any length, on lanes, by Stockham's stages."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sdvb_torch.kernels.cpu.buffers import Buffer, add_product, shared_pairs
from sdvb_torch.kernels.cpu.compiling import routine


class Plan(NamedTuple):
    radices: np.ndarray  # the length's prime factors
    roots: np.ndarray  # exp(-2 pi j k / F), [F, 2]

    @staticmethod
    @lru_cache(maxsize=8)
    def of(length: int, dtype: np.dtype) -> "Plan":
        radices, rest = [], length
        for factor in range(2, length + 1):
            while rest % factor == 0:
                radices.append(factor)
                rest //= factor
        roots = np.exp(-2j * np.pi * np.arange(length) / length)
        return Plan(np.array(radices, np.int64), np.stack([roots.real, roots.imag], -1).astype(dtype))


@routine
def transform(plan: Plan, values: Buffer, columns: int, scratch: Buffer, is_inverse: bool) -> None:
    """In place, down the first `columns` of values [F, columns]. `scratch` is [2, F]."""
    length, roots = len(plan.roots), shared_pairs(plan.roots)
    scale = length**-0.5
    for column in range(columns):
        # The inverse is the forward transform of the reversed sequence.
        for row in range(length):
            scratch[0, row] = scale * values[length - row if is_inverse and row else row, column]
        side, done = 0, 1
        for radix in plan.radices:
            stride = length // radix
            turn = stride // done
            for group in range(turn):
                source, target = group * done, group * done * radix
                if radix == 2:
                    for k in range(done):
                        even = scratch[side, source + k]
                        total = add_product(even, roots[k * turn], scratch[side, source + stride + k])
                        scratch[1 - side, target + k], scratch[1 - side, target + done + k] = (
                            total,
                            2.0 * even - total,
                        )
                    continue
                for k in range(done * radix):
                    first = source + k % done
                    total = scratch[side, first]
                    for term in range(1, radix):
                        total = add_product(
                            total, roots[term * k * turn % length], scratch[side, first + term * stride]
                        )
                    scratch[1 - side, target + k] = total
            side, done = 1 - side, done * radix
        for row in range(length):
            values[row, column] = scratch[side, row]
