"""Files of samples with their channels: what `sdvb export` writes and `sdvb detect` reads."""

from collections.abc import Mapping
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
        if name in _AXES:
            order = _AXES[name][path.suffix.lower() == ".mat"]
            arrays |= {name: rearranged(arrays[name], _AXES[name][0], order), f"{name}_axes": order}
    write_arrays(path, arrays)


def read_capture(
    file: ArrayFile, variables: tuple[str, str], axes: tuple[str | None, str | None]
) -> tuple[Tensor, Tensor]:
    """Samples [B, T, N] and channel [B, N, K], from their variables' names and any stated orders."""
    if "format_version" in file.shapes and file.scalar("format_version") != VERSION:
        raise ValueError(
            f"{file.path} has format version {file.scalar('format_version'):g}; this release reads {VERSION}"
        )
    samples, channel = (file.complex_numbers(name) for name in variables)
    stated: list[str | None] = []
    for role, name, order, values in zip(
        ("samples", "channel"), variables, axes, (samples, channel), strict=True
    ):
        order = order or (file.text(f"{name}_axes") if f"{name}_axes" in file.shapes else None)
        stated.append(order and checked_axes(f"--{role}-axes", order, _AXES[role][0], values.shape))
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
