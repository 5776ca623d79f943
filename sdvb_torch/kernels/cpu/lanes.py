"""An explicit SIMD type for numba, so that kernels read like scalar code for one vector.

A `Lanes` value holds one number for each vector of a tile. A *pair* is twice as wide: real parts,
then imaginary parts. Scalars broadcast. Nothing is reordered or fused unless `fma` says so, which
makes a lane's result independent of its neighbours and of how the tile was filled.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sdvb_torch.kernels.cpu.compiling import REGISTER_BITS

Value = Any  # a Lanes value, or a scalar that broadcasts to one
Triple = tuple[Value, Value, Value]


def lane_count(bits: int) -> int:
    return REGISTER_BITS // bits


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")

    @property
    def vector(self) -> Any:
        scalar = {types.float32: ir.FloatType(), types.float64: ir.DoubleType(), types.boolean: ir.IntType(1)}
        return ir.VectorType(scalar[self.dtype], self.width)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks))
    )


def repeated(builder: Any, scalar: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), scalar, ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * vector.count)


def broadcast(context: Any, builder: Any, value: Any, source: Any, lanes: Lanes) -> Any:
    """A scalar, or lanes half as wide, repeated to fill `lanes`."""
    if not isinstance(source, Lanes):
        return repeated(builder, context.cast(builder, value, source, lanes.dtype), lanes.vector)
    return value if source == lanes else shuffle(builder, value, value, list(range(lanes.width)))


def _widest(*operands: Any) -> Lanes | None:
    found = [operand for operand in operands if isinstance(operand, Lanes)]
    return max(found, key=lambda lanes: lanes.width) if found else None


def _operands(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    lanes = _widest(*kinds)
    assert lanes is not None
    return [
        broadcast(context, builder, value, kind, lanes) for value, kind in zip(values, kinds, strict=True)
    ]


def llvm_call(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    suffix = f"v{vector.count}f{32 if vector.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(vector, [vector] * len(values))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), values
    )


def _define_binary(function: Any, emit: Callable[..., Any], gives_mask: bool = False) -> None:
    @type_callable(function)
    def typing(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            lanes = _widest(left, right)
            return Lanes(types.boolean, lanes.width) if lanes and gives_mask else lanes

        return typer

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, values))

    for pattern in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *pattern)(lowering)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_binary(getattr(operator, _name), getattr(ir.IRBuilder, _instruction))
    _define_binary(getattr(operator, f"i{_name}"), getattr(ir.IRBuilder, _instruction))
_define_binary(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), gives_mask=True)
_define_binary(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), gives_mask=True)


def elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, values))

    lanes: Any = _widest(*kinds)
    return lanes(*kinds), lowering


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once where the processor can."""
    return elementwise(lambda builder, *values: llvm_call(builder, "fmuladd", *values), a, b, c)


@intrinsic
def fnma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """c - a b."""
    return elementwise(lambda builder, a, b, c: llvm_call(builder, "fmuladd", builder.fneg(a), b, c), a, b, c)


def larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return elementwise(larger, a, b)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    return elementwise(_smaller, a, b)


@intrinsic
def copysign(typing: Any, magnitude: Any, sign: Any) -> Any:
    return elementwise(lambda builder, *values: llvm_call(builder, "copysign", *values), magnitude, sign)


def _bitwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    def on_bits(builder: Any, *values: Any) -> Any:
        vector = values[0].type
        integers = ir.VectorType(ir.IntType(32 if vector.element == ir.FloatType() else 64), vector.count)
        return builder.bitcast(emit(builder, *(builder.bitcast(value, integers) for value in values)), vector)

    return elementwise(on_bits, *kinds)


@intrinsic
def flipped(typing: Any, value: Any, sign: Any) -> Any:
    """`value`, negated where `sign` is negative."""
    top = 1 << value.dtype.bitwidth - 1
    return _bitwise(lambda builder, a, b: builder.xor(a, builder.and_(b, constant(b, top))), value, sign)


@intrinsic
def spliced(typing: Any, value: Any, mask: Any, bits: Any) -> Any:
    """`value`, with `bits` in place of those of `mask`. Those two are integers, viewed as floats."""
    return _bitwise(
        lambda builder, a, m, b: builder.or_(builder.and_(a, builder.not_(m)), b), value, mask, bits
    )


def _unary(name: str) -> Any:
    return intrinsic(lambda typing, a: elementwise(lambda builder, a: llvm_call(builder, name, a), a))


sqrt, floor, absolute = _unary("sqrt"), _unary("floor"), _unary("fabs")
negated = intrinsic(lambda typing, a: elementwise(ir.IRBuilder.fneg, a))


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """At least one of `a` and `b` must be lanes."""

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_operands(context, builder, signature.args[1:], values[1:]))

    lanes: Any = _widest(a, b)
    return lanes(mask, a, b), lowering


def _mask_test(comparison: str, pattern: int) -> Any:
    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(signature.args[0].width))
        return builder.icmp_unsigned(comparison, bits, bits.type(pattern))

    return intrinsic(lambda typing, mask: (types.boolean(mask), lowering))


any_lane, all_lanes = _mask_test("!=", 0), _mask_test("==", -1)


@intrinsic
def seldom(typing: Any, condition: Any) -> Any:
    """`condition`, with the hint that registers are better spent on the other branch."""

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bit = ir.IntType(1)
        expect = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(bit, [bit, bit]), "llvm.expect.i1"
        )
        return builder.call(expect, [values[0], bit(0)])

    return types.boolean(types.boolean), lowering


@intrinsic
def mask_bits(typing: Any, mask: Any) -> Any:
    """Lane l as bit l."""
    return types.uint64(mask), lambda _, builder, __, args: builder.zext(
        builder.bitcast(args[0], ir.IntType(mask.width)), ir.IntType(64)
    )


def _reduction(combine: Callable[..., Any]) -> Any:
    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        while (half := total.type.count // 2) > 0:
            halves = (shuffle(builder, total, total, range(first, first + half)) for first in (0, half))
            total = combine(builder, *halves)
        return builder.extract_element(total, ir.IntType(32)(0))

    return intrinsic(lambda typing, lanes: (lanes.dtype(lanes), lowering))


# The sum's rounding depends on the width, so it suits whole numbers.
lane_sum, lane_minimum = _reduction(ir.IRBuilder.fadd), _reduction(_smaller)


@intrinsic
def filled(typing: Any, like: Any, value: Any) -> Any:
    return like(like, value), lambda context, builder, _, args: broadcast(
        context, builder, args[1], value, like
    )


@intrinsic
def zero_like(typing: Any, like: Any) -> Any:
    return like(like), lambda *_: ir.Constant(like.vector, None)


def _half(which: int) -> Any:
    def definition(typing: Any, pair: Any) -> Any:
        width = pair.width // 2
        picks = list(range(which * width, (which + 1) * width))
        return Lanes(pair.dtype, width)(pair), lambda _, builder, __, args: shuffle(
            builder, args[0], args[0], picks
        )

    return intrinsic(definition)


real, imag = _half(0), _half(1)


@intrinsic
def join(typing: Any, a: Any, b: Any) -> Any:
    picks = list(range(2 * a.width))
    return Lanes(a.dtype, 2 * a.width)(a, b), lambda _, builder, __, args: shuffle(
        builder, args[0], args[1], picks
    )


def constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)
