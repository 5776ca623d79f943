"""A `Scenario`'s channels: how they are drawn, and what is known of them."""

import math
import warnings
from dataclasses import replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import holds_data, power
from sdvb_torch.link import sample_covariance as sampled
from sdvb_torch.link.channel import spatial_frequency, unit_columns
from sdvb_torch.link.delays import Band, Delays, delays_for
from sdvb_torch.link.fading import Rayleigh, Sector
from sdvb_torch.link.own_channels import column_energies
from sdvb_torch.link.own_model import LEAST_SAMPLE, SAMPLE_ELEMENTS, OwnModel
from sdvb_torch.link.scenario_settings import ScenarioSettings

# A few subcarriers stand for the band: enough that a time sample sums this many symbols.
LEAST_TYPICAL_SUBCARRIERS, TYPICAL_COLUMNS = 4, 64


class ScenarioChannels(ScenarioSettings):
    @property
    def steering(self) -> float:
        """The ADC steering for the sector's centre, in radians."""
        return spatial_frequency(self.center_deg, self.spacing_wavelengths, self.elevation_deg)

    @property
    def elevation_steering(self) -> float:
        """The same down a column of a planar array."""
        return spatial_frequency(self.elevation_deg, self.spacing_wavelengths)

    @property
    def path_gain(self) -> float:
        """The columns' mean energy before the users' gains: 1, unless `normalization` is "none"."""
        return self._mean_column_energy if self.normalization == "none" else 1.0

    @plain_arithmetic()
    def check_model(self) -> None:
        """Refuses a user's channel model that does not draw from its streams alone."""
        if isinstance(self._model, OwnModel):
            self._model.check_repeatable(*self._channel_shape)

    def _draw_channels(
        self, streams: Streams, rows: Tensor | None = None, is_thinned: bool = False
    ) -> Tensor:
        """Thinned ones have the `_typical_subcarriers` alone."""
        model, kept = self._model, self._typical_subcarriers if is_thinned else []
        is_plain = self.normalization == "column" and self.coupling is None and self.grid is None
        if isinstance(model, Sector) and is_plain:
            return self._with_gains(model(streams, self.antennas, self.users, unit_norm=True))
        if isinstance(model, Tensor):
            rows = (self._rows(streams) if rows is None else rows).to(model.device)  # type: ignore[union-attr]
            fading = model[rows[:, None], kept] if kept else model[rows]
        elif isinstance(model, OwnModel):
            fading = model(streams, *self._channel_shape)
        else:
            fading = model(streams, self.antennas, self.users, band=self._band(kept))
        return self._finished(fading, streams.device, streams.dtype)

    def _band(self, kept: list[int]) -> Band | None:
        if self.grid is None:
            return None
        return Band(self.grid.frequencies[kept or slice(None)], self._profile, self.fractional_bandwidth)

    @property
    def _profile(self) -> Tensor:
        taps = torch.arange(self.delay_taps, dtype=torch.float64, device="cpu")
        return (-math.log(10) / 10 * self.delay_decay_db * taps).softmax(0)

    @property
    def _typical_subcarriers(self) -> list[int]:
        count = max(LEAST_TYPICAL_SUBCARRIERS, TYPICAL_COLUMNS // self.users)
        return self.grid.spread(count) if self.grid else []

    def _in_band(self, channels: Tensor) -> Tensor:
        """Without guard subcarriers."""
        return (
            self.grid.picked(channels, 1) if self.grid and channels.shape[1] == self.grid.size else channels
        )

    @cached_property
    @plain_arithmetic()
    def _delays(self) -> Delays:
        """What estimators are told."""
        assert self.grid is not None
        model, profile, margin = self._model, self._profile, 0.0
        if isinstance(model, Sector):
            profile = model.diffuse_share * profile
            profile[0] += 1 - model.diffuse_share
            margin = self.fractional_bandwidth * model.crossing_cycles(self.antennas)
        count = min(max(SAMPLE_ELEMENTS // math.prod(self._channel_shape), 1), 8)
        channels = self._draw_channels(Streams(0, [0], count, purpose="check").giving(torch.complex128))
        return delays_for(profile, margin, channels.detach(), self.grid)

    def _rows(self, streams: Streams) -> Tensor | None:
        if not isinstance(self.channel, Tensor):
            return None
        return (streams.uniform(dtype=torch.float64) * len(self.channel)).long()

    def _typical_channels(self, streams: Streams) -> Tensor:
        """[B, N, columns] on the CPU, as the ADC sees them: in time, each subcarrier adds K columns.

        A user's model gives no more than are needed, from its fixed sample.
        """
        model, layout = self._model, (self._channel_shape, self._typical_subcarriers)
        if isinstance(model, OwnModel):
            fading = model.sample(*layout, min(len(streams), LEAST_SAMPLE))
            if self.normalization != "column" and len(streams) > LEAST_SAMPLE:
                fading = model.energy_sample(*layout)[: len(streams)]
            channels = self._finished(fading, "cpu", streams.dtype)
        else:
            channels = self._draw_channels(streams, is_thinned=True)
        return channels.movedim(1, 2).flatten(2) / math.sqrt(channels.shape[1]) if self.grid else channels

    def _with_gains(self, channel: Tensor) -> Tensor:
        channel = channel.contiguous()
        return channel if self.user_gains_db is None else channel * self._gains.sqrt().to(channel.real)

    def _finished(self, fading: Tensor, device: torch.device | str, dtype: torch.dtype) -> Tensor:
        """After coupling, normalisation and gains."""
        model, by_column = self._model, self.normalization == "column"
        if isinstance(model, Tensor | OwnModel):
            # Double precision until normalised: path loss can underflow a float32 square.
            fading = fading.to(device, torch.complex128)
        if (
            isinstance(model, OwnModel)
            and by_column
            and holds_data(fading)
            and not fading.flatten(1, -2).any(1).all()
        ):
            raise ValueError(f"{model.name} gave a zero column, which cannot get unit norm")
        if self._transfer is not None:
            fading = self._transfer.to(fading) @ fading
        if by_column and self.grid:
            fading = fading * column_energies(self._in_band(fading)).rsqrt()[:, None, None]
        elif by_column:
            fading = unit_columns(fading)
        elif self.normalization == "average":
            fading = fading / math.sqrt(self._mean_column_energy)
        return self._with_gains(fading.to(dtype))

    @cached_property
    def _model(self) -> Tensor | Sector | Rayleigh | OwnModel:
        if isinstance(self.channel, Tensor | OwnModel):
            return self.channel
        if callable(self.channel):
            return OwnModel(self.channel)
        if self.antenna_correlation is not None:
            axes = (self.rows, self.elevation_steering), (self.antennas // self.rows, self.steering)
            return Rayleigh.exponential(self.antenna_correlation, *axes)
        if self.channel in ("rayleigh", "correlated"):
            return Rayleigh(self.channel_cov)
        centers, spreads = (
            [float(degrees) for degrees in ([common] if own is None else own)]
            for own, common in (
                (self.user_centers_deg, self.center_deg),
                (self.user_spreads_deg, self.spread_deg),
            )
        )
        planar = self.rows, (self.elevation_deg, self.elevation_spread_deg)
        return Sector(self.paths, self.spacing_wavelengths, centers, spreads, self.rice_factor_db, *planar)

    @cached_property
    @plain_arithmetic()
    def column_cov(self) -> Tensor:
        """E h h^H after coupling, normalisation and gains: [N, N], or [K, N, N] if the users differ.

        Under column normalisation it is the model's covariance at unit trace. Own channels without
        `channel_cov` give their sample covariance. That flatters an estimator on the same channels,
        so a `Receiver` leaves each drop out of its own. For OFDM it is the mean over the band.
        """
        model = self._model if self.channel_cov is None else Rayleigh(self.channel_cov)
        if isinstance(model, Sector | Rayleigh):
            shapes = self._mean_over_band(model)
            shapes = shapes if self._transfer is None else self._transfer @ shapes @ self._transfer.mH
            traces = sampled.traces(shapes)
            shapes = shapes / (traces if self.normalization == "column" else traces.mean()) * self.path_gain
            return shapes if self.user_gains_db is None else shapes * self._gains[:, None, None]
        moments, is_pooled = self._moments
        columns = self._drops * (self.users if is_pooled else 1) if isinstance(model, Tensor) else math.inf
        if columns < sampled.AMPLE_COLUMNS * self.antennas:
            warnings.warn(
                "column_cov is made of these few channels themselves, so an estimator that is told it looks "
                "too good on them: use a Receiver, which leaves each drop out, or give channel_cov",
                stacklevel=4,
            )
        return moments.covariance(is_pooled)

    def _mean_over_band(self, model: Sector | Rayleigh) -> Tensor:
        """Of the model's covariance, which squint turns."""
        if not (self.grid and self.fractional_bandwidth and isinstance(model, Sector)):
            return model.covariance(self.antennas)
        count = 8 + math.ceil(4 * self.fractional_bandwidth * model.crossing_cycles(self.antennas))
        squints = 1 + self.fractional_bandwidth * self.grid.frequencies[self.grid.spread(count)]
        turned = (
            replace(model, spacing_wavelengths=d) for d in (squints * self.spacing_wavelengths).tolist()
        )
        return reduce(torch.add, (each.covariance(self.antennas) for each in turned)) / len(squints)

    def folds_of(self, rows: Tensor | None) -> Tensor | None:
        # For each of its own channels, which of `held_out_covs` to tell. None if `column_cov` serves.
        if rows is None or self.channel_cov is not None:
            return None
        return rows // self._survey.slices % sampled.FOLDS

    @cached_property
    def held_out_covs(self) -> list[Tensor]:
        moments, is_pooled = self._moments
        sampled.check_enough(self._drops, self.users, self.antennas, is_pooled)
        return [moments.covariance(is_pooled, fold) for fold in range(sampled.FOLDS)]

    @property
    def _drops(self) -> int:
        return self._survey.channels // self._survey.slices

    @cached_property
    @plain_arithmetic()
    def _moments(self) -> tuple[sampled.Moments, bool]:
        """Of own channels, and whether the users are alike, so that they can be pooled."""
        model, ample = self._model, min(sampled.AMPLE_COLUMNS * self.antennas, sampled.MOST_CHANNELS)
        kept = self._typical_subcarriers

        def judged(fading: Tensor, drops: Tensor) -> tuple[sampled.Moments, bool]:
            channels = self._finished(fading.detach(), "cpu", torch.complex128)
            drops = drops.repeat_interleave(max(len(kept), 1))
            moments = sampled.Moments.of(channels.flatten(0, -3), drops % sampled.FOLDS)
            return moments, moments.are_alike(len(drops.unique()))

        if isinstance(model, Tensor):
            most = max(
                SAMPLE_ELEMENTS // (self.antennas * self.users * max(len(kept), 1)),
                min(4 * self.antennas, ample),
            )
            generator = torch.Generator().manual_seed(0)
            rows = torch.randperm(len(model), generator=generator, device="cpu")[:most]
            chosen = rows.to(model.device)
            return judged(
                model[chosen[:, None], kept] if kept else model[chosen], rows // self._survey.slices
            )
        assert isinstance(model, OwnModel)
        pooled = sampled.MOST_CHANNELS // self.users
        for count in (pooled, max(pooled, ample)):
            fading = model.sample(self._channel_shape, kept, max(count, LEAST_SAMPLE))
            if (found := judged(fading, torch.arange(len(fading), device="cpu")))[1]:
                break
        return found

    @cached_property
    def _gains(self) -> Tensor:
        decibels = [0.0] * self.users if self.user_gains_db is None else list(self.user_gains_db)
        return 10 ** (torch.tensor(decibels, dtype=torch.float64, device="cpu") / 10)

    @cached_property
    def _transfer(self) -> Tensor | None:
        if self.coupling is None:
            return None
        return self.coupling.transfer(self.antennas, self.spacing_wavelengths)

    @cached_property
    @plain_arithmetic()
    def _mean_column_energy(self) -> float:
        """E ||T h||^2 before normalisation. For a user's model it is the mean over a fixed stream."""
        model, transfer = self._model, self._transfer
        if isinstance(model, Sector | Rayleigh):
            if transfer is None:
                return self.antennas
            return float((transfer @ self._mean_over_band(model) * transfer.conj()).real.sum((-2, -1)).mean())
        if isinstance(model, Tensor) and transfer is None and not self.guard_subcarriers:
            return self._survey.mean_energy
        if isinstance(model, OwnModel):
            model = model.energy_sample(self._channel_shape, self._typical_subcarriers)
        size = max(256 // (self.subcarriers or 1), 1)
        parts = (self._in_band(part).detach().to("cpu", torch.complex128) for part in model.split(size))
        total = sum(float(power(part if transfer is None else transfer @ part).sum()) for part in parts)
        if total == 0:
            raise ValueError("the channel model gives nothing but zeros")
        return total / (len(model) * self.users * self._in_band(model[:1]).shape[1:-2].numel())
