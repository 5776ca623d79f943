"""Any detector on a file of samples and channels."""

import argparse
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sdvb_torch.config.building import choose_device
from sdvb_torch.config.inputs.sources import import_trusted
from sdvb_torch.config.user_yaml import read_value
from sdvb_torch.experiments.captures.capture import Capture, constellation_of
from sdvb_torch.files.arrays import ArrayFile, check_destination, pointing_to_inspect
from sdvb_torch.files.captures import write_capture
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.receivers.checkpoint import checkpoint_path, read_checkpoint, watched
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.receiver import Receiver

# Samples in one call of the detector, which bounds its memory.
BATCH_SAMPLES = 2**18
_DETECTORS = {
    name.lower(): f"sdvb_torch.{name}"
    for name in (
        "SDVB",
        "LMMSE",
        "MRC",
        "ZF",
        "EP",
        "SDEP",
        "KBest",
        "ML",
        "LMMSEVB",
        "MMNet",
        "JED",
        "SDVBJED",
    )
}
_ESTIMATORS = {
    "ls": "sdvb_torch.LSEstimator",
    "lmmse": "sdvb_torch.LMMSEEstimator",
    "sparse": "sdvb_torch.SparseEstimator",
}


def detect_file(options: argparse.Namespace) -> None:
    """A command-line option wins over the file's variable of the same name."""
    check_destination(options.output)
    import_trusted(options.imports)
    device, file = choose_device(options.device), ArrayFile(*options.files, raw=options.raw)
    stored = _checkpoint(options.detector)
    learned = stored["adcs"] if stored.get("learned_adc") else []
    with pointing_to_inspect(file):
        constellation = constellation_of(file, options.constellation)
    receiver = _receiver(file, options, stored, constellation)
    if options.interference == "known" and "interference" not in file:
        raise ValueError(f"{file.path} has no variable `interference`: take --interference estimated")
    receiver = receiver.replaced(interference=options.interference or receiver.interference)
    capture = Capture(file, options, receiver, constellation, learned)
    receiver = capture.equipped(receiver).to(device)
    (batch, vectors, users), symbols, carriers = capture.symbol_shape, capture.times, capture.carriers
    length, band = capture.arrays["samples"][0, 0].numel(), capture.band  # of a symbol
    # An estimate may rest on all of a channel's vectors, so they stay together.
    symbol_step = symbols if receiver.needs_whole_blocks else max(1, min(symbols, BATCH_SAMPLES // length))
    channel_step = max(1, BATCH_SAMPLES // (length * max(symbol_step, users)))
    results: dict[str, Tensor] = {}
    for b, t in product(range(0, batch, channel_step), range(0, symbols, symbol_step)):
        channels, stretch = slice(b, b + channel_step), slice(t * carriers, (t + symbol_step) * carriers)
        with torch.no_grad():
            detection = receiver.detect(capture.seen(channels, slice(t, t + symbol_step), device))
        llrs = detection.llrs if detection.is_soft and constellation.has_labels else None
        outputs = {
            "indices": detection.indices,
            "llrs": llrs,
            "exact": detection.exact,
            "channel": detection.channel,
        }
        for name, values in ((name, values) for name, values in outputs.items() if values is not None):
            if name not in results:
                size = values.shape[1] if name == "channel" else vectors
                results[name] = values.new_empty(batch, size, *values.shape[2:], device="cpu")
            results[name][channels, slice(None) if name == "channel" else stretch] = values
    results["symbols"] = constellation.points[results["indices"]]
    written = band.written(results, options.output_order) if band else results
    write_capture(options.output, written | {"points": constellation.points})
    if not detection.is_soft:
        print("this detector gives hard decisions only; --detector kbest gives LLRs")
    print(
        f"{batch} channels x {vectors} vectors, {capture.antennas} antennas, {users} users: {options.output}"
    )


def _checkpoint(name: str) -> dict[str, Any]:
    """Empty if `name` is that of a class."""
    is_class = name.lower() in _DETECTORS or (
        "." in name and not name.endswith(".pt") and not Path(name).exists()
    )
    return {} if is_class else read_checkpoint(checkpoint_path(name))


def _receiver(
    file: ArrayFile, options: argparse.Namespace, stored: dict[str, Any], constellation: Constellation
) -> Receiver:
    name, pairs = options.detector, (assignment.partition("=") for assignment in options.set)
    settings = {key: read_value(text) for key, _, text in pairs}
    target = {"_target_": _DETECTORS.get(name.lower(), name)}
    own = Description.of_checkpoint(name, stored) if stored else Description(detector=target)
    described, chosen = replace(own, detector=own.detector | settings, adc=None), options.estimator
    if own.estimator and (chosen or "pilots" not in file):
        described = replace(described, estimator=None)
        warnings.warn(
            f"{name} runs with {chosen or 'the given channel'}, not with its own estimator", stacklevel=1
        )
    receiver = described.build(constellation)
    if chosen or (options.channel_variable not in file and "pilots" in file and not receiver.needs_pilots):
        estimator = {"_target_": _ESTIMATORS.get((chosen or "lmmse").lower(), chosen)}
        receiver = replace(described, estimator=estimator).build(constellation)
    if stored:
        watched(receiver.detector)
    return receiver.eval()
