"""MATLAB's formats up to v7, through SciPy. It loads a variable whole, so only its header tells its size."""

import math
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy

from sdvb_torch.files.containers import entries
from sdvb_torch.files.containers.entries import MAX_DEPTH, Cells, Container, Entry, Node, kind_of, other

_CLASSES = {
    "float64": "double",
    "complex128": "double",
    "float32": "single",
    "complex64": "single",
    "bool": "logical",
}


def mat5(path: Path) -> Container:
    """Each variable is loaded by itself, so that one which SciPy cannot read is merely passed over."""
    tree: dict[str, Node] = {}
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        if scipy.io.matlab.matfile_version(stream)[0] == 0:  # version 4, which is not compressed
            return Container(_loaded(stream), nullcontext, True)
        for name, part in scipy.io.matlab.varmats_from_mat(stream):
            if name == "None":  # an object, which has its name inside
                opaque = scipy.io.loadmat(part)[name]
                tree[opaque["s0"][0].decode()] = _node(opaque, opaque, 0)
            elif name:  # the nameless one holds the objects' data
                tree[name] = _variable(part)
    return Container(tree, nullcontext, True)


def _loaded(stream: IO[bytes]) -> dict[str, Node]:
    """MATLAB stores whole numbers in small types. `mat_dtype` restores those, but drops imaginary parts."""
    stored, typed = (
        scipy.io.loadmat(stream, chars_as_strings=False, mat_dtype=flag) for flag in (False, True)
    )
    return {name: _node(value, typed[name], 0) for name, value in stored.items() if not name.startswith("__")}


def _variable(stream: IO[bytes]) -> Node:
    ((name, shape, kind),) = scipy.io.whosmat(stream, chars_as_strings=False)
    if math.prod(shape) > entries.MAX_ELEMENTS:
        return Entry(shape, "complex", kind)
    try:
        return _loaded(stream)[name]
    except ValueError:
        return other(f"{kind} that SciPy cannot read")


def _node(value: Any, typed: Any, depth: int) -> Node:
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return other(f"MATLAB {value['s2'][0].decode()}")
    if scipy.sparse.issparse(value):
        kind = "logical" if value.dtype.kind in "bu" else kind_of(value.dtype)
        return Entry(value.shape, kind, "sparse", lambda _: value.toarray())
    if type(value) is not np.ndarray or depth > MAX_DEPTH:
        return other("MATLAB object or function")
    members = zip(value.T.flat, typed.T.flat, strict=True)
    if names := value.dtype.names:
        structs = [
            {name: _node(each[name], twin[name], depth + 1) for name in names} for each, twin in members
        ]
        return structs[0] if len(structs) == 1 else Cells(value.shape, structs)
    if value.dtype == object:
        return Cells(value.shape, [_node(*pair, depth + 1) for pair in members])
    if value.dtype.kind == "U":
        return Entry(value.shape, "text", "char", lambda _: np.ascontiguousarray(value).view("u4"))
    numbers = value if value.dtype.kind == "c" else typed
    return Entry(
        value.shape,
        kind_of(numbers.dtype),
        _CLASSES.get(typed.dtype.name, typed.dtype.name),
        lambda _: numbers,
    )
