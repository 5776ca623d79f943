"""A scenario's trials, block by block."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import cast

import torch
from torch import Tensor

from sdvb_torch.config.building import build_scenario, code_for, file_channels, working_dtype
from sdvb_torch.config.schema import SweepConfig
from sdvb_torch.converters.design import MOST_COLUMNS
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.streams import Streams, stream_seed
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.code import LDPCCode
from sdvb_torch.results.counts.metric import Metric
from sdvb_torch.results.counts.metrics import metrics_for
from sdvb_torch.results.own_metrics import own_metrics

# A block holds up to so many vectors. With fewer, Python would take much of a quick receiver's time. Pilots
# and a code make a receiver slow, and then a short run gains more by a small block.
BLOCK_VECTORS, SLOW_BLOCK_VECTORS = 8192, 2048
MOST_CHANNELS, MOST_SAMPLES, BLOCK_ELEMENTS = 1024, 2**21, 2**24  # these bound its memory
HELD_OUT_SHARE, LEAST_TAP_COLUMNS = 4, 8  # taps get one drop in so many, and need this many columns each


def _held_out(drops: int, users: int, taps: int) -> int:
    least = -(-LEAST_TAP_COLUMNS * taps // users)
    if drops < HELD_OUT_SHARE * least:
        raise ValueError(
            f"designed taps need drops of their own, on which nothing is counted: {taps} taps for {users} "
            f"users take a file of {HELD_OUT_SHARE * least} drops, and yours has {drops}"
        )
    return min(drops // HELD_OUT_SHARE, -(-MOST_COLUMNS // users))


@dataclass
class Source:
    """What counts as one channel is a drop. A file's drops may have several slices, which come in parts."""

    scenario: Scenario
    seed: int
    device: torch.device
    dtype: torch.dtype
    block_size: int
    order: Tensor | None  # a file's drops, shuffled so that stopping early is unbiased
    parts: list[range]  # of a drop's slices
    metrics: list[Metric]
    code: LDPCCode | None
    held_out: Tensor | None  # the rows of a file on which taps are designed, and nothing is counted

    @classmethod
    def of(cls, curve: Curve, config: SweepConfig, device: torch.device) -> "Source":
        own = file_channels(curve.scenario, config.seed)
        scenario, order, block_size = build_scenario(curve.scenario, own), None, config.sweep.block_channels
        most, slices = max(1, BLOCK_ELEMENTS // scenario.elements_per_channel), own.slices if own else 1
        is_slow = curve.scenario.code_rate or curve.scenario.pilots or curve.scenario.pilot_file
        vectors = min(SLOW_BLOCK_VECTORS if is_slow else BLOCK_VECTORS, MOST_SAMPLES // scenario.antennas)
        wanted = min(most, MOST_CHANNELS, max(1, vectors // scenario.symbol_vectors))
        if block_size is None:
            block_size = 2 ** (max(wanted // slices, 1).bit_length() - 1)
        elif not 1 <= block_size <= 16 * most:
            raise ValueError(f"sweep.block_channels must lie in [1, {16 * most}] here, got {block_size}")
        held_out = None
        if own is not None:
            generator = torch.Generator().manual_seed(stream_seed(config.seed, "order"))
            order = torch.randperm(own.drops, generator=generator, device="cpu")
            if curve.adc and curve.adc.needs_design:  # the last ones, so that the first are all receivers'
                order, held = order.tensor_split([-_held_out(own.drops, scenario.users, curve.adc.order)])
                held_out = (held[:, None] * slices + torch.arange(slices)).flatten()
        size = max(wanted // block_size, 1)
        parts = [range(slices)[first : first + size] for first in range(0, slices, size)]
        names = [name for name in (*config.sweep.metrics, config.stop.metric) if isinstance(name, str)]
        metrics = metrics_for(names, own_metrics(config.sweep.metrics), scenario.users)
        code = code_for(curve.scenario, scenario.constellation)
        dtype = working_dtype(config.precision)
        return cls(
            scenario,
            config.seed,
            device,
            dtype,
            block_size,
            order,
            parts,
            metrics,
            code,
            held_out,
        )

    @property
    def available(self) -> int | None:
        return None if self.order is None else len(self.order)

    @property
    def slices(self) -> int:
        return self.parts[-1].stop

    def step_rule(self) -> StepRule:
        if self.held_out is None:
            return StepRule(self.scenario)
        channels = cast(Tensor, self.scenario.channel)[self.held_out]
        return StepRule(replace(self.scenario, channel=channels), is_held_out=True)

    def metric(self, name: str) -> Metric:
        return next(metric for metric in self.metrics if metric.name == name)

    def draw(self, blocks: range, part: int = 0) -> Trials:
        """Each drop's slices of that part, side by side. Both precisions get the same random numbers."""
        rows, slices = None, self.parts[part]
        if self.order is not None:
            # Drops past the file's end only fill the last block, and are never counted.
            positions = torch.tensor(blocks)[:, None] * self.block_size + torch.arange(self.block_size)
            drops = self.order[positions.flatten() % len(self.order)]
            rows = (drops[:, None] * self.slices + torch.tensor(slices)).flatten()
        count = len(self.parts)
        numbers = range(blocks.start * count + part, blocks.stop * count, blocks.step * count)
        streams = Streams(self.seed, numbers, self.block_size * len(slices), self.device, widened=True)
        if self.code is None:
            return self.scenario.draw_from(streams, rows, self.dtype)
        return self.code.sent(self.scenario, streams, rows, self.dtype)

    def first_matrices(self, count: int) -> Iterator[Trials]:
        """Trials in the sweep's own order, until they hold at least `count` matrices."""
        for block, part in ((block, part) for block in itertools.count() for part in range(len(self.parts))):
            yield (trials := self.draw(range(block, block + 1), part))
            if (count := count - len(trials.channel)) <= 0:
                return


def by_source(
    curves: list[Curve], config: SweepConfig, device: torch.device
) -> Iterator[tuple[Source, list[Curve]]]:
    """Groups the curves that see the same trials."""

    def taps(curve: Curve) -> int:  # for which drops are held out
        return curve.adc.order if curve.scenario.channel_file and curve.adc and curve.adc.needs_design else 0

    def key(curve: Curve) -> tuple[str, int]:
        return curve.scenario_key, 0 if config.sweep.against else taps(curve)

    for _, group in groupby(sorted(curves, key=key), key):
        members = list(group)
        yield Source.of(max(members, key=taps), config, device), members
