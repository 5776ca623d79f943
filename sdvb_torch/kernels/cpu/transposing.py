"""Between arrays with a row for each vector, and buffers with a lane for each."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sdvb_torch.kernels.cpu.buffers import Buffer, tile_width
from sdvb_torch.kernels.cpu.compiling import routine
from sdvb_torch.kernels.cpu.lanes import Lanes, lane_count, shuffle


@routine
def read_pairs(buffer: Buffer, source: np.ndarray, first: int, count: int, repeat: int) -> None:
    """Lane l gets row (first + l) // repeat of source [rows, n, 2]. Lanes past `count` copy the last."""
    width, target, length = tile_width(source), buffer.array, source.shape[1]
    squares = 2 * length // width if count == width and repeat == 1 else 0
    for start in range(0, squares * width, width):
        _transpose(target, start * width, width, source, 2 * first * length + start, 2 * length)
    for lane in range(width if squares * width < 2 * length else 0):
        row = np.uint64((first + min(lane, count - 1)) // repeat)
        for i in range(np.uint64(squares * width // 2), np.uint64(length)):
            target[i, lane] = source[row, i, 0]
            target[i, width + lane] = source[row, i, 1]


@routine
def write_pairs(target: np.ndarray, buffer: Buffer, first: int, count: int) -> None:
    """The first `count` lanes into rows `first`... of target [V, n, 2]."""
    width, source, length = tile_width(target), buffer.array, target.shape[1]
    squares = 2 * length // width if count == width else 0
    for start in range(0, squares * width, width):
        _transpose(target, 2 * first * length + start, 2 * length, source, start * width, width)
    for lane in range(count):
        row = np.uint64(first + lane)
        for i in range(np.uint64(squares * width // 2), np.uint64(length)):
            target[row, i, 0] = source[i, lane]
            target[row, i, 1] = source[i, width + lane]


@intrinsic
def _transpose(
    typing: Any, target: Any, target_start: Any, target_stride: Any, source: Any, start: Any, stride: Any
) -> Any:
    """A square as wide as the lanes, in registers. Starts and strides count numbers."""
    assert target.dtype == source.dtype and target.layout == source.layout == "C"
    lanes = Lanes(source.dtype, lane_count(source.dtype.bitwidth))

    def row_pointers(context: Any, builder: Any, kind: Any, array: Any, start: Any, stride: Any) -> list[Any]:
        data = context.make_array(kind)(context, builder, array).data
        offsets = (builder.add(start, builder.mul(stride, stride.type(row))) for row in range(lanes.width))
        return [builder.bitcast(builder.gep(data, [offset]), lanes.vector.as_pointer()) for offset in offsets]

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = [builder.load(p, align=4) for p in row_pointers(context, builder, source, *values[3:])]
        width = lanes.width
        # Each stage swaps one bit of the row's number with that bit of the column's.
        for bit in (2**stage for stage in range(width.bit_length() - 1)):
            rows = [
                shuffle(
                    builder,
                    rows[row & ~bit],
                    rows[row | bit],
                    [(lane & ~bit | row & bit) + width * bool(lane & bit) for lane in range(width)],
                )
                for row in range(width)
            ]
        for row, pointer in zip(rows, row_pointers(context, builder, target, *values[:3]), strict=True):
            builder.store(row, pointer, align=4)
        return context.get_dummy_value()

    return types.none(target, types.intp, types.intp, source, types.intp, types.intp), lowering
