"""An error rate too low to count, extrapolated from the margins of the narrowest decisions."""

import math

import torch
from torch import Tensor

_KERNEL_MASS = 64.0  # the bandwidth widens until the narrow decisions add up to this
_BANDWIDTHS = torch.logspace(-2, 0, 41, dtype=torch.float64, device="cpu")  # in units of the median margin
_DEVIATIONS = torch.logspace(-1.2, 0, 512, dtype=torch.float64, device="cpu")  # likewise
_KEPT_MARGINS = 1024  # of a block, the smallest


def extrapolated_rate(narrow: Tensor, symbols: int) -> float:
    """Returns the error rate of Gaussian margins with as many `narrow` decisions among the `symbols`."""
    index = min(int((narrow < _KERNEL_MASS).sum()), len(narrow) - 1)
    spreads = _BANDWIDTHS[index].square() + _DEVIATIONS.square()
    expected = symbols * _BANDWIDTHS[index] * spreads.rsqrt() * (-0.5 / spreads).exp()
    deviation = _DEVIATIONS[(expected - narrow[index]).abs().argmin()]
    return math.erfc(math.sqrt(0.5) / float(deviation)) / 2


def narrow_decisions(log_probs: Tensor, sent: Tensor, counted: Tensor) -> Tensor:
    """Counts narrow decisions with a Gaussian kernel.

    Each margin is taken over the median one, so that the detector's confidence drops out.
    """
    by_point = log_probs.movedim(-1, 0).contiguous()
    margins = by_point.gather(0, sent[None])[0] - by_point.scatter(0, sent[None], -math.inf).amax(0)
    margins = margins[counted].clamp_min(0).cpu()
    if not len(margins):
        return torch.zeros_like(_BANDWIDTHS)
    smallest = margins.topk(min(_KEPT_MARGINS, len(margins)), largest=False).values.double()
    ratios = smallest / margins.median().clamp_min(1e-30)
    return (-0.5 * (ratios / _BANDWIDTHS[:, None]).square()).exp().sum(-1)
