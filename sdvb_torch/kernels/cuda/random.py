"""`streams.random_pairs` in single precision, in one launch."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from sdvb_torch.core.streams import FRACTION_BITS, GOLDEN, MIXING
from sdvb_torch.kernels.cuda.launching import WARP, Launch, Variant, launchable

_STRIDE, _FIRST, _SECOND = map(tl.constexpr, (GOLDEN, MIXING[0][1], MIXING[1][1]))
_MASK = tl.constexpr(2**FRACTION_BITS - 1)


def variant(*_: object) -> Variant:
    return {"BLOCK": 8 * WARP}


def run(
    constants: Variant, keys: Tensor, first: int, count: int, variance: float, dtype: torch.dtype
) -> Tensor:
    pairs = keys.new_empty(len(keys), count, 2, dtype=dtype)
    # An integer's size decides its type in a kernel, so the counter comes in two halves.
    sizes = {"high": first >> 30, "low": first % 2**30, "count": count, "channels": len(keys)}
    arguments = {"keys": keys.contiguous(), "pairs": pairs, **sizes, "variance": float(variance)}
    programs = -(-len(keys) * count // constants["BLOCK"])
    Launch(_draw, programs, arguments, constants, {"num_warps": 4}).start(keys.device)
    return pairs


@triton.jit
def _mixed(bits: tl.tensor) -> tl.tensor:
    bits = (bits ^ (bits >> 30)) * tl.full([], _FIRST, tl.uint64)
    bits = (bits ^ (bits >> 27)) * tl.full([], _SECOND, tl.uint64)
    return bits ^ (bits >> 31)


@triton.jit
def _sine(turns: tl.tensor) -> tl.tensor:
    """Returns sin(2 pi turns) by its series, after folding to a quarter turn.

    `tl.sin` would spill registers.
    """
    halves = tl.floor(2 * turns + 0.5)
    x = (2 * turns - halves) * 3.141592653589793
    series = 1 - x * x * (1 / 156)
    for power in tl.static_range(11, 1, -2):
        series = 1 - x * x * (1 / (power * (power - 1))) * series
    return tl.where(halves == 1, -x, x) * series


@launchable
def _draw(
    keys: tl.tensor,
    pairs: tl.tensor,
    high: tl.tensor,
    low: tl.tensor,
    count: tl.tensor,
    channels: tl.tensor,
    variance: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    channel = at // count
    live, counter = channel < channels, (high.to(tl.int64) << 30) + low + (at - channel * count)
    origin = _mixed(tl.load(keys + channel, live, 0).to(tl.uint64))
    bits = _mixed(origin + counter.to(tl.uint64) * tl.full([], _STRIDE, tl.uint64))
    first = ((bits.to(tl.int32) & _MASK).to(tl.float32) + 0.5) * (1 / (_MASK + 1))
    second = (((bits >> 32).to(tl.int32) & _MASK).to(tl.float32) + 0.5) * (1 / (_MASK + 1))
    if variance > 0:  # Box and Muller
        radius = tl.sqrt(-2 * variance * tl.log(first))
        first, second = radius * _sine(tl.abs(second - 0.5) - 0.25), radius * _sine(second)
    tl.store(pairs + 2 * at, first, live)
    tl.store(pairs + 2 * at + 1, second, live)
