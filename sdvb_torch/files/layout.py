"""Axis orders, written as letters.

B channels, S slices of one drop, F subcarriers, T vectors, N antennas, K users, U a pool of users, C real
and imaginary parts. A *layout* has a letter for each axis.
Axes of one letter fold together, the first slowest.
"""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from sdvb_torch.files.containers.entries import Entry, joined

UNIT = "1"  # in a layout: an axis of length 1, whose letter says nothing


def letters_of(setting: str, axes: str, allowed: str) -> str:
    letters = "".join(filter(str.isalpha, axes)).upper()
    if not letters or not set(letters) <= set(allowed) or letters.count("C") > 1:
        raise ValueError(f"{setting} takes a letter for each axis, out of {allowed}; got {axes!r}")
    return letters


def layouts(letters: str, shape: tuple[int, ...]) -> list[str]:
    """The ways to lay `letters` on `shape`. Unit axes need no letter, and last ones may have been dropped."""
    if len(letters) >= len(shape):
        return [_marked(letters[: len(shape)], shape)] * ("C" not in letters[len(shape) :])
    found = []
    units = [axis for axis, size in enumerate(shape) if size == 1]
    for skipped in combinations(units, len(shape) - len(letters)):
        remaining = iter(letters)
        found.append("".join(UNIT if axis in skipped else next(remaining) for axis in range(len(shape))))
    return list(dict.fromkeys(_marked(layout, shape) for layout in found))


def _marked(letters: str, shape: tuple[int, ...]) -> str:
    return "".join(UNIT if size == 1 and x != "C" else x for x, size in zip(letters, shape, strict=True))


def stated_layouts(setting: str, axes: str, allowed: str, entry: Entry) -> list[str]:
    letters = letters_of(setting, axes, allowed)
    found = layouts(letters, entry.shape)
    if not found:
        raise ValueError(
            f"{setting}={axes} names {len(letters)} axes, but the array has shape {list(entry.shape)}"
        )
    if "C" in letters:
        found = [layout for layout in found if entry.kind == "real" and extent(layout, entry.shape, "C") == 2]
        if not found:
            raise ValueError(f"{setting}={axes}: C must be an axis of length 2 in a real array")
    return found


def unfolded(setting: str, axes: str, shape: tuple[int, ...], sizes: dict[str, int]) -> tuple[int, ...]:
    """A table's shape under axes such as BN/K, which name what runs down its rows and along its columns."""
    sides = [letters_of(setting, side, "BSFNKUC") for side in axes.split("/")]
    unknown = [[letter for letter in side if letter not in sizes] for side in sides]
    if len(sides) != 2 or len(shape) != 2 or max(map(len, unknown)) > 1:
        raise ValueError(f"{setting}={axes}: a / is for a table, with at most one of B, S and U on each side")
    found: list[int] = []
    for side, length, free in zip(sides, shape, unknown, strict=True):
        rest, left = divmod(length, math.prod(sizes.get(letter, 1) for letter in side))
        if left or (rest != 1 and not free):
            known = ", ".join(f"{letter} = {sizes[letter]}" for letter in side if letter in sizes)
            raise ValueError(f"{setting}={axes} does not fit the shape {list(shape)}, with {known}")
        found += [sizes.get(letter, rest) for letter in side]
    return tuple(found)


def extent(layout: str, shape: tuple[int, ...], letters: str) -> int:
    return math.prod(size for letter, size in zip(layout, shape, strict=True) if letter in letters)


def spelled(layout: str) -> str:
    """As a user would set it."""
    return layout.replace(UNIT, "") or "N"


def may_hold_parts(entry: Entry) -> bool:
    return entry.kind == "real" and 2 in entry.shape


def rearranged(values: np.ndarray, layout: str, target: Iterable[str]) -> np.ndarray:
    """Contiguous, with an axis for each of `target`: a letter, or several that fold into one axis."""
    if "C" in layout:
        values, layout = joined(*np.moveaxis(values, layout.index("C"), 0)), layout.replace("C", "")
    order = [axis for letter in "".join(target) + UNIT for axis, own in enumerate(layout) if own == letter]
    shape = [extent(layout, values.shape, letters) for letters in target]
    return np.ascontiguousarray(values.transpose(order)).reshape(shape)
