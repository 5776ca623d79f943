"""Complex matrices of one channel, with neighbouring columns on the lanes."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from sdvb_torch.kernels.cpu.buffers import Buffer, aligned_zeros, as_lanes, tile_width
from sdvb_torch.kernels.cpu.compiling import allocating, inlined, routine
from sdvb_torch.kernels.cpu.lanes import Lanes, Value, filled, imag, join, lane_count, real, shuffle

PADDING = 8  # columns that may be read together, however narrow the lanes


class Matrix(NamedTuple):
    """Two views of the same numbers. A block is as many columns as there are lanes."""

    entries: np.ndarray  # [rows, 2, columns]: real parts, then imaginary parts
    blocks: Buffer  # [rows, 2, blocks]


@allocating
def new_matrix(like: np.ndarray, rows: int, columns: int) -> Matrix:
    width = tile_width(like)
    padded = -(-columns // max(width, PADDING)) * max(width, PADDING)
    entries = aligned_zeros(like, (rows, 2, padded))
    return Matrix(entries, as_lanes(entries.reshape(rows, 2, padded // width, width)))


@inlined
def get_block(matrix: Matrix, row: int, block: int) -> Value:
    return join(matrix.blocks[row, 0, block], matrix.blocks[row, 1, block])


@inlined
def put_block(matrix: Matrix, row: int, block: int, pair: Value) -> None:
    matrix.blocks[row, 0, block], matrix.blocks[row, 1, block] = real(pair), imag(pair)


@inlined
def spread(like: Value, re: float, im: float) -> Value:
    """One complex number in every lane of a pair."""
    return join(filled(real(like), re), filled(real(like), im))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, column: Any, vector: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [builder.add(column, column)])
    return builder.bitcast(first, vector.as_pointer())


@intrinsic
def _load_columns(typing: Any, row: Any, column: Any, like: Any) -> Any:
    pair = Lanes(like.dtype, 2 * lane_count(like.dtype.bitwidth))

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = Lanes(row.dtype, pair.width).vector
        loaded = builder.load(_pointer(context, builder, row, values[0], values[1], stored), align=4)
        parts = shuffle(builder, loaded, loaded, [*range(0, pair.width, 2), *range(1, pair.width, 2)])
        return parts if row.dtype == like.dtype else builder.fpext(parts, pair.vector)

    return pair(row, types.intp, like), lowering


@intrinsic
def _store_columns(typing: Any, row: Any, column: Any, pair: Any) -> Any:
    assert row.dtype == pair.dtype

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        picks = [lane // 2 + lane % 2 * pair.width // 2 for lane in range(pair.width)]
        target = _pointer(context, builder, row, values[0], values[1], pair.vector)
        builder.store(shuffle(builder, values[2], values[2], picks), target, align=4)
        return context.get_dummy_value()

    return types.none(row, types.intp, pair), lowering


@inlined
def read_block(matrix: Matrix, row: int, block: int, source: np.ndarray) -> Value:
    """Of a contiguous [columns, 2] of the same or a lower precision. A partial block passes through `row`."""
    width = tile_width(matrix.entries)
    if (block + 1) * width <= len(source):
        return _load_columns(source, block * width, matrix.entries)
    for k in range(block * width, len(source)):
        matrix.entries[row, 0, k], matrix.entries[row, 1, k] = source[k, 0], source[k, 1]
    return get_block(matrix, row, block)


@inlined
def read_row(matrix: Matrix, row: int, source: np.ndarray) -> None:
    for block in range(-(-len(source) // tile_width(matrix.entries))):
        put_block(matrix, row, block, read_block(matrix, row, block, source))


@routine
def write_rows(target: np.ndarray, matrix: Matrix) -> None:
    """The first rows, into a contiguous [rows, columns, 2]."""
    width, columns = tile_width(matrix.entries), target.shape[1]
    for block in range(columns // width):
        for row in range(len(target)):
            _store_columns(target, row * columns + block * width, get_block(matrix, row, block))
    for k in range(columns // width * width, columns):
        for row in range(len(target)):
            target[row, k, 0], target[row, k, 1] = matrix.entries[row, 0, k], matrix.entries[row, 1, k]


@routine
def read_columns(matrix: Matrix, source: np.ndarray) -> None:
    """The transpose of source [columns, rows, 2]."""
    for k in range(len(source)):
        for row in range(source.shape[1]):
            matrix.entries[row, 0, k], matrix.entries[row, 1, k] = source[k, row, 0], source[k, row, 1]
