"""What follows from a link's settings: its channels, its subcarriers, its steering and its powers."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.limits import listed
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.remembering import without_caches
from sdvb_torch.core.settings import Use, declared
from sdvb_torch.link import conditions as when
from sdvb_torch.link.channel import spatial_frequency
from sdvb_torch.link.channel_source import ChannelSource, Layout
from sdvb_torch.link.coupling import noise_shape
from sdvb_torch.link.delays import Band, Delays
from sdvb_torch.link.fading import SUBCARRIERS_AT_ONCE, Rayleigh, Sector
from sdvb_torch.link.interferers import Interferers
from sdvb_torch.link.motion import Motion
from sdvb_torch.link.ofdm import Grid, guarded_grid
from sdvb_torch.link.own_channels import OwnArray, Survey, survey
from sdvb_torch.link.own_model import ChannelModel, OwnModel
from sdvb_torch.link.pilots import ofdm_pilots, zadoff_chu_pilots
from sdvb_torch.link.scenario_channels import ScenarioChannels
from sdvb_torch.link.settings import LinkSettings

NEGLIGIBLE_INTERFERENCE = 1e-3  # in one direction, over the noise
_BEHIND_THE_CHANNELS = ("snr_db", "vectors_per_channel", "constellation", "pilots", *Motion._fields)


@lru_cache(maxsize=4)
def _kept_channels(settings: str) -> list[ScenarioChannels]:
    """Returns the place for the channels of a built-in model with these `settings`."""
    return []


class Link(LinkSettings):
    """A link knows all that a `Scenario` does, and draws nothing."""

    @property
    def _interferer_settings(self) -> tuple[Any, ...]:
        return self.interferer_db, self.interferer_deg, self.interferer_spread_deg

    @cached_property
    def interferers(self) -> Interferers | None:
        if self.interferer_db is None:
            return None
        given = (
            torch.tensor(listed(each), dtype=torch.float64, device="cpu")
            for each in self._interferer_settings
        )
        decibels, centers, spreads = torch.broadcast_tensors(*given)
        energies = self.path_gain * self.constellation.energy * 10 ** (decibels / 10)
        return Interferers(energies, centers, spreads, self._layout, self.rows, self.elevation_deg)

    @cached_property
    @plain_arithmetic()
    def interference(self) -> Tensor | None:
        """This is F [N, r], whose F F^H is the interferers' long-term covariance. It is None without them."""
        if self.interferers is None:
            return None
        return self.interferers.covariance_root(NEGLIGIBLE_INTERFERENCE * self.noise_variance)

    @property
    def interference_power(self) -> float:
        """This is the power of all interferers, at the mean antenna."""
        return self.interferers.power if self.interferers else 0.0

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @cached_property
    def channels(self) -> ScenarioChannels:
        if self.channel_kind == "own" or self.channel_cov is not None or torch.is_inference_mode_enabled():
            return self._found_channels()
        # Covariances and mean energies take long, and serve every SNR.
        key = repr([getattr(self, name) for name in declared(self) if name not in _BEHIND_THE_CHANNELS])
        if not (kept := _kept_channels(key)):
            kept.append(self._found_channels())
        return kept[0]

    def _found_channels(self) -> ScenarioChannels:
        gains = None if self.user_gains_db is None else self._gains
        layout, told = self._layout, self.channel_cov
        if told is not None:
            told = layout.in_our_order(layout.in_our_order(told).mT).mT
        return ScenarioChannels(self._source(), layout, gains, told)

    @cached_property
    def _survey(self) -> Survey:
        return survey(cast(Tensor, self.channel))

    @cached_property
    def _own_model(self) -> OwnModel:
        return (
            self.channel if isinstance(self.channel, OwnModel) else OwnModel(cast(ChannelModel, self.channel))
        )

    @property
    def left_out(self) -> int:
        """This counts those of your own channels, or of a pool's users, that are blocked or lost."""
        return self.channels.source.left_out

    def _source(self) -> ChannelSource:
        if isinstance(self.channel, Tensor):
            return OwnArray.of(self.channel, self._survey, self._layout, self.skip_blocked)
        if callable(self.channel):
            return self._own_model
        if self.antenna_correlation is not None:
            axes = (self.rows, self.elevation_steering), (self.antennas // self.rows, self.steering)
            return Rayleigh.exponential(self.antenna_correlation, *axes)
        if not when.has_paths(Use(self)):
            return Rayleigh(self.channel_cov)
        sectors = (self.user_centers_deg, self.center_deg), (self.user_spreads_deg, self.spread_deg)
        centers, spreads = ([*map(float, [common] if own is None else own)] for own, common in sectors)
        planar = self.rows, (self.elevation_deg, self.elevation_spread_deg)
        return Sector(self.paths, self.spacing_wavelengths, centers, spreads, self.rice_factor_db, *planar)

    @property
    def _layout(self) -> Layout:
        taps = torch.arange(self.delay_taps or 1, dtype=torch.float64, device="cpu")
        profile, grid = (-math.log(10) / 10 * self.delay_decay_db * taps).softmax(0), self.grid
        band = Band(grid.frequencies, profile, self.fractional_bandwidth) if grid else None
        array = self.spacing_wavelengths, self.coupling, self.normalization, self._places
        return Layout(self.antennas, self.users, grid, band, *array)

    @property
    def _places(self) -> list[int] | None:
        """Where a user's channels have each of our antennas."""
        if self.antenna_order == "columns":
            return np.arange(self.antennas).reshape(-1, self.rows).T.ravel().tolist()
        return None if self.antenna_order in (None, "rows") else [*map(int, self.antenna_order or ())]

    @cached_property
    def delays(self) -> Delays:
        # What estimators are told. Energy outside them meets a user as interference, without array gain.
        user_snr = 10 ** (self.true_snr_db / 10) * self.antennas / self.users
        found = self.channels.delays(self.first_delay, self.delay_taps, user_snr)
        found.warn_if_floor(user_snr)
        return found

    @cached_property
    def _gains(self) -> Tensor:
        decibels = [0.0] * self.users if self.user_gains_db is None else list(self.user_gains_db)
        return 10 ** (torch.tensor(decibels, dtype=torch.float64, device="cpu") / 10)

    @cached_property
    def grid(self) -> Grid | None:
        if self.subcarriers is None or self.channel_kind != "own" or self.empty_subcarriers is not None:
            return self._grid_without(self.empty_subcarriers or ())
        if isinstance(self.channel, Tensor):
            return self._grid_without(self._survey.silent)
        return self._grid_without(self._own_model.silent((self.subcarriers, self.antennas, self.users)))

    def _grid_without(self, empty: Sequence[int]) -> Grid | None:
        size = self.subcarriers
        return None if size is None else guarded_grid(size, self.guard_subcarriers, tuple(empty))

    @property
    def occupied_subcarriers(self) -> int:
        return self.grid.count if self.grid else 1

    @property
    def symbol_vectors(self) -> int:
        # Of one channel.
        return self.vectors_per_channel * self.occupied_subcarriers

    @property
    def paths_in_sizes(self) -> int:
        # The sizes of blocks decide the random numbers, so an idle setting must have no say in them.
        return self.paths if when.has_paths(Use(self)) else LinkSettings.paths

    @property
    def elements_per_channel(self) -> int:
        # About how many numbers one channel takes, from its paths to its symbol probabilities.
        per_vector, subcarriers = self.antennas + self.users * len(self.constellation), self.subcarriers or 1
        pilots = len(self.pilots) if isinstance(self.pilots, Tensor) else self.pilots
        per_subcarrier = self.vectors_per_channel * per_vector + (self.users + pilots) * self.antennas
        is_tilted = when.has_paths(Use(self)) and (self.elevation_deg or self.elevation_spread_deg)
        is_planar = self.rows > 1 or is_tilted
        side = max(self.rows, self.antennas // self.rows) if is_planar else math.isqrt(self.antennas)
        of_paths = 2 * self.users * self.paths_in_sizes * side  # a path's response is computed in two factors
        matrices = subcarriers
        if self.motion.moves:  # each time has its own, and a receiver has as many estimates and errors
            matrices *= self.vectors_per_channel + pilots
            per_subcarrier += 2 * (self.vectors_per_channel + pilots) * self.antennas * self.users
        return subcarriers * per_subcarrier + min(matrices, SUBCARRIERS_AT_ONCE) * of_paths

    @property
    def steering(self) -> float:
        """This is the ADC's steering in radians: for the sector's centre, or for where the channels lie."""
        return self._steerings[0]

    @property
    def elevation_steering(self) -> float:
        """This is the steering down a column of a planar array."""
        return self._steerings[1]

    @cached_property
    def _steerings(self) -> tuple[float, float]:
        if when.finds_steering(Use(self)):
            return self.channels.phase_steps(self.rows)
        spacing, elevation = self.spacing_wavelengths, self.elevation_deg
        return spatial_frequency(self.center_deg, spacing, elevation), spatial_frequency(elevation, spacing)

    @property
    def derived(self) -> dict[str, Any]:
        # What the results record, since the channels and no setting decided it.
        found: dict[str, Any] = {"left_out": self.left_out} if self.left_out else {}
        if self.grid and self.channel_kind == "own":
            found["occupied_subcarriers"] = self.grid.count
            if self._pilots is not None:
                found |= dict(
                    zip(("first_delay", "last_delay"), self.delays.times[[0, -1]].tolist(), strict=True)
                )
        return found

    @property
    def path_gain(self) -> float:
        """This is the columns' mean energy before the users' gains: 1, unless `normalization` is "none"."""
        return self.channels.path_gain

    @property
    def column_cov(self) -> Tensor:
        """This is E h h^H after coupling, normalisation and gains.

        It is [N, N], or [K, N, N] if the users differ.

        Under column normalisation it is the model's covariance at unit trace. Own channels without
        `channel_cov` give their sample covariance. That flatters an estimator on the same channels,
        so a `Receiver` leaves each drop out of its own. For OFDM it is the mean over the band.
        """
        return self.channels.covariance

    @cached_property
    def signal_power(self) -> float:
        """This is E ||H s||^2 / N for zero-mean symbols."""
        is_even = self.user_gains_db is None  # then the users' shares add up to their number
        total = self.users if is_even else float((self._gains * self.channels.user_shares).sum())
        return self.constellation.energy * total / self.antennas

    @property
    def channel_power(self) -> float:
        # E ||H||^2 / N.
        return self.path_gain * self.signal_power / self.constellation.energy

    @property
    def noise_variance(self) -> float:
        """This is tr R / N."""
        return self.signal_power / 10 ** (self.snr_db / 10)

    @property
    def input_deviation(self) -> float:
        """This is sigma, the deviation of the ADC's input in one real dimension."""
        return math.sqrt((self.users_power + self.interference_power + self.noise_variance) / 2)

    @property
    def users_power(self) -> float:
        # In a time sample at the mean antenna.
        return self.path_gain * self.signal_power * self._occupancy

    @property
    def _occupancy(self) -> float:
        return self.occupied_subcarriers / (self.subcarriers or 1)

    @property
    def true_snr_db(self) -> float:
        """This is `snr_db` with the path gain, which counts only where `normalization` is "none"."""
        return self.snr_db + 10 * math.log10(self.path_gain)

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
        return noise_shape(self.coupling, self.antennas, self.spacing_wavelengths) if self.coupling else None
