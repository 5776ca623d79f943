"""Files of samples with their channels: what `sdvb export` writes and `sdvb detect` reads."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sdvb_torch.core.tensors import real_parts
from sdvb_torch.experiments.files.arrays import ArrayFile, write_arrays
from sdvb_torch.experiments.files.layout import checked_axes, rearranged
from sdvb_torch.link.adc import SigmaDeltaADC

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
# The orders of (samples, channel) that are tried when none is stated, by their numbers of axes.
_USUAL = {
    (3, 3): [("BTN", "BNK"), ("BNT", "BNK"), ("NTB", "NKB"), ("TNB", "NKB")],
    (2, 2): [("TN", "NK"), ("NT", "NK")],
    (2, 3): [("BN", "BNK"), ("NB", "NKB")],
    (1, 2): [("N", "NK")],
}


def write_capture(path: Path, contents: Mapping[str, Any]) -> None:
    """Tensors named in `_AXES` go in the order that the format's users expect, which is stored too."""
    arrays: dict[str, Any] = {"format_version": VERSION}
    for name, value in contents.items():
        arrays[name] = value.cpu().numpy() if isinstance(value, Tensor) else value
        if name in _AXES and arrays[name].ndim == len(_AXES[name][0]):
            order = _AXES[name][path.suffix.lower() == ".mat"]
            arrays |= {name: rearranged(arrays[name], _AXES[name][0], order), f"{name}_axes": order}
    write_arrays(path, arrays)


def read_capture(
    file: ArrayFile, variables: tuple[str, str], axes: tuple[str | None, str | None]
) -> tuple[Tensor, Tensor]:
    """Samples [B, T, N] and channel [B, N, K], from their variables' names and any stated orders."""
    _check_version(file)
    samples, channel = (file.complex_numbers(name) for name in variables)
    stated = [
        _stated(file, variable, option, role, values.shape)
        for variable, option, role, values in zip(
            variables, axes, ("samples", "channel"), (samples, channel), strict=True
        )
    ]
    usual = _USUAL.get((samples.ndim, channel.ndim), []) or [("", "")]
    candidates = dict.fromkeys((stated[0] or first, stated[1] or second) for first, second in usual)
    fitting = [pair for pair in candidates if all(pair) and _agree(pair, samples.shape, channel.shape)]
    shapes = f"{file.path}: samples {list(samples.shape)} and channel {list(channel.shape)}"
    if not fitting:
        raise ValueError(
            f"{shapes} do not agree in antennas and channels; see --samples-axes and --channel-axes"
        )
    if len(fitting) > 1:
        options = " or ".join(f"--samples-axes {first} --channel-axes {second}" for first, second in fitting)
        raise ValueError(f"{shapes} are ambiguous: give {options}")
    samples, channel = rearranged(samples, fitting[0][0], "BTN"), rearranged(channel, fitting[0][1], "BNK")
    return torch.from_numpy(samples), torch.from_numpy(channel).expand(len(samples), -1, -1)


def _check_version(file: ArrayFile) -> None:
    if "format_version" in file.shapes and file.scalar("format_version") != VERSION:
        raise ValueError(
            f"{file.path} has format version {file.scalar('format_version'):g}; this release reads {VERSION}"
        )


def read_block(
    file: ArrayFile, variable: str, samples_axes: str | None, pilots_axes: str | None
) -> dict[str, Tensor]:
    """The arguments of a `Block` that the file holds. The pilots' samples lie as the data's do."""
    _check_version(file)
    samples, pilot_samples, pilots = map(file.complex_numbers, (variable, "pilot_samples", "pilots"))
    if pilots.ndim != 2:
        raise ValueError(f"{file.path}: pilots must have two axes, but has shape {list(pilots.shape)}")
    stated = _stated(file, variable, samples_axes, "samples", samples.shape)
    usual = [order for order, _ in _USUAL.get((samples.ndim, samples.ndim), [])]
    stated_pilots = _stated(
        file, "pilots", pilots_axes and pilots_axes.upper().replace("P", "T"), "pilots", pilots.shape
    )

    def fits(order: str, pilot_order: str) -> bool:
        sizes = dict(zip(order, samples.shape, strict=True)) | {"T": pilots.shape[pilot_order.index("T")]}
        return tuple(sizes.values()) == pilot_samples.shape

    orders = product([stated] if stated else usual, [stated_pilots] if stated_pilots else ["TK", "KT"])
    if len(fitting := [pair for pair in orders if fits(*pair)]) != 1:
        named = {"samples": samples, "pilot_samples": pilot_samples, "pilots": pilots}
        shapes = ", ".join(f"{name} {list(values.shape)}" for name, values in named.items())
        problem = "are ambiguous" if fitting else "do not agree"
        raise ValueError(f"{file.path}: {shapes} {problem}; see --samples-axes, and --pilots-axes PK or KP")
    order, pilot_order = fitting[0]
    arrays = {
        "samples": rearranged(samples, order, "BTN"),
        "pilot_samples": rearranged(pilot_samples, order, "BTN"),
    }
    arrays["pilots"] = rearranged(pilots, pilot_order, "TK")
    if "channel_cov" in file.shapes:
        covariance = file.complex_numbers("channel_cov")
        is_matlabs = (
            covariance.ndim == 3
            and covariance.shape[0] == covariance.shape[1]
            and (covariance.shape[2] != covariance.shape[1] or file.path.suffix.lower() == ".mat")
        )
        arrays["channel_cov"] = rearranged(covariance, "MNK", "KMN") if is_matlabs else covariance
    return {name: torch.from_numpy(values) for name, values in arrays.items()}


def _stated(
    file: ArrayFile, variable: str, option: str | None, role: str, shape: tuple[int, ...]
) -> str | None:
    order = option or (file.text(f"{variable}_axes") if f"{variable}_axes" in file.shapes else None)
    return order and checked_axes(f"--{role}-axes", order, _AXES[role][0], shape)


def _agree(orders: tuple[str, str], samples: tuple[int, ...], channel: tuple[int, ...]) -> bool:
    first, second = dict(zip(orders[0], samples, strict=True)), dict(zip(orders[1], channel, strict=True))
    return first["N"] == second["N"] and ("B" not in second or first.get("B", 1) == second["B"])


def check_on_levels(samples: Tensor, adc: SigmaDeltaADC) -> None:
    """Refuse samples that `adc` cannot have produced, and say what may have happened."""
    step, top = adc.base_step, 2 ** (adc.bits - 1)
    values = real_parts(samples).flatten().double()
    on_grid = ((values / step).frac().abs() - 0.5).abs() < 0.02
    peak = float(values.abs().max())
    if on_grid.all() and peak < top * step:
        return
    levels = values[: 2**20].unique()
    gaps = levels.diff()
    spacing = float(gaps[gaps > 1e-4 * peak].min()) if (gaps > 1e-4 * peak).any() else 0.0
    if on_grid.all():
        cause = f"they reach {peak:g}, which takes {int(peak / step).bit_length() + 1} bits"
    elif not samples.imag.any():
        cause = "their imaginary parts are zero or were lost"
    elif on_grid.double().mean() > 0.9:
        cause = f"{int((~on_grid).sum())} of their values were altered or padded"
    elif not spacing or (((levels - levels[0]) / spacing + 0.5).frac() - 0.5).abs().max() > 0.1:
        cause = "they look unquantised, or were filtered after the ADC; see --unquantized"
    elif (levels.abs() < 0.25 * spacing).any():
        cause = "they include zero, like integer codes; the levels are odd multiples of step / 2"
    else:
        cause = f"their levels are {spacing:.6g} apart, so the step is wrong or they were rescaled"
    raise ValueError(
        f"the samples are not on the levels of a {adc.bits}-bit ADC with step {step:.6g}: {cause}"
    )
