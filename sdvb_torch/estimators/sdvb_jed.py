"""Sigma-Delta variational Bayes with joint channel estimation."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.converters.converter import model_of
from sdvb_torch.core.checks import MAX_ITERATIONS, check_choice, check_count, check_flag, check_number
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.front_end import bin_settings
from sdvb_torch.detectors.lmmse import LMMSE
from sdvb_torch.estimators.base import JointDetector
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.lmmse import LMMSEEstimator
from sdvb_torch.inference.channel_posterior import covariance_roots
from sdvb_torch.inference.joint_variational import Controls, JointAscent
from sdvb_torch.inference.truncated import MOMENTS
from sdvb_torch.inference.variational_problem import Settings
from sdvb_torch.inference.whitening import noise_diagonal
from sdvb_torch.link.constellation import Constellation

# Chosen over QPSK to 256-QAM, sector and Rayleigh channels, and 1 to 3 bits. At 1 the estimate shrinks.
VARIANCE_SHARE = 0.2


class SDVBJED(JointDetector):
    """Sigma-Delta variational Bayes with joint estimation and detection also infers the channel.

    It is `SDVB` with a Gaussian factor for each column of H. The steps are in `inference.joint_variational`.

    It infers the noise precision gamma. Without `channel_cov` it learns one Toeplitz covariance from
    each block, or, without `noise_cov` as well, takes a white prior of the samples' power.
    The result's `channel` is the posterior mean; behind a conventional 1-bit ADC, its scale is the prior's.

    Plain coordinate ascent freezes wrong decisions, which then feed the estimate. So by default gamma
    is held down for the symbols, and the channel's update is kept from shrinking with them: it counts
    a part of their variances. Given `noise_cov`, it also starts from `LMMSEEstimator` and `LMMSE`.

    Args:
        iterations: all of which run.
        plain: coordinate ascent on the ELBO, from the pilots' correlations. At order 0 that is MF-QVB-JED.
        gains: the first and last factor of a geometric ramp on the symbols' gamma; by default (0.4, 1).
        schedule, moments: as for `SDVB`.
    """

    ignores_interference = of_our_forward()

    def __init__(
        self,
        constellation: Constellation,
        iterations: int = 20,
        *,
        plain: bool = False,
        gains: Sequence[float] | None = None,
        schedule: str = "interleaved",
        moments: str = "exact",
    ) -> None:
        super().__init__(constellation)
        self.plain = check_flag("plain", plain)
        if plain and gains is not None:
            raise ValueError("gains cannot act when plain is true")
        gains = (1, 1) if plain else gains or (0.4, 1)
        first, last = (check_number("gains", gain, positive=True) for gain in gains)
        self.gains = np.geomspace(
            first, last, check_count("iterations", iterations, 1, MAX_ITERATIONS)
        ).tolist()
        self.schedule = check_choice("schedule", schedule, ("interleaved", "sequential"))
        self.moments = check_choice("moments", moments, MOMENTS)

    def ascent(self, block: Block) -> JointAscent:
        samples = torch.cat([block.pilot_samples, block.samples], 1)
        settings = Settings(
            self.constellation.like(samples), 0.0, self.schedule, self.moments, 0.0, 0.0, False
        )
        roots = _prior_roots(block).to(samples)
        return JointAscent(samples, block.pilots, roots, bin_settings(samples, block.adc), settings)

    @plain_arithmetic()
    def forward(self, block: Block, trace: bool = False) -> Detection:
        block = block.carrying(self.constellation).replaced(is_tracked=False)
        ascent = self.ascent(block)
        state, share = ascent.start, 1.0 if self.plain else VARIANCE_SHARE
        if not self.plain and block.noise_cov is not None:
            estimate = LMMSEEstimator()(block)
            symbols = LMMSE(self.constellation)(block.observation(estimate)).moments()
            spread = noise_diagonal(estimate.error_cov).sum(-1) / block.users
            state = ascent.start_from(estimate.channel, spread, *symbols)
        history = []
        for gain in self.gains:
            state = ascent.iterate(state, Controls(gain, share))
            assert state.evidence is not None
            history += [state.evidence.logits(self.constellation).argmax(-1)] if trace else []
        assert state.evidence is not None
        detection = Detection(state.evidence.logits(self.constellation), self.constellation)
        detection.channel = (
            ascent.at_prior_energy(state)
            if model_of(block.adc).gives_signs_alone and not self.plain
            else state.channel
        )
        return detection.traced(history[:-1]) if trace else detection


def _prior_roots(block: Block) -> Tensor:
    if block.channel_cov is not None or block.noise_cov is not None:
        return covariance_roots(block.covariances().detach())
    variance = power(block.pilot_samples.detach()).mean((1, 2)) / power(block.pilots.detach()).sum(1).mean()
    return variance.sqrt().view(-1, 1, 1, 1) * torch.eye(
        block.samples.shape[-1], dtype=variance.dtype, device=variance.device
    )
