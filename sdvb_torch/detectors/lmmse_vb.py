"""LMMSE-VB and LMMSE-QVB: D. H. N. Nguyen, Atzeni, Tolli and Swindlehurst, arXiv 2205.11649, and
L. V. Nguyen, Swindlehurst and D. H. N. Nguyen, DOI 10.1109/TSP.2024.3429009."""

from functools import partial

import torch
from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.checks import MAX_ITERATIONS, check_count, check_number
from sdvb_torch.core.chunks import in_chunks
from sdvb_torch.core.devices import elements_at_once
from sdvb_torch.core.tensors import from_parts, holds_data, power, real_parts
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.front_end import bin_settings
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.banded_precision import BandedPrecision
from sdvb_torch.inference.linalg import loading
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.truncated import bin_sides
from sdvb_torch.link.constellation import Constellation

MATRIX_ELEMENTS = 2**21  # of the vectors that are detected together


class LMMSEVB(Detector):
    """Linear minimum mean square error variational Bayes (D. H. N. Nguyen et al., arXiv 2205.11649) infers
    a whole noise precision matrix, where `SDVB` has one number:

        W = (||u||^2 / N + D Cov(e) D^H + H Cov(s) H^H)^-1

    Each iteration forms W, then updates each antenna's e and each user's s in turn. No ADC gives
    LMMSE-VB, at a cost of K^3 an iteration. Order 0 gives LMMSE-QVB, and orders 1 and 2 its
    extension through D, at a cost of N K^2. Nothing is trained, and `noise_cov` is not read.

    Args:
        iterations: at most.
        tolerance: a vector stops once its symbols move by less than this in norm.
    """

    ignores_interference = of_our_forward()
    _single_limit_db = None

    def __init__(self, constellation: Constellation, iterations: int = 20, tolerance: float = 1e-5) -> None:
        super().__init__(constellation)
        self.iterations = check_count("iterations", iterations, 1, MAX_ITERATIONS)
        self.tolerance = check_number("tolerance", tolerance, 0)

    @built_in
    def forward(self, observation: Observation, trace: bool = False) -> Detection:
        samples, channel = observation.samples, observation.channel
        antennas, users = channel.shape[1:]
        bins = bin_settings(samples, observation.adc)
        elements = max(antennas, users) * max(users, bins[0].reach)
        size, detect = (
            elements_at_once(samples.device, MATRIX_ELEMENTS) // elements,
            partial(self._detect, trace, *bins),
        )
        *earlier, last = in_chunks(detect, size, samples, channel).unbind(2)
        detection = Detection(last, self.constellation)
        return detection.traced(logits.argmax(-1) for logits in earlier) if trace else detection

    def _detect(
        self,
        trace: bool,
        shaping: Shaping,
        half_step: Tensor,
        open_threshold: Tensor,
        samples: Tensor,
        channel: Tensor,
    ) -> Tensor:
        """Returns logits [V, iterations or 1, K, M], from samples [V, N] and their channels [V, N, K]."""
        prior, sides = self.constellation, bin_sides(real_parts(samples), open_threshold)
        symbols = samples.new_full(channel.shape[::2], prior.mean)
        variances = torch.full_like(symbols.real, prior.variance)
        errors, error_variances = torch.zeros_like(samples), (half_step**2 / 3).expand(samples.shape)
        strengths, gram = power(channel).sum(-2), channel.mH @ channel
        logits = samples.real.new_zeros(*symbols.shape, len(prior))
        stopped, history = torch.zeros_like(symbols[:, 0], dtype=torch.bool), list[Tensor]()
        for _ in range(self.iterations):
            residual = samples - _times(channel, symbols) + shaping.apply(errors)
            # Keeps W finite when the fit is perfect.
            floor = loading(samples.dtype) * ((variances * strengths).mean(-1) + error_variances.amax(-1))
            floor = floor + torch.finfo(floor.dtype).eps ** 2 * strengths.sum(-1) + 1e-30
            level = (power(residual).mean(-1) + floor)[:, None, None]
            if shaping.lags:
                weight = BandedPrecision(level, shaping, error_variances, channel, variances)
                moved, error_variances = weight.updated_errors(residual, errors, half_step, sides)
                residual, errors = residual + shaping.apply(moved - errors), moved
                filters = weight.filters
            else:
                system = gram * variances[:, None] / level + torch.eye(len(gram[0]), device=gram.device)
                filters = torch.linalg.solve(system, channel.mH / level)
            before = symbols
            symbols, variances, latest = self._update_symbols(
                filters @ channel, _times(filters, residual), symbols
            )
            logits = torch.where(stopped[:, None, None], logits, latest)
            stopped = stopped | (power(symbols - before).sum(-1) < self.tolerance**2)
            history = [*history, logits] if trace else [logits]
            if not trace and stopped.is_cpu and holds_data(stopped) and stopped.all():
                break
        return torch.stack(history, 1)

    def _update_symbols(
        self, gram: Tensor, matched: Tensor, symbols: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The means, variances and logits, from H^H W H and H^H W u."""
        precision, updates = gram.diagonal(dim1=-2, dim2=-1).real, []
        for user, symbol in enumerate(symbols.unbind(-1)):
            linear = matched[:, user] + precision[:, user] * symbol
            parts, variance = Evidence.circular(linear, precision[:, user]).moments(self.constellation)
            matched = matched - gram[..., user] * (from_parts(parts) - symbol)[:, None]
            updates.append((from_parts(parts), variance.sum(-1), linear))
        means, variances, linears = (torch.stack(column, -1) for column in zip(*updates, strict=True))
        return means, variances, Evidence.circular(linears, precision).logits(self.constellation)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
