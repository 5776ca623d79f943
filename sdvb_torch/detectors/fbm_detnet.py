"""FBM-DetNet: L. V. Nguyen, D. H. N. Nguyen and Swindlehurst, arXiv 2107.11958."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sdvb_torch.core.checks import check_count, check_number
from sdvb_torch.core.tensors import power, real_parts
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.front_end import bin_settings
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.truncated import bin_sides
from sdvb_torch.inference.whitening import noise_diagonal
from sdvb_torch.link.constellation import Constellation


class FBMDetNet(Detector):
    """The few-bit MIMO detection network (L. V. Nguyen et al., arXiv 2107.11958) unfolds likelihood ascent.

    It is made for a conventional few-bit ADC. It gives hard decisions.

        x = staircase(x + alpha H^H [1 - sigmoid(beta (H x - upper)) - sigmoid(beta (H x - lower))])

    `lower` and `upper` are the edges of each sample's bin, and the staircase has a ramp between
    neighbouring levels. The model is first scaled so that the entries of H have unit mean power.

    Args:
        constellation: a square QAM.
        layers: how many.
        snrs_db: the authors train one network for each SNR. This holds one for each of these, and
            takes the nearest by `noise_cov`. None holds a single one, which needs no `noise_cov`.
    """

    takes_any_constellation = True
    ignores_interference = of_our_forward()
    _single_limit_db = None

    def __init__(
        self, constellation: Constellation, layers: int = 24, *, snrs_db: Sequence[float] | None = None
    ) -> None:
        super().__init__(constellation)
        levels = constellation.square_grid("FBMDetNet").levels[0]
        self.snrs_db = None if snrs_db is None else [check_number("snrs_db", snr) for snr in snrs_db]
        if self.snrs_db == []:
            raise ValueError("snrs_db is empty")
        shape = len(self.snrs_db or [0]), check_count("layers", layers, 1, 1000)
        # As logarithms, so that they stay positive and one learning rate suits all three.
        self.log_alpha, self.log_beta, self.log_ramp = (
            nn.Parameter(torch.full(size, start, dtype=torch.float32).log())
            for size, start in ((shape, 0.01), (shape[:1], 5.0), (shape, 0.5 if len(levels) == 2 else 0.15))
        )

    @built_in
    def forward(self, observation: Observation, trace: bool = False) -> Detection:
        adc, prior = observation.adc, self.constellation.like(observation.samples)
        shaping, half_step, open_threshold = bin_settings(observation.samples, adc)
        if shaping.lags != (0,):
            raise ValueError("FBMDetNet needs a conventional ADC, of order 0, whose likelihood factors")
        strength = power(observation.channel).mean((-2, -1), keepdim=True).clamp_min(1e-30)
        channel, scale = observation.channel * strength.rsqrt(), strength.rsqrt()[..., None]
        samples = real_parts(observation.samples)
        sides = bin_sides(samples, open_threshold)
        lower, upper = (samples - half_step) * scale, (samples + half_step) * scale

        network = self._network(observation, strength)
        alphas, beta, ramps = (
            p[network].exp().to(samples) for p in (self.log_alpha, self.log_beta, self.log_ramp)
        )
        levels, beta = prior.square_grid("FBMDetNet").levels[0], beta[:, None, None, None]
        middles, rises = (t.view(-1, 1, 1, 1, 1) for t in ((levels[1:] + levels[:-1]) / 2, levels.diff()))
        estimate, history = channel.new_zeros(*samples.shape[:2], channel.shape[-1]), []
        for alpha, ramp in zip(alphas.T[..., None, None], ramps.T[..., None, None, None], strict=True):
            expected = real_parts(estimate @ channel.mT)
            slope = (sides >= 0) * torch.sigmoid(beta * (lower - expected))
            slope = slope - (sides <= 0) * torch.sigmoid(beta * (expected - upper))
            moved = real_parts(estimate + alpha * (torch.view_as_complex(slope) @ channel.conj()))
            stairs = rises * ((moved - middles + ramp) / (2 * ramp)).clamp(0, 1)
            estimate = torch.view_as_complex(levels[0] + stairs.sum(0))
            history.append(estimate.detach())
        *earlier, nearest = (
            power(each[..., None] - prior.points).argmin(-1) for each in (history if trace else history[-1:])
        )
        detection = Detection.hard(nearest, prior, estimate=estimate)
        return detection.traced(earlier) if trace else detection

    def _network(self, observation: Observation, strength: Tensor) -> Tensor:
        """Which one each channel takes, [B]."""
        if self.snrs_db is None:
            return torch.zeros(len(strength), dtype=torch.long, device=strength.device)
        signal = self.constellation.energy * observation.channel.shape[-1] * strength.detach().flatten()
        snr_db = 10 * (signal / noise_diagonal(observation.known_noise()).mean(-1)).log10().clamp_max(30)
        return (snr_db[:, None] - snr_db.new_tensor(self.snrs_db)).abs().argmin(-1)
