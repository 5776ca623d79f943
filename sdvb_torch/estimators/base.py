"""The interface that joint detectors share."""

from torch import nn

from sdvb_torch.detectors.base import Detector


class JointDetector(Detector):
    """A detector whose `forward` takes a `Block`. Its `Detection` has the estimated `channel` too."""

    takes_block = True


def is_joint(detector: nn.Module) -> bool:
    return getattr(detector, "takes_block", False)
