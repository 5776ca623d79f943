"""A curve's course over its iterations and rounds, at one point.

Where errors are rare, a few channels hold them all, and a plain sample would miss those. So the count notes
some channels that erred and some that did not. Both kinds are traced, and weighted by how common they were.
"""

from dataclasses import replace
from itertools import groupby

import torch
from torch import Tensor

from sdvb_torch.core.advice import speaking_of
from sdvb_torch.core.devices import gathered_reads
from sdvb_torch.detectors.base import takes_trace
from sdvb_torch.experiments.sweep.count import CLEAN_FACTOR
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.link.scenario import Trials
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.results.counts.records import Record

TRACED_ELEMENTS = 2**21  # at once, since a trace keeps every iteration


def iterates(receiver: Receiver, trials: Trials) -> bool:
    return takes_trace(receiver) and any(len(each) > 1 for each in _by_channel(receiver, trials).values())


def traced(source: Source, receiver: Receiver, record: Record) -> Record:
    """Returns the record with its `convergence`."""
    assert record.examples is not None
    tally = record.tallies[record.traced_metric]
    shares = tally.nonzero / tally.channels, 1 - tally.nonzero / tally.channels
    erring, clean = record.examples
    examples = erring, clean if erring else clean[: -(-len(clean) // CLEAN_FACTOR)]  # then nothing is rare
    weights = {
        channel: share / len(channels)
        for channels, share in zip(examples, shares, strict=True)
        for channel in channels
    }
    channels, series = sorted(weights), dict[str, Tensor]()
    at_once = max(TRACED_ELEMENTS // source.scenario.elements_per_channel, 1)
    for some in (channels[first : first + at_once] for first in range(0, len(channels), at_once)):
        each = torch.tensor([weights[channel] for channel in some], dtype=torch.float64)
        with speaking_of(record.receiver):
            for name, values in _by_channel(receiver, _drawn(source, some)).items():
                series[name] = _added(series.get(name), values.cpu() @ each)
    return replace(
        record, convergence={name: each.tolist() for name, each in series.items() if len(each) > 1}
    )


def _drawn(source: Source, channels: list[int]) -> Trials:
    parts = []
    for block, its_channels in groupby(channels, lambda channel: channel // source.block_size):
        rows = [channel % source.block_size * len(source.parts[0]) for channel in its_channels]
        parts.append(source.draw(range(block, block + 1)).of_channels(torch.tensor(rows)))
    return Trials.joined(parts)


def _added(total: Tensor | None, more: Tensor) -> Tensor:
    """Adds two courses. One that ended early stays at its last value."""
    if total is None:
        return more
    steps = torch.arange(max(len(total), len(more)))
    return total[steps.clamp(max=len(total) - 1)] + more[steps.clamp(max=len(more) - 1)]


def _by_channel(receiver: Receiver, trials: Trials) -> dict[str, Tensor]:
    """Returns each quantity's mean [iterations, B]."""
    with gathered_reads():
        trace = receiver.shared(Converted(trials, receiver.adc), trace=True).trace
    if trace is None:
        return {}
    series = {"ser": trace.indices != trials.indices, "gamma": trace.gamma, "residual": trace.residual}
    if trace.information is not None and trials.information is not None:
        series["bler"] = (trace.information != trials.information).any(-1)
    return {
        name: values.flatten(2).mean(2, dtype=torch.float64)
        for name, values in series.items()
        if values is not None
    }
