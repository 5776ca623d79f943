"""The interface that all detectors share."""

import copy
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from torch import nn

from sdvb_torch.core.tensors import unrepeated
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.link.constellation import Constellation


class Detector(nn.Module):
    """An `nn.Module` from `Observation` to `Detection`, built from a constellation and keywords."""

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        if not isinstance(constellation, Constellation):
            raise TypeError(f"constellation must be a Constellation, got {type(constellation).__name__}")
        self.constellation = constellation

    def forward(self, observation: Observation) -> Detection:
        raise NotImplementedError


Forward = TypeVar("Forward", bound=Callable[..., Detection])


def built_in(forward: Forward) -> Forward:
    """For the shipped detectors' `forward`: an expanded view of one channel runs as one channel."""

    @wraps(forward)
    def wrapped(self: nn.Module, observation: Observation, *arguments: Any, **options: Any) -> Detection:
        channel, shape = unrepeated(observation.channel), observation.samples.shape[:2]
        if len(channel) == shape[0]:
            return forward(self, observation, *arguments, **options)
        folded = copy.copy(observation)
        folded.samples, folded.channel = observation.samples.flatten(0, 1)[None], channel
        folded.sent = None if observation.sent is None else observation.sent.flatten(0, 1)[None]
        return forward(self, folded, *arguments, **options).regrouped(shape)

    return cast(Forward, wrapped)
