"""Everything in front of the ADC: x = H s + n."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import InitVar, dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import holds_data, power
from sdvb_torch.link import sample_covariance as sampled
from sdvb_torch.link.channel import spatial_frequency, unit_columns
from sdvb_torch.link.constellation import draw_indices
from sdvb_torch.link.fading import Rayleigh, Sector
from sdvb_torch.link.own_model import LEAST_SAMPLE, SAMPLE_ELEMENTS, OwnModel
from sdvb_torch.link.pilots import zadoff_chu_pilots
from sdvb_torch.link.scenario_settings import ScenarioSettings


@dataclass(frozen=True)
class Trials:
    """B channels with T symbol vectors each.

    Attributes:
        channel: H [B, N, K].
        known_channel: what the detector is told; H itself unless the scenario has a channel error.
        indices: the symbols sent, [B, T, K].
        received: x [B, T, N].
        noise_cov: what the detector is told: a variance, or [N, N] under coupling.
        pilots, pilot_received: the pilots [P, K] and their x [B, P, N], if the scenario has some.
        information: the bits behind the symbols, [B, K, k], on a sweep's coded link.
        rows: which of the scenario's own channels they are, [B], if it has pilots.
        scenario: the one that drew them, if it has pilots. A `Receiver` asks it for the channels' covariance.
        keys: whole numbers [B], from which an ADC draws each channel's hardware errors.
    """

    channel: Tensor
    known_channel: Tensor
    indices: Tensor
    received: Tensor
    noise_cov: Tensor
    pilots: Tensor | None = None
    pilot_received: Tensor | None = None
    information: Tensor | None = None
    rows: Tensor | None = None
    scenario: InitVar[Scenario | None] = None  # no field, so that `asdict` gives tensors alone
    keys: Tensor | None = None

    def __post_init__(self, scenario: Scenario | None) -> None:
        if scenario is not None:
            object.__setattr__(self, "scenario", scenario)

    def of_channels(self, rows: Tensor | slice) -> Trials:
        by_channel = (
            "channel",
            "known_channel",
            "indices",
            "received",
            "pilot_received",
            "information",
            "rows",
            "keys",
        )
        parts = {name: getattr(self, name) for name in by_channel}
        return replace(self, **{name: part[rows] for name, part in parts.items() if part is not None})


@dataclass(frozen=True, eq=False)
class Scenario(ScenarioSettings):
    """An uplink at one SNR = E ||H s||^2 / tr R. The defaults are those of the paper's section V.

    Attributes:
        antennas, users, vectors_per_channel: N, K and T.
        snr_db: the SNR above.
        paths, center_deg, spread_deg: a user's paths arrive within half the spread of the centre.
        spacing_wavelengths: between neighbouring antennas.
        coupling: a `Coupling`, or None for none.
        constellation: a `Constellation`, or a name such as "16QAM".
        channel: "sector", "rician", "rayleigh" or "correlated"; your own channels [B, N, K], as a
            tensor or a NumPy array; or your own model, `(streams, antennas, users) -> [B, N, K]`.
        normalization: "column" gives each column unit norm and "average" unit mean square norm,
            after coupling and before the users' gains. "none" keeps own channels as they are,
            and sets the noise as if their columns had unit norm.
        user_gains_db: the large-scale gains beta_k.
        channel_error_db: the detector gets H plus white Gaussian error of this relative power,
            and a noise covariance that includes it.
        user_centers_deg, user_spreads_deg: a sector for each user. The ADC still steers to `center_deg`.
        rice_factor_db: for "rician", the power of the direct path over that of the others.
        antenna_correlation: for "correlated", that of neighbours; it falls exponentially with distance.
        channel_cov: E h h^H up to a factor: [N, N], [K, N, N] or [N, N, K]. "correlated" draws from it.
            With your own channels or model, it is what estimators are told.
        pilots: how many known vectors come before the data, or those vectors, [P, K]. The default
            ones are cyclic shifts of a Zadoff-Chu sequence, with the symbols' energy.
        rows: more than 1 makes a planar array of `rows` x `antennas / rows`, numbered row by row.
        elevation_deg, elevation_spread_deg: the paths' sector in elevation, as the other two are in azimuth.
    """

    @property
    def steering(self) -> float:
        """The ADC steering for the sector's centre, in radians."""
        return spatial_frequency(self.center_deg, self.spacing_wavelengths, self.elevation_deg)

    @property
    def elevation_steering(self) -> float:
        """The same down a column of a planar array."""
        return spatial_frequency(self.elevation_deg, self.spacing_wavelengths)

    @cached_property
    def signal_power(self) -> float:
        """E ||H s||^2 / N for zero-mean symbols."""
        return self.constellation.energy * float(self._gains.sum()) / self.antennas

    @property
    def noise_variance(self) -> float:
        """tr R / N."""
        return self.signal_power / 10 ** (self.snr_db / 10)

    @property
    def input_deviation(self) -> float:
        """sigma: the deviation of the ADC's input in one real dimension."""
        return math.sqrt((self.path_gain * self.signal_power + self.noise_variance) / 2)

    @property
    def path_gain(self) -> float:
        """The columns' mean energy before the users' gains: 1, unless `normalization` is "none"."""
        return self._mean_column_energy if self.normalization == "none" else 1.0

    @property
    def true_snr_db(self) -> float:
        """`snr_db` with the path gain, which counts only where `normalization` is "none"."""
        return self.snr_db + 10 * math.log10(self.path_gain)

    def draw(
        self,
        channels: int,
        seed: int = 0,
        *,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
        in_order: bool | None = None,
        indices: Tensor | None = None,
    ) -> Trials:
        """`channels` channels from `seed`, on `device` and in `dtype`. No global random state is used.

        Own channels are resampled with replacement, or with `in_order` taken from the first on.
        Either way they pass through `normalization`. `indices` [B, T, K] gives the symbols to send,
        as indices into the constellation; the channels and the noise stay the same.
        """
        streams = Streams(
            check_count("seed", seed, 0), [0], check_count("channels", channels), device, "draw"
        )
        rows = None
        if not isinstance(self.channel, Tensor):
            if in_order:
                raise ValueError("in_order is for your own channels, but this scenario has a channel model")
        elif in_order:
            check_count("channels, when taken in order,", channels, 1, len(self.channel))
            rows = torch.arange(channels, device="cpu")
        elif in_order is None and len(self.channel) > 1:
            warnings.warn(
                "draw resamples your channels with replacement: in_order=True takes them in order, "
                "and in_order=False resamples without this warning",
                stacklevel=2,
            )
        return self.draw_from(streams, rows, dtype, indices)

    @plain_arithmetic()
    def draw_from(
        self,
        streams: Streams,
        rows: Tensor | None = None,
        dtype: torch.dtype = torch.complex64,
        indices: Tensor | None = None,
    ) -> Trials:
        """`rows` picks among own channels; without it they are drawn with replacement."""
        streams, vectors = streams.giving(dtype), self.vectors_per_channel
        rows = self._rows(streams) if rows is None else rows
        channel = self._draw_channels(streams, rows)
        drawn = draw_indices(self.constellation, streams, vectors, self.users)
        noise = self._draw_noise(streams, vectors)
        indices = drawn if indices is None else self._checked_indices(indices, drawn)
        symbols = self.constellation.like(channel).points[indices]
        received = torch.baddbmm(noise, symbols, channel.mT, beta=self.noise_variance**0.5)

        identity = noise_shape = channel.real.new_ones(())
        if self._noise_shape is not None:
            noise_shape, identity = self._noise_shape[0].to(channel), torch.eye(self.antennas).to(identity)
        known_channel, noise_cov = channel, self.noise_variance * noise_shape
        if self.channel_error_db is not None:
            error = 10 ** (self.channel_error_db / 10) * self.path_gain
            deviations = self._gains.sqrt().to(channel.real) * math.sqrt(error / self.antennas)
            known_channel = channel + deviations * streams.normal(self.antennas, self.users)
            noise_cov = noise_cov + error * self.signal_power * identity
        if self._pilots is None:
            return Trials(channel, known_channel, indices, received, noise_cov, keys=streams.keys())
        # Their noise is drawn last, so that the data are those of a scenario without pilots.
        pilots, noise = self._pilots.to(channel), self._draw_noise(streams, len(self._pilots))
        pilot_received = pilots @ channel.mT + self.noise_variance**0.5 * noise
        rows = None if rows is None else rows.to(channel.device)
        data = channel, known_channel, indices, received, noise_cov
        return Trials(*data, pilots, pilot_received, None, rows, self, streams.keys())

    @plain_arithmetic()
    def check_model(self) -> None:
        """Refuses a user's channel model that does not draw from its streams alone."""
        if isinstance(self._model, OwnModel):
            self._model.check_repeatable(self.antennas, self.users)

    def _draw_channels(self, streams: Streams, rows: Tensor | None = None) -> Tensor:
        model = self._model
        if isinstance(model, Sector) and self.normalization == "column" and self.coupling is None:
            return self._with_gains(model(streams, self.antennas, self.users, unit_norm=True))
        if isinstance(model, Tensor):
            fading = model[(self._rows(streams) if rows is None else rows).to(model.device)]  # type: ignore[union-attr]
        else:
            fading = model(streams, self.antennas, self.users)
        return self._finished(fading, streams.device, streams.dtype)

    def _rows(self, streams: Streams) -> Tensor | None:
        if not isinstance(self.channel, Tensor):
            return None
        return (streams.uniform(dtype=torch.float64) * len(self.channel)).long()

    def _typical_channels(self, streams: Streams) -> Tensor:
        """On the CPU. A user's model gives no more than are needed, from its fixed sample."""
        if not isinstance(self._model, OwnModel):
            return self._draw_channels(streams)
        fading = self._model.sample(self.antennas, self.users, min(len(streams), LEAST_SAMPLE))
        if self.normalization != "column" and len(streams) > LEAST_SAMPLE:
            fading = self._model.energy_sample(self.antennas, self.users)[: len(streams)]
        return self._finished(fading, "cpu", streams.dtype)

    def _with_gains(self, channel: Tensor) -> Tensor:
        channel = channel.contiguous()
        return channel if self.user_gains_db is None else channel * self._gains.sqrt().to(channel.real)

    def _checked_indices(self, given: Tensor, like: Tensor) -> Tensor:
        indices = torch.as_tensor(given)
        if indices.shape != like.shape or indices.is_floating_point() or indices.is_complex():
            found = f"{indices.dtype} {list(indices.shape)}"
            raise ValueError(f"indices must be whole numbers [B, T, K] = {list(like.shape)}, got {found}")
        if holds_data(indices) and not 0 <= indices.min() <= indices.max() < len(self.constellation):
            raise ValueError(f"indices must lie from 0 to {len(self.constellation) - 1}")
        return indices.to(like)

    def _draw_noise(self, streams: Streams, vectors: int) -> Tensor:
        """With a mean variance of 1."""
        noise = streams.normal(vectors, self.antennas)
        return noise if self._noise_shape is None else noise @ self._noise_shape[1].to(noise).mT

    def _finished(self, fading: Tensor, device: torch.device | str, dtype: torch.dtype) -> Tensor:
        """After coupling, normalisation and gains."""
        model, by_column = self._model, self.normalization == "column"
        if isinstance(model, Tensor | OwnModel):
            # Double precision until normalised: path loss can underflow a float32 square.
            fading = fading.to(device, torch.complex128)
        if isinstance(model, OwnModel) and by_column and holds_data(fading) and not fading.any(1).all():
            raise ValueError(f"{model.name} gave a zero column, which cannot get unit norm")
        if self._transfer is not None:
            fading = self._transfer.to(fading) @ fading
        if by_column:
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
        so a `Receiver` leaves each drop out of its own.
        """
        model = self._model if self.channel_cov is None else Rayleigh(self.channel_cov)
        if isinstance(model, Sector | Rayleigh):
            shapes = model.covariance(self.antennas)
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

        def judged(fading: Tensor, drops: Tensor) -> tuple[sampled.Moments, bool]:
            channels = self._finished(fading.detach(), "cpu", torch.complex128)
            moments = sampled.Moments.of(channels, drops % sampled.FOLDS)
            return moments, moments.are_alike(len(drops.unique()))

        if isinstance(model, Tensor):
            most = max(SAMPLE_ELEMENTS // (self.antennas * self.users), min(4 * self.antennas, ample))
            generator = torch.Generator().manual_seed(0)
            rows = torch.randperm(len(model), generator=generator, device="cpu")[:most]
            return judged(model[rows.to(model.device)], rows // self._survey.slices)
        assert isinstance(model, OwnModel)
        pooled = sampled.MOST_CHANNELS // self.users
        for count in (pooled, max(pooled, ample)):
            fading = model.sample(self.antennas, self.users, max(count, LEAST_SAMPLE))
            if (found := judged(fading, torch.arange(len(fading), device="cpu")))[1]:
                break
        return found

    @cached_property
    def _pilots(self) -> Tensor | None:
        if isinstance(self.pilots, Tensor):
            return self.pilots
        return (
            math.sqrt(self.constellation.energy) * zadoff_chu_pilots(self.pilots, self.users)
            if self.pilots
            else None
        )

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
    def _noise_shape(self) -> tuple[Tensor, Tensor] | None:
        """R scaled to a unit mean diagonal, and its Cholesky factor."""
        if self.coupling is None:
            return None
        covariance = self.coupling.noise_covariance(self.antennas, self.spacing_wavelengths)
        covariance = covariance / covariance.diagonal().real.mean()
        root, failed = torch.linalg.cholesky_ex(covariance)
        if failed:
            raise ValueError(
                "coupling: these circuit values give a noise covariance that is not positive definite"
            )
        return covariance, root

    @cached_property
    @plain_arithmetic()
    def _mean_column_energy(self) -> float:
        """E ||T h||^2 before normalisation. For a user's model it is the mean over a fixed stream."""
        model, transfer = self._model, self._transfer
        if isinstance(model, Sector | Rayleigh):
            if transfer is None:
                return self.antennas
            return float(
                (transfer @ model.covariance(self.antennas) * transfer.conj()).real.sum((-2, -1)).mean()
            )
        if isinstance(model, Tensor) and transfer is None:
            return self._survey.mean_energy
        if isinstance(model, OwnModel):
            model = model.energy_sample(self.antennas, self.users)
        parts = (part.detach().to("cpu", torch.complex128) for part in model.split(256))
        total = sum(float(power(part if transfer is None else transfer @ part).sum()) for part in parts)
        if total == 0:
            raise ValueError("the channel model gives nothing but zeros")
        return total / (len(model) * self.users)


def warn_if_snr_is_shifted(pairs: Iterable[tuple[float, float]]) -> None:
    """From scenarios' (`snr_db`, `true_snr_db`)."""
    shifted = [f"{true:.1f} dB for {set_:g}" for set_, true in dict.fromkeys(pairs) if abs(true - set_) > 0.1]
    if shifted:
        listed = ", ".join(shifted if len(shifted) <= 8 else [*shifted[:7], "...", shifted[-1]])
        warnings.warn(
            f"normalization=none keeps the channels' path gain, so the true SNR is {listed}; "
            "normalization=average takes it out",
            stacklevel=2,
        )
