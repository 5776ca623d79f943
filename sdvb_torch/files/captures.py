"""Files of samples with their channels: what `sdvb export` writes and `sdvb detect` reads."""

from collections.abc import Iterable, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sdvb_torch.files.arrays import ArrayFile, as_complex, write_arrays
from sdvb_torch.files.containers.entries import Entry
from sdvb_torch.files.layout import extent, layouts, may_hold_parts, rearranged, spelled, stated_layouts

VERSION = 1
# Axes of each array as (NumPy, MATLAB) store them. MATLAB users stack trials on the last axis.
_AXES = {
    "samples": ("BTN", "NTB"),
    "channel": ("BNK", "NKB"),
    "indices": ("BTK", "KTB"),
    "symbols": ("BTK", "KTB"),
    "llrs": ("BTKQ", "QKTB"),
    "information": ("BKI", "IKB"),
    "pilot_samples": ("BTN", "NTB"),
    "pilots": ("TK", "KT"),
    "channel_cov": ("KMN", "MNK"),
    "exact": ("BT", "TB"),
}
_LONGER_AXES = {
    "samples": ("BTFN", "NFTB"),
    "pilot_samples": ("BTFN", "NFTB"),
    "channel": ("BFNK", "NKFB"),
    "pilots": ("TFK", "KFT"),
    "information": ("BKWI", "IWKB"),  # of W codewords
}
# The orders of (samples, channel) that are tried when none is stated, by their numbers of axes.
_STACKS = ("BTN", "BNT", "NTB", "TNB")
_USUAL: dict[tuple[int, ...], list[tuple[str, str]]] = {
    (3, 3): [(order, "BNK" if order[0] == "B" else "NKB") for order in _STACKS],
    (3, 2): [(order, "NK") for order in _STACKS],
    (2, 2): [("TN", "NK"), ("NT", "NK")],
    (2, 3): [("BN", "BNK"), ("NB", "NKB")],
    (1, 2): [("N", "NK")],
    (2, 1): [("TN", "N"), ("NT", "N")],
}
# What each array becomes. `detect` gives no intervals, so slices are simply more channels.
_TARGETS = {"samples": ("BS", "T", "F", "N"), "channel": ("BS", "F", "N", "K"), "pilots": ("T", "F", "K")}


def write_capture(path: Path, contents: Mapping[str, Any]) -> None:
    """Tensors named in `_AXES` go in the order that the format's users expect, which is stored too."""
    arrays: dict[str, Any] = {"format_version": VERSION}
    for name, value in contents.items():
        arrays[name] = value.cpu().numpy() if isinstance(value, Tensor) else value
        for orders in (axes[name] for axes in (_AXES, _LONGER_AXES) if name in axes):
            if arrays[name].ndim == len(orders[0]):
                order = orders[path.suffix.lower() == ".mat"]
                arrays |= {name: rearranged(arrays[name], orders[0], order), f"{name}_axes": order}
    write_arrays(path, arrays)


def read_capture(
    file: ArrayFile, variables: tuple[str, str], axes: tuple[str | None, str | None]
) -> dict[str, Tensor]:
    """Samples [B, T, N] and channel [B, N, K], from their variables' names and any stated orders.

    With subcarriers they are [B, T, F, N] and [B, F, N, K].
    """
    _check_version(file)
    orders = capture_layouts(file, variables, axes)
    samples, channel = (
        _read(file, *each) for each in zip(variables, orders, ("samples", "channel"), strict=True)
    )
    return {"samples": samples, "channel": channel.expand(len(samples), *channel.shape[1:])}


def capture_layouts(
    file: ArrayFile, variables: tuple[str, str], axes: tuple[str | None, str | None]
) -> tuple[str, str]:
    samples, channel = map(file.numeric_entry, variables)
    stated = [_stated(file, *each) for each in zip(variables, axes, ("samples", "channel"), strict=True)]
    fitting: dict[tuple[str, str], None] = {}
    # The arrays as they are, and then with ever fewer of their unit axes.
    for counts in product(*map(_axis_counts, (samples, channel), stated)):
        for first, second in _USUAL.get(counts, [("", "")]):
            pairs = product(
                stated[0] or layouts(first, samples.shape), stated[1] or layouts(second, channel.shape)
            )
            fitting |= dict.fromkeys(pair for pair in pairs if _agree(pair, samples.shape, channel.shape))
        if fitting:
            break
    shapes = f"{file.path}: samples {list(samples.shape)} and channel {list(channel.shape)}"
    if not fitting:
        raise ValueError(
            f"{shapes} do not agree in antennas and channels; see --samples-axes and --channel-axes"
        )
    # With one channel for all, either order of B and T detects the same, and the format's usual one is taken.
    found = [pair for pair in fitting if "B" in pair[1] or not _is_unusual(pair[0], fitting, file.is_matlab)]
    if len(found) > 1:
        options = (
            f"--samples-axes {spelled(first)} --channel-axes {spelled(second)}" for first, second in found
        )
        raise ValueError(f"{shapes} are ambiguous: give {' or '.join(options)}")
    return found[0]


def _is_unusual(layout: str, others: Mapping[tuple[str, str], None], is_matlab: bool) -> bool:
    swapped = layout.translate(str.maketrans("BT", "TB"))
    is_twin = swapped != layout and any(first == swapped for first, _ in others)
    return is_twin and (layout < swapped) == is_matlab


def _axis_counts(entry: Entry, stated: list[str]) -> Iterable[int]:
    """To look the usual orders up by. Beside a stated one, the other array may have any of its own."""
    if stated:
        return min(len(entry.shape), 3), 3, 2
    return range(len(entry.shape), len(entry.shape) - entry.shape.count(1) - 1, -1)


def _check_version(file: ArrayFile) -> None:
    if "format_version" in file and file.scalar("format_version") != VERSION:
        raise ValueError(
            f"{file.path} has format version {file.scalar('format_version'):g}; this release reads {VERSION}"
        )


def read_block(
    file: ArrayFile, variable: str, samples_axes: str | None, pilots_axes: str | None
) -> dict[str, Tensor]:
    """The arguments of a `Block` that the file holds. The pilots' samples lie as the data's do."""
    _check_version(file)
    entries = {name: file.numeric_entry(name) for name in (variable, "pilot_samples", "pilots")}
    samples, pilot_samples, pilots = (entry.shape for entry in entries.values())
    stated_pilots = _stated(file, "pilots", pilots_axes, "pilots")
    pilot_orders = stated_pilots or [layout for order in ("TK", "KT") for layout in layouts(order, pilots)]
    stated = _stated(file, variable, samples_axes, "samples") and _order(file, variable, samples_axes)
    usual = [order for order, _ in _USUAL.get((min(len(samples), 3),) * 2, [])]
    fitting = {
        (data, head, pilot_order): None
        for order in ([str(stated)] if stated else usual)
        for data, head, pilot_order in product(
            layouts(order, samples), layouts(order, pilot_samples), pilot_orders
        )
        if extent(head, pilot_samples, "T") == extent(pilot_order, pilots, "T")
        and all(extent(data, samples, x) == extent(head, pilot_samples, x) for x in "BSNCF")
        and extent(head, pilot_samples, "F") == extent(pilot_order, pilots, "F")
    }
    if len(fitting) != 1:
        shapes = ", ".join(f"{name} {list(entry.shape)}" for name, entry in entries.items())
        problem = "are ambiguous" if fitting else "do not agree"
        raise ValueError(
            f"{file.path}: {shapes} {problem}; see --samples-axes, and --pilots-axes such as PK or PFK"
        )
    each = zip(entries, next(iter(fitting)), ("samples", "samples", "pilots"), strict=True)
    arrays = {
        key: _read(file, *one) for key, one in zip(("samples", "pilot_samples", "pilots"), each, strict=True)
    }
    if "channel_cov" in file:
        covariance = file.complex_numbers("channel_cov")
        is_matlabs = (
            covariance.ndim == 3
            and covariance.shape[0] == covariance.shape[1]
            and (covariance.shape[2] != covariance.shape[1] or file.is_matlab)
        )
        arrays["channel_cov"] = torch.from_numpy(
            rearranged(covariance, "MNK", "KMN") if is_matlabs else covariance
        )
    return arrays


def read_samples(file: ArrayFile, variable: str, axes: str | None) -> Tensor:
    """Reads narrowband samples [B, T, N] without their channel. By default they lie as we write them."""
    _check_version(file)
    shape = file.numeric_entry(variable).shape
    usual = _AXES["samples"][file.is_matlab].replace("B", "B" * (len(shape) > 2))
    found = _stated(file, variable, axes, "samples") or layouts(usual, shape)
    if not found or "F" in found[0]:
        raise ValueError(
            f"{file.path}: {variable} {list(shape)} must be vectors of a narrowband channel, {usual}; they "
            "also serve a "
            "converter that runs under OFDM"
        )
    return _read(file, variable, found[0], "samples")


def read_priors(file: ArrayFile, shape: tuple[int, ...]) -> Tensor:
    """Reads `prior_llrs` as `shape` = (B, T, K, bits). By default they lie as `llrs` do."""
    if file.numeric_entry("prior_llrs").kind != "real":
        raise ValueError(f"{file.path}: prior_llrs must be real")
    return _by_symbol(file, "prior_llrs", "llrs", shape).float()


def read_sent(file: ArrayFile, shape: tuple[int, ...], points: Tensor) -> Tensor:
    """Reads what was sent, from `symbols` or else `indices`, as indices of `shape` = (B, T, K)."""
    if "symbols" in file:
        symbols, indices = _by_symbol(file, "symbols", "symbols", shape), []
        for part in symbols.flatten().split(2**12):
            distances, nearest = (part[:, None] - points).abs().min(-1)
            if not (distances < 1e-2 * points.abs().max()).all():
                raise ValueError(f"{file.path}: symbols has values that are no points of the constellation")
            indices.append(nearest)
        return torch.cat(indices).view(shape)
    if "indices" not in file:
        raise ValueError(f"{file.path} has neither `symbols` nor `indices`, which training needs")
    numbers = _by_symbol(file, "indices", "indices", shape)
    if numbers.is_complex() or not torch.isin(numbers.double(), torch.arange(len(points)).double()).all():
        raise ValueError(f"{file.path}: indices must be whole numbers from 0 to {len(points) - 1}")
    return numbers.long()


def _by_symbol(file: ArrayFile, variable: str, role: str, shape: tuple[int, ...]) -> Tensor:
    entry, ours = file.numeric_entry(variable), _AXES[role][0]
    order = _order(file, variable, None) or _AXES[role][file.is_matlab]
    # A single channel needs no axis, and nor does a single vector for each channel.
    units = [letter for letter, size in zip("BT", shape, strict=False) if size == 1]
    fitting = [
        layout
        for letters in (order, *(order.replace(letter, "") for letter in units))
        for layout in layouts(letters, entry.shape)
        if tuple(extent(layout, entry.shape, letter) for letter in ours) == shape
    ]
    if not fitting:
        sizes = ", ".join(f"{letter} = {size}" for letter, size in zip(ours, shape, strict=True))
        raise ValueError(f"{file.path}: {variable} {list(entry.shape)} must be {order}, with {sizes}")
    return torch.from_numpy(rearranged(file.numbers(variable), fitting[0], ours).copy())


def _read(file: ArrayFile, variable: str, layout: str, role: str) -> Tensor:
    target = [letters for letters in _TARGETS[role] if letters != "F" or "F" in layout]
    return torch.from_numpy(as_complex(rearranged(file.numbers(variable), layout, target)))


def _order(file: ArrayFile, variable: str, option: str | None) -> str:
    """From the option or else the file; empty if neither states one."""
    order = option or (file.text(f"{variable}_axes") if f"{variable}_axes" in file else "")
    letters = "".join(filter(str.isalpha, order)).upper()
    return letters.replace("P", "T") if variable.startswith("pilot") else letters  # their time is P or T


def _stated(file: ArrayFile, variable: str, option: str | None, role: str) -> list[str]:
    entry, setting = file.numeric_entry(variable), f"--{role}-axes"
    if order := _order(file, variable, option):
        return stated_layouts(setting, order, "".join(_TARGETS[role]) + "C", entry)
    if may_hold_parts(entry):
        raise ValueError(
            f"{file.path}: {variable} has shape {list(entry.shape)} and is real, so an axis of length 2 "
            f"may hold real and imaginary parts: give {setting}, with C for such an axis"
        )
    return []


def _agree(orders: tuple[str, str], samples: tuple[int, ...], channel: tuple[int, ...]) -> bool:
    first, second = (
        [extent(o, s, x) for x in "NFBS"] for o, s in zip(orders, (samples, channel), strict=True)
    )
    return first[:2] == second[:2] and second[2:] in (first[2:], [1, 1])
