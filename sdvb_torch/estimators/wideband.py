"""What a receiver without the channel is given under OFDM."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sdvb_torch.converters.bussgang import MOST_PILOTS, SomePilots
from sdvb_torch.converters.converter import ADC
from sdvb_torch.core.checks import check_count, check_number
from sdvb_torch.core.devices import placed
from sdvb_torch.core.remembering import remembered
from sdvb_torch.core.tensors import as_complex, holds_data, needs_gradient, power
from sdvb_torch.detectors.wideband import WidebandObservation
from sdvb_torch.estimators.block import Block, Regression
from sdvb_torch.inference.whitening import as_matrix
from sdvb_torch.link.delays import Delays
from sdvb_torch.link.ofdm import MAX_SUBCARRIERS, Grid, spectrum, waveform
from sdvb_torch.link.scenario import Trials

MAX_UNKNOWNS = 4096  # of an antenna


class WidebandBlock(Block):
    """This is a `Block` of OFDM symbols.

    Our estimators find the few terms that the `delays` leave of each frequency response.

    Args:
        samples, pilot_samples: in time, [B, T, F, N] and [B, P, F, N].
        pilots: on the subcarriers, [P, F, K], and zero where a user sends nothing.
        adc, noise_cov, channel_cov, options: as for a `Block`.
        delays: how many whole taps the channels have, or the delays in samples at which paths may lie.
            For paths between the taps, list four delays a sample.
        delay_powers: the mean power at each; by default they are alike.
        occupied: as for a `WidebandObservation`.
        missed_share: of the channels' energy, which lies outside those delays. It joins the estimate's error.
    """

    def __init__(
        self,
        samples: Tensor,
        pilot_samples: Tensor,
        pilots: Tensor,
        adc: ADC | None = None,
        noise_cov: Tensor | float | None = None,
        channel_cov: Tensor | None = None,
        *,
        delays: int | Sequence[float] | Tensor,
        delay_powers: Sequence[float] | Tensor | None = None,
        occupied: Sequence[int] | Tensor | None = None,
        missed_share: float = 0.0,
        **options: Any,
    ) -> None:
        given = {"samples": samples, "pilot_samples": pilot_samples, "pilots": pilots}
        y, head, s = (as_complex(*each).shape for each in given.items())
        if len(y) != 4 or len(s) != 3 or head != (y[0], s[0], *y[2:]) or s[1] != y[2] or 0 in (*y, *s):
            raise ValueError(
                "a wideband block has samples [B, T, F, N], pilot_samples [B, P, F, N] and pilots [P, F, K]; "
                f"got samples {list(y)}, pilot_samples {list(head)}, pilots {list(s)}"
            )
        self.grid, self.delays = Grid.of(y[2], occupied), _checked_delays(delays, delay_powers)
        self.delays = self.delays._replace(missed=check_number("missed_share", missed_share, 0, 1))
        super().__init__(samples, pilot_samples, pilots, adc, noise_cov, channel_cov, **options)

    def _check_shapes(self) -> None:
        """That is done before the grid is made."""

    @staticmethod
    def _options(trials: Trials) -> dict[str, Any]:
        if trials.grid is None or (scenario := trials.scenario) is None:
            raise ValueError("a WidebandBlock needs trials that a scenario with subcarriers drew")
        times, powers, missed = scenario.delays
        return {
            "delays": times,
            "delay_powers": powers,
            "missed_share": missed,
            "occupied": trials.grid.occupied,
        }

    def _pilot_power(self) -> Tensor:
        return power(self.grid.picked(self.pilots.detach(), 1)).mean()

    @property
    def _occupancy(self) -> float:
        return self.grid.count / self.grid.size

    def _basis(self) -> list[Tensor]:
        return [placed(part, self.samples, part.dtype) for part in self.delays.basis(self.grid)]

    def _pilots_in_time(self) -> SomePilots:
        terms, shares = self._basis()
        filled = self.grid.filled(terms * shares.sqrt(), 0)
        return SomePilots(_time_regressors(self.pilots.detach(), filled), self.pilots.shape[:2].numel())

    def on_subcarriers(self, samples: Tensor) -> Tensor:
        return self.grid.picked(spectrum(samples, 2), 2)

    def terms(self) -> Tensor:
        return self._basis()[0]

    @property
    def _missed_share(self) -> float:
        return self.delays.missed

    def _of_pilots(self, pilots: Tensor, matched: Tensor | None) -> Regression:
        terms, shares = self._basis()
        check_count(
            "the number of users times that of delay terms", self.users * len(shares), 1, MAX_UNKNOWNS
        )
        # S has the entries pilot times term. Each factor is applied in turn, since S itself would be huge.
        pilots = self.grid.picked(pilots, 1).to(terms)
        if matched is None:
            by_subcarrier = torch.einsum("bpfn,pfk->bnkf", self._heard_pilots(), pilots.conj())
            matched = (by_subcarrier @ terms.conj()).flatten(2)
        return Regression(_gram(pilots, terms), matched, pilots.shape[:2].numel(), shares)

    def _channel_of(self, columns: Tensor) -> Tensor:
        by_term = columns.unflatten(2, (self.users, -1)).movedim(3, 1)
        return self.grid.filled(
            (self.terms().to(columns) @ by_term.flatten(2)).unflatten(2, by_term.shape[2:]), 1
        )

    def _with_missed(self, error_cov: Tensor | None, columns: Tensor) -> Tensor | None:
        if error_cov is None or not self.delays.missed:
            return error_cov
        if (whole := self._summed_cov()) is None:
            whole = power(columns).sum(-1).mean(-1)
        return error_cov + self.delays.missed * as_matrix(whole, columns.shape[1])

    def _through(self, channel: Tensor) -> WidebandObservation:
        return WidebandObservation(
            self.samples, channel, prior_llrs=self.prior_llrs, occupied=self.grid.occupied
        )


@remembered
def _gram(pilots: Tensor, terms: Tensor) -> Tensor:
    """S^H S from pilots [P, A, K] and terms [A, L]: a block for each user if their pilots are orthogonal."""
    overlaps = torch.einsum("pfk,pfm->kmf", pilots.conj(), pilots)
    own = overlaps.diagonal().T

    def blocks(weights: Tensor) -> Tensor:
        return terms.mH @ (weights[..., None] * terms)

    between = overlaps - torch.diag_embed(own.T).permute(1, 2, 0)
    if holds_data(pilots) and not needs_gradient(pilots) and between.abs().max() < 1e-6 * own.abs().max():
        return blocks(own)
    return torch.cat([blocks(row).transpose(0, 1).flatten(1) for row in overlaps])[None]


@remembered
def _time_regressors(pilots: Tensor, terms: Tensor) -> Tensor:
    """Returns rows of S in time, [R, K L], from pilots [P, F, K] and terms [F, L].

    They are picked at random, since any regular choice could fall in step with the pilots.
    """
    size, generator = len(terms), torch.Generator().manual_seed(0)
    rows = torch.randperm(len(pilots) * size, generator=generator, device="cpu")[:MOST_PILOTS].to(
        terms.device
    )
    by_user = (waveform(own[..., None] * terms, 1).flatten(0, 1)[rows] for own in pilots.unbind(-1))
    return torch.cat(list(by_user), 1)


def _checked_delays(delays: Any, powers: Any) -> Delays:
    if not isinstance(delays, Tensor) and not hasattr(delays, "__len__"):
        delays = range(check_count("delays", delays, 1, MAX_SUBCARRIERS))
    times = torch.as_tensor(delays, dtype=torch.float64, device="cpu")
    if times.ndim != 1 or not len(times) or not times.isfinite().all():
        raise ValueError("delays must be a whole number, or a list of finite delays in samples")
    powers = torch.ones_like(times) if powers is None else torch.as_tensor(powers).to(times)
    if powers.shape != times.shape or not (powers.isfinite() & (powers >= 0)).all() or not powers.any():
        raise ValueError(f"delay_powers must be {len(times)} numbers that are not negative, nor all zero")
    return Delays(times, powers)
