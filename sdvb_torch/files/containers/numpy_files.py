""".npy and .npz."""

import zipfile
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from sdvb_torch.files.containers.entries import Container, Entry, Node, kind_of, other, unpaired


def npy(path: Path) -> Container:
    with path.open("rb") as stream:
        return Container({path.stem: _entry(stream, lambda _: path.open("rb"))}, nullcontext, False)


def npz(path: Path) -> Container:
    with zipfile.ZipFile(path) as archive:
        tree: dict[str, Node] = {
            name.removesuffix(".npy"): _entry(archive.open(name), partial(zipfile.ZipFile.open, name=name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    return Container(tree, partial(zipfile.ZipFile, path), False)


def _entry(stream: IO[bytes], reopen: Callable[[Any], IO[bytes]]) -> Entry:
    formats = np.lib.format
    is_first_version = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        return other("pickled objects, which are never loaded")

    def read(handle: Any) -> np.ndarray:
        with reopen(handle) as source:
            return unpaired(formats.read_array(source, allow_pickle=False))

    return Entry(shape, kind_of(dtype), str(dtype), read)
