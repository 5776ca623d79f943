"""Expectation propagation with trainable controls on each pass."""

import math

import torch
from torch import nn
from torch.nn.functional import pad

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.detectors.ep import EP
from sdvb_torch.inference.propagation import MAX_CONFIDENCE, MIN_PRECISION, SymbolSettings
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.link.constellation import Constellation

# Where training starts. The last two limits bind at first, since a gradient reaches only one that does.
DAMPING, TEMPER, START, CONFIDENCE, LEAST = 0.8, 0.7, 0.5, 30.0, 0.05


class UnfoldedEP(EP):
    """Unfolded expectation propagation is `EP` with five trainable numbers between two passes.

    It runs on EP's kernels, and one set of weights serves any array, number of users and ADC.

    Args:
        iterations: the passes, or layers.
        backend: "auto" takes a fused kernel where it can; "torch", "numba" and "triton" force a path.

    Attributes:
        damping_logit: of the weight of a site's new value.
        log_temper: the factor on a cavity's logits. The last one scales the result.
        confidence_logit: of the cap on a site's confidence, as a share of EP's.
        log_gain, log_least: the factor on a new site's linear term, and its least precision.
        log_start: the sites' first precision, over that of the prior.
    """

    takes_any_constellation = True

    def __init__(self, constellation: Constellation, iterations: int = 6, backend: str = "auto") -> None:
        super().__init__(
            constellation, check_count("iterations", iterations, 2), DAMPING, backend, stop_llr=None
        )

        def between_passes(value: float) -> torch.Tensor:
            return torch.full((iterations - 1,), value, dtype=torch.float32)

        self.damping_logit = nn.Parameter(between_passes(DAMPING).logit())
        self.log_temper = nn.Parameter(pad(between_passes(TEMPER).log(), (0, 1)))
        self.confidence_logit = nn.Parameter(between_passes(CONFIDENCE / MAX_CONFIDENCE).logit())
        self.log_gain = nn.Parameter(between_passes(0.0))
        self.log_least = nn.Parameter(between_passes(LEAST).log())
        self.log_start = nn.Parameter(torch.tensor(math.log(START), dtype=torch.float32))

    @outside_graphs
    def _settings(self) -> SymbolSettings:
        between = {
            "damping": self.damping_logit.sigmoid(),
            "confidence": MAX_CONFIDENCE * self.confidence_logit.sigmoid(),
            "gain": self.log_gain.exp(),
            "least": self.log_least.exp() + MIN_PRECISION,
        }
        # Nothing reads the sites of the last pass.
        controls = {name: pad(values, (0, 1), value=1.0) for name, values in between.items()}
        start, temper = self.log_start.exp(), self.log_temper.exp()
        return SymbolSettings(self.iterations, start=start, is_circular=False, temper=temper, **controls)

    @outside_graphs
    def _final(self, cavity: Evidence) -> Evidence:
        return cavity.scaled(self.log_temper[-1].exp())
