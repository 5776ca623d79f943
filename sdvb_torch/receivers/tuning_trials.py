"""Trials for fitting a receiver, from streams that no sweep evaluates on."""

import torch

from sdvb_torch.core.streams import Streams
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.code import LDPCCode

BLOCK_ELEMENTS = 2**22


class TuningTrials:
    """These trials come in blocks of `channels` channels, or of fewer if those would take much memory."""

    def __init__(
        self, scenario: Scenario, purpose: str, channels: int, device: torch.device | str, dtype: torch.dtype
    ) -> None:
        self.scenario, self._purpose, self._device, self._dtype = scenario, purpose, device, dtype
        channels = min(channels, scenario.channels.source.most_at_once)
        self.block_size = max(min(channels, BLOCK_ELEMENTS // scenario.elements_per_channel), 1)
        self._kept: dict[int, Trials] = {}

    def draw(self, block: int, code: LDPCCode | None = None) -> Trials:
        streams = Streams(0, [block], self.block_size, self._device, self._purpose, widened=True)
        if code is None:
            return self.scenario.draw_from(streams, dtype=self._dtype)
        return code.sent(self.scenario, streams, None, self._dtype)

    def kept(self, block: int) -> Trials:
        """Draws the trials once, for several searches to share."""
        if block not in self._kept:
            self._kept[block] = self.draw(block)
        return self._kept[block]
