"""Whether captured samples lie on the levels of their ADC, or are its integer codes."""

import math

import torch
from torch import Tensor

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.core.checks import check_choice
from sdvb_torch.core.tensors import real_parts

ROUNDED = ("rounded", "offset_rounded")  # these have a level at zero
CODES = ("signed", "offset", "odd", *ROUNDED)
MEAN_TOLERANCE = 0.2  # in steps: how far the samples' mean may lie from zero


def on_levels(samples: Tensor, adc: SigmaDeltaADC, codes: str | None) -> tuple[Tensor, str | None]:
    """Returns the samples as levels, and the integer codes that they were, if any.

    Without `codes`, whole numbers that are no levels are decoded if only one of `CODES` fits them. Levels
    that include zero count as `rounded`.
    """
    parts, in_steps = real_parts(samples), real_parts(samples) / adc.base_step
    is_rounded = (in_steps - in_steps.round()).abs().max() < 0.02 and samples.imag.any()
    # Whole numbers may be codes, so they are judged below.
    if (
        codes in (None, "rounded")
        and is_rounded
        and parts.frac().any()
        and _are_codes(in_steps.round(), "rounded", adc.bits)
    ):
        return samples, "rounded"
    if codes is None:
        if (cause := _fault(samples, adc)) is None:
            return samples, None
        fitting = [name for name in CODES if samples.imag.any() and _are_codes(parts, name, adc.bits)]
        if "odd" in fitting and parts.numel() >= 32:  # not by chance
            fitting = ["odd"]
        fitting = [name for name in fitting if _may_be_centred(parts, name, adc.bits)] or fitting
        if len(fitting) != 1:
            cause = f"they may be integer codes: give --codes {' or '.join(fitting)}" if fitting else cause
            raise ValueError(
                f"the samples are not on the levels of a {adc.bits}-bit ADC "
                f"with step {adc.base_step:.6g}: {cause}"
            )
        (codes,) = fitting
    elif not _are_codes(parts, check_choice("codes", codes, CODES), adc.bits):
        raise ValueError(
            f"the samples are not {codes} integer codes of {adc.bits} bits: "
            f"they lie from {parts.min():g} to {parts.max():g}"
        )
    return torch.view_as_complex(_in_steps(parts, codes, adc.bits) * adc.base_step), codes


def _in_steps(parts: Tensor, codes: str, bits: int) -> Tensor:
    if codes == "odd":
        return parts / 2
    return parts + 0.5 * (codes not in ROUNDED) - codes.startswith("offset") * 2 ** (bits - 1)


def _are_codes(parts: Tensor, codes: str, bits: int) -> bool:
    levels, top = _in_steps(parts, codes, bits), 2 ** (bits - 1)
    is_on_grid = levels.frac().abs() == 0.5 * (codes not in ROUNDED)
    return (bits > 1 or codes not in ROUNDED) and bool((is_on_grid & (-top <= levels) & (levels < top)).all())


def _may_be_centred(parts: Tensor, codes: str, bits: int) -> bool:
    """A radio signal has no mean, so the wrong kind of code shows as half a step."""
    by_vector = _in_steps(parts, codes, bits).double().mean((-2, -1)).flatten()
    error = float(by_vector.std()) / math.sqrt(len(by_vector)) if len(by_vector) > 8 else math.inf
    return abs(float(by_vector.mean())) < max(3 * error, MEAN_TOLERANCE)


def _fault(samples: Tensor, adc: SigmaDeltaADC) -> str | None:
    """Says what may have happened to samples that `adc` cannot have produced."""
    step, top = adc.base_step, 2 ** (adc.bits - 1)
    values = real_parts(samples).flatten().double()
    on_grid = ((values / step).frac().abs() - 0.5).abs() < 0.02
    peak = float(values.abs().max())
    if on_grid.all():
        return (
            None
            if peak < top * step
            else f"they reach {peak:g}, which takes {int(peak / step).bit_length() + 1} bits"
        )
    levels = values[: 2**20].unique()
    gaps = levels.diff()
    spacing = float(gaps[gaps > 1e-4 * peak].min()) if (gaps > 1e-4 * peak).any() else 0.0
    if not samples.imag.any():
        return "their imaginary parts are zero or were lost"
    if on_grid.double().mean() > 0.9:
        return f"{int((~on_grid).sum())} of their values were altered or padded"
    if not values.frac().any():
        return f"they are whole numbers up to {peak:g}, but no integer codes of {adc.bits} bits"
    if not spacing or (((levels - levels[0]) / spacing + 0.5).frac() - 0.5).abs().max() > 0.1:
        return "they look unquantised, or were filtered after the ADC; see --unquantized"
    if (levels.abs() < 0.25 * spacing).any():
        return f"their levels include zero and are {spacing:.6g} apart, so the step or the bits are wrong"
    return f"their levels are {spacing:.6g} apart, so the step is wrong or they were rescaled"
