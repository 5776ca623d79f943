"""Arrays whose elements are lanes: `buffer[i, j]` loads or stores one number for each vector."""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from sdvb_torch.kernels.cpu.compiling import allocating, inlined
from sdvb_torch.kernels.cpu.lanes import (
    Lanes,
    Value,
    broadcast,
    fma,
    fnma,
    imag,
    join,
    lane_count,
    real,
    shuffle,
)

Buffer = Any
CACHE_LINE = 64  # bytes


class LaneArray(types.Type):
    """A view of a C-contiguous array whose last axis has `stored` entries, loaded as `element`.

    `stored` is the lane count for data of each vector, or 1 or 2 for data that a tile shares.
    """

    def __init__(self, array: Any, element: Lanes, stored: int) -> None:
        self.array, self.element, self.stored = array, element, stored
        super().__init__(f"LaneArray({array}, {element}, {stored})")


@register_model(LaneArray)
class _LaneArrayModel(models.StructModel):
    def __init__(self, manager: Any, view: LaneArray) -> None:
        super().__init__(manager, view, [("array", view.array)])


make_attribute_wrapper(LaneArray, "array", "array")


def _view(parts: int, shared: bool, width: int | None = None) -> Any:
    def definition(typing: Any, array: Any) -> Any:
        assert array.layout == "C"
        element = Lanes(array.dtype, parts * (width or lane_count(array.dtype.bitwidth)))
        kind = LaneArray(array, element, parts if shared else element.width)

        def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            view = cgutils.create_struct_proxy(kind)(context, builder)
            view.array = values[0]
            if context.enable_nrt:
                context.nrt.incref(builder, array, values[0])
            return view._getvalue()

        return kind(array), lowering

    return intrinsic(definition)


as_lanes, as_pairs = _view(1, shared=False), _view(2, shared=False)
shared_lanes, shared_pairs = _view(1, shared=True), _view(2, shared=True)
lanes_of_sixteen = _view(1, shared=False, width=16)


@intrinsic
def is_shared(typing: Any, buffer: Any) -> Any:
    """Known when compiling."""
    shared = buffer.stored != buffer.element.width
    return types.boolean(buffer), lambda context, *_: context.get_constant(types.boolean, shared)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    # No bounds and no negative indices.
    kind, index_kind = signature.args[:2]
    view = cgutils.create_struct_proxy(kind)(context, builder, value=values[0])
    array = context.make_array(kind.array)(context, builder, view.array)
    several = isinstance(index_kind, types.BaseTuple)
    indices = zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True) if several else None
    offset = context.get_constant(types.intp, 0)
    extents = cgutils.unpack_tuple(builder, array.shape)[:-1]
    for extent, (index, source) in zip(extents, indices or [(values[1], index_kind)], strict=True):
        position = context.cast(builder, index, source, types.intp)
        offset = builder.add(builder.mul(offset, extent, flags=["nsw"]), position, flags=["nsw"])
    vectors = builder.bitcast(array.data, Lanes(kind.element.dtype, kind.stored).vector.as_pointer())
    vector = builder.gep(vectors, [offset], inbounds=True)
    return vector, builder.bitcast(vector, array.data.type)


@type_callable(operator.getitem)
def _type_load(context: Any) -> Any:
    return lambda view, index: view.element if isinstance(view, LaneArray) else None


@lower_builtin(operator.getitem, LaneArray, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    vector, first = _address(context, builder, signature, values)
    if kind.stored == kind.element.width:
        return builder.load(vector, align=4)
    if kind.stored == 1:
        return broadcast(context, builder, builder.load(first), kind.element.dtype, kind.element)
    half = Lanes(kind.element.dtype, kind.element.width // 2)
    scalars = (builder.load(cgutils.gep_inbounds(builder, first, part)) for part in range(2))
    re, im = (broadcast(context, builder, scalar, half.dtype, half) for scalar in scalars)
    return shuffle(builder, re, im, list(range(kind.element.width)))


@type_callable(operator.setitem)
def _type_store(context: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, LaneArray) else None


@lower_builtin(operator.setitem, LaneArray, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = broadcast(context, builder, values[2], signature.args[2], signature.args[0].element)
    builder.store(value, _address(context, builder, signature, values)[0], align=4)
    return context.get_dummy_value()


@intrinsic
def tile_width(typing: Any, like: Any) -> Any:
    """How many vectors a tile holds at the precision of the array `like`."""
    width = lane_count(like.dtype.bitwidth)
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, at the precision of the array `like`."""
    lanes = Lanes(like.dtype, lane_count(like.dtype.bitwidth))
    return lanes(like, value), lambda context, builder, _, args: broadcast(
        context, builder, args[1], value, lanes
    )


@intrinsic
def prefetch(typing: Any, array: Any, line: Any) -> Any:
    """Starts to fetch that cache line of a contiguous array, which may lie past its end."""

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.bitcast(context.make_array(array)(context, builder, values[0]).data, cgutils.voidptr_t)
        address = builder.gep(data, [builder.mul(values[1], values[1].type(CACHE_LINE))])
        hints = [cgutils.int32_t(hint) for hint in (0, 2, 1)]  # to be read, into the second level, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *hints]
        )
        return context.get_dummy_value()

    return types.none(array, types.intp), lowering


@inlined
def prefetch_all(array: np.ndarray) -> None:
    for line in range(array.nbytes // CACHE_LINE):
        prefetch(array, line)


@allocating
def aligned_zeros(like: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From the start of a cache line: numba's own arrays may put each 512-bit load across two."""
    size = 1
    for extent in shape:
        size *= extent
    padded = np.zeros(size + CACHE_LINE // like.itemsize, like.dtype)
    first = -np.int64(padded.ctypes.data) % CACHE_LINE // like.itemsize
    return padded[first : first + size].reshape(shape)


@allocating
def new_lanes(like: np.ndarray, shape: tuple[int, ...]) -> Buffer:
    return as_lanes(aligned_zeros(like, (*shape, tile_width(like))))


@allocating
def new_pairs(like: np.ndarray, shape: tuple[int, ...]) -> Buffer:
    return as_pairs(aligned_zeros(like, (*shape, 2 * tile_width(like))))


@inlined
def add_product(total: Value, a: Value, b: Value) -> Value:
    """total + a b, for pairs as complex numbers."""
    re = fnma(imag(a), imag(b), fma(real(a), real(b), real(total)))
    return join(re, fma(imag(a), real(b), fma(real(a), imag(b), imag(total))))


@inlined
def add_conjugate_product(total: Value, a: Value, b: Value) -> Value:
    """total + conj(a) b."""
    re = fma(imag(a), imag(b), fma(real(a), real(b), real(total)))
    return join(re, fnma(imag(a), real(b), fma(real(a), imag(b), imag(total))))


@inlined
def both(pair: Value) -> Value:
    """The sum of a pair's halves."""
    return real(pair) + imag(pair)
