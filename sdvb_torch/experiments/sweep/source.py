"""A scenario's trials, block by block."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from sdvb_torch.core.streams import Streams, stream_seed
from sdvb_torch.detectors.step_tuning import TuningTrials
from sdvb_torch.experiments.config.building import build_scenario, working_dtype
from sdvb_torch.experiments.config.schema import SweepConfig
from sdvb_torch.experiments.sweep.coding import Code, CodedTrials, code_for
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.sweep.metrics import Metric, metrics_for
from sdvb_torch.link.scenario import Scenario, Trials

# A block holds about this many vectors, unless that takes more numbers than BLOCK_ELEMENTS.
BLOCK_VECTORS, BLOCK_ELEMENTS = 1600, 2**22


@dataclass
class Source:
    scenario: Scenario
    seed: int
    device: torch.device
    dtype: torch.dtype
    block_size: int
    order: Tensor | None  # a file's channels, shuffled so that stopping early is unbiased
    metrics: list[Metric]
    code: Code | None
    _tuning: dict[bool, TuningTrials] = field(default_factory=dict)

    @classmethod
    def of(cls, curve: Curve, config: SweepConfig, device: torch.device) -> "Source":
        scenario, order, block_size = build_scenario(curve.scenario), None, config.sweep.block_channels
        most = max(1, BLOCK_ELEMENTS // scenario.elements_per_channel)
        if block_size is None:
            wanted = min(most, 256, max(1, BLOCK_VECTORS // scenario.vectors_per_channel))
            block_size = 2 ** (wanted.bit_length() - 1)
        elif not 1 <= block_size <= 64 * most:
            raise ValueError(f"sweep.block_channels must lie in [1, {64 * most}] here, got {block_size}")
        if isinstance(scenario.channel, Tensor):
            generator = torch.Generator().manual_seed(stream_seed(config.seed, "order"))
            order = torch.randperm(len(scenario.channel), generator=generator, device="cpu")
        metrics = metrics_for([*config.sweep.metrics, config.stop.metric], scenario.users)
        code = code_for(curve.scenario, scenario.constellation, device)
        return cls(
            scenario, config.seed, device, working_dtype(config.precision), block_size, order, metrics, code
        )

    @property
    def available(self) -> int | None:
        return None if self.order is None else len(self.order)

    def tuning_trials(self, whole_blocks: bool) -> TuningTrials:
        """The receivers of a point share them."""
        fresh = TuningTrials(self.scenario, self.device, self.dtype, whole_blocks)
        return self._tuning.setdefault(whole_blocks, fresh)

    def draw(self, blocks: list[int]) -> Trials:
        """Both precisions get the same random numbers."""
        rows = None
        if self.order is not None:
            # Rows past the file's end only fill the last block, and are never counted.
            positions = torch.tensor(blocks)[:, None] * self.block_size + torch.arange(self.block_size)
            rows = self.order[positions.flatten() % len(self.order)]
        streams = Streams(self.seed, blocks, self.block_size, self.device, widened=True)
        if self.code is None:
            return self.scenario.draw_from(streams, rows, self.dtype)
        messages = Streams(self.seed, blocks, self.block_size, self.device, "bits")
        bits = messages.uniform(self.scenario.users, self.code.information) < 0.5
        trials = self.scenario.draw_from(streams, rows, self.dtype, self.code.encode(bits))
        return CodedTrials(**vars(trials), bits=bits)
