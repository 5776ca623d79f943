"""`torch.rand` and `torch.randn` in single precision, from the state of a CPU generator.

That is a Mersenne twister, from which torch takes one word at a time. The uniform numbers are the
same as torch's, the normal ones the same up to rounding, and the generator is left as torch leaves it.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.kernels.cpu.buffers import pairs_of_eight
from sdvb_torch.kernels.cpu.compiling import inlined, kernel, routine
from sdvb_torch.kernels.cpu.elementary import log, phasor
from sdvb_torch.kernels.cpu.lanes import imag, real, sqrt

WORDS, MIDDLE = 624, 397
GROUP = 16  # torch turns this many uniform numbers into as many normal ones
# The start of `Generator.get_state()`. `left` is one more than the words not yet used.
STATE = np.dtype([("seed", "u8"), ("left", "i4"), ("seeded", "i4"), ("next", "u8"), ("words", "u8", WORDS)])


def run(target: Tensor, generator: torch.Generator, normal: bool) -> bool:
    """Fills `target`, which is contiguous, if it can."""
    can = target.dtype.to_real() == torch.float32 and target.nbytes % (4 * GROUP) == 0 and _is_like_torch()
    if can:
        _filled(target, generator, normal)
    return can


def _filled(target: Tensor, generator: torch.Generator, normal: bool) -> Tensor:
    saved = generator.get_state()
    state = saved.numpy()[: STATE.itemsize].view(STATE)[0]
    words, used = state["words"].astype(np.uint32), np.array([WORDS + 1 - state["left"]], np.int64)
    variance = (0.5 if target.is_complex() else 1.0) if normal else 0.0
    _draw(1, target.numpy().reshape(-1).view(np.float32).reshape(-1, GROUP), words, used, variance)
    state["words"], state["next"], state["left"] = words, used[0], WORDS + 1 - used[0]
    generator.set_state(saved)
    return target


@cache
def _is_like_torch() -> bool:
    """None of this is in torch's interface, so another version or processor may differ."""
    ours, theirs = torch.Generator().manual_seed(1), torch.Generator().manual_seed(1)
    like = torch.empty(2, 2 * WORDS, dtype=torch.float32, device="cpu")
    try:
        found = [_filled(torch.empty_like(like), ours, normal) for normal in (True, False)]
    except (RuntimeError, ValueError):
        return False
    is_close = torch.allclose(found[0], like.normal_(generator=theirs), atol=1e-4)
    return is_close and torch.equal(found[1], like.uniform_(generator=theirs))


@kernel
def _draw(
    part: int, parts: int, target: np.ndarray, words: np.ndarray, used: np.ndarray, variance: float
) -> None:
    """Uniform numbers if `variance` is 0."""
    numbers, done, transformed = target.reshape(-1), 0, 0
    while done < len(numbers):
        if not 0 <= used[0] < WORDS:
            _twist(words)
            used[0] = 0
        count = min(WORDS - used[0], len(numbers) - done)
        _temper(numbers[done : done + count], words[used[0] :])
        done, used[0] = done + count, used[0] + count
        if variance:
            _box_muller(target[transformed : done // GROUP], variance)
            transformed = done // GROUP


@inlined
def _twisted(word: np.uint32, following: np.uint32, middle: np.uint32) -> np.uint32:
    joined = np.uint32(word & 0x80000000 | following & 0x7FFFFFFF)
    return middle ^ joined >> 1 ^ (following & 1) * 0x9908B0DF


@routine
def _twist(words: np.ndarray) -> None:
    for i in range(WORDS - MIDDLE):
        words[i] = _twisted(words[i], words[i + 1], words[i + MIDDLE])
    for i in range(WORDS - MIDDLE, WORDS - 1):
        words[i] = _twisted(words[i], words[i + 1], words[i + MIDDLE - WORDS])
    words[WORDS - 1] = _twisted(words[WORDS - 1], words[0], words[MIDDLE - 1])


@routine
def _temper(numbers: np.ndarray, words: np.ndarray) -> None:
    for i in range(len(numbers)):
        y = np.uint32(words[i] ^ words[i] >> 11)
        y = np.uint32(y ^ y << 7 & 0x9D2C5680)
        y = np.uint32(y ^ y << 15 & 0xEFC60000)
        numbers[i] = np.float32(np.int32((y ^ y >> 18) & 0xFFFFFF)) * np.float32(2**-24)


@routine
def _box_muller(groups: np.ndarray, variance: float) -> None:
    """A group's first half gives the radii and its second the angles."""
    pairs, deviation = pairs_of_eight(groups), math.sqrt(variance)
    for n in range(len(groups)):
        pairs[n] = deviation * sqrt(-2.0 * log(1.0 - real(pairs[n]))) * phasor(2.0 * imag(pairs[n]))
