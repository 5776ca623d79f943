"""`link.channel.sum_of_paths`, with the users on the lanes.

Antennas go in stretches around a centre c. Antennas c + m and c - m share their products, because
exp(-j w (c +- m)) = exp(-j w c) (cos(w m) -+ j sin(w m)).
"""

import numpy as np
from torch import Tensor

from sdvb_torch.kernels.cpu.buffers import Buffer, add_product, both, new_pairs, prefetch_all, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.elementary import phasor
from sdvb_torch.kernels.cpu.lanes import Value, fma, imag, join, real, sqrt, zero_like
from sdvb_torch.kernels.cpu.rows import Matrix, get_block, new_matrix, put_block, write_rows
from sdvb_torch.kernels.cpu.transposing import read_pairs

REACH = 8  # antennas on each side of a centre, which lies between two of them
TERMS_PER_PART = 2**21  # less work than this is not worth a thread


def run(gains: Tensor, frequencies: Tensor, antennas: int, unit_norm: bool) -> Tensor:
    channel = gains.new_empty(len(gains), antennas, gains.shape[1])
    arrays = as_array(gains.flatten(0, 1)), as_array(frequencies.flatten(0, 1)), as_array(channel)
    _sum(min(len(gains), gains.numel() * antennas // TERMS_PER_PART), *arrays, unit_norm)
    return channel


@kernel
def _sum(
    part: int, parts: int, gains: np.ndarray, frequencies: np.ndarray, channel: np.ndarray, unit_norm: bool
) -> None:
    (batch, antennas, users, _), paths, width = channel.shape, gains.shape[1], tile_width(gains)
    rows = new_matrix(gains, -(-antennas // (2 * REACH)) * 2 * REACH, users)
    centers = new_pairs(gains, (paths,))
    strides = new_pairs(gains, (paths,))
    offsets = new_pairs(gains, (paths, REACH))
    for b in share(part, parts, batch):
        for block in range(-(-users // width)):
            first, count = b * users + block * width, min(width, users - block * width)
            read_pairs(centers, gains, first, count, np.int64(1))
            for lane in range(width):
                for path in range(paths):
                    strides.array[path, lane] = frequencies[np.uint64(first + min(lane, count - 1)), path]
            _tabulate(centers, strides, offsets, paths)
            for start in range(0, antennas, 2 * REACH):
                if block == 0:  # or writing the channel would wait for memory
                    prefetch_all(channel[b, start : start + 2 * REACH])
                _add_paths(rows, start + REACH, block, centers, strides, offsets, paths)
            if unit_norm:
                _normalize(rows, block, antennas)
        write_rows(channel[b], rows)


@inlined
def _times(a: Value, b: Value) -> Value:
    return add_product(zero_like(a), a, b)


@routine
def _tabulate(centers: Buffer, strides: Buffer, offsets: Buffer, paths: int) -> None:
    """From the gains and w: each path at the first centre, and its turns from there."""
    for path in range(paths):
        offsets[path, 0] = half = phasor(real(strides[path]) * (-0.5 / np.pi))
        strides[path] = _times(half, half)
    for m in range(1, REACH):
        for path in range(paths):
            offsets[path, m] = _times(offsets[path, m - 1], strides[path])
    for path in range(paths):
        farthest = offsets[path, REACH - 1]
        centers[path] = _times(centers[path], farthest)
        stride = _times(_times(farthest, farthest), strides[path])
        # Back onto the unit circle, or rounding would grow along a large array.
        strides[path] = stride * (1.5 - 0.5 * both(stride * stride))


@routine
def _add_paths(
    rows: Matrix, row: int, block: int, centers: Buffer, strides: Buffer, offsets: Buffer, paths: int
) -> None:
    """One stretch, whose centre lies just before `row`. The centres then move on."""
    for m in range(0, REACH, 2):
        a = b = c = d = zero_like(centers[0])
        for path in range(paths):
            center, near, far = centers[path], offsets[path, m], offsets[path, m + 1]
            a, b = fma(center, real(near), a), fma(center, imag(near), b)
            c, d = fma(center, real(far), c), fma(center, imag(far), d)
        _put_mirrored(rows, row, m, block, a, b)
        _put_mirrored(rows, row, m + 1, block, c, d)
    for path in range(paths):
        centers[path] = _times(centers[path], strides[path])


@inlined
def _put_mirrored(rows: Matrix, row: int, m: int, block: int, even: Value, odd: Value) -> None:
    put_block(rows, row + m, block, join(real(even) - imag(odd), imag(even) + real(odd)))
    put_block(rows, row - m - 1, block, join(real(even) + imag(odd), imag(even) - real(odd)))


@routine
def _normalize(rows: Matrix, block: int, antennas: int) -> None:
    energy = zero_like(get_block(rows, 0, block))
    for i in range(antennas):
        energy = fma(get_block(rows, i, block), get_block(rows, i, block), energy)
    scale = 1.0 / sqrt(both(energy))
    for i in range(antennas):
        put_block(rows, i, block, scale * get_block(rows, i, block))
