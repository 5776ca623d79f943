"""The ADC behind a capture. Options win over the file, and the file over what a checkpoint has learned."""

import argparse
import warnings
from typing import Any

import torch

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.converter import StoredADC
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.checks import check_complex
from sdvb_torch.files.adc_variables import read_hardware, read_rows, read_taps, whole
from sdvb_torch.files.arrays import ArrayFile
from sdvb_torch.receivers.checkpoint import ScenarioWarning

STEP_MARGIN = 1.25  # a learned step follows the SNR, which may lie beyond those of training
_SCALARS, _PLANAR = ("order", "bits", "step", "steering"), ("along", "elevation_steering")


def stated_adc(
    file: ArrayFile, options: argparse.Namespace, learned: list[StoredADC]
) -> SigmaDeltaADC | None:
    given = {
        name: value for name in (*_SCALARS, *_PLANAR, "taps") if (value := getattr(options, name)) is not None
    }
    if options.unquantized and given:
        warnings.warn(
            f"{_option(next(iter(given)))} is ignored: --unquantized leaves the ADC out", stacklevel=1
        )
    if options.unquantized or (not given and "quantized" in file and not file.scalar("quantized")):
        if learned:
            warnings.warn(
                f"{options.detector} has learned an ADC, but these samples passed none", ScenarioWarning, 1
            )
        return None
    stated = {name: file.scalar(name) for name in _SCALARS if name in file} | given
    lags, taps = _taps(file, given, "order" in stated)
    settings = _with_learned(stated, learned, file, options) if learned else stated
    if settings.get("order") == 0:
        settings.setdefault("steering", 0.0)
    needed = _SCALARS if taps is None else ("bits", "step")
    if missing := [_option(name) for name in needed if name not in settings]:
        raise ValueError(
            f"{file.path} does not describe its ADC: give {', '.join(missing)}, or --unquantized"
        )
    bits, step, hardware = whole(settings["bits"]), settings["step"], read_hardware(file)
    if learned and taps is None and not stated.keys() & {"order", *_PLANAR}:
        nearest = min(reversed(learned), key=lambda adc: abs((adc["step"] or step) - step))
        shaping = nearest["filter"] | {"steering": settings["steering"]}
        return SigmaDeltaADC.from_stored(nearest | {"bits": bits, "step": step, "filter": shaping})
    if learned and not _has_taps(learned, taps):
        warnings.warn(
            f"{options.detector} has learned other taps than those of these samples", ScenarioWarning, 1
        )
    if taps is not None:
        return SigmaDeltaADC.from_taps(taps, bits, step, lags=lags, hardware=hardware)
    planar = {
        "rows": read_rows(file, options.rows),
        **{name: given[name] for name in _PLANAR if name in given},
    }
    return SigmaDeltaADC(
        whole(settings["order"]), bits, step, settings["steering"], hardware=hardware, **planar
    )


def _has_taps(learned: list[StoredADC], taps: Any) -> bool:
    """Whether the filter is theirs at any training SNR. Binomial ones have no taps."""
    known = [Shaping.from_json(adc["filter"]).taps for adc in learned if "lags" in adc["filter"]]
    if taps is None:
        return not known
    given = torch.atleast_2d(torch.as_tensor(taps, dtype=torch.complex128))
    return any(own.shape == given.shape and torch.allclose(own, given, atol=1e-3) for own in known)


def _option(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _taps(file: ArrayFile, given: dict[str, Any], has_order: bool) -> tuple[Any, Any]:
    """The lags and the taps, if any. Beside an order, a variable `taps` is taken for something else."""
    if "taps" not in given and (has_order or "taps" not in file):
        return None, None
    if idle := [name for name in ("order", "steering", *_PLANAR) if name in given]:
        raise ValueError(f"{_option(idle[0])} cannot act, since the taps alone set the filter")
    if "taps" not in given:
        return read_taps(file)
    return None, [check_complex("--taps", tap) for tap in given["taps"].strip("[] ").split(",")]


def _with_learned(
    stated: dict[str, Any], learned: list[StoredADC], file: ArrayFile, options: argparse.Namespace
) -> dict[str, Any]:
    first = learned[0]
    own = {"order": first["order"], "bits": first["bits"], "steering": first["filter"].get("steering", 0.0)}
    changes = [
        f"{name} is {stated[name]:.4g}, not {value:.4g}"
        for name, value in own.items()
        if abs(stated.get(name, value) - value) > 1e-3
    ]
    steps = sorted({adc["step"] for adc in learned if adc["step"]})
    if "step" in stated:
        if steps and not steps[0] / STEP_MARGIN < stated["step"] < steps[-1] * STEP_MARGIN:
            changes.append(
                f"step is {stated['step']:.4g}, not {' or '.join(f'{step:.4g}' for step in steps)}"
            )
    elif len(steps) == 1:
        own["step"] = steps[0]
    elif steps:  # one for each training SNR; the innermost level is half the one that was used
        seen = 2 * abs(file.numbers(options.samples_variable).real).min()
        if fitting := [step for step in steps if abs(seen / step - 1) < 1e-4]:
            own["step"] = fitting[0]
    if changes:
        message = (
            f"{options.detector} has learned another ADC than that of these samples: {'; '.join(changes)}"
        )
        warnings.warn(message, ScenarioWarning, 1)
    return own | stated
