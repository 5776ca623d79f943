"""A user's own channel matrices. Every point of a sweep asks for them, and the file is read once."""

from functools import lru_cache
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.streams import stream_seed
from sdvb_torch.files.arrays import ArrayFile, as_complex, pointing_to_inspect
from sdvb_torch.files.containers.entries import Entry
from sdvb_torch.files.layout import (
    UNIT,
    extent,
    may_hold_parts,
    rearranged,
    spelled,
    stated_layouts,
    unfolded,
)
from sdvb_torch.files.likeness import are_alike, slices_of_a_drop
from sdvb_torch.link.ofdm import check_order, in_fft_order
from sdvb_torch.link.own_channels import keep_survey

_SETTING = "scenario.channel_axes"
_FOLDING = (
    f". For a table, {_SETTING} names the rows and the columns: BN/K has channels below each other, "
    "N/BK side by side, and N/KC each real part beside its imaginary one"
)


class Channels(NamedTuple):
    """Drops are independent of each other. The slices of a drop are not, and lie side by side."""

    matrices: Tensor  # [drops * slices, N, K], or for OFDM [drops * slices, F, N, K]
    slices: int

    @property
    def drops(self) -> int:
        return len(self.matrices) // self.slices


class ChannelFile(NamedTuple):
    path: str
    antennas: int
    users: int
    variable: str | None = None
    axes: str | None = None
    skip_blocked: bool = True
    subcarriers: int | None = None
    subcarrier_order: str | None = None


def read_channels(wanted: ChannelFile, seed: int) -> Channels:
    """The file's distinct drops. `seed` divides a pool of users."""
    file = _opened(wanted.path)
    with pointing_to_inspect(file):
        variable = wanted.variable or _only_array(file, "set scenario.channel_variable")
        entry = file.numeric_entry(variable)
        if wanted.axes and "/" in wanted.axes:
            sizes = {"N": wanted.antennas, "K": wanted.users, "C": 2, "F": wanted.subcarriers or 1}
            entry = entry._replace(shape=unfolded(_SETTING, wanted.axes, entry.shape, sizes))
        layout = _layout(f"{file.path}: {variable}", entry, wanted)
        is_pool, order = "U" in layout, _subcarrier_order(extent(layout, entry.shape, "F"), wanted)
        return _channels(
            file,
            variable,
            entry.shape,
            layout,
            wanted.skip_blocked,
            wanted.users,
            seed if is_pool else 0,
            order,
        )


def _subcarrier_order(found: int, wanted: ChannelFile) -> str | None:
    """None without OFDM."""
    if found == 1 != (wanted.subcarriers or 1):
        raise ValueError(
            f"scenario.subcarriers needs the file's subcarriers: name their axis F in {_SETTING}"
        )
    if found != (wanted.subcarriers or 1):
        raise ValueError(
            f"{_SETTING} gives the file {found} subcarriers: set scenario.subcarriers={found}, or name that "
            "axis S to take each as a narrowband channel"
        )
    return (
        None
        if wanted.subcarriers is None
        else check_order("scenario.subcarrier_order", wanted.subcarrier_order)
    )


def read_only_array(path: str) -> Tensor:
    file = _opened(path)
    with pointing_to_inspect(file):
        numeric = [name for name, entry in file.entries.items() if entry.is_numeric]
        return _whole(file, numeric[0] if len(numeric) == 1 else _only_array(file, "it must hold one array"))


def _opened(path: str) -> ArrayFile:
    location = Path(path).expanduser().resolve()
    return _listed(location, location.is_file() and (location.stat().st_mtime_ns, location.stat().st_size))


@lru_cache(maxsize=8)
def _listed(path: Path, stamp: object) -> ArrayFile:
    return ArrayFile(path)


@lru_cache(maxsize=2)
def _whole(file: ArrayFile, variable: str) -> Tensor:
    return torch.from_numpy(file.complex_numbers(variable))


def _only_array(file: ArrayFile, advice: str) -> str:
    names = file.arrays or [name for name, entry in file.entries.items() if entry.is_listed]
    if len(names) != 1:
        raise ValueError(f"{file.path} holds {', '.join(names[:12]) or 'no arrays'}: {advice}")
    return names[0]


def _layout(name: str, entry: Entry, wanted: ChannelFile) -> str:
    """Without `channel_axes`, the sizes must allow one layout only."""
    shape, axes = entry.shape, wanted.axes
    found = f"{name} has shape {list(shape)}"

    def fitting(candidates: list[str]) -> list[str]:
        return [
            layout
            for layout in candidates
            if extent(layout, shape, "N") == wanted.antennas
            and (
                extent(layout, shape, "U") >= wanted.users
                if "U" in layout
                else extent(layout, shape, "K") == wanted.users
            )
        ]

    if axes is not None:
        if {"U", "K"} <= set(axes.upper()):
            raise ValueError(f"{_SETTING}={axes} has both K and U; a pool of users takes U alone")
        fits = fitting(stated_layouts(_SETTING, axes, "BSFNKUC", entry))
    else:
        fits = fitting(_orders("BNK", shape))
        paired = [layout for layout in fitting(_orders("BNKC", shape)) if extent(layout, shape, "C") == 2]
        if may_hold_parts(entry) and (options := paired + fits):
            raise ValueError(
                f"{found} and is real, so an axis of length 2 may hold real and imaginary parts (C): "
                f"set {_SETTING} to {' or '.join(map(spelled, options))}"
            )
        if sum(size > 1 for size in shape) > 3:
            raise ValueError(
                f"{found}: name its axes in {_SETTING}, with S for subcarriers and time slots, or F for OFDM"
            )
    if not fits:
        raise ValueError(
            f"{found}, which does not fit scenario.antennas={wanted.antennas} "
            f"and scenario.users={wanted.users}"
            + (f" with {_SETTING}={axes}" if axes else _FOLDING * (len(shape) == 2))
        )
    if len(fits) > 1:
        raise ValueError(f"{found}, which is ambiguous: set {_SETTING} to {' or '.join(map(spelled, fits))}")
    return fits[0]


def _orders(letters: str, shape: tuple[int, ...]) -> list[str]:
    orders = map(iter, permutations(letters, sum(size > 1 for size in shape)))
    return ["".join(next(order) if size > 1 else UNIT for size in shape) for order in orders]


def _in_drops(name: str, values: np.ndarray) -> np.ndarray:
    """Regroups [B, S, N, K] where the content shows that the sizes or the letters misled."""
    if are_alike(values[:, 0].transpose(2, 0, 1)):
        raise ValueError(
            f"{name}: its users are nearly alike, as the subcarriers or snapshots of one user are. Name that "
            f"axis S in {_SETTING}, and that of the users K, or U for a pool"
        )
    if (slices := slices_of_a_drop(values[:, 0])) is None:
        raise ValueError(
            f"{name}: most channels are nearly like their neighbours, so they are no independent drops. "
            f"Give each drop as many slices, and name their axis S in {_SETTING}"
        )
    if slices > 1:
        print(f"{name}: each {slices} channels in a row are nearly alike, so they count as one drop")
    return values.reshape(-1, slices * values.shape[1], *values.shape[2:])


@lru_cache(maxsize=2)
def _distinct(
    file: ArrayFile, variable: str, shape: tuple[int, ...], layout: str, skip_blocked: bool
) -> tuple[np.ndarray, int]:
    """[B, S, F N, K], or [U, S, F N, 1] for a pool that is one drop; and how many were blocked or lost."""
    is_pool = "U" in layout and "B" not in layout
    target = ("U", "S", "FN", "K") if is_pool else ("B", "S", "FN", "KU")
    values = as_complex(
        rearranged(file.numbers(variable, may_lack=skip_blocked).reshape(shape), layout, target)
    )
    if not is_pool and "U" not in layout:
        values = _in_drops(f"{file.path}: {variable}", values)
    # A repeat is no new evidence about the population of channels.
    rows = list({hash(drop.tobytes()): row for row, drop in enumerate(values)}.values())
    is_clear = (
        np.asarray(np.all(values.any(2) & np.isfinite(values).all(2), (1, 2)))
        if skip_blocked
        else np.ones(len(values), bool)
    )
    kept = [row for row in rows if is_clear[row]]
    if not kept:
        raise ValueError(f"{file.path}: every drop of {variable} has a blocked user or NaN")
    return values if len(kept) == len(values) else values[kept], int((~is_clear).sum())


@lru_cache(maxsize=2)
def _channels(
    file: ArrayFile,
    variable: str,
    shape: tuple[int, ...],
    layout: str,
    skip_blocked: bool,
    users: int,
    seed: int,
    subcarrier_order: str | None,
) -> Channels:
    array, skipped = _distinct(file, variable, shape, layout, skip_blocked)
    values = torch.from_numpy(array)
    if "U" in layout:
        # No two channels share a user, so those of a single drop are independent.
        pool = values if "B" in layout else values.transpose(0, 3)
        if pool.shape[3] < users:
            raise ValueError(
                f"{file.path}: {variable} has {pool.shape[3]} distinct users, fewer than {users}"
            )
        order = torch.randperm(
            pool.shape[3], generator=torch.Generator().manual_seed(stream_seed(seed, "pool")), device="cpu"
        )
        groups = pool[..., order[: len(order) // users * users].view(-1, users)].movedim(3, 1)
        values = groups.flatten(1, 2) if "B" in layout else groups[0]
    matrices = values.flatten(0, 1)
    if subcarrier_order is not None:
        matrices = in_fft_order(matrices.unflatten(1, (extent(layout, shape, "F"), -1)), 1, subcarrier_order)
    keep_survey(matrices, values.shape[1], skipped)
    return Channels(matrices, values.shape[1])
