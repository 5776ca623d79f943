"""What a user states of a link. `link` derives the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.limits import POSITIVE, Choice, Count, EachUser, Flag, Number, Numbers, OneOrMore, OrOwn
from sdvb_torch.core.settings import Idle, Use, check_limits, declared, setting, walk
from sdvb_torch.link import conditions as when
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.coupling import Coupling
from sdvb_torch.link.fading import checked_channel_cov
from sdvb_torch.link.motion import PILOT_PLACES, Motion
from sdvb_torch.link.ofdm import MAX_SUBCARRIERS
from sdvb_torch.link.own_model import ChannelModel
from sdvb_torch.link.pilots import PILOT_LAYOUTS

MODELS, NORMALIZATIONS = ("sector", "rician", "rayleigh", "correlated"), ("column", "average", "none")
_ANGLE, _SPREAD, _PATH_MODELS = Number(-90, 90), Number(0, 360), when.only_for("sector", "rician")


def default_normalization(channel_kind: str) -> str:
    """Only the paper's model takes the fading out of each user's power."""
    return "column" if channel_kind == "sector" else "average"


@dataclass(frozen=True, eq=False)
class LinkSettings:
    """These are the arguments of a `Scenario`. Programs may give them by position, so a new one goes last."""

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

    # The channel.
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
    """P, the known vectors of a block: cyclic shifts of a Zadoff-Chu sequence, with the symbols' energy.
    In Python it may also be your own, [P, K]."""

    # Planar arrays.
    rows: int = setting(1, Count(), label="Rows of the array")
    """More than 1 makes a planar array of `rows` x `antennas / rows`, numbered row by row."""
    elevation_deg: float = setting(0.0, _ANGLE, when.NO_DIRECTION, label="Elevation (degrees)")
    """The centre of the sector in elevation."""
    elevation_spread_deg: float = setting(
        0.0, Number(0, 180), when.NO_PATHS, label="Spread in elevation (degrees)"
    )
    """The width of the sector in elevation."""

    # OFDM.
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

    # Interferers.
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

    # Motion.
    doppler: float = setting(
        0.0, Number(0, 0.5), when.OWN_PATHS, label="Doppler shift x duration of a vector"
    )
    """The largest Doppler shift, times the duration of one vector or OFDM symbol. Each path has its own."""
    carrier_offset: float = setting(0.0, Number(0, 0.5), label="Carrier offset x duration of a vector")
    """The deviation of each user's frequency offset, in the same unit."""
    phase_noise_deg: float = setting(0.0, Number(0, 90), label="Phase noise (degrees a vector)")
    """The deviation of each user's phase step from one vector or OFDM symbol to the next."""
    pilot_place: str = setting(
        "front", Choice(PILOT_PLACES), when.STILL, when.PILOTS_UNREAD, trained=when.estimates
    )
    """Where the pilots stand in the block: in `front`, in the `middle`, or `spread` evenly."""

    @property
    def motion(self) -> Motion:
        return Motion(self.doppler, self.carrier_offset, self.phase_noise_deg, self.pilot_place)

    def __post_init__(self) -> None:
        self._convert()
        check_limits(self)
        for name, entry, value in walk(self):
            if (reason := entry.why_idle(Use(self), "in Python", "always")) and not entry.is_default(value):
                raise ValueError(f"{name} would have no effect: {reason}")
            if isinstance(entry.limits, EachUser) and value is not None and len(value) != self.users:
                raise ValueError(f"{name} has {len(value)} entries for {self.users} users")

    @property
    def channel_kind(self) -> str:
        return self.channel if isinstance(self.channel, str) else "own"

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
        if self.channel_cov is not None:
            self._keep("channel_cov", checked_channel_cov(self.channel_cov, self.antennas, self.users))
        for name in (name for name, entry in declared(self).items() if isinstance(entry.limits, Numbers)):
            if isinstance(numbers := getattr(self, name), Tensor | np.ndarray | range):
                self._keep(name, torch.as_tensor(numbers).tolist())
