"""A tile's products with its channel, in three real multiplications for each complex one.

(a + j b)(x + j y) follows from the sums of a x, b y and (a + b)(x + y). The channel is stored in
squares of SIDE x SIDE entries, so that both products find a square's entries at fixed offsets.
"""

from typing import NamedTuple

import numpy as np

from sdvb_torch.kernels.cpu.buffers import Buffer, both, is_shared, new_lanes, shared_lanes
from sdvb_torch.kernels.cpu.compiling import allocating, inlined, routine
from sdvb_torch.kernels.cpu.lanes import Triple, Value, fma, imag, join, real, zero_like

SIDE = 4  # the sums of this many rows stay in registers together; vectors are padded to it
Sums = tuple[Triple, Triple, Triple, Triple]


class Channel(NamedTuple):
    """One of the two buffers is empty. The choice is no type, which would compile each kernel twice."""

    of_all_lanes: Buffer  # a, b and a + b of each entry
    of_each_lane: Buffer  # a and b
    rows: int
    columns: int


@allocating
def new_channel(like: np.ndarray, antennas: int, users: int, shared: bool) -> Channel:
    rows, columns = -(-antennas // SIDE) * SIDE, -(-users // SIDE) * SIDE
    scalars = np.zeros((3 * rows * columns * shared, 1), like.dtype)
    return Channel(
        shared_lanes(scalars), new_lanes(like, (2 * rows * columns * (not shared),)), rows, columns
    )


@inlined
def _position(columns: int, antenna: int, user: int) -> int:
    return antenna // SIDE * SIDE * columns + user * SIDE + antenna % SIDE


@inlined
def _entry(parts: Buffer, position: int) -> Triple:
    if is_shared(parts):
        return parts[3 * position], parts[3 * position + 1], parts[3 * position + 2]
    return parts[2 * position], parts[2 * position + 1], parts[2 * position] + parts[2 * position + 1]


@routine
def read_channel(channel: Channel, source: np.ndarray, first: int, count: int, repeat: int) -> None:
    """Lane l gets source[(first + l) // repeat] of [B, N, K, 2]. Lanes past `count` copy the last."""
    shared = len(channel.of_all_lanes.array) > 0
    target, size = (channel.of_all_lanes.array, 3) if shared else (channel.of_each_lane.array, 2)
    for i in range(source.shape[1]):
        for lane in range(target.shape[1]):
            row = source[np.uint64((first + min(lane, count - 1)) // repeat), i]
            for k in range(len(row)):
                at = size * _position(channel.columns, i, k)
                target[np.uint64(at), lane], target[np.uint64(at + 1), lane] = row[k, 0], row[k, 1]
    for entry in range(len(target) // 3 * shared):
        target[3 * entry + 2, 0] = target[3 * entry, 0] + target[3 * entry + 1, 0]


@routine
def fill_gram(gram: Buffer, channel: Channel, column: Buffer, matched: Buffer) -> None:
    """gram[k, j] = h_j^H h_k for j >= k. The last two are scratch."""
    users, shared = len(gram.array), len(channel.of_all_lanes.array) > 0
    for k in range(users):
        for i in range(channel.rows):
            at = _position(channel.columns, i, k)
            a, b, _ = _entry(channel.of_all_lanes, at) if shared else _entry(channel.of_each_lane, at)
            column[i] = join(a, b)
        match(matched, channel, column, k // SIDE * SIDE)
        for j in range(k, users):
            gram[k, j] = matched[j]


@routine
def match(matched: Buffer, channel: Channel, residual: Buffer, start: int) -> None:
    """matched = H^H u, for the users from `start` on."""
    for k in range(start, channel.columns, SIDE):
        if len(channel.of_all_lanes.array):
            sums = _over_antennas(channel.of_all_lanes, channel, k, residual)
        else:
            sums = _over_antennas(channel.of_each_lane, channel, k, residual)
        for row in range(SIDE):
            first, second, third = sums[row]
            matched[k + row] = join(first + second, third + (first - second))


@routine
def spread_over_antennas(residual: Buffer, channel: Channel, symbols: Buffer, users: int) -> Value:
    """u += H s, unless `users` is 0; returns ||u||^2."""
    misfit = zero_like(residual[0])
    for i in range(0, channel.rows, SIDE):
        if len(channel.of_all_lanes.array):
            sums = _over_users(channel.of_all_lanes, i * channel.columns, symbols, users)
        else:
            sums = _over_users(channel.of_each_lane, i * channel.columns, symbols, users)
        for row in range(SIDE):
            first, second, third = sums[row]
            u = residual[i + row] = residual[i + row] + join(first - second, third - (first + second))
            misfit = fma(u, u, misfit)
    return both(misfit)


@inlined
def _over_antennas(parts: Buffer, channel: Channel, user: int, residual: Buffer) -> Sums:
    """With y - x for x + y, as the conjugate needs."""
    sums = _no_sums(parts[0])
    for square in range(channel.rows // SIDE):
        for row in range(SIDE):
            u, at = residual[square * SIDE + row], (square * channel.columns + user) * SIDE + row
            sums = _added(sums, parts, at, SIDE, (real(u), imag(u), imag(u) - real(u)))
    return sums


@inlined
def _over_users(parts: Buffer, start: int, symbols: Buffer, users: int) -> Sums:
    sums = _no_sums(parts[0])
    for square in range(-(-users // SIDE)):
        for column in range(SIDE):
            k = square * SIDE + column
            sums = _added(
                sums, parts, start + k * SIDE, 1, (real(symbols[k]), imag(symbols[k]), both(symbols[k]))
            )
    return sums


@inlined
def _no_sums(like: Value) -> Sums:
    zeros = zero_like(like), zero_like(like), zero_like(like)
    return zeros, zeros, zeros, zeros


@inlined
def _added(sums: Sums, parts: Buffer, at: int, stride: int, factor: Triple) -> Sums:
    return (
        _triple_fma(_entry(parts, at), factor, sums[0]),
        _triple_fma(_entry(parts, at + stride), factor, sums[1]),
        _triple_fma(_entry(parts, at + 2 * stride), factor, sums[2]),
        _triple_fma(_entry(parts, at + 3 * stride), factor, sums[3]),
    )


@inlined
def _triple_fma(a: Triple, b: Triple, c: Triple) -> Triple:
    return fma(a[0], b[0], c[0]), fma(a[1], b[1], c[1]), fma(a[2], b[2], c[2])
