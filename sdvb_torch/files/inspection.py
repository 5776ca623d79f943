"""What a file holds, and the settings that would read it."""

import os
import shlex
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sdvb_torch.files.arrays import ArrayFile
from sdvb_torch.files.captures import capture_layouts
from sdvb_torch.files.containers.entries import Entry
from sdvb_torch.files.layout import UNIT, extent, layouts, may_hold_parts, rearranged, spelled
from sdvb_torch.files.likeness import are_alike

_MOST_LINES = 200
_SIONNA = "BBNKKSS"
_LEGEND = (
    "The axes are a guess from the usual orders, so check them: B independent channels, S slices of one\n"
    "drop (subcarriers, time slots), N antennas, K users, U a pool of users, C real and imaginary parts.\n"
    "For OFDM, name the subcarriers F and set scenario.subcarriers and scenario.subcarrier_order."
)


def inspect_file(path: str | os.PathLike[str]) -> str:
    """Returns what `sdvb inspect` prints: each array's shape, type and scale, and settings to read it.

    Args:
        path: a NumPy, MATLAB, HDF5 or torch file.
    """
    file = ArrayFile(os.fspath(path))
    listed = [name for name, entry in file.entries.items() if entry.is_listed]
    if len(listed) > _MOST_LINES:
        listed.sort(key=lambda name: -file.entries[name].size)
    rows = [("name", "shape", "type", "scale"), *(_row(file, name) for name in listed[:_MOST_LINES])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += [f"and {len(listed) - _MOST_LINES:,} smaller ones"] * (len(listed) > _MOST_LINES)
    advice = [*_as_capture(file), *(line for name in file.arrays[:20] for line in _as_channels(file, name))]
    return "\n".join([*lines, *advice, *["", _LEGEND] * bool(advice)])


def _row(file: ArrayFile, name: str) -> tuple[str, str, str, str]:
    entry = file.entries[name]
    is_unmarked = entry.kind == "complex" and "complex" not in entry.type
    shape = " x ".join(map(str, entry.shape))
    try:
        scale = (
            _scale(file.numbers(name))
            if entry.is_numeric
            else repr(file.text(name)[:40])
            if entry.kind == "text"
            else ""
        )
    except ValueError as error:
        scale = str(error).removeprefix(f"{file.path}: {name} ")
    return name, shape, "complex " * is_unmarked + entry.type, scale


def _scale(values: np.ndarray) -> str:
    if values.size == 1:
        return f"{values.item():.6g}"
    flat = values.ravel("K")
    chunks = (np.abs(flat[at : at + 2**20].astype(complex)) for at in range(0, flat.size, 2**20))
    energy, peak = np.array([(chunk @ chunk, chunk.max()) for chunk in chunks]).T
    zeros = int(flat.size - np.count_nonzero(flat))
    return f"rms {np.sqrt(energy.sum() / flat.size):.3g}, peak {peak.max():.3g}" + f", {zeros:,} zeros" * (
        zeros > 0
    )


def _as_capture(file: ArrayFile) -> Iterator[str]:
    if "samples" in file and "channel" in file:
        entries = [file.entry(name) for name in ("samples", "channel")]
        axes = [
            _guess(entry, file.is_matlab, *pair)
            for entry, pair in zip(entries, (("NT", "TN"), ("NK", "NK")), strict=True)
        ]
        with suppress(ValueError):
            axes = list(capture_layouts(file, ("samples", "channel"), (None, None)))
        options = f"--samples-axes {spelled(axes[0])} --channel-axes {spelled(axes[1])}"
        yield "\nAs a capture:"
        yield f"  sdvb detect {shlex.quote(str(file.path))} -o decisions.npz {options}"


def _as_channels(file: ArrayFile, name: str) -> Iterator[str]:
    entry = file.entry(name)
    if ("samples" in file and "channel" in file and name != "channel") or len(entry.shape) < 2:
        return
    layout = _guess(entry, file.is_matlab, "NK", "NK")
    if extent(layout, entry.shape, "K") > extent(layout, entry.shape, "N") and "B" in layout:
        layout = layout.translate(str.maketrans("NK", "KN"))  # an uplink has more antennas than users
    antennas, users = (extent(layout, entry.shape, letter) for letter in "NK")
    if spelled(layout) == "KNB" and users > extent(layout, entry.shape, "B"):
        layout, users = layout.translate(str.maketrans("KB", "BK")), extent(layout, entry.shape, "B")
    with suppress(ValueError):
        values = rearranged(file.numbers(name, may_lack=True), layout, ("K", "BS", "N"))
        if "B" in layout and are_alike(values):  # those are no users, so the other axis is
            layout, users = layout.translate(str.maketrans("KB", "SK")), extent(layout, entry.shape, "B")
    if users > antennas:
        layout, users = layout.replace("K", "U"), max(antennas // 8, 1)
    axes = (
        _SIONNA
        if len(entry.shape) == len(_SIONNA) and "U" not in layout and layout in layouts(_SIONNA, entry.shape)
        else spelled(layout)
    )
    settings = {"channel_file": file.path, "channel_variable": name, "channel_axes": axes}
    settings |= {"antennas": antennas, "users": users, "normalization": "average"}
    yield f"\n{name} as channels:"
    yield "  " + shlex.join(f"scenario.{key}={value}" for key, value in settings.items())


def _guess(entry: Entry, is_matlab: bool, matlab_matrix: str, python_matrix: str) -> str:
    """MATLAB users stack matrices on the last axes, and Python users on the first."""
    if (
        len(entry.shape) == len(_SIONNA)
        and entry.kind == "complex"
        and not is_matlab
        and python_matrix == "NK"
    ):
        return layouts(_SIONNA, entry.shape)[0]
    axes, letters = [axis for axis, size in enumerate(entry.shape) if size > 1], [UNIT] * len(entry.shape)
    if may_hold_parts(entry) and len(axes) > 2:
        twos = [axis for axis in axes if entry.shape[axis] == 2]
        axes.remove(parts := twos[-1] if twos[-1] == axes[-1] else twos[0])
        letters[parts] = "C"
    outer = ("B" + "S" * len(axes))[: max(len(axes) - 2, 0)]
    order = "N" if len(axes) < 2 else matlab_matrix + outer[::-1] if is_matlab else outer + python_matrix
    for axis, letter in zip(axes, order, strict=False):
        letters[axis] = letter
    return "".join(letters)
