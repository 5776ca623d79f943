"""Whether stored counts still hold.

No digest can see all that a user's code depends on. So the first block of such a curve is replayed.
"""

import warnings

import torch
from torch import Tensor

from sdvb_torch.converters.converter import in_sequence
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.experiments.sweep.count import receptions
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.isolation import is_shipped
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.counts.sketch import GROUPS, INPUTS, Sketch, agree
from sdvb_torch.results.counts.sums import by_channel


def runs_own_code(receiver: Receiver, source: Source) -> bool:
    is_ours = is_shipped(receiver) and all(metric.is_shipped for metric in source.metrics)
    return not is_ours or source.scenario.channels.source.runs_own_code


def sketch_of(name: str, receiver: Receiver, source: Source, twice: bool = False) -> Sketch:
    """Before calibration. If made `twice`, outputs that do not repeat are left out, with a warning."""
    sketch = _sketch(name, receiver, source)
    if twice and not agree(sketch, _sketch(name, receiver, source)):
        warnings.warn(
            f"{name} gives other outputs for the same inputs, as if it drew random numbers: its "
            "counts do not repeat, and a change in its code may go unnoticed. Seed a generator in each call",
            RuntimeWarning,
            stacklevel=1,
        )
        return {row: sketch[row] for row in INPUTS}
    return sketch


def has_changed(record: Record, receiver: Receiver, source: Source) -> bool:
    stored = record.sketch
    if stored is None or agree(stored, sketch_of(record.receiver, receiver, source)):
        return False
    return not agree(stored, sketch_of(record.receiver, receiver, source, twice=True))


def _sketch(label: str, receiver: Receiver, source: Source) -> Sketch:
    ((_, reception, _),) = receptions(source.draw(range(1)), {label: receiver}, source.scenario)
    detection, shape = reception.detection, reception.detection.indices.shape[:2]
    by_vector = {
        "samples": in_sequence(reception.samples),
        "outputs": _outputs(detection),
    }
    if receiver.rounds > 1:  # later rounds run other code, and the first block may never reach them
        informed = Converted(reception.trials, receiver.adc, _fixed_priors(detection.llrs))
        by_vector["outputs with priors"] = _outputs(receiver.uncoded().shared(informed))
    of_channels = {"channel": reception.trials.known_channel, "estimate": detection.channel}
    for metric in (metric for metric in source.metrics if not metric.is_shipped):
        of_channels[f"metric {metric.name}"] = (by_channel(metric, reception) or [None])[0]
    rows = {name: _projected(values.flatten(0, 1)) for name, values in by_vector.items()}
    rows |= {
        name: _projected(v).repeat_interleave(shape[1]) for name, v in of_channels.items() if v is not None
    }
    groups = min(GROUPS, shape.numel())
    return {
        name: [float(f"{part.sum():.6g}") for part in row.tensor_split(groups)] for name, row in rows.items()
    }


def _fixed_priors(like: Tensor) -> Tensor:
    numbers = torch.arange(like.numel(), dtype=torch.float64, device=like.device)
    return 3 * numbers.square().cos().view(like.shape).to(like)


def _outputs(detection: Detection) -> Tensor:
    return detection.log_probs.clamp_min(-1e6).asinh() if detection.is_soft else detection.indices


def _projected(values: Tensor) -> Tensor:
    """One number for each index of the first axis."""
    parts = (real_parts(values) if values.is_complex() else values).detach().to("cpu", torch.float64)
    parts = parts.reshape(len(values), -1)
    return parts @ (torch.arange(parts.shape[1], dtype=torch.float64, device="cpu") ** 2).cos()
