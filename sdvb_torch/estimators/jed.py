"""Joint channel estimation and detection on the whitened model."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.devices import placed
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.kbest import KBest
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.estimators.base import JointDetector
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.estimate import Learned
from sdvb_torch.estimators.folds import Carried, detected_in_folds
from sdvb_torch.estimators.lmmse import LMMSEEstimator
from sdvb_torch.inference.beliefs import Beliefs
from sdvb_torch.inference.channel_posterior import LEAST_SIGNAL
from sdvb_torch.link.constellation import Constellation

PHASE_STEP, MOST_STEPS = 0.1, 48  # the former in radians, for points whose distance is their size


class JED(JointDetector):
    """Joint estimation and detection alternates `EP` with the posterior of H from pilots and soft symbols.

    It works in the few directions that hold the channel's energy, where the rows of H are
    independent. Each vector is detected with an estimate from which its own part is taken out, so that
    a wrong decision cannot confirm itself. Under OFDM or motion a whole fold of symbols is taken out, as
    `Receiver(reestimates=True)` does with the decoder's beliefs. Without `channel_cov` it learns one Toeplitz
    covariance and the users' gains from each block. The result's `channel` is the last estimate. Prior LLRs
    enter each detection, and so the soft symbols that H is estimated from.

    Args:
        rounds: how often H is estimated again.
        paths, soft: those of the `KBest` that makes the last decision.
        iterations, damping, backend: those of the `EP` in each round.
    """

    reads_priors = of_our_forward()
    takes_wideband = of_our_forward()
    tracks = of_our_forward()

    def __init__(
        self,
        constellation: Constellation,
        rounds: int = 4,
        paths: int = 128,
        iterations: int = 8,
        damping: float = 0.1,
        backend: str = "auto",
        *,
        soft: str = "filled",
    ) -> None:
        super().__init__(constellation)
        self.rounds = check_count("rounds", rounds, 0, 100)
        self.inner = EP(constellation, iterations, damping, backend, stop_llr=None)
        self.last = KBest(constellation, paths, backend=backend, soft=soft)

    @plain_arithmetic()
    def forward(self, block: Block, trace: bool = False) -> Detection:
        block = block.carrying(self.constellation)
        is_one_matrix = block.terms() is None and not block.motion.moves
        *earlier, last = self._narrowband(block) if is_one_matrix else self._in_folds(block)
        return last.traced(each.indices for each in earlier) if trace else last

    def _in_folds(self, block: Block) -> Iterator[Detection]:
        reaches = self._reaches(block)
        estimator, detectors = LMMSEEstimator(), [*[self.inner] * len(reaches), self.last]
        seen = block.observation(estimate := estimator(block.replaced(learned=Learned())))
        detection = detectors[0](seen)
        detection.channel, carried = seen.channel, Carried.of_first_round(estimate)
        for detector, is_near in zip(detectors[1:], reaches, strict=True):
            yield detection
            means, variances = (part * is_near for part in detection.moments())
            detection, carried = detected_in_folds(block, carried, (means, variances), estimator, detector)
        yield detection

    def _reaches(self, block: Block) -> list[Tensor | float]:
        """Says for each round which vectors it learns from, as a mask [T A, 1].

        An oscillator turns a whole column, so a detector is sure of a wrong point once the phase has gone
        far. So the rounds work outwards from the pilots, in steps over which the phase stays well within a
        point's sector.
        """
        if (course := block.course) is None or not self.rounds:
            return [1.0] * self.rounds
        points = real_parts(self.constellation.points)
        step = PHASE_STEP * float(torch.pdist(points).min() / points.norm(dim=1).max())
        of_pilots, of_data = block.motion.times(*block.lengths)
        after = torch.searchsorted(of_pilots, of_data)
        neighbours = of_pilots[torch.stack([after - 1, after]).clamp(0, len(of_pilots) - 1)]
        phases = block.motion.phase_variance((of_data - neighbours).abs().amin(0)).sqrt()
        count = min(int(phases.max() / step), MOST_STEPS)
        carriers = block.vector_shape[1] // len(of_data)
        masks = (phases <= phases.max() * number / (count + 1) for number in range(1, count + 1))
        growing = [placed(mask.repeat_interleave(carriers)[:, None], block.samples.real) for mask in masks]
        # Among moving paths, what is sure spreads by about a term over time in each round.
        return [*growing, *[1.0] * (self.rounds * (-(-len(course.shares) // 2) if block.doppler else 1))]

    def _narrowband(self, block: Block) -> Iterator[Detection]:
        dtype = block.samples.dtype
        rows = block.rows().strongest(LEAST_SIGNAL / self.constellation.energy)
        samples = block.linear_samples()[1] @ rows.analysis.mT.to(dtype)  # [B, T, r]
        fit = block.regression()
        gram, matched = fit.gram, rows.analysis @ fit.matched
        means, covariances = rows.posterior(gram, matched)
        soft, llrs = None, block.prior_llrs
        for _ in range(self.rounds):
            if block.channel_cov is None:
                rows = rows.with_gains_from(means, covariances.diagonal(dim1=-2, dim2=-1).real)
            yield (detection := self._detect(self.inner, samples, means, covariances, soft, llrs))
            soft = detection.moments()
            data = Beliefs.of(samples[:, :, None], soft[0][:, :, None], soft[1][:, :, None])
            means, covariances = rows.posterior(gram + data.gram(), matched + data.matched)
        detection = self._detect(self.last, samples, means, covariances, soft, llrs)
        detection.channel = (rows.synthesis @ means).to(dtype)
        yield detection

    def _detect(
        self,
        detector: nn.Module,
        samples: Tensor,
        means: Tensor,
        covariances: Tensor,
        soft: tuple[Tensor, Tensor] | None,
        llrs: Tensor | None,
    ) -> Detection:
        means, covariances = means.to(samples), covariances.to(samples)
        # The estimate's error is noise in each direction.
        scales = (1 + self.constellation.energy * covariances.diagonal(dim1=-2, dim2=-1).real.sum(-1)).rsqrt()
        if soft is None:
            scaled = samples * scales[:, None], means * scales[..., None]
            return detector(Observation(*scaled, None, 1.0, prior_llrs=llrs))
        own = _left_out(samples, means, covariances, *soft) * scales[:, None, :, None]
        alone = Observation((samples * scales[:, None]).flatten(0, 1)[:, None], own.flatten(0, 1), None, 1.0)
        alone.prior_llrs = None if llrs is None else llrs.flatten(0, 1)[:, None]
        return detector(alone).as_for(samples.shape[:2], samples.dtype)


def _left_out(
    samples: Tensor, means: Tensor, covariances: Tensor, symbols: Tensor, variances: Tensor
) -> Tensor:
    """The rows' means without each vector's own part, [B, T, r, K]; to first order in its variances."""
    shape = len(samples), samples.shape[1], *means.shape[1:]
    columns = covariances.permute(0, 3, 1, 2).flatten(2)  # [B, K, r K]
    pull = (symbols.conj() @ columns).view(shape)
    leverage = (pull @ symbols[..., None])[..., 0].real
    misfit = (samples - symbols @ means.mT) / (1 - leverage).clamp_min(0.01)
    shrinkage = variances.to(means) @ (columns * means.mT.repeat_interleave(shape[-1], 2))
    return means[:, None] + shrinkage.view(shape) - pull * misfit[..., None]
