"""Any detector on a file of samples and channels."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sdvb_torch.core.checks import check_count
from sdvb_torch.detectors.building import build_detector
from sdvb_torch.detectors.checkpoint import check_constellation, load_detector
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.experiments.config.building import choose_device
from sdvb_torch.experiments.config.user_yaml import read_value, spelled_number
from sdvb_torch.experiments.files.arrays import MAX_ELEMENTS, ArrayFile, check_destination
from sdvb_torch.experiments.files.captures import check_on_levels, read_capture, write_capture
from sdvb_torch.link.adc import SigmaDeltaADC
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.scenario import SIZE_LIMITS
from sdvb_torch.link.steering import warn_if_off_steering

# Samples in one call of the detector, which bounds its memory.
BATCH_SAMPLES = 2**18


def detect_file(options: argparse.Namespace) -> None:
    """A command-line option wins over the file's variable of the same name."""
    check_destination(options.output)
    device, file = choose_device(options.device), ArrayFile(options.file)
    variables = options.samples_variable, options.channel_variable
    samples, channel = read_capture(file, variables, (options.samples_axes, options.channel_axes))
    (batch, vectors, antennas), users = samples.shape, channel.shape[-1]
    for name, size in {"antennas": antennas, "users": users}.items():
        check_count(f"the number of {name}", size, 1, SIZE_LIMITS[name])
    check_count("the number of symbols", batch * vectors * users, 1, MAX_ELEMENTS)
    adc = _adc(file, options)
    if adc is not None:
        check_on_levels(samples, adc)
        if adc.order > 0:
            warn_if_off_steering(channel[:256], float(adc.steering))
    noise: Tensor | float | None = options.noise_variance
    if noise is None and "noise_cov" in file.shapes:
        noise = torch.from_numpy(file.complex_numbers("noise_cov")).squeeze()
    constellation = _constellation(file, options.constellation)
    detector = _detector(options.detector, options.set, constellation).to(device)

    indices = torch.empty(batch, vectors, users, dtype=torch.long)
    extras: dict[str, Tensor] = {}
    vector_step = max(1, min(vectors, BATCH_SAMPLES // antennas))
    channel_step = max(1, BATCH_SAMPLES // (antennas * max(vector_step, users)))
    for b in range(0, batch, channel_step):
        for t in range(0, vectors, vector_step):
            part = slice(b, b + channel_step), slice(t, t + vector_step)
            with torch.no_grad():
                detection = detector(
                    Observation(samples[part].to(device), channel[part[0]].to(device), adc, noise)
                )
            indices[part] = detection.indices
            has_llrs = detection.is_soft and constellation.has_labels
            for name, values in {
                "llrs": detection.llrs if has_llrs else None,
                "exact": detection.exact,
            }.items():
                if values is not None:
                    if name not in extras:
                        extras[name] = values.new_empty(batch, vectors, *values.shape[2:], device="cpu")
                    extras[name][part] = values
    results = {"indices": indices, "symbols": constellation.points[indices], "points": constellation.points}
    write_capture(options.output, results | extras)
    if not detection.is_soft:
        print("this detector gives hard decisions only; --detector kbest gives LLRs")
    print(f"{batch} channels x {vectors} vectors, {antennas} antennas, {users} users: {options.output}")


def _adc(file: ArrayFile, options: argparse.Namespace) -> SigmaDeltaADC | None:
    names = ("order", "bits", "step", "steering")
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.unquantized and given:
        warnings.warn(f"--{next(iter(given))} is ignored: --unquantized leaves the ADC out", stacklevel=1)
    if options.unquantized or (not given and "quantized" in file.shapes and not file.scalar("quantized")):
        return None
    settings = {name: file.scalar(name) for name in names if name in file.shapes} | given
    if settings.get("order") == 0:
        settings.setdefault("steering", 0.0)
    if missing := [f"--{name}" for name in names if name not in settings]:
        raise ValueError(
            f"{file.path} does not describe its ADC: give {', '.join(missing)}, or --unquantized"
        )
    order, bits = (spelled_number(str(settings[name])) for name in ("order", "bits"))
    return SigmaDeltaADC(order, bits, settings["step"], settings["steering"])  # type: ignore[arg-type]


def _constellation(file: ArrayFile, name: str | None) -> Constellation:
    if name is not None:
        return Constellation.named(name)
    if "points" not in file.shapes:
        raise ValueError(f"{file.path} has no variable `points`: give --constellation")
    priors = file.numbers("priors").ravel().tolist() if "priors" in file.shapes else None
    return Constellation(file.complex_numbers("points").ravel().tolist(), priors)


def _detector(name: str, assignments: list[str], constellation: Constellation) -> nn.Module:
    settings: dict[str, Any] = {}
    for assignment in assignments:
        key, _, text = assignment.partition("=")
        settings[key] = read_value(text)
    built_in = {key.lower(): f"sdvb_torch.{key}" for key in ("SDVB", "LMMSE", "EP", "SDEP", "KBest", "ML")}
    if name.lower() in built_in or ("." in name and not name.endswith(".pt") and not Path(name).exists()):
        return build_detector(
            {"_target_": built_in.get(name.lower(), name), **settings}, constellation
        ).eval()
    detector = load_detector(name, **settings)
    check_constellation(name, detector, constellation)
    return detector
