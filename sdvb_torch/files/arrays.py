"""Arrays in NumPy, MATLAB, HDF5, torch and text files. Nothing is unpickled, and sizes are checked first."""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from sdvb_torch.files.atomic import replacing
from sdvb_torch.files.containers import hdf5, mat5, numpy_files, recordings, text, torch_files
from sdvb_torch.files.containers.entries import MAX_ELEMENTS, Container, Entry, Refusal, joined, named

MAX_BYTES = 2**32  # of a MATLAB file up to v7, which is loaded whole
_READERS = {".npy": numpy_files.npy, ".npz": numpy_files.npz, ".pt": torch_files.pt, ".pth": torch_files.pt}
_READERS |= dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), text.table)
_READERS |= dict.fromkeys(recordings.SIGMF, recordings.sigmf)
_SUFFIXES = (*_READERS, *recordings.SUFFIXES, ".mat", ".h5", ".hdf5", ".hdf")
_HDF5_MARK = b"\x89HDF"
_PART_WORDS = {"real": "imag", "re": "im", "r": "i", "i": "q"}
_MOST_PAIRED = 200  # arrays; among more, nobody would guess the pairs


class ArrayFile:
    """`entries` has what the files hold, by names such as `H` and `data.H`. `a+b` names a + j b.

    Several files pool their variables. `raw` is the type of the first one's samples, if it is a bare
    recording, and perhaps its antennas: `ci16,8`.
    """

    def __init__(self, *paths: str | Path, raw: str | None = None) -> None:
        self.path, self.entries, self.is_matlab = Path(paths[0]).expanduser(), dict[str, Entry](), False
        for number, path in enumerate(Path(each).expanduser() for each in paths):
            container = _listed(path, None if number else raw)
            self.is_matlab |= container.is_matlab
            for name, entry in named(container.tree, container.is_matlab).items():
                if name[1:] in self.entries:
                    raise ValueError(f"{path} holds {name[1:]}, and so does an earlier file")
                self.entries[name[1:]] = entry._replace(read=partial(_values, path, container, entry))

    def __contains__(self, name: str) -> bool:
        return all(self._spelled(part) in self.entries for part in self._parts(name))

    @property
    def arrays(self) -> list[str]:
        """Those of more than one number. Two whose names mark them as real and imaginary parts are one."""
        names = [name for name, e in self.entries.items() if e.is_listed and e.is_numeric and e.size > 1]
        for real, imag in permutations(names[:_MOST_PAIRED], 2):
            if (
                real in names
                and imag in names
                and self._are_parts(real, imag)
                and _sound_like_parts(real, imag)
            ):
                names[names.index(real)] = f"{real}+{imag}"
                names.remove(imag)
        return names

    def entry(self, name: str) -> Entry:
        if name not in self:
            held = ", ".join([name for name, entry in self.entries.items() if entry.is_listed][:12])
            raise ValueError(f"{self.path} has no variable {name}; it holds {held or 'none'}")
        first, *rest = map(self._spelled, self._parts(name))
        if not rest:
            return self.entries[first]
        if len(rest) > 1 or not self._are_parts(first, rest[0]):
            raise ValueError(f"{self.path}: {name} must name two real arrays of one shape")
        parts = self.entries[first].read, self.entries[rest[0]].read
        return self.entries[first]._replace(
            kind="complex", read=lambda handle: joined(*(read(handle) for read in parts if read))
        )

    def numeric_entry(self, name: str, kinds: tuple[str, ...] = ("real", "complex")) -> Entry:
        entry = self.entry(name)
        if entry.kind not in kinds:
            raise ValueError(f"{self.path}: {name} does not hold numbers, but {entry.type}")
        if entry.size == 0:
            raise ValueError(f"{self.path}: {name} is empty")
        return self._within_limit(name, entry)

    def unfold_parts(self, name: str) -> None:
        """Takes a real array's last axis for I and Q in turn."""
        entry = self.numeric_entry(name)
        self.entries[self._spelled(name)] = entry._replace(
            shape=(*entry.shape[:-1], entry.shape[-1] // 2),
            kind="complex",
            read=lambda _: joined((values := self._read(entry))[..., ::2], values[..., 1::2]),
        )

    def numbers(self, name: str, may_lack: bool = False) -> np.ndarray:
        return self._finite(name, self._read(self.numeric_entry(name)), may_lack)

    def complex_numbers(self, name: str) -> np.ndarray:
        return as_complex(self.numbers(name))

    def scalar(self, name: str) -> float:
        values = self._finite(name, self._read(self.numeric_entry(name, ("real", "complex", "logical"))))
        if values.size != 1 or values.imag.any():
            raise ValueError(f"{self.path}: {name} must be one real number")
        return float(values.real.item())

    def text(self, name: str) -> str:
        entry = self._within_limit(name, self.entry(name))
        # Other programs write v7.3 characters as 16-bit codes without a class.
        if entry.kind != "text" and not (self.is_matlab and entry.type == "uint16"):
            advice = ": save it in single quotes, as char" * (entry.type == "MATLAB string")
            raise ValueError(f"{self.path}: {name} must be text, but holds {entry.type}{advice}")
        values = self._read(entry).ravel()
        if values.dtype.kind == "u":
            is_matrix = len(entry.shape) == 2 and min(entry.shape) > 1 and values.size == entry.size
            return "\n".join(
                "".join(map(chr, row)) for row in values.reshape(entry.shape if is_matrix else (1, -1))
            )
        return "".join(value.decode() if isinstance(value, bytes) else str(value) for value in values)

    def _parts(self, name: str) -> list[str]:
        return [name] if name in self.entries else name.split("+")

    def _spelled(self, name: str) -> str:
        """Also from `/group/H`, `H{2}` and `data(2).H`."""
        return name if name in self.entries else re.sub(r"[/{(]", ".", re.sub(r"^/|[})]", "", name))

    def _are_parts(self, real: str, imag: str) -> bool:
        first, second = self.entries[real], self.entries[imag]
        return first.kind == second.kind == "real" and first.shape == second.shape

    def _within_limit(self, name: str, entry: Entry) -> Entry:
        if entry.size > MAX_ELEMENTS:
            raise ValueError(
                f"{self.path}: {name} has {entry.size:,} elements; the limit is {MAX_ELEMENTS:,}"
            )
        return entry

    def _finite(self, name: str, values: np.ndarray, may_lack: bool = False) -> np.ndarray:
        if not may_lack and not np.isfinite(values).all():
            raise ValueError(f"{self.path}: {name} contains NaN or infinity")
        return values

    def _read(self, entry: Entry) -> np.ndarray:
        assert entry.read is not None
        return entry.read(None)


def _values(path: Path, container: Container, entry: Entry, _: None) -> np.ndarray:
    assert entry.read is not None
    with _reading(path), container.opened() as handle:
        return entry.read(handle)


def _listed(path: Path, raw: str | None) -> Container:
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES and not raw:
        raise ValueError(f"{path}: the file name must end in one of {', '.join(_SUFFIXES)}")
    if not path.is_file():
        raise FileNotFoundError(f"no such file: {path}")
    if raw or suffix in recordings.SUFFIXES:
        datatype, _, antennas = (raw or recordings.SUFFIXES[suffix]).partition(",")
        if not re.fullmatch(r"([1-9]\d*)?", antennas):
            raise ValueError(f"--raw takes a type and the number of antennas, such as ci16,8; got {raw}")
        return recordings.raw(path, datatype, int(antennas or 1))
    with _reading(path):
        if suffix in _READERS:
            return _READERS[suffix](path)
        with path.open("rb") as stream:
            start = stream.read(516)
        if suffix != ".mat" or _HDF5_MARK in (start[:4], start[512:]):
            return hdf5.hdf5(path, suffix == ".mat" or start.startswith(b"MATLAB"))
        if start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
            raise Refusal(f"{path} is in Octave's own format: save it with -v7")
        if path.stat().st_size > MAX_BYTES:
            raise Refusal(f"{path} has more than {MAX_BYTES:,} bytes: save it with -v7.3")
        return mat5.mat5(path)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (Refusal, PermissionError, FileNotFoundError, MemoryError):
        raise
    except Exception as error:  # damage surfaces as almost any kind of error
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise ValueError(f"{path} is truncated, damaged or not a {path.suffix} file ({cause})") from None


def _sound_like_parts(real: str, imag: str) -> bool:
    """Such as H_re and H_im, realH and imagH, or Hr and Hi."""
    real, imag = real.lower(), imag.lower()
    return any(
        real[:at] + second + real[at + len(first) :] == imag
        for first, second in _PART_WORDS.items()
        for at in range(len(real))
        if real.startswith(first, at) and (len(first) > 1 or at == len(real) - 1)
    )


def as_complex(values: np.ndarray) -> np.ndarray:
    is_single = values.dtype.kind in "fc" and values.real.dtype.itemsize <= 4
    return values.astype(np.complex64 if is_single else np.complex128, copy=False)


@contextmanager
def pointing_to_inspect(file: ArrayFile) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error}; see sdvb inspect {shlex.quote(str(file.path))}") from None


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: the output file's name must end in .npz or .mat")
    if path.exists():
        raise ValueError(f"{path} exists already, and is not overwritten")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    check_destination(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if path.suffix.lower() == ".mat":
            # MATLAB's integer types do not mix with its doubles.
            doubles = {
                k: np.asarray(v, float) if np.asarray(v).dtype.kind == "i" else v for k, v in arrays.items()
            }
            scipy.io.savemat(stream, doubles, oned_as="column")
        else:
            np.savez(stream, **arrays)
