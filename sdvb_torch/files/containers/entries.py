"""What a file holds, as a tree and then by dotted names."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

MAX_DEPTH, MAX_ELEMENTS = 32, 2**28
_PART_NAMES = [("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")]


class Refusal(ValueError):
    """Its message names the cause; any other error while reading means damage."""


class Entry(NamedTuple):
    """`read` takes what the container's `opened` gives."""

    shape: tuple[int, ...]  # in the order that the writing program shows
    kind: str  # real, complex, logical, text or other
    type: str  # as that program calls it
    read: Callable[[Any], np.ndarray] | None = None
    is_listed: bool = True  # not if a stack stands for it

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("real", "complex")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_empty(self) -> bool:
        return self.type == "empty" or (self.is_numeric and self.size == 0)


class Cells(NamedTuple):
    """A cell array, a struct array or a list. MATLAB's count from 1, and go column by column."""

    shape: tuple[int, ...]
    members: Sequence["Node"]


Node = Entry | Cells | dict[str, Any]


class Container(NamedTuple):
    tree: dict[str, Node]
    opened: Callable[[], AbstractContextManager[Any]]
    is_matlab: bool


def other(what: str) -> Entry:
    return Entry((), "other", what)


def kind_of(dtype: np.dtype) -> str:
    if dtype.names:
        is_pair = tuple(name.lower() for name in dtype.names) in _PART_NAMES
        return "complex" if is_pair and dtype[0].kind in "iuf" else "other"
    kinds = {"i": "real", "u": "real", "f": "real", "c": "complex", "b": "logical", "U": "text", "S": "text"}
    return kinds.get(dtype.kind, "other")


def joined(real: np.ndarray, imag: np.ndarray | int) -> np.ndarray:
    """Single precision stays single; integers become double."""
    is_single = real.dtype.kind == "f" and real.dtype.itemsize <= 4
    values = np.empty_like(real, np.complex64 if is_single else np.complex128)
    values.real, values.imag = real, imag
    return values


def unpaired(values: np.ndarray) -> np.ndarray:
    """Records of a real and an imaginary part as complex numbers."""
    return joined(*(values[name] for name in values.dtype.names)) if values.dtype.names else values


def named(node: Node, is_matlab: bool, prefix: str = "") -> dict[str, Entry]:
    """Cells whose members are alike also give their stack, under the name without an index."""
    if isinstance(node, Entry):
        return {prefix: node}
    found: dict[str, Entry] = {}
    if isinstance(node, dict):
        for key, member in node.items():
            found |= named(member, is_matlab, f"{prefix}.{key}")
        return found
    members = [named(member, is_matlab) for member in node.members]
    for rest in dict.fromkeys(rest for member in members for rest in member):
        # An empty cell is a measurement that was lost.
        column = [None if (entry := member.get(rest, other(""))).is_empty else entry for member in members]
        present = [entry for entry in column if entry]
        if present and all(entry.is_numeric and entry.shape == present[0].shape for entry in present):
            found[prefix + rest] = _stacked(column, node.shape, is_matlab)
    stacked = set(found)
    for index, member in enumerate(members, start=is_matlab):
        for rest, entry in member.items():
            is_listed = entry.is_listed and prefix + rest not in stacked
            found.setdefault(f"{prefix}.{index}{rest}", entry._replace(is_listed=is_listed))
    return found or {prefix: other("empty cell")}


def _stacked(column: list[Entry | None], shape: tuple[int, ...], is_matlab: bool) -> Entry:
    """The cells' axes come last in MATLAB, as `cat` would put them, and else first. Empty cells give NaN."""
    present = [entry for entry in column if entry]
    own, extra = present[0].shape, tuple(size for size in shape if size > 1)
    whole = own + extra if is_matlab else extra + own

    def read(handle: Any) -> np.ndarray:
        parts = [entry.read(handle) if entry and entry.read else np.full(own, np.nan) for entry in column]
        if is_matlab:
            return np.stack([part.T for part in parts]).reshape(whole[::-1]).T
        return np.stack(parts).reshape(whole)

    kind = "complex" if any(entry.kind == "complex" for entry in present) else "real"
    return Entry(
        whole,
        kind,
        present[0].type.removesuffix(", stacked") + ", stacked" * bool(extra),
        read,
        present[0].is_listed,
    )
