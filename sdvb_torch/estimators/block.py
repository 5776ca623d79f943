"""What a receiver without the channel is given: the pilots and the data of a block."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from sdvb_torch.converters.bussgang import MOST_PILOTS, SomePilots
from sdvb_torch.converters.converter import ADC, sampled
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.checks import check_count, check_number
from sdvb_torch.core.devices import placed
from sdvb_torch.core.remembering import remembered
from sdvb_torch.core.settings import declared
from sdvb_torch.core.tensors import holds_data, power
from sdvb_torch.detectors.arguments import check_adc, checked_covariance, checked_llrs, checked_signals
from sdvb_torch.detectors.front_end import FrontEnd, Samples
from sdvb_torch.detectors.moving import MovingObservation
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.estimators.ageing import aged, tracked_estimate
from sdvb_torch.estimators.estimate import Estimate, Learned, OurEstimate
from sdvb_torch.inference.beliefs import Beliefs, as_users
from sdvb_torch.inference.channel_posterior import LEAST_SIGNAL, UNSEEN_VARIANCE, Rows
from sdvb_torch.inference.toeplitz_fit import Spectrum, signal_spectrum
from sdvb_torch.inference.whitening import (
    as_matrix,
    kept_whitener,
    noise_diagonal,
    suppressed,
    total_covariance,
    variance_if_white,
)
from sdvb_torch.link.motion import Course, Motion, ageing_of, course_of
from sdvb_torch.link.scenario import Scenario, Trials

TOLERATED_SHARE, MOST_TRACKED = 2e-4, 512  # of the energy, outside the terms over time; and their unknowns
NEGLIGIBLE_ERROR = 1e-3  # of some rows together, over the noise of one
HIGHEST_SNR_OF_SIGNS = 100.0  # above it, the distortion hides the noise


_kept_product = remembered(lambda root: root @ root.mH)


class Regression(NamedTuple):
    """The pilots' samples as Y = S G^T + noise. Each user has L columns of G, side by side.

    If the block has `beliefs`, they count as further pilots, and `gram` is [B, 1, K L, K L].
    """

    gram: Tensor  # S^H S, as its diagonal blocks [groups, M, M]; all is in complex128
    matched: Tensor  # Y^T conj(S), [B, N, K L]
    equations: int  # the rows of S
    shares: Tensor  # [L]: of the user's covariance, that of each column

    def solved(self, inverse: Tensor) -> Tensor:
        """G [B, N, K L], from the `inverse` of each block."""
        grouped = self.matched.unflatten(-1, (inverse.shape[-3], -1)).transpose(1, 2)
        return (grouped @ inverse.mT).transpose(1, 2).flatten(2)


@dataclass(init=False, eq=False)
class Block(Samples):
    """A block holds P known vectors and T data vectors, which passed through one channel and one ADC.

    Args:
        samples, pilot_samples: [B, T, N] and [B, P, N].
        pilots: what the users sent, [P, K].
        adc: the converter that made the samples; None if they are not quantised.
        noise_cov: of n, as a variance or [N, N].
        channel_cov: E h h^H, as [N, N] or one for each user [K, N, N]. None if it is not known.
        symbol_energy: E |s|^2 of the data. A joint detector or a `Receiver` takes it from its constellation.
            Otherwise the default is the pilots' mean power, with a warning unless that is 1.
        prior_llrs: of the data, as for an `Observation`.
        array_rows: those of a planar array, which is numbered row by row.
        channel_power: E ||H||^2 / N, as a gain control knows it. It sets the gain of a conventional ADC. By
            default it is that of `channel_cov`; without one, 1 bit takes the columns to have unit norm.
        interference, interference_power: as for an `Observation`.
        doppler, carrier_offset, phase_noise_deg, pilot_place: as for a `Scenario`, if the channel moves.
    """

    pilot_samples: Tensor = field(kw_only=True)
    pilots: Tensor = field(kw_only=True)
    channel_cov: Tensor | None = None
    array_rows: int = 1
    channel_power: float | None = None
    doppler: float = 0.0
    carrier_offset: float = 0.0
    phase_noise_deg: float = 0.0
    pilot_place: str = "front"
    # The rest are no arguments, and so no fields. Rounds that estimate again set all but the first.
    is_tracked = True
    fold_times = cast(
        tuple[Tensor, int] | None, None
    )  # which of a block's vectors these are [B, T], of how many
    beliefs = cast(Beliefs | None, None)  # of other vectors through the same channel
    learned = cast(Learned | None, None)  # by the estimator in the round before; empty in the first

    def __init__(
        self,
        samples: Tensor,
        pilot_samples: Tensor,
        pilots: Tensor,
        adc: ADC | None = None,
        noise_cov: Tensor | float | None = None,
        channel_cov: Tensor | None = None,
        *,
        symbol_energy: float | None = None,
        prior_llrs: Tensor | None = None,
        array_rows: int = 1,
        channel_power: float | None = None,
        interference: Tensor | None = None,
        interference_power: float | None = None,
        doppler: float = 0.0,
        carrier_offset: float = 0.0,
        phase_noise_deg: float = 0.0,
        pilot_place: str = "front",
    ) -> None:
        for name, value in Motion(doppler, carrier_offset, phase_noise_deg, pilot_place)._asdict().items():
            declared(Scenario)[name].check(name, value)
            setattr(self, name, value)
        if channel_power is not None:
            self.channel_power = check_number("channel_power", channel_power, positive=True)
        self.array_rows = max(check_count("array_rows", array_rows), getattr(adc, "rows", 1))
        self.samples, self.pilot_samples = checked_signals(samples=samples, pilot_samples=pilot_samples)
        self.pilots = pilots = checked_signals(pilots=pilots)[0].to(self.samples)
        self._check_shapes()
        if holds_data(pilots) and not pilots.flatten(0, -2).any(0).all():
            raise ValueError("pilots has a column of zeros: each user must send something")
        self.prior_llrs = checked_llrs(prior_llrs, self.samples, (*self.vector_shape, self.users))
        told = {"interference": interference, "interference_power": interference_power}
        self.front_end = FrontEnd.checked(
            self.samples, False, adc, noise_cov, symbol_energy=symbol_energy, **told
        )
        # In double precision: its small eigenvalues tell where there is no signal.
        exact, square = self.samples.new_empty((), dtype=torch.complex128), (samples.shape[-1],) * 2
        self.channel_cov = checked_covariance(
            "channel_cov", channel_cov, exact, [square, (self.users, *square)]
        )

    def _check_shapes(self) -> None:
        samples, heads, pilots = self.samples.shape, self.pilot_samples.shape, self.pilots.shape
        if (
            len(samples) != 3
            or len(pilots) != 2
            or heads != (samples[0], pilots[0], samples[2])
            or 0 in (*samples, *pilots)
        ):
            raise ValueError(
                "a block has samples [B, T, N], pilot_samples [B, P, N] and pilots [P, K]; got samples "
                f"{list(samples)}, pilot_samples {list(heads)}, pilots {list(pilots)}"
                + "; OFDM takes a WidebandBlock"
                * (len(samples) == 4)
            )

    @classmethod
    def of(cls, trials: Trials, adc: ADC | None = None, channel_cov: Tensor | None = None) -> "Block":
        """Returns simulated trials as seen through `adc`. `Scenario.column_cov` is the true `channel_cov`."""
        if trials.pilots is None or trials.pilot_received is None:
            raise ValueError("these trials have no pilots: set the scenario's `pilots`")
        if scenario := trials.scenario:
            scenario.channels.check_not_flattering(channel_cov)
        samples, pilot_samples = (
            sampled(check_adc(adc), x, trials.keys) for x in (trials.received, trials.pilot_received)
        )
        return cls.behind(trials, samples, pilot_samples, adc, channel_cov)

    @classmethod
    def behind(
        cls,
        trials: Trials,
        samples: Tensor,
        pilot_samples: Tensor,
        adc: ADC | None,
        channel_cov: Tensor | None,
    ) -> "Block":
        assert trials.pilots is not None
        scenario = trials.scenario
        block = cls(
            samples,
            pilot_samples,
            trials.pilots,
            adc,
            trials.noise_cov,
            channel_cov,
            array_rows=scenario.rows if scenario else 1,
            channel_power=scenario.channel_power if scenario else None,
            **(scenario.motion._asdict() if scenario else {}),
            **cls._options(trials),
            **trials.about_interferers,
        )
        return block.carrying(scenario and scenario.constellation)

    @staticmethod
    def _options(trials: Trials) -> dict[str, Any]:
        return {}

    def of_channels(self, rows: Tensor | slice) -> Self:
        part = super().of_channels(rows)
        part.pilot_samples = self.pilot_samples[rows]
        part.fold_times = self.fold_times and (self.fold_times[0][rows], self.fold_times[1])
        part.learned = self.learned and self.learned.of_channels(rows)
        part.beliefs = self.beliefs and Beliefs(*(sums[rows] for sums in self.beliefs))
        return part

    def data_energy(self) -> Tensor | float:
        if self.symbol_energy is not None:
            return self.symbol_energy
        energy = self._pilot_power()
        if holds_data(energy) and abs(energy - 1) > 1e-3:
            warnings.warn(
                f"the pilots' power, {energy:.3g}, is taken for the data's: give Block(symbol_energy=...)",
                stacklevel=3,
            )
        return energy

    @property
    def users(self) -> int:
        return self.pilots.shape[-1]

    def _pilot_power(self) -> Tensor:
        return power(self.pilots.detach()).mean()

    def regression(self) -> Regression:
        """Sums up the pilots and any `beliefs`: `gram` is S^H S, and `matched` is Y^T conj(S)."""
        course, pilots = self.course, self.pilots
        if course is not None:  # each term over time is a user of its own
            pilots = as_users(pilots[None], placed(course.pilots, pilots.real)[None])[0]
        fit = self._of_pilots(pilots, self.learned.of_pilots if self.learned else None)
        if course is not None:
            shares = torch.kron(placed(course.shares, fit.shares), fit.shares)
            fit = fit._replace(gram=torch.block_diag(*fit.gram)[None], shares=shares)
        if self.beliefs is None:
            return fit
        gram = (torch.block_diag(*fit.gram) + self.beliefs.gram(self.terms()))[:, None]
        return fit._replace(gram=gram, matched=fit.matched + self.beliefs.matched)

    @property
    def motion(self) -> Motion:
        return Motion(self.doppler, self.carrier_offset, self.phase_noise_deg, self.pilot_place)

    @property
    def lengths(self) -> tuple[int, int]:
        # The pilots and the data of the whole block.
        return len(self.pilots), self.fold_times[1] if self.fold_times else self.samples.shape[1]

    @property
    def course(self) -> Course | None:
        # The terms over time, if the channel is tracked.
        if not (self.is_tracked and self.motion.moves):
            return None
        terms = self.terms()
        most = max(MOST_TRACKED // (self.users * (1 if terms is None else terms.shape[1])), 2)
        return course_of(self.motion, *self.lengths, TOLERATED_SHARE, most)

    def at_its_times(self, values: Tensor) -> Tensor:
        # From [T, ...] for the whole block's data to [B or 1, T, ...] for these samples.
        values = placed(values, self.samples, torch.float64)
        return values[self.fold_times[0]] if self.fold_times else values[None]

    def terms(self) -> Tensor | None:
        # Of a frequency response, [A, L].
        return None

    def on_subcarriers(self, samples: Tensor) -> Tensor:
        # As [B, T, A, N].
        return samples[:, :, None]

    def _heard_pilots(self) -> Tensor:
        """Their samples on the occupied subcarriers, [B, P, A, N]."""
        return self.on_subcarriers(self.linear_samples()[0]).to(torch.complex128)

    def unexplained_power(self) -> float | None:
        # What a least-squares fit leaves of one vector of pilot samples. None if it has no equation to spare.
        fit = self.regression()
        if (spare := fit.equations - fit.matched.shape[-1]) < 1:
            return None
        explained = (fit.solved(torch.linalg.pinv(fit.gram, hermitian=True)) * fit.matched.conj()).real.sum()
        return float(power(self._heard_pilots()).sum() - explained) / (len(self.samples) * spare)

    def snr_of_signs(self) -> float | None:
        # By Bussgang's theorem, the users explain (2 / pi) SNR / (1 + SNR) of the signs' power.
        if (left := self.unexplained_power()) is None:
            return None
        share = math.pi / 2 * (1 - left / float(power(self._heard_pilots()).sum(-1).mean()))
        return min(max(share, 1e-3) / max(1 - share, 1e-9), HIGHEST_SNR_OF_SIGNS)

    def _of_pilots(self, pilots: Tensor, matched: Tensor | None) -> Regression:
        """Sums up the pilots. An earlier round may have `matched` them."""
        pilots = pilots.to(torch.complex128)
        matched = self.linear_samples()[0].to(pilots).mT @ pilots.conj() if matched is None else matched
        return Regression((pilots.mH @ pilots)[None], matched, len(pilots), pilots.real.new_ones(1))

    def estimate_from(self, columns: Tensor, error_cov: Tensor | None) -> OurEstimate:
        # From the regression's G.
        columns, error_cov = columns.to(self.samples), self._with_missed(error_cov, columns)
        if (course := self.course) is None:
            channel = self._channel_of(columns)
        else:
            by_term = columns.unflatten(2, (self.users, len(course.shares), -1)).movedim(3, 1)
            by_time = self.at_its_times(course.data).to(columns) @ by_term.flatten(2)
            each = by_time.view(-1, *by_term.shape[2:]).flatten(2)
            channel = self._channel_of(each).unflatten(0, (len(columns), -1))
        return OurEstimate(channel, None if error_cov is None else error_cov.to(self.samples))

    def _channel_of(self, columns: Tensor) -> Tensor:
        return columns

    def _with_missed(self, error_cov: Tensor | None, columns: Tensor) -> Tensor | None:
        return error_cov

    def estimate_in(
        self,
        rows: Rows,
        means: Tensor,
        spreads: Tensor,
        couplings: Tensor | None = None,
        beyond: Tensor | float = 0.0,
    ) -> OurEstimate:
        # From the means and variances [B, r, K L] of the rows of G, and what lies `beyond` them.
        channel, first = self.estimate_from(rows.synthesis @ means + beyond, None).channel, 0
        if (course := self.course) is not None:
            terms, missed = (
                self.at_its_times(course.data),
                self._missed_share + self.at_its_times(course.missed),
            )
            return tracked_estimate(channel, rows, spreads, couplings, terms, missed)
        errors = spreads.sum(-1) + self._missed_share * rows.variances.sum(-1)
        root = (rows.synthesis * errors[:, None].clamp_min(1e-300).sqrt()).to(channel).squeeze(0)
        if self.beliefs is not None:  # only rounds give those, and they read the root alone
            (estimate := OurEstimate(channel, None)).root = root
            return estimate
        estimate = OurEstimate(channel, _kept_product(root).clone())
        if holds_data(errors):  # the weakest rows lie far below the noise
            is_negligible = errors[:, :-1].cumsum(-1) * self.data_energy() < NEGLIGIBLE_ERROR
            first = int(is_negligible.sum(-1).min())
        if 2 * (root.shape[-1] - first) <= root.shape[-2]:
            estimate.root = root[..., first:]
        return estimate

    @property
    def _missed_share(self) -> float:
        return 0.0

    def observation(self, estimate: Estimate) -> Observation:
        """Returns the data as any detector reads them. The estimate's error joins the noise."""
        if not isinstance(estimate, Estimate):
            raise TypeError(f"an estimator must return an sdvb_torch.Estimate, not {type(estimate).__name__}")
        ours = estimate if isinstance(estimate, OurEstimate) else OurEstimate(*estimate)
        observation = self._moving(ours) if self.motion.moves else self._through(ours.channel)
        told = self.front_end
        if (
            told.noise_cov is not None
            and ours.in_time is None
            and (ours.error_cov is not None or ours.root is not None)
        ):
            energy, error = self.data_energy(), ours.error_cov if ours.root is None else None
            if ours is not estimate:
                batch, square = (len(self.samples),), (self.samples.shape[-1],) * 2
                error = checked_covariance(
                    "error_cov", error, self.samples, [(), square, batch, batch + square]
                )
            told = replace(
                told,
                error_cov=None if error is None else energy * error,
                error_root=None if ours.root is None else energy**0.5 * ours.root,
                error_share=None if ours.share is None else (energy * ours.share).to(self.samples.real),
            )
        observation.front_end, observation.needs_soft = told, self.needs_soft
        return observation if observation.samples.dtype == self.samples.dtype else observation.in_double()

    def _moving(self, estimate: OurEstimate) -> MovingObservation:
        channel, error = estimate.channel, estimate.in_time
        if channel.ndim == self.samples.ndim:  # it stands still
            if self.noise_cov is not None:
                rows = self.replaced(learned=self.learned or Learned()).rows()
                ageing = ageing_of(self.motion, *self.lengths, self.users, self.fold_times is not None)
                error = aged(channel, rows, self.at_its_times(ageing), self.grid.count if self.grid else 1)
            channel = channel[:, None].expand(-1, self.samples.shape[1], *channel.shape[1:])
        occupied = self.grid and self.grid.occupied
        seen = MovingObservation(self.samples, channel, prior_llrs=self.prior_llrs, occupied=occupied)
        return seen if error is None else seen.with_error(error[0], self.data_energy() * error[1])

    def _through(self, channel: Tensor) -> Observation:
        return Observation(self.samples, channel, prior_llrs=self.prior_llrs)

    def disturbance_cov(self) -> Tensor:
        """That of the pilots' samples, in complex128. Behind a loop it is R + (step^2 / 6) D D^H + F F^H.

        It is [N, N], or [B, N, N] if each channel has its own interference.
        """
        total = total_covariance(self.samples.shape[-1], *self._disturbance())
        return total if self.interference is None else total + (root := self.interference.to(total)) @ root.mH

    @property
    def has_plain_disturbance(self) -> bool:
        # Whether an estimate's error that follows the pilots' disturbance also follows the data's.
        return not (self.front_end.model.is_conventional or self._missed_share) and self.interference is None

    def whitener(self) -> Tensor:
        # Without the interference.
        return kept_whitener(self.samples.shape[-1], *self._disturbance())

    def covariances(self) -> Tensor:
        """`channel_cov` as [1, 1 or K, N, N]; or without one, the users' mean as learned, [B, 1, N, N]."""
        if self.channel_cov is not None:
            return self.channel_cov.view(1, -1, *self.channel_cov.shape[-2:])
        return self._spectrum().covariances()[:, None]

    def _spectrum(self) -> Spectrum:
        """Learns the users' mean spatial spectrum from the whole block."""
        everything = torch.cat(self.linear_samples(), 1).flatten(1, -2).to(torch.complex128)
        total = total_covariance(everything.shape[-1], *self._disturbance(of_pilots=False))
        noise = as_matrix(self._known_noise(), everything.shape[-1])
        if self.interference is not None:  # or it would pass for a user
            root = self.interference.to(everything) / noise_diagonal(total).mean().sqrt()
            everything = suppressed(suppressed(everything.mT, root), root, adjoint=True).mT
        learned = signal_spectrum(everything, noise, total - noise, self.array_rows)
        sent = power(self.pilots.detach()).sum() + self.vector_shape[1] * self.users * self.data_energy()
        return learned._replace(powers=learned.powers / (sent / everything.shape[1]))

    def rows(self) -> Rows:
        # Rounds keep those of their first estimate, since a fold is too short to learn a covariance from.
        if self.learned is None:
            return self._found_rows().strongest(UNSEEN_VARIANCE)
        return self.learned.rows or self._found_rows().strongest(LEAST_SIGNAL / float(self.data_energy()))

    def _found_rows(self) -> Rows:
        if self.channel_cov is None and self.interference is None:
            return Rows.of_spectrum(self.whitener(), self._spectrum(), self.users)
        rows = Rows.of(self.whitener(), self.covariances(), self.users)
        return rows if self.interference is None else rows.beside(self.interference.detach())

    def linear_samples(self) -> tuple[Tensor, Tensor]:
        # The pilots' and the data's, with the gain of a conventional ADC taken out.
        if (found := self._linearised(self._pilot_power())) is None:
            return self.pilot_samples, self.samples
        of_data = self._linearised(self.symbol_energy or self._pilot_power()) or found
        return self.pilot_samples / found[0], self.samples / of_data[0]

    def _linearised(self, symbol_power: Tensor | float) -> tuple[Tensor, Tensor] | None:
        """A conventional ADC's gain and distortion, if the power of its input is known."""
        model = self.front_end.model
        if not model.is_conventional or (channels := self._summed_cov()) is None:
            return None
        noise = 0 if self.noise_cov is None else noise_diagonal(self.noise_cov).mean()
        power = symbol_power * self._occupancy * noise_diagonal(channels).mean() + noise
        power = power + torch.as_tensor(self.front_end.interferers_power).mean()
        return model.linearised(power.to(self.samples.real))

    @property
    def _occupancy(self) -> float:
        return 1.0

    def _summed_cov(self) -> Tensor | None:
        """The sum of the users' covariances, or if only its size is known a variance."""
        if self.channel_cov is not None:
            return self.channel_cov.sum(0) if self.channel_cov.ndim == 3 else self.users * self.channel_cov
        is_guessed = self.channel_power is None and self.front_end.model.gives_signs_alone
        power = self.users / self.samples.shape[-1] if is_guessed else self.channel_power
        return None if power is None else self.samples.new_full((), power, dtype=torch.float64)

    def _disturbance(self, of_pilots: bool = True) -> tuple[Tensor, Shaping, Tensor]:
        noise, shaping, variance = self.front_end.disturbance(self.samples, self._known_noise())
        symbol_power = self._pilot_power() if of_pilots else self.data_energy()
        if (found := self._linearised(symbol_power)) is None or not of_pilots:
            return noise, shaping, variance if found is None else found[1]
        channels = self._summed_cov()
        assert channels is not None
        parts = symbol_power * self._occupancy * channels, noise
        signal, thermal = (as_matrix(part, self.samples.shape[-1]).to(torch.complex128) for part in parts)
        correlation = self.front_end.model.pilot_correlation(signal, thermal, self._pilots_in_time())
        return thermal + found[1] * correlation, Shaping.none(self.samples), torch.zeros_like(variance)

    def _pilots_in_time(self) -> SomePilots:
        return SomePilots(self.pilots[:MOST_PILOTS].detach(), len(self.pilots))

    def _known_noise(self) -> Tensor:
        return variance_if_white(self.front_end.known_noise("receiver needs Block"))
