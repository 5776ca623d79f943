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
from sdvb_torch.core.tensors import holds_data
from sdvb_torch.link.constellation import draw_indices
from sdvb_torch.link.ofdm import Grid
from sdvb_torch.link.pilots import ofdm_pilots, zadoff_chu_pilots
from sdvb_torch.link.scenario_channels import ScenarioChannels


@dataclass(frozen=True)
class Trials:
    """B channels with T symbol vectors each.

    For OFDM, channels are [B, F, N, K] and pilots [P, F, K], x is in time as [B, T, F, N], and `indices` are
    [B, T A, K] for the A occupied subcarriers, which run fastest.

    Attributes:
        channel: H [B, N, K].
        known_channel: what the detector is told; H itself unless the scenario has a channel error.
        indices: the symbols sent, [B, T, K].
        received: x [B, T, N].
        noise_cov: what the detector is told: a variance, or [N, N] under coupling.
        pilots, pilot_received: the pilots [P, K] and their x [B, P, N], if the scenario has some.
        information: the bits behind the symbols, [B, K, k], on a sweep's coded link.
        rows: which of the scenario's own channels they are, [B], if it has pilots.
        scenario: the one that drew them, if it has pilots or subcarriers. A `Receiver` asks it for the
            channels' covariance and delays.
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

    @property
    def grid(self) -> Grid | None:
        if self.channel.ndim == 3:
            return None
        scenario = getattr(self, "scenario", None)
        return scenario.grid if scenario else Grid.of(self.channel.shape[1])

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
class Scenario(ScenarioChannels):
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
        subcarriers: F turns OFDM on, with a cyclic prefix that is long enough. `vectors_per_channel` and
            `pilots` then count OFDM symbols, own channels are [B, F, N, K] and own pilots [P, F, K] in the
            FFT's order, and the SNR and `normalization` hold in the mean over the occupied subcarriers.
        guard_subcarriers: how many carry nothing, at both edges of the band together.
        delay_taps, delay_decay_db: paths have delays of 0 to `delay_taps` - 1 samples, and the power falls by
            that much a tap. With your own channels, this is what estimators are told.
        fractional_bandwidth: the sampling rate over the carrier frequency, which gives beam squint.
        pilot_layout: "comb", or "full" for default pilots on all subcarriers.
    """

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
        return math.sqrt((self.path_gain * self.signal_power * self._occupancy + self.noise_variance) / 2)

    @property
    def _occupancy(self) -> float:
        return self.occupied_subcarriers / (self.subcarriers or 1)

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
        streams, vectors, grid = streams.giving(dtype), self.vectors_per_channel, self.grid
        rows = self._rows(streams) if rows is None else rows
        channel = self._draw_channels(streams, rows)
        drawn = draw_indices(self.constellation, streams, self.symbol_vectors, self.users)
        noise = self._draw_noise(streams, vectors * (self.subcarriers or 1))
        indices = drawn if indices is None else self._checked_indices(indices, drawn)
        symbols = self.constellation.like(channel).points[indices]
        if grid:
            received = self._in_time(noise, symbols.unflatten(1, (vectors, -1)), channel)
        else:
            received = torch.baddbmm(noise, symbols, channel.mT, beta=self.noise_variance**0.5)

        identity = noise_shape = channel.real.new_ones(())
        if self._noise_shape is not None:
            noise_shape, identity = self._noise_shape[0].to(channel), torch.eye(self.antennas).to(identity)
        known_channel, noise_cov = channel, self.noise_variance * noise_shape
        if self.channel_error_db is not None:
            error = 10 ** (self.channel_error_db / 10) * self.path_gain
            deviations = self._gains.sqrt().to(channel.real) * math.sqrt(error / self.antennas)
            known_channel = channel + deviations * streams.normal(*self._channel_shape)
            noise_cov = noise_cov + error * self.signal_power * identity
        data = channel, known_channel, indices, received, noise_cov
        if self._pilots is None:
            return Trials(*data, scenario=self if grid else None, keys=streams.keys())
        # Their noise is drawn last, so that the data are those of a scenario without pilots.
        pilots, noise = self._pilots.to(channel), self._draw_noise(streams, self._pilots.shape[:-1].numel())
        if grid:
            pilot_received = self._in_time(noise, grid.picked(pilots, 1)[None], channel)
        else:
            pilot_received = pilots @ channel.mT + self.noise_variance**0.5 * noise
        rows = None if rows is None else rows.to(channel.device)
        return Trials(*data, pilots, pilot_received, None, rows, self, streams.keys())

    def _in_time(self, noise: Tensor, symbols: Tensor, channel: Tensor) -> Tensor:
        assert self.grid is not None
        signal = self.grid.transmitted(symbols, channel)
        return (self.noise_variance**0.5 * noise).view(signal.shape) + signal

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

    @cached_property
    def _pilots(self) -> Tensor | None:
        if isinstance(self.pilots, Tensor):
            return self.pilots
        if not self.pilots:
            return None
        if self.grid:
            unit = ofdm_pilots(self.pilots, self.grid, self.users, self.pilot_layout)
        else:
            unit = zadoff_chu_pilots(self.pilots, self.users)
        return math.sqrt(self.constellation.energy) * unit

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
