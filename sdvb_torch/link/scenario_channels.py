"""A scenario's channels: those of any source, after coupling, normalisation and the users' gains."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.streams import Streams
from sdvb_torch.link import sample_covariance as sampled
from sdvb_torch.link.channel import unit_columns
from sdvb_torch.link.channel_source import ChannelSource, Layout, column_energies
from sdvb_torch.link.delays import Delays, delays_for, shortest_window
from sdvb_torch.link.fading import Rayleigh
from sdvb_torch.link.motion import Motion
from sdvb_torch.link.own_channels import OwnArray
from sdvb_torch.link.own_model import OwnModel

DELAY_CHANNELS, STEERING_CHANNELS = 64, 256  # from which those are found


@dataclass(frozen=True, eq=False)
class ScenarioChannels:
    """They are drawn here, and all that is known of them is found here, once."""

    source: ChannelSource
    layout: Layout
    gains: Tensor | None  # of the users' power
    told_cov: Tensor | None  # the covariance, if it is given

    def draw(self, streams: Streams, picks: Tensor | None = None) -> Tensor:
        layout = self.layout
        if layout.normalization == "column" and layout.coupling is None and layout.grid is None:
            return self._with_gains(self.source.draw_unit(streams, layout, picks), streams.dtype)
        return self._finished(self.source.draw(streams, layout, picks), streams.dtype)

    def draw_moving(self, streams: Streams, picks: Tensor | None, motion: Motion, times: Tensor) -> Tensor:
        """Returns a channel for each of the `times`, along axis 1. Unit norm holds in the mean over them."""
        if motion.doppler:
            fading = self.layout.coupled(
                self.source.draw_moving(streams, self.layout, motion.doppler * times)
            )
            in_band = self.layout.in_band(fading.flatten(0, 1))
            energies = column_energies(in_band).unflatten(0, fading.shape[:2]).mean(1)
            is_unit = self.layout.normalization == "column"
            scales = (
                energies.rsqrt().view(len(fading), *[1] * (fading.ndim - 2), -1)
                if is_unit
                else self._mean_energy**-0.5
            )
            channels = self._with_gains(fading * scales, streams.dtype)
        else:
            channels = self.draw(streams, picks)[:, None]
        factors = motion.oscillators(streams, self.layout.users, times)
        return channels * factors.view(*factors.shape[:2], *[1] * (channels.ndim - 3), -1).to(channels)

    def typical(self, streams: Streams) -> Tensor:
        """Columns [B, N, K], or more for a band, to learn from. A user's model gives its fixed sample."""
        if self.layout.grid is None and not self.source.runs_own_code:
            return self.draw(streams)
        channels = self._finished(self.source.typical(streams, self.layout), streams.dtype)
        return channels.movedim(1, 2).flatten(2) if self.layout.grid else channels

    def _finished(self, fading: Tensor, dtype: torch.dtype) -> Tensor:
        layout, fading = self.layout, self.layout.coupled(fading)
        if layout.normalization == "column" and layout.grid:
            fading = fading * column_energies(layout.in_band(fading)).rsqrt()[:, None, None]
        elif layout.normalization == "column":
            fading = unit_columns(fading)
        elif layout.normalization == "average":
            fading = fading / math.sqrt(self._mean_energy)
        return self._with_gains(fading, dtype)

    def _with_gains(self, channel: Tensor, dtype: torch.dtype) -> Tensor:
        channel = channel.to(dtype).contiguous()
        return channel if self.gains is None else channel * self.gains.sqrt().to(channel.real)

    @cached_property
    @plain_arithmetic()
    def _mean_energy(self) -> float:
        return self.source.mean_energy(self.layout)

    @cached_property
    @plain_arithmetic()
    def user_shares(self) -> Tensor:
        """Each user's mean column energy over that of all, [K], before the `gains`."""
        if self.layout.normalization == "column":
            return torch.ones(self.layout.users, dtype=torch.float64, device="cpu")
        energies = self.source.user_energies(self.layout)
        return (energies / energies.mean()).expand(self.layout.users)

    @property
    def path_gain(self) -> float:
        return self._mean_energy if self.layout.normalization == "none" else 1.0

    @plain_arithmetic()
    def check(self) -> None:
        self.source.check(self.layout)

    @plain_arithmetic()
    def delays(self, first: float | None, taps: int | None, user_snr: float) -> Delays:
        """The delays that estimators are told. What is not stated of a user's own channels is found."""
        layout, is_own = self.layout, isinstance(self.source, OwnArray | OwnModel)
        assert layout.grid and layout.band
        profile, margin = self.source.delay_profile(layout.band, layout.antennas)
        is_stated = not is_own or None not in (first, taps)
        channels = self._some(8 if is_stated else DELAY_CHANNELS)
        if is_stated:
            return delays_for(profile, first or 0.0, margin, channels, layout.grid)
        start, length = shortest_window(channels, layout.grid, user_snr, first)
        if taps is None:
            return delays_for(profile.new_ones(length), start, margin, channels, layout.grid)
        found = (delays_for(profile, each, margin, channels, layout.grid) for each in (0.0, start))
        return min(found, key=lambda delays: delays.missed)

    def _some(self, count: int) -> Tensor:
        size = min(self.layout.batch_size, self.source.most_at_once, count)
        return self.draw(Streams(0, [0], size, purpose="check").giving(torch.complex128)).detach()

    @plain_arithmetic()
    def phase_steps(self, rows: int) -> tuple[float, float]:
        """The steerings along a row and down a column that send these channels the least 1st-order noise.

        They follow from the correlation of neighbours, and are rounded so that all processors agree.
        """
        count = min(self.layout.batch_size, STEERING_CHANNELS)
        columns = self.typical(Streams(0, [0], count, purpose="check").giving(torch.complex128)).detach()
        # Every user counts alike, however weak.
        grid = torch.nn.functional.normalize(columns, dim=1, eps=1e-150).unflatten(1, (rows, -1))
        along = (grid[:, :, :-1] * grid[:, :, 1:].conj()).sum()
        down = (grid[:, :-1] * grid[:, 1:].conj()).sum()
        return round(float(along.angle()), 4), round(float(down.angle()), 4)

    @cached_property
    @plain_arithmetic()
    def covariance(self) -> Tensor:
        layout, source = self.layout, self.source if self.told_cov is None else Rayleigh(self.told_cov)
        if (shapes := source.covariance(layout)) is not None:
            shapes = shapes if layout.transfer is None else layout.transfer @ shapes @ layout.transfer.mH
            traces = sampled.traces(shapes)
            shapes = shapes / (traces if layout.normalization == "column" else traces.mean()) * self.path_gain
            return shapes if self.gains is None else shapes * self.gains[:, None, None]
        moments, is_pooled = self._moments
        return moments.covariance(is_pooled)

    def check_not_flattering(self, told: Tensor | None) -> None:
        """Refuses the sample covariance of a few stored channels, for estimating these very channels."""
        own = vars(self).get("covariance")  # nobody can have been given it unless it has been found
        if told is None or own is None or self.told_cov is not None or self.source.drops == math.inf:
            return
        columns = self.source.drops * (self.layout.users if self._moments[1] else 1)
        is_own = told.shape == own.shape and torch.allclose(
            told.to(own), own, 1e-4, 1e-6 * float(own.abs().max())
        )
        if is_own and columns < sampled.AMPLE_COLUMNS * self.layout.antennas:
            raise ValueError(
                "column_cov is made of these few channels themselves, so an estimator that is told it would "
                "look too good on them: use a Receiver, which leaves each drop out, or give channel_cov"
            )

    def folds_of(self, picks: Tensor | None) -> Tensor | None:
        """For each stored channel, which of `held_out_covs` to tell. None if `covariance` serves."""
        if picks is None or self.told_cov is not None:
            return None
        return self.source.drops_of(picks) % sampled.FOLDS

    @cached_property
    def held_out_covs(self) -> list[Tensor]:
        moments, is_pooled = self._moments
        sampled.check_enough(self.source.drops, self.layout.users, self.layout.antennas, is_pooled)
        return [moments.covariance(is_pooled, fold) for fold in range(sampled.FOLDS)]

    @cached_property
    @plain_arithmetic()
    def _moments(self) -> tuple[sampled.Moments, bool]:
        """The sample's moments, and whether the users are alike, so that they can be pooled."""
        for fading, drops in self.source.samples(self.layout):
            channels = self._finished(fading, torch.complex128).flatten(0, -3)
            moments = sampled.Moments.of(
                channels, drops.repeat_interleave(self.layout.stand_ins) % sampled.FOLDS
            )
            if are_alike := moments.are_alike(len(drops.unique())):
                break
        return moments, are_alike
