"""The interface that joint detectors share, and any receiver on a block."""

from typing import Any

from torch import Tensor, nn

from sdvb_torch.detectors.base import Detector
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.estimators.block import Block


class JointDetector(Detector):
    """A detector whose `forward` takes a `Block`. Its `Detection` has the estimated `channel` too."""

    takes_block = True


def is_joint(detector: nn.Module) -> bool:
    return getattr(detector, "takes_block", False)


def receive(
    block: Block, estimator: nn.Module | None, detector: nn.Module, sent: Tensor | None = None, **options: Any
) -> Detection:
    """By a joint detector alone, or by an estimator and a detector. `sent` is for a genie."""
    if is_joint(detector) != (estimator is None):
        need = (
            "is joint, and takes no estimator" if is_joint(detector) else "needs the channel, or an estimator"
        )
        raise ValueError(f"the detector {type(detector).__name__} {need}")
    if estimator is None:
        return detector(block, **options)
    observation = block.observation(estimator(block))
    observation.sent = sent
    detection = detector(observation, **options)
    if isinstance(detection, Detection):
        detection.channel = observation.channel
    return detection
