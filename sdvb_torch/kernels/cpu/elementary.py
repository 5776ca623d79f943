"""Constants, polynomials and elementary functions of lanes, with no call into a library."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdvb_torch.inference.truncated import interpolating_polynomial, lowest_exponent
from sdvb_torch.kernels.cpu.compiling import inlined
from sdvb_torch.kernels.cpu.lanes import (
    Value,
    constant,
    elementwise,
    floor,
    fma,
    fnma,
    join,
    larger,
    llvm_call,
    repeated,
)


def by_precision(value: Callable[[int], float]) -> Any:
    """A function of lanes that gives `value(bits)` for their precision."""
    return intrinsic(
        lambda typing, like: (types.float64(like), lambda *_: ir.DoubleType()(value(like.dtype.bitwidth)))
    )


epsilon = by_precision(lambda bits: float(np.finfo(f"float{bits}").eps))


def _held(builder: Any, like: Any, value: Any) -> Any:
    """A constant that LLVM loads once. One that it can see through, it rebuilds in each pass of a loop."""
    kind = like.type.element
    name, signature = f"llvm.arithmetic.fence.{kind.intrinsic_name}", ir.FunctionType(kind, [kind])
    fence = cgutils.get_or_insert_function(builder.module, signature, name)
    scalar = builder.call(fence, [value if isinstance(value, ir.Value) else kind(value)])
    return repeated(builder, scalar, like.type)


@intrinsic
def kept(typing: Any, like: Any, value: Any) -> Any:
    """`filled`, for a constant in an inner loop."""
    return like(like, types.float64), lambda context, builder, _, args: _held(
        builder, args[0], context.cast(builder, args[1], types.float64, like.dtype)
    )


def _horner(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    *lower, leading = coefficients
    # In plain sight, a leading 1 turns the first step into an addition.
    total = constant(x, 1.0) if leading == 1 else _held(builder, x, leading)
    for coefficient in reversed(lower):
        total = llvm_call(builder, "fmuladd", total, x, _held(builder, x, coefficient))
    return total


def polynomial(coefficients: Callable[[int], Sequence[float]]) -> Any:
    """A function of lanes; `coefficients(bits)` lists the lowest power first."""
    return intrinsic(
        lambda typing, x: elementwise(
            lambda builder, v: _horner(builder, v, coefficients(x.dtype.bitwidth)), x
        )
    )


def _exp(builder: Any, x: Any, factor: float, bits: int) -> Any:
    """exp(factor x) as a polynomial times 2^n, with n added straight to the exponent bits."""
    mantissa, degree = (23, 5) if bits == 32 else (52, 11)
    coefficients = interpolating_polynomial(np.exp2, degree, radius=0.5)
    # Adding `rounder` rounds to a whole number n, and leaves n in the lowest bits.
    rounder, to_base_two = _held(builder, x, 1.5 * 2**mantissa), _held(builder, x, factor * math.log2(math.e))
    rounded = llvm_call(builder, "fmuladd", x, to_base_two, rounder)
    fraction = llvm_call(builder, "fmuladd", x, to_base_two, builder.fsub(rounder, rounded))
    integers = ir.VectorType(ir.IntType(bits), x.type.count)
    whole = builder.bitcast(rounded, integers)
    power = builder.bitcast(_horner(builder, fraction, coefficients), integers)
    return builder.bitcast(builder.add(power, builder.shl(whole, constant(whole, mantissa))), x.type)


@intrinsic
def exp(typing: Any, x: Any) -> Any:
    """For x <= 0; cut off at `lowest_exponent`."""
    bits = x.dtype.bitwidth
    return elementwise(
        lambda builder, v: _exp(builder, larger(builder, v, constant(v, lowest_exponent(bits))), 1, bits), x
    )


@intrinsic
def bell(typing: Any, x: Any) -> Any:
    """exp(-x^2 / 2) for |x| <= 12."""
    return elementwise(lambda builder, v: _exp(builder, builder.fmul(v, v), -0.5, x.dtype.bitwidth), x)


@intrinsic
def _exponent(typing: Any, x: Any) -> Any:
    """n and m with x = 2^n m, for m within a factor of sqrt(2) of 1."""
    assert x.dtype == types.float32

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.VectorType(ir.IntType(32), x.width))
        lowest, shift = constant(bits, int(np.float32(0.5**0.5).view(np.int32))), constant(bits, 23)
        n = builder.ashr(builder.sub(bits, lowest), shift)
        m = builder.bitcast(builder.sub(bits, builder.shl(n, shift)), x.vector)
        return context.make_tuple(builder, signature.return_type, [builder.sitofp(n, x.vector), m])

    return types.UniTuple(x, 2)(x), lowering


def _taylor(lowest_power: int) -> Any:
    """Of cos(pi x) or sin(pi x) / x, in x^2, for |x| <= 1 / 2."""

    def coefficients(bits: int) -> list[float]:
        powers = range(lowest_power, 14 if bits == 32 else 22, 2)
        return [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in powers]

    return polynomial(coefficients)


_cosine, _sine_ratio = _taylor(0), _taylor(1)
_log_series = polynomial(lambda bits: [2 / n for n in range(1, 11, 2)])


@inlined
def log(x: Value) -> Value:
    """For positive normal numbers in single precision."""
    n, m = _exponent(x)
    s = (m - 1.0) / (m + 1.0)
    return fma(n, math.log(2), s * _log_series(s * s))


@inlined
def phasor(half_turns: Value) -> Value:
    """exp(j pi half_turns), as a pair."""
    whole = floor(half_turns + 0.5)
    x, sign = half_turns - whole, fma(4.0, floor(0.5 * whole), fnma(2.0, whole, 1.0))
    return join(sign * _cosine(x * x), sign * x * _sine_ratio(x * x))
