"""The parameters and the arithmetic of a receiver."""

import copy
import warnings
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import NamedTuple

import torch
from torch import nn

from sdvb_torch.converters.converter import ADC
from sdvb_torch.core.arithmetic import Counter
from sdvb_torch.core.backends import without_kernels
from sdvb_torch.core.checks import check_count
from sdvb_torch.core.streams import Streams
from sdvb_torch.inference.whitening import LinearModel, NormalEquations
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.receiver import Receiver, as_receiver


class Cost(NamedTuple):
    """A cost is what a receiver takes to detect one vector of symbols.

    Attributes:
        flops: its real floating-point operations, with the vector's share of those done once a channel.
        parameters: the real numbers that training can set.
        channel_flops: those done once a channel, or under OFDM once a subcarrier.
        channel_share: the part of `flops` that comes from them.
    """

    flops: float
    parameters: int
    channel_flops: float
    channel_share: float


@torch.no_grad()
def cost(receiver: nn.Module, scenario: Scenario, channels: int = 8) -> Cost:
    """Counts the arithmetic behind the ADC, by running the receiver's torch definition.

    So it holds for your own modules too, and a search costs the nodes that it visits. The whitening of white
    noise is counted as its banded form, which the kernel uses. Pilots' and decoders' loops that stop early
    count until the last vector or codeword of their channel stops.

    Args:
        receiver: a `Receiver`, or a detector for unquantised samples.
        scenario: the link, whose `vectors_per_channel` share a channel's work.
        channels: the draws over which the mean is taken.
    """
    if not isinstance(receiver, nn.Module) or not isinstance(scenario, Scenario):
        raise TypeError("cost takes a Receiver or a detector, and a Scenario")
    whole = copy.deepcopy(as_receiver(receiver)).cpu().eval()
    whole = whole if whole.adc is None or isinstance(whole.adc, ADC) else whole.fitted(scenario)
    counter, counts = Counter(), []
    for number in range(check_count("channels", channels)):
        trials = _drawn(whole, scenario, number)
        if not number:  # what is kept from channel to channel does not count
            with without_kernels():
                whole.uncoded()(trials if trials.moves else _repeated(trials, _kept(whole, trials), 1))
        counts.append(_of_channel(whole, trials, counter))
        if not counter.reads_data:  # then all channels cost the same
            break
    if counter.unknown:
        names = ", ".join(sorted(counter.unknown))
        warnings.warn(f"cost has no rule for {names}, and counts one operation for each number", stacklevel=1)
    totals, once = zip(*counts, strict=True)
    parameters = sum(each.numel() * (1 + each.is_complex()) for each in whole.parameters())
    share = sum(once) / sum(totals) if sum(totals) else 0.0
    return Cost(
        fmean(totals) / scenario.symbol_vectors,
        parameters,
        fmean(once) / scenario.occupied_subcarriers,
        share,
    )


def _drawn(receiver: Receiver, scenario: Scenario, number: int) -> Trials:
    streams, code = Streams(0, [number], 1, purpose="cost"), receiver.code
    return code.sent(scenario, streams, None, torch.complex64) if code else scenario.draw_from(streams)


def _of_channel(receiver: Receiver, trials: Trials, counter: Counter) -> tuple[float, float]:
    """Returns all of a channel's operations, and those that do not grow with its vectors.

    Sending each vector twice tells them apart.
    """
    if trials.moves:  # no work is done once for all vectors
        return _flops(receiver.replaced(calibrates=False), trials, counter), 0.0
    times, kept = trials.received.shape[1], _kept(receiver, trials)
    single, double = (
        _flops(receiver.uncoded(), _repeated(trials, kept, copies), counter) for copies in (1, 2)
    )
    once = min(max(2 * single - double, 0.0), single)
    return (
        _flops(receiver.replaced(calibrates=False), trials, counter)
        if receiver.code
        else once + (single - once) * times / kept
    ), once


def _kept(receiver: Receiver, trials: Trials) -> int:
    """Where vectors are detected apart, one stands for all, so that none waits for another to stop."""
    return trials.received.shape[1] if receiver.needs_whole_blocks else 1


def _repeated(trials: Trials, times: int, copies: int) -> Trials:
    vectors = times * (trials.grid.count if trials.grid else 1)
    received, indices = (
        torch.cat([part] * copies, 1) for part in (trials.received[:, :times], trials.indices[:, :vectors])
    )
    return replace(trials, received=received, indices=indices)


def _flops(receiver: Receiver, trials: Trials, counter: Counter) -> float:
    converted, before = Converted(trials, receiver.adc), counter.flops
    converted.observation()
    if receiver.needs_whole_blocks or receiver.code:  # these keep something for each length of a block
        receiver.shared(converted)
    with without_kernels(whitening=partial(_banded_whitening, counter)), counter:
        receiver.shared(converted)
    return counter.flops - before


def _banded_whitening(counter: Counter, model: LinearModel) -> NormalEquations:
    before, (batch, vectors, antennas) = counter.flops, model.samples.shape
    equations = model.whitened().normal_equations(torch.complex128)
    users = model.channel.shape[-1]
    reach = model.shaping.reach
    factor, substitution = 8 * reach * (reach + 1), (users + vectors) * (8 * reach + 2)
    products = 4 * users * (users + 1) + 8 * users * vectors
    counter.flops = before + batch * antennas * (factor + substitution + products)
    return equations
