"""MATLAB's formats up to v7.

SciPy, mat-io and pymatreader list only the top level and load a struct whole, so none can check a
field's size before reading it. Hence this reader of the headers, which steps over all else.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import scipy

from sdvb_torch.files.containers.entries import (
    MAX_DEPTH,
    Cells,
    Container,
    Entry,
    Node,
    joined,
    other,
)

_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
NUMERIC_CLASSES = dict(enumerate(["double", "single", *_INTEGERS], start=6))
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STORED |= {16: "u1", 17: "u2", 18: "u4"}  # Unicode
_COMPRESSED, _HEADER, _CHUNK = 15, 128, 2**20


class _Variable:
    """The bytes of one top-level variable, read forwards."""

    def __init__(self, file: IO[bytes], start: int, order: str) -> None:
        self.start, self.order, self.position, self._file = start, order, 0, file
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        self.end, self._inflater = start + 8 + size, zlib.decompressobj() if kind == _COMPRESSED else None
        self.is_compressed = kind == _COMPRESSED
        file.seek(start + 8 if self._inflater else start)

    def _some(self, most: int) -> bytes:
        if self._inflater is None:
            return self._file.read(min(most, self.end - self._file.tell()))
        while not self._inflater.eof:
            source = self._inflater.unconsumed_tail or self._file.read(
                min(2**14, self.end - self._file.tell())
            )
            if (data := self._inflater.decompress(source, most)) or not source:
                return data
        return b""

    def _chunks(self, size: int) -> Iterator[bytes]:
        while size > 0:
            if not (data := self._some(min(size, _CHUNK))):
                raise EOFError("a variable ends early")
            size, self.position = size - len(data), self.position + len(data)
            yield data

    def read(self, size: int) -> bytearray:
        data = bytearray()
        for chunk in self._chunks(size):
            data += chunk
        return data

    def go_to(self, position: int) -> None:
        if self._inflater is None:
            self.position = self._file.seek(self.start + position) - self.start
        for _ in self._chunks(position - self.position):
            pass

    def verify(self) -> None:
        """The checksum comes last."""
        while self._inflater and self._some(_CHUNK):
            pass

    def _tag(self) -> tuple[np.dtype, int, bytearray | None]:
        """Of the next element: its type, its size, and its bytes if they lie in the tag itself."""
        self.go_to(self.position + -self.position % 8)
        tag = self.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        dtype = np.dtype(self.order + _STORED[kind & 0xFFFF])
        return (dtype, 0, tag[4 : 4 + (kind >> 16)]) if kind >> 16 else (dtype, size, None)

    def numbers(self, most: int = 2**20, are_flags: bool = False) -> np.ndarray:
        """The next element, of at most `most` numbers."""
        dtype, size, inside = self._tag()
        if size > most * dtype.itemsize:
            raise ValueError("an array is larger than its header says")
        data = self.read(size) if inside is None else inside
        # MATLAB calls the bytes of a logical sparse array doubles.
        return np.frombuffer(data, "u1" if are_flags and set(data) <= {1} else dtype)

    def skip(self) -> None:
        size = self._tag()[1]
        self.go_to(self.position + size)

    def text(self) -> str:
        return self.numbers().tobytes().decode()


class _Cursor:
    """Keeps its place, so that the members of a compressed cell array cost one pass."""

    def __init__(self, file: IO[bytes], order: str) -> None:
        self._file, self._order = file, order
        self.variable: _Variable | None = None

    def at(self, start: int, position: int) -> _Variable:
        if self.variable is None or self.variable.start != start or self.variable.position > position:
            self.verify()
            self.variable = _Variable(self._file, start, self._order)
        self.variable.go_to(position)
        return self.variable

    def verify(self) -> None:
        if self.variable:
            self.variable.verify()


def mat5(path: Path) -> Container:
    tree: dict[str, Node] = {}
    with path.open("rb") as file:
        header = file.read(_HEADER)
        if 0 in header[:4]:
            return _version_4(path)
        order, start = {b"IM": "<", b"MI": ">"}.get(header[126:]), _HEADER
        if order is None:
            raise ValueError("it has no MATLAB header")
        while start < path.stat().st_size:
            variable = _Variable(file, start, order)
            name, node, size = _matrix(variable, 0)
            tree |= {name: node} if name else {}  # the nameless one holds the objects' data
            end = variable.end if variable.is_compressed else start + size
            if end > path.stat().st_size:
                raise EOFError("a variable ends early")
            start = end if variable.is_compressed else end + -size % 8

    @contextmanager
    def opened() -> Iterator[_Cursor]:
        with path.open("rb") as stream:
            yield (cursor := _Cursor(stream, order))
            cursor.verify()

    return Container(tree, opened, True)


def _version_4(path: Path) -> Container:
    """It has matrices and nothing else, which are listed as complex since their headers are not read."""

    def read(name: str, _: None) -> np.ndarray:
        values = scipy.io.loadmat(path, variable_names=[name])[name]
        return values.toarray() if scipy.sparse.issparse(values) else values

    tree: dict[str, Node] = {
        name: Entry(shape, "text" if kind == "char" else "complex", kind, partial(read, name))
        for name, shape, kind in scipy.io.whosmat(path)
    }
    return Container(tree, nullcontext, True)


def _matrix(variable: _Variable, depth: int) -> tuple[str, Node, int]:
    """Its name, what it is, and where it ends. Octave states too great a size for short text."""
    size = struct.unpack(f"{variable.order}II", variable.read(8))[1]
    end = variable.position + size
    if size == 0:
        return "", other("empty"), end
    flags = int(variable.numbers()[0])
    code = flags & 0xFF
    if code == _OPAQUE:
        name, _, matlab_class = (variable.text() for _ in range(3))
        return name, other(f"MATLAB {matlab_class}"), end
    shape, name = tuple(variable.numbers().tolist()), variable.text()
    if code in (_CELL, _STRUCT) and depth < MAX_DEPTH:
        return name, _nested(variable, code, shape, depth), variable.position
    if code not in (_CHAR, _SPARSE, *NUMERIC_CLASSES):
        return name, other("MATLAB object or function"), end
    read = partial(_values, variable.start, variable.position, end, shape, flags)
    if code == _CHAR:
        if variable.position + 8 <= end:
            variable.skip()
        return name, Entry(shape, "text", "char", read), variable.position
    if flags & _LOGICAL:
        return name, Entry(shape, "logical", "logical", read), end
    kind = "complex" if flags & _COMPLEX else "real"
    return name, Entry(shape, kind, NUMERIC_CLASSES.get(code, "sparse double"), read), end


def _nested(variable: _Variable, code: int, shape: tuple[int, ...], depth: int) -> Node:
    def member() -> Node:
        variable.go_to(variable.position + -variable.position % 8)
        _, node, end = _matrix(variable, depth + 1)
        variable.go_to(end)
        return node

    if code == _CELL:
        return Cells(shape, [member() for _ in range(math.prod(shape))])
    width, names = int(variable.numbers()[0]), variable.numbers().tobytes()
    fields = [names[at : at + width].partition(b"\0")[0].decode() for at in range(0, len(names), width or 1)]
    structs = [{field: member() for field in fields} for _ in range(math.prod(shape) if fields else 0)]
    return structs[0] if len(structs) == 1 else Cells(shape, structs)


def _values(
    start: int, position: int, end: int, shape: tuple[int, ...], flags: int, cursor: _Cursor
) -> np.ndarray:
    variable, code, count = cursor.at(start, position), flags & 0xFF, math.prod(shape)
    if code == _CHAR:
        codes = variable.numbers(4 * count).astype("u4")
        return codes.reshape(shape, order="F") if codes.size == count else codes
    first = variable.numbers(count + 1)
    # Octave gives a logical sparse array the class of a full one.
    is_sparse = code == _SPARSE or (flags & _LOGICAL and variable.position + 8 < end)
    indices = [first, variable.numbers(count + 1)] if is_sparse else []
    values = variable.numbers(count + 1, bool(flags & _LOGICAL)) if is_sparse else first
    # MATLAB stores whole numbers in the smallest type that holds them.
    values = values.astype(NUMERIC_CLASSES.get(code, "double"), copy=False)
    values = joined(values, variable.numbers(count + 1)) if flags & _COMPLEX else values
    return dense(shape, values, *indices) if indices else values.reshape(shape, order="F")


def dense(
    shape: tuple[int, ...], values: np.ndarray, rows: np.ndarray, column_starts: np.ndarray
) -> np.ndarray:
    """From MATLAB's compressed columns."""
    matrix, count = np.zeros(shape, values.dtype), int(column_starts[-1])
    matrix[rows[:count], np.repeat(np.arange(shape[1]), np.diff(column_starts.astype(int)))] = values[:count]
    return matrix
