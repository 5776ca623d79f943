"""How a channel changes within a block: how that is drawn, and what a receiver is told of it.

Time is counted in vectors, or in OFDM symbols. Each path turns at its own Doppler shift, from a direction
that is uniform around its user. Each user's oscillator adds a Gaussian offset of frequency, and a random walk
of phase.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from scipy.special import j0
from torch import Tensor

from sdvb_torch.core.devices import placed
from sdvb_torch.core.streams import Streams

PILOT_PLACES = ("front", "middle", "spread")
GRID_TIMES = 256  # at which the terms are found; a longer block interpolates them


class Course(NamedTuple):
    """A channel's course over time is a sum of L terms, of unit mean power, with independent weights."""

    pilots: Tensor  # the terms at their times, [P, L]
    data: Tensor  # [T, L]
    shares: Tensor  # of the channel's energy, [L]
    missed: Tensor  # the share that they leave out at each of the data's times, [T]


class Motion(NamedTuple):
    """These are a scenario's settings of the same names."""

    doppler: float = 0.0
    carrier_offset: float = 0.0
    phase_noise_deg: float = 0.0
    pilot_place: str = "front"

    @property
    def moves(self) -> bool:
        return any(self[:3])

    def times(self, pilots: int, vectors: int) -> tuple[Tensor, Tensor]:
        """Returns those of the pilots and those of the data, on the CPU."""
        slots, own = torch.arange(pilots + vectors, device="cpu"), torch.arange(pilots, device="cpu")
        if self.pilot_place == "spread":
            own = (2 * own + 1) * len(slots) // max(2 * pilots, 1)
        elif self.pilot_place == "middle":
            own = own + vectors // 2
        return own.double(), slots[~torch.isin(slots, own)].double()

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        """Returns that of a channel's values at these two sets of times."""
        lags = (first[:, None] - second).abs()
        of_paths = torch.from_numpy(j0(2 * math.pi * self.doppler * lags.numpy()))
        return of_paths * torch.exp(-self.phase_variance(lags) / 2)

    def phase_variance(self, lags: Tensor) -> Tensor:
        """Returns that of an oscillator's turn over those times."""
        return (2 * math.pi * self.carrier_offset * lags) ** 2 + math.radians(
            self.phase_noise_deg
        ) ** 2 * lags

    def oscillators(self, streams: Streams, users: int, times: Tensor) -> Tensor:
        """Draws each user's factor at those `times`, [B, times, K]."""
        drawn = torch.view_as_real(streams.normal(len(times) + 1, users)) * math.sqrt(2)
        offsets, steps = drawn[:, :1, :, 0], drawn[:, 1:, :, 0]
        walks = (math.radians(self.phase_noise_deg) * steps.cumsum(1))[:, placed(times, drawn, torch.long)]
        return torch.exp(
            1j * (2 * math.pi * self.carrier_offset * offsets * placed(times, drawn)[:, None] + walks)
        )

    @property
    def leakage(self) -> float:
        """This is the share of a subcarrier's power that it would lose to the others."""
        turning = math.pi**2 * (self.doppler**2 / 6 + self.carrier_offset**2 / 3)
        return turning + math.radians(self.phase_noise_deg) ** 2 / 6


def path_turns(streams: Streams, users: int, paths: int, cycles: Tensor) -> Tensor:
    """Draws each path's factor [B, times, K, paths], once the fastest has turned those `cycles`."""
    shifts = torch.cos(2 * math.pi * streams.uniform(1, users, paths))
    return torch.exp(2j * math.pi * shifts * placed(cycles, shifts)[:, None, None])


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def course_of(motion: Motion, pilots: int, vectors: int, tolerated: float, most: int) -> Course:
    """Returns the correlation's eigenvectors that miss a `tolerated` share, or at `most` so many."""
    grid = torch.linspace(
        0, pilots + vectors - 1, min(pilots + vectors, GRID_TIMES), dtype=torch.float64, device="cpu"
    )
    shares, vectors_on_grid = torch.linalg.eigh(motion.correlation(grid, grid) / len(grid))
    count = min(max(int((shares.cumsum(0) > tolerated).sum()), 1), most)
    shares, weights = shares.flip(0)[:count], vectors_on_grid.flip(1)[:, :count] / math.sqrt(len(grid))
    of_pilots, of_data = (
        motion.correlation(times, grid) @ weights / shares for times in motion.times(pilots, vectors)
    )
    return Course(of_pilots, of_data, shares, (1 - of_data.square() @ shares).relu())


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def ageing_of(motion: Motion, pilots: int, vectors: int, users: int, from_data: bool) -> Tensor:
    """Returns E |h_t - h|^2 / E |h|^2 at the data's times [T], for an estimate h that stands still.

    It is the mean over the pilots' times, or `from_data` over those of the data. What a user's channel
    changes during the pilots leaks into the other users' estimates, so that counts too.
    """
    of_pilots, of_data = motion.times(pilots, vectors)
    known = of_data if from_data else of_pilots
    some = known[:: -(-len(known) // GRID_TIMES)]
    kept, coherent = motion.correlation(of_data, some).mean(1), motion.correlation(some, some).mean()
    return 1 - 2 * kept + coherent + (1 - coherent) * min((users - 1) / max(len(known) - 1, 1), 1)
