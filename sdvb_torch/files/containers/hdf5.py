"""Plain HDF5, and MATLAB's v7.3, which is HDF5 with reversed axes and a class on each item."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from sdvb_torch.files.containers.entries import (
    MAX_DEPTH,
    Cells,
    Container,
    Entry,
    Node,
    Refusal,
    kind_of,
    other,
    unpaired,
)

_NUMERIC = ["double", "single", *(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u"))]


def hdf5(path: Path, is_matlab: bool) -> Container:
    try:
        import h5py
    except ImportError:
        raise Refusal(f"{path} is an HDF5 or MATLAB v7.3 file, which needs the matlab extra (h5py)") from None
    with h5py.File(path, "r") as file:
        tree = _Walker(h5py, file, is_matlab).members(file, ())
    return Container(tree, partial(h5py.File, path, "r"), is_matlab)


class _Walker:
    def __init__(self, h5py: Any, file: Any, is_matlab: bool) -> None:
        self.h5py, self.file, self.is_matlab = h5py, file, is_matlab

    def members(self, group: Any, above: tuple[Any, ...]) -> dict[str, Node]:
        """Links to other files are not followed."""
        links = {name: group.get(name, getlink=True) for name in group if not name.startswith("#")}
        return {
            name: other("link to another file")
            if isinstance(link, self.h5py.ExternalLink)
            else self._node(group.get(name), (*above, group))
            for name, link in links.items()
        }

    def _node(self, item: Any, above: tuple[Any, ...]) -> Node:
        if (
            not isinstance(item, self.h5py.Group | self.h5py.Dataset)
            or item in above
            or len(above) > MAX_DEPTH
        ):
            return other("link")
        named = item.attrs.get("MATLAB_class", b"")
        matlab_class = named.decode() if isinstance(named, bytes) else str(named)
        kinds = {"char": "text", "logical": "logical"}
        is_plain = matlab_class in ("", "cell", "struct", *kinds, *_NUMERIC)
        if not is_plain or "MATLAB_object_decode" in item.attrs:
            return other("empty" if matlab_class == "canonical empty" else f"MATLAB {matlab_class}")
        if item.attrs.get("MATLAB_empty"):  # its data are then its dimensions
            return Entry((0, 0), kinds.get(matlab_class, "real"), matlab_class, lambda _: np.empty(0))
        if "MATLAB_sparse" in item.attrs:
            return _sparse(item, kinds.get(matlab_class), matlab_class)
        if isinstance(item, self.h5py.Group):
            return self._group(item, above)
        if item.shape is None:
            return other("empty")
        if self.is_matlab and self.h5py.check_ref_dtype(item.dtype):
            return Cells(
                item.shape[::-1], [self._node(self.file[ref], (*above, item)) for ref in item[()].flat]
            )
        kind = (
            "text"
            if self.h5py.check_string_dtype(item.dtype)
            else kinds.get(matlab_class, kind_of(item.dtype))
        )
        shape = item.shape[::-1] if self.is_matlab else item.shape
        return Entry(shape, kind, matlab_class or str(item.dtype), partial(_read, item.ref, self.is_matlab))

    def _group(self, group: Any, above: tuple[Any, ...]) -> Node:
        """The fields of a struct array are references without a class."""
        fields = self.members(group, above)
        columns = [
            field
            for name, field in fields.items()
            if isinstance(field, Cells) and "MATLAB_class" not in group[name].attrs
        ]
        if not fields or len(columns) < len(fields):
            return fields
        rows = zip(*(column.members for column in columns), strict=True)
        return Cells(columns[0].shape, [dict(zip(fields, row, strict=True)) for row in rows])


def _read(reference: Any, is_reversed: bool, file: Any) -> np.ndarray:
    values = unpaired(np.asarray(file[reference][()]))
    return values.T if is_reversed else values


def _sparse(group: Any, kind: str | None, matlab_class: str) -> Entry:
    shape, reference = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1), group.ref

    def read(file: Any) -> np.ndarray:
        parts = file[reference]
        if "data" not in parts:
            return np.zeros(shape)
        matrix = scipy.sparse.csc_array(
            (unpaired(parts["data"][()]), parts["ir"][()], parts["jc"][()]), shape
        )
        matrix.check_format()
        return matrix.toarray()

    kind = kind or (kind_of(group["data"].dtype) if "data" in group else "real")
    return Entry(shape, kind, f"sparse {matlab_class}", read)
