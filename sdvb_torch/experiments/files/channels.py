"""A user's own channel matrices."""

from functools import lru_cache
from itertools import permutations
from pathlib import Path

import torch
from torch import Tensor

from sdvb_torch.experiments.files.arrays import ArrayFile
from sdvb_torch.experiments.files.layout import checked_axes, rearranged


def read_channels(path: str, variable: str | None, axes: str | None, antennas: int, users: int) -> Tensor:
    """The file's distinct channels, [B, N, K]. Without `axes`, the sizes must allow one layout only."""
    location = Path(path).expanduser().resolve()
    # Every point of a sweep asks again, so an unchanged file is not opened twice.
    stamp = (location.stat().st_mtime_ns, location.stat().st_size) if location.is_file() else None
    return _read(location, stamp, variable, axes, antennas, users)


@lru_cache(maxsize=2)
def _read(
    path: Path,
    stamp: tuple[int, int] | None,
    variable: str | None,
    axes: str | None,
    antennas: int,
    users: int,
) -> Tensor:
    file = ArrayFile(path)
    if variable is None:
        if len(file.shapes) != 1:
            raise ValueError(
                f"{path} holds {', '.join(file.shapes) or 'no arrays'}: set scenario.channel_variable"
            )
        (variable,) = file.shapes
    values = file.complex_numbers(variable)
    found = f"{path}: {variable} has shape {list(values.shape)}"
    if values.ndim not in (2, 3):
        raise ValueError(f"{found}, but channels need two or three axes")
    if axes is None:
        candidates = ["".join(order) for order in permutations("BNK"[-values.ndim :])]
    else:
        candidates = [checked_axes("scenario.channel_axes", axes, "BNK", values.shape)]
    fitting = [
        order
        for order in candidates
        if [values.shape[order.index(axis)] for axis in "NK"] == [antennas, users]
    ]
    if not fitting:
        raise ValueError(
            f"{found}, which does not fit scenario.antennas={antennas} and scenario.users={users}"
            + (f" with scenario.channel_axes={axes}" if axes else "")
        )
    # Swapping axes of size 1 changes nothing.
    if (
        len({tuple(axis for axis, size in zip(o, values.shape, strict=True) if size > 1) for o in fitting})
        > 1
    ):
        raise ValueError(f"{found}, which is ambiguous: set scenario.channel_axes to {' or '.join(fitting)}")
    channels = rearranged(values, fitting[0], "BNK")
    # A repeated matrix is no new evidence about the population of channels.
    distinct = list({hash(channel.tobytes()): row for row, channel in enumerate(channels)}.values())
    return torch.from_numpy(channels if len(distinct) == len(channels) else channels[distinct])


def read_only_array(path: str) -> Tensor:
    file = ArrayFile(path)
    if len(file.shapes) != 1:
        raise ValueError(f"{path} must hold one array, but has {', '.join(file.shapes) or 'none'}")
    return torch.from_numpy(file.complex_numbers(*file.shapes))
