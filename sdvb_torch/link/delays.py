"""A channel's spread in delay: how it is drawn, and what an estimator is told of it."""

import math
import warnings
from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sdvb_torch.core.remembering import remembered
from sdvb_torch.core.tensors import power
from sdvb_torch.link.ofdm import Grid, delay_response, waveform

NEGLIGIBLE_SHARE = 1e-6  # of the channel's energy
STRONG_SHARE = 0.1  # of the strongest term
# Outside the delays that an estimator is told: of that energy, and of the noise behind the array.
TOLERATED_SHARE, TOLERATED_EXCESS = 0.01, 0.1


class Band(NamedTuple):
    """What a built-in model needs to give [B, F, N, K]."""

    frequencies: Tensor  # of the subcarriers, in cycles a sample
    profile: Tensor  # each tap's share of the power
    fractional_bandwidth: float

    @property
    def response(self) -> Tensor:
        """[F, taps]."""
        return delay_response(self.frequencies, torch.arange(len(self.profile), device="cpu"))


class Delays(NamedTuple):
    """Where paths may lie, in samples, and their mean powers."""

    times: Tensor
    powers: Tensor
    missed: float = 0.0  # the share of the channels' energy that they do not explain

    @classmethod
    def windows(cls, profile: Tensor, first: float, margin: float = 0.0) -> tuple["Delays", "Delays"]:
        """The whole taps from `first` on; and all that lies between them, and `margin` around."""
        last = len(profile) - 1
        times = torch.linspace(
            -margin, last + margin, math.ceil(4 * (last + 2 * margin)) + 1, dtype=torch.float64
        )
        whole = cls(first + torch.arange(last + 1, dtype=torch.float64), profile)
        return whole, cls(first + times, profile[times.round().long().clamp(0, last)])

    def warn_if_floor(self, user_snr: float) -> None:
        if self.missed > TOLERATED_SHARE or self.missed * user_snr > TOLERATED_EXCESS:
            warnings.warn(
                f"{100 * self.missed:.2g}% of the channels' energy lies outside the delays "
                f"{self.times[0]:.3g} to {self.times[-1]:.3g}, where estimators look for it, which puts a "
                "floor under the error rate: leave delay_taps and first_delay out, so that they are found, "
                "and check the order of the subcarriers",
                stacklevel=2,
            )

    def basis(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """The terms [A, L] of a frequency response, orthogonal and of unit power, and their shares of it."""
        return _basis(grid.picked(grid.frequencies, 0), self.times, self.powers)

    def localising(self, grid: Grid) -> Tensor:
        """A unitary [L, L] that turns the strong terms of the `basis` into ones at one delay each."""
        terms, shares = self.basis(grid)
        strong = int((shares > STRONG_SHARE * shares[0]).sum())
        paths = (
            terms[:, :strong].mH
            @ delay_response(grid.picked(grid.frequencies, 0), self.times)
            * self.powers.sqrt()
        )
        paths = paths / power(paths).sum(1, keepdim=True).sqrt()
        turn = torch.linalg.eigh(paths * self.times @ paths.mH).eigenvectors.mH
        return torch.block_diag(turn, torch.eye(len(shares) - strong, dtype=turn.dtype, device="cpu"))

    def missed_share(self, channels: Tensor, grid: Grid) -> float:
        """Of the energy of channels [B, F, N, K]."""
        values = grid.picked(channels, 1).flatten(2)
        return 1 - float(power(self.basis(grid)[0].mH @ values).sum() / grid.count / power(values).sum())


@remembered
def _basis(frequencies: Tensor, times: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    terms, sizes, _ = torch.linalg.svd(
        delay_response(frequencies, times) * powers.sqrt(), full_matrices=False
    )
    shares = sizes.square() / sizes.square().sum()
    count = int((shares.flip(0).cumsum(0) > NEGLIGIBLE_SHARE).sum())
    return terms[:, :count] * math.sqrt(len(frequencies)), shares[:count]


def delays_for(profile: Tensor, first: float, margin: float, channels: Tensor, grid: Grid) -> Delays:
    """The first of the `windows` that explains these channels, or else the wider one with what it misses."""
    for delays in Delays.windows(profile, first, margin):
        if (missed := delays.missed_share(channels, grid)) < 10 * NEGLIGIBLE_SHARE:
            return delays
    return delays._replace(missed=missed)


def shortest_window(channels: Tensor, grid: Grid, user_snr: float, first: float | None) -> tuple[float, int]:
    """Returns the first delay and the taps of the shortest window that holds the channels [B, F, N, K].

    What lies outside then stays far below a user's noise. A window from a stated `first` keeps that start.
    """
    tolerated = min(TOLERATED_SHARE, TOLERATED_EXCESS / user_snr) / 10
    # Only the covariance over the subcarriers matters, so its root stands for all columns.
    values = grid.picked(channels, 1).movedim(1, 0).flatten(1)
    root = torch.linalg.qr(values.mH, mode="r").R.mH
    stand_in = grid.filled(root, 0)[None, ..., None]

    def holds(start: float, taps: int) -> bool:
        windows = Delays.windows(torch.ones(taps, dtype=torch.float64), start)
        return any(each.missed_share(stand_in, grid) <= tolerated for each in windows)

    def least(most: int, suffices: Callable[[int], bool]) -> int:
        return 1 + bisect_left(range(1, most), True, key=suffices)

    if first is not None:
        return first, least(grid.size, lambda taps: holds(first, taps))
    # A window grows around the strongest delay. Then each of its ends is cut back.
    strongest = int(power(waveform(stand_in[0, ..., 0], 0)).sum(1).argmax())
    peak = (strongest + grid.size // 2) % grid.size - grid.size // 2
    lengths = [*(2**n for n in range(grid.size.bit_length()) if 2**n < grid.size), grid.size * 3 // 4 + 1]
    tried = ((peak - n * quarters // 4, n) for n in lengths for quarters in (1, 2, 3))
    start, taps = next((window for window in tried if holds(*window)), (0, grid.size))
    end = start + least(taps, lambda taps: holds(start, taps))
    taps = least(end - start, lambda taps: holds(end - taps, taps))
    return float(end - taps), taps
