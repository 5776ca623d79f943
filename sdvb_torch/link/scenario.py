"""Everything in front of the ADC: x = H s + n."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import InitVar, dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.devices import placed
from sdvb_torch.core.limits import (
    POSITIVE,
    Choice,
    Count,
    EachUser,
    Flag,
    Number,
    Numbers,
    OneOrMore,
    OrOwn,
    listed,
)
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.remembering import without_caches
from sdvb_torch.core.settings import (
    Idle,
    Use,
    check_limits,
    declared,
    documented,
    setting,
    walk,
)
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import holds_data
from sdvb_torch.link import conditions as when
from sdvb_torch.link.channel import row_length, spatial_frequency
from sdvb_torch.link.channel_source import ChannelSource, Layout
from sdvb_torch.link.constellation import Constellation, draw_indices
from sdvb_torch.link.coupling import Coupling
from sdvb_torch.link.delays import Band, Delays
from sdvb_torch.link.fading import SUBCARRIERS_AT_ONCE, Rayleigh, Sector, checked_covariance
from sdvb_torch.link.interferers import Interferers, interfered
from sdvb_torch.link.ofdm import MAX_SUBCARRIERS, Grid, guarded_grid
from sdvb_torch.link.own_channels import OwnArray, Survey, check_shape, survey
from sdvb_torch.link.own_model import ChannelModel, OwnModel
from sdvb_torch.link.pilots import PILOT_LAYOUTS, check_own_pilots, ofdm_pilots, zadoff_chu_pilots
from sdvb_torch.link.scenario_channels import ScenarioChannels

MODELS, NORMALIZATIONS = ("sector", "rician", "rayleigh", "correlated"), ("column", "average", "none")
# Numbers that one channel's trials may take, so that a block of one channel always fits in memory.
MAX_CHANNEL_ELEMENTS = 2**26
MAX_INTERFERER_ELEMENTS = 2**24  # of the responses from which their covariance is found
NEGLIGIBLE_INTERFERENCE = 1e-3  # in one direction, over the noise
_ANGLE, _SPREAD, _PATH_MODELS = Number(-90, 90), Number(0, 360), when.only_for("sector", "rician")


def default_normalization(channel_kind: str) -> str:
    """Only the paper's model takes the fading out of each user's power."""
    return "column" if channel_kind == "sector" else "average"


@dataclass(frozen=True)
class Trials:
    """Trials hold B channels with T symbol vectors each.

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
        rows: which of the scenario's own channels they are, [B].
        scenario: the one that drew them. A `Receiver` asks it for their covariances and the delays.
        keys: whole numbers [B], from which an ADC draws each channel's hardware errors.
        interferers: their channels [B, N, I], for signals of unit power.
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
    interferers: Tensor | None = None

    def __post_init__(self, scenario: Scenario | None) -> None:
        if scenario is not None:
            object.__setattr__(self, "scenario", scenario)

    @property
    def grid(self) -> Grid | None:
        if self.channel.ndim == 3:
            return None
        scenario = getattr(self, "scenario", None)
        return scenario.grid if scenario else Grid.of(self.channel.shape[1])

    @property
    def about_interferers(self) -> dict[str, Any]:
        # As an observation or a block is told of them.
        scenario = getattr(self, "scenario", None)
        if scenario is None or scenario.interferers is None:
            return {}
        return {"interference": scenario.interference, "interference_power": scenario.interference_power}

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
            "interferers",
        )
        parts = {name: getattr(self, name) for name in by_channel}
        return replace(self, **{name: part[rows] for name, part in parts.items() if part is not None})


@documented()
@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario describes an uplink at one SNR = E ||H s||^2 / tr R.

    The defaults are those of the paper's section V.
    """

    antennas: int = setting(128, Count(1, 8192), label="Antennas $N$")
    """N, the antennas of the receiving array."""
    users: int = setting(16, Count(1, 512), label="Users $K$")
    """K, the users, who have one antenna each."""
    vectors_per_channel: int = setting(100, Count(1, 10**6), when.is_set("code_rate"), trained=False)
    """T, the symbol vectors that pass through each channel. One channel's trials may take 2^26 numbers."""
    snr_db: float = setting(12.0, Number(-100, 150), when.is_set("ebn0_db"), label="SNR (dB)", trained=False)
    """The power of all users' signals at an antenna, over that of the noise."""
    constellation: Constellation = setting(
        lambda: Constellation.qam(4), None, when.is_set("points"), trained=False, config=(str, "QPSK")
    )
    """A name such as `BPSK`, `8PSK` or `16QAM`; in Python, also a `Constellation`."""
    channel: str | Tensor | ChannelModel = setting(
        "sector", OrOwn(Choice(MODELS)), when.is_set("channel_file"), config=(Any, "sector")
    )
    """`sector`, `rician`, `rayleigh` or `correlated`; or your own model, `(streams, antennas, users) ->
    [B, N, K]`. In Python it may also be your own channels [B, N, K], as a tensor or a NumPy array."""
    paths: int = setting(20, Count(1, 1024), when.NO_PATHS)
    """The paths from each user to the array."""
    spacing_wavelengths: float = setting(
        1 / 6, POSITIVE, when.NO_SPACING, label=r"Antenna spacing $d/\lambda$"
    )
    """The distance between neighbouring antennas."""
    center_deg: float = setting(0.0, _ANGLE, when.NO_CENTER, label=r"Sector centre $\theta_0$ (degrees)")
    """The centre of the sector from which the paths arrive."""
    spread_deg: float = setting(
        40.0,
        _SPREAD,
        when.NO_PATHS,
        when.is_set("user_spreads_deg"),
        label=r"Angular spread $\Theta$ (degrees)",
    )
    """The width of that sector."""
    normalization: str = setting(when._Default("column"), Choice(NORMALIZATIONS), config=(str | None, None))
    """`column` gives each column of the channel unit norm, and `average` unit mean square norm, after
    coupling and before the users' gains. The default is `column` for the paper's `sector`, and else
    `average`. `none` keeps your own channels as they are, and sets the noise as if their columns had unit
    norm."""
    user_gains_db: Sequence[float] | None = setting(None, EachUser(Number(-100, 100)))
    """The large-scale gains beta_k."""
    coupling: Coupling | None = setting(None, config=(bool, False))
    """Whether neighbouring antennas are coupled; in Python, also a `Coupling`."""
    channel_error_db: float | None = setting(None, Number(-200, 40), label="Channel-estimation error (dB)")
    """The detector gets H plus white Gaussian error of this relative power, and a noise covariance that
    includes it."""
    user_centers_deg: Sequence[float] | None = setting(None, EachUser(_ANGLE), _PATH_MODELS)
    """The centre of a sector for each user."""
    user_spreads_deg: Sequence[float] | None = setting(None, EachUser(_SPREAD), _PATH_MODELS)
    """The width of each user's sector."""
    rice_factor_db: float | None = setting(
        None, Number(-100, 100), when.only_for("rician"), label="Rice factor (dB)"
    )
    """For `rician`, the power of the direct path over that of the others."""
    antenna_correlation: float | None = setting(None, Number(0, 1), when.only_for("correlated"))
    """For `correlated`, the correlation of neighbours. It falls exponentially with the distance."""
    channel_cov: Tensor | None = setting(None, None, when.only_for("correlated", "own"), config=())
    """E h h^H up to a factor: [N, N], [K, N, N] or [N, N, K]. `correlated` draws from it. With your own
    channels or model, it is what estimators are told."""
    pilots: int | Tensor = setting(
        0,
        OrOwn(Count(0, 8192)),
        when.PILOTS_UNREAD,
        label="Pilots $P$",
        trained=when.estimates,
        config=(int, 0),
    )
    """P, the known vectors before the data: cyclic shifts of a Zadoff-Chu sequence, with the symbols' energy.
    In Python it may also be your own, [P, K]."""
    rows: int = setting(1, Count(), label="Rows of the array")
    """More than 1 makes a planar array of `rows` x `antennas / rows`, numbered row by row."""
    elevation_deg: float = setting(0.0, _ANGLE, when.NO_DIRECTION, label="Elevation (degrees)")
    """The centre of the sector in elevation."""
    elevation_spread_deg: float = setting(
        0.0, Number(0, 180), when.NO_PATHS, label="Spread in elevation (degrees)"
    )
    """The width of the sector in elevation."""
    subcarriers: int | None = setting(None, Count(1, MAX_SUBCARRIERS), label="Subcarriers")
    """F, which turns OFDM on, with a cyclic prefix that is long enough. `vectors_per_channel` and `pilots`
    then count OFDM symbols. Your own channels are [B, F, N, K] and your pilots [P, F, K], in the FFT's order.
    The SNR and `normalization` hold in the mean over the occupied subcarriers."""
    guard_subcarriers: int = setting(0, Count(0), when.NO_OFDM, label="Guard subcarriers")
    """How many subcarriers carry nothing, at both edges of the band together. Detections leave them out."""
    delay_taps: int | None = setting(None, Count(), when.NO_OFDM, when.OWN_DELAYS, label="Delay taps")
    """Paths have delays of 0 to `delay_taps` - 1 samples, and by default of 0 alone. With your own channels
    it is the length of an estimator's window, by default the shortest that holds them."""
    delay_decay_db: float = setting(
        0.0,
        Number(0, 100),
        when.NO_OFDM,
        when.OWN_DELAYS,
        Idle(lambda use: use.scenario.delay_taps in (None, 1), "scenario.delay_taps is not above 1"),
        label="Decay of the delay profile (dB a tap)",
    )
    """The mean power falls by this much from tap to tap."""
    fractional_bandwidth: float = setting(
        0.0, Number(0, 1), when.NO_OFDM, when.NO_SQUINT, label="Fractional bandwidth"
    )
    """The sampling rate over the carrier. Beams squint; steering and coupling stay the carrier's."""
    pilot_layout: str = setting(
        "scrambled", Choice(PILOT_LAYOUTS), when.NO_OFDM, when.NO_DEFAULT_PILOTS, trained=when.estimates
    )
    """With `comb`, groups of users send chirps on subcarriers of their own; with `full`, on all. `scrambled`
    is `comb` with pseudo-random phases, which spread an ADC's distortion."""

    antenna_order: str | Sequence[int] | None = setting(
        None, Numbers(("rows", "columns")), when.only_for("own"), config=(Any, None)
    )
    """How your own channels, and their `channel_cov`, number the antennas: by `rows` as we do, by `columns`
    as Sionna and QuaDRiGa do, or a list that gives each of our antennas its place in them, counted from 0."""
    empty_subcarriers: Sequence[int] | None = setting(
        None, Numbers(), when.NO_OFDM, config=(list[int] | None, None)
    )
    """Those that carry nothing besides the guards, counted from 0 in the FFT's order: `[0]` is DC. By
    default they are those on which your own channels are zero."""
    first_delay: float | None = setting(
        None,
        Number(-MAX_SUBCARRIERS, MAX_SUBCARRIERS),
        when.NO_OFDM,
        Idle(lambda use: not use.estimates, "no estimator looks for delays"),
        label="First delay (samples)",
        trained=when.estimates,
    )
    """Where an estimator's window of `delay_taps` delays starts, in samples. It may be negative.
    By default it is 0, or where your own channels start."""

    interferer_db: float | Sequence[float] | None = setting(
        None,
        OneOrMore(Number(-60, 60)),
        label="Interferer's power over a user's (dB)",
        config=(Any, None),
    )
    """The power of an interferer, a Gaussian plane wave, over that of one user of unit gain. A list gives
    several. They reach the ADC, and count neither in the SNR nor in the errors."""
    interferer_deg: float | Sequence[float] = setting(
        -45.0,
        OneOrMore(_ANGLE),
        when.NO_INTERFERER,
        label="Interferer's direction (degrees)",
        config=(Any, -45.0),
    )
    """The centre of the sector from which each one's angle is drawn for each channel, at `elevation_deg`."""
    interferer_spread_deg: float | Sequence[float] = setting(
        0.0,
        OneOrMore(_SPREAD),
        when.NO_INTERFERER,
        label="Interferer's sector (degrees)",
        config=(Any, 0.0),
    )
    """The width of that sector."""

    skip_blocked: bool = setting(True, Flag(), when.only_for("own"), trained=False)
    """Leaves out those of your own channels that have a zero column or NaN, and a pool's such users."""

    def __post_init__(self) -> None:
        self._convert()
        check_limits(self)
        for name, entry, value in walk(self):
            if (reason := entry.why_idle(Use(self), "in Python", "always")) and not entry.is_default(value):
                raise ValueError(f"{name} would have no effect: {reason}")
            if isinstance(entry.limits, EachUser) and value is not None and len(value) != self.users:
                raise ValueError(f"{name} has {len(value)} entries for {self.users} users")
        if isinstance(self.channel, Tensor):
            shape = (*filter(None, [self.subcarriers]), self.antennas, self.users)
            check_shape("channel must be", self.channel, shape)
        self._check_sizes()
        self._check_channel()
        self._check_interferers()

    def _keep(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _convert(self) -> None:
        if isinstance(self.constellation, str):
            self._keep("constellation", Constellation.named(self.constellation))
        if not isinstance(self.constellation, Constellation):
            raise TypeError(f"constellation must be a Constellation or a name, got {self.constellation!r}")
        if isinstance(self.coupling, bool):
            self._keep("coupling", Coupling() if self.coupling else None)
        if isinstance(self.channel, np.ndarray):
            self._keep("channel", torch.from_numpy(self.channel.copy()))
        if isinstance(self.channel, Tensor) and self.channel.ndim == (2 if self.subcarriers is None else 3):
            self._keep("channel", self.channel[None])
        if self.subcarriers is None and self.delay_taps == 1:  # which is what one carrier has
            self._keep("delay_taps", None)
        if isinstance(self.normalization, when._Default):
            self._keep("normalization", when._Default(default_normalization(self.channel_kind)))
        if isinstance(self.pilots, Tensor | np.ndarray | list):
            self._keep("pilots", torch.as_tensor(self.pilots, dtype=torch.complex128))
        for name in (name for name, entry in declared(self).items() if isinstance(entry.limits, Numbers)):
            if isinstance(numbers := getattr(self, name), Tensor | np.ndarray | range):
                self._keep(name, torch.as_tensor(numbers).tolist())

    def _check_sizes(self) -> None:
        row_length(self.antennas, self.rows)
        if self.rows > 1 and self.coupling is not None:
            raise ValueError("coupling is modelled for dipoles side by side on one line, so it needs rows=1")
        if self._places is not None and sorted(self._places) != [*range(self.antennas)]:
            raise ValueError(f"antenna_order must list each of the numbers 0 to {self.antennas - 1} once")
        if self.grid:
            check_count("delay_taps", self.delay_taps or 1, 1, self.grid.size)
        if isinstance(self.pilots, Tensor):
            check_own_pilots(self.pilots, self._grid_without(self.empty_subcarriers or ()), self.users)
        if self.elements_per_channel > MAX_CHANNEL_ELEMENTS:
            raise ValueError(
                f"{'subcarriers, ' * bool(self.grid)}vectors_per_channel, antennas, users and paths ask for "
                f"{self.elements_per_channel:,} numbers a channel; the limit is {MAX_CHANNEL_ELEMENTS:,}"
            )

    def _check_channel(self) -> None:
        kind = self.channel_kind
        if self.channel_cov is not None:
            self._keep("channel_cov", checked_covariance(self.channel_cov, self.antennas, self.users))
        if kind != "own" and self.normalization == "none":
            raise ValueError("normalization 'none' is for your own channels; use column or average")
        if kind == "rician" and self.rice_factor_db is None:
            raise ValueError("channel=rician needs rice_factor_db")
        if kind == "correlated" and (self.antenna_correlation is None) == (self.channel_cov is None):
            raise ValueError("channel=correlated needs either antenna_correlation or channel_cov")
        if kind == "own" and self.rows > 1 and self.antenna_order is None:
            raise ValueError(
                "we number a planar array row by row, while Sionna and QuaDRiGa go column by column: say how "
                "yours is numbered, with antenna_order=rows or columns"
            )
        if isinstance(self.channel, Tensor):
            cast(OwnArray, self.channels.source).check_usable(self._layout)

    def _check_interferers(self) -> None:
        counts = {len(listed(each)) for each in self._interferer_settings} - {1}
        if self.interferer_db is not None and len(counts) > 1:
            raise ValueError(
                "interferer_db, interferer_deg and interferer_spread_deg are lists of different lengths"
            )
        if self.interferer_db is not None and self.fractional_bandwidth:
            raise ValueError(
                "an interferer is one plane wave over the whole band, so it needs fractional_bandwidth=0"
            )
        count = sum(self.interferers.directions) if self.interferers else 0
        if count * max(self.antennas, count // 8) > MAX_INTERFERER_ELEMENTS:
            raise ValueError(
                f"this array tells {count:,} directions apart in the interferers' sectors, which is too "
                "many: take a smaller interferer_spread_deg, spacing_wavelengths or number of antennas"
            )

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

    @property
    def channel_kind(self) -> str:
        return self.channel if isinstance(self.channel, str) else "own"

    @cached_property
    def channels(self) -> ScenarioChannels:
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
        return self.paths if when.has_paths(Use(self)) else Scenario.paths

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
        return subcarriers * per_subcarrier + min(subcarriers, SUBCARRIERS_AT_ONCE) * of_paths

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

    def draw(
        self,
        channels: int,
        seed: int = 0,
        *,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
        in_order: bool = False,
        indices: Tensor | None = None,
    ) -> Trials:
        """Draws the trials of that many `channels` from `seed`, on `device` and in `dtype`.

        No global random state is used.

        Own channels are taken at random, and none twice before all were. With `in_order` they are the first
        ones, less any that are blocked.
        Either way they pass through `normalization`. `indices` [B, T, K] gives the symbols to send,
        as indices into the constellation; the channels and the noise stay the same. Under OFDM they may
        end within the last OFDM symbol, which is then filled up at random.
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
            usable = cast(OwnArray, self.channels.source).usable
            rows = usable[usable < channels]
            streams = Streams(
                seed, [0], check_count("the usable ones of these channels", len(rows)), device, "draw"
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
        """`rows` picks among own channels; without it they are taken at random."""
        streams, vectors, grid = streams.giving(dtype), self.vectors_per_channel, self.grid
        rows = self.channels.source.pick(streams) if rows is None else rows
        channel = self.channels.draw(streams, rows)
        drawn = draw_indices(self.constellation, streams, self.symbol_vectors, self.users)
        noise = self.draw_noise(streams, vectors * (self.subcarriers or 1))
        indices = drawn if indices is None else self._checked_indices(indices, drawn)
        symbols = self.constellation.like(channel).points[indices]
        if grid:
            received = self._in_time(noise, symbols.unflatten(1, (vectors, -1)), channel)
        else:
            received = torch.baddbmm(noise, symbols, channel.mT, beta=self.noise_variance**0.5)

        known_channel, noise_cov = channel, self.noise_cov_like(channel)
        if self.channel_error_db is not None:
            error = 10 ** (self.channel_error_db / 10) * self.path_gain
            deviations = placed(self._gains.sqrt(), channel.real) * math.sqrt(error / self.antennas)
            known_channel = channel + deviations * streams.normal(*channel.shape[1:])
            noise_cov = self.noise_cov_like(channel, error * self.signal_power)
        others = self.draw_interferers(streams)
        data = channel, known_channel, indices, interfered(received, others, streams), noise_cov
        rows = None if rows is None else rows.to(channel.device)
        if self._pilots is None:
            return Trials(*data, None, None, None, rows, self, streams.keys(), others)
        # Their noise is drawn last, so that the data are those of a scenario without pilots.
        pilots, noise = (
            placed(self._pilots, channel),
            self.draw_noise(streams, self._pilots.shape[:-1].numel()),
        )
        if grid:
            pilot_received = self._in_time(noise, grid.picked(pilots, 1)[None], channel)
        else:
            pilot_received = pilots @ channel.mT + self.noise_variance**0.5 * noise
        return Trials(
            *data,
            pilots,
            interfered(pilot_received, others, streams),
            None,
            rows,
            self,
            streams.keys(),
            others,
        )

    def noise_cov_like(self, channel: Tensor, added: float = 0.0) -> Tensor:
        # R, with white noise of the variance `added`.
        if self._noise_shape is None:
            return channel.real.new_full((), self.noise_variance + added)
        identity = torch.eye(self.antennas, dtype=channel.dtype, device=channel.device)
        return self.noise_variance * placed(self._noise_shape[0], channel) + added * identity

    def _in_time(self, noise: Tensor, symbols: Tensor, channel: Tensor) -> Tensor:
        assert self.grid is not None
        signal = self.grid.transmitted(symbols, channel)
        return (self.noise_variance**0.5 * noise).view(signal.shape) + signal

    def _checked_indices(self, given: Tensor, like: Tensor) -> Tensor:
        indices = torch.as_tensor(given)
        if self.grid and indices.ndim == 3 and 0 < like.shape[1] - indices.shape[1] < self.grid.count:
            filling = like[:, indices.shape[1] :].to(indices)
            indices = torch.cat([indices, filling], 1) if indices.shape[::2] == like.shape[::2] else indices
        if indices.shape != like.shape or indices.is_floating_point() or indices.is_complex():
            found = f"{indices.dtype} {list(indices.shape)}"
            raise ValueError(f"indices must be whole numbers [B, T, K] = {list(like.shape)}, got {found}")
        if holds_data(indices) and not 0 <= indices.min() <= indices.max() < len(self.constellation):
            raise ValueError(f"indices must lie from 0 to {len(self.constellation) - 1}")
        return indices.to(like)

    def draw_interferers(self, streams: Streams) -> Tensor | None:
        # Their channels, [B, N, I].
        return self.interferers.channels(streams) if self.interferers else None

    def draw_noise(self, streams: Streams, vectors: int) -> Tensor:
        # With a mean variance of 1.
        noise = streams.normal(vectors, self.antennas)
        return noise if self._noise_shape is None else noise @ placed(self._noise_shape[1], noise).mT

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
