"""Taps that predict an antenna's channel from its neighbours', -(C + loading I)[S, S]^-1 C[S, j]."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdvb_torch.converters.adc import MAX_LAGS
from sdvb_torch.converters.shaping import Offset, Shaping, within_grid
from sdvb_torch.core.checks import check_count
from sdvb_torch.core.tensors import power

_CANDIDATES = 24  # the nearest antennas of a planar array, among which the neighbours are chosen
_CHOICE_LOADING, _TURNS = 0.01, 12


def check_room(order: int, antennas: int) -> int:
    if check_count("order", order, 0, MAX_LAGS) >= antennas:
        raise ValueError(f"an array of {antennas} antennas has no room for {order} taps")
    return int(order)


class Predictor:
    """A predictor chooses each antenna's neighbours on sample `columns` [N, C], and finds taps to them."""

    def __init__(self, columns: Tensor, rows: int, order: int) -> None:
        self._rows, antennas = rows, len(columns)
        self._offsets = _nearest(order if rows == 1 else _CANDIDATES, rows, antennas)
        if rows > 1:
            self._offsets = self._most_telling(columns, order)
        self._inside = within_grid(self._offsets, rows, antennas)
        # Antennas with the same neighbours get the same taps. A line's end merely cuts them off.
        self._kinds, self._kind_of = self._inside[: 1 if rows == 1 else None].unique(
            dim=0, return_inverse=True
        )

    def _most_telling(self, columns: Tensor, order: int) -> list[Offset]:
        inside, local = within_grid(self._offsets, self._rows, len(columns)), self._local(columns)
        local = local / local[:, 0, 0].real.mean()

        def remainder(slots: list[int]) -> float:
            """Over the antennas that have all these neighbours; infinite if there are none."""
            covariance = local[:, slots][..., slots][inside[:, slots].all(1)].mean(0)
            loaded = covariance + _CHOICE_LOADING * torch.eye(len(slots))
            return float((1 / torch.linalg.inv_ex(loaded).inverse[0, 0].real).nan_to_num(math.inf))

        chosen = [0]
        while len(chosen) <= order:  # the neighbour that adds the most to the prediction
            chosen = min(([*chosen, s] for s in range(len(self._offsets)) if s not in chosen), key=remainder)
        return [self._offsets[slot] for slot in chosen]

    def _local(self, columns: Tensor) -> Tensor:
        """Returns the products of each antenna and its neighbours, summed over the columns: [N, L, L]."""
        antennas = len(columns)
        lags = torch.tensor([down * antennas // self._rows + along for down, along in self._offsets])
        padded = pad(columns, (0, 0, 0, int(lags.max())))
        windows = (padded[places[:, None] + lags] for places in torch.arange(antennas).split(32))
        return torch.cat([window @ window.mH for window in windows])

    def covariances(self, columns: Tensor) -> Tensor:
        """Returns C for each kind of antenna, in the mean over all antennas that have its neighbours."""
        are_alike = (self._inside >= self._kinds[:, None]).all(-1).to(columns)
        summed = torch.tensordot(are_alike / are_alike.sum(1, keepdim=True), self._local(columns), 1)
        return summed * (self._kinds[:, None] & self._kinds[..., None])

    def without_feedback(self) -> Shaping:
        return self._placed(torch.zeros_like(self._kinds[:, 1:], dtype=torch.complex128))

    def quietest(self, covariances: Tensor, kappa: float) -> Shaping:
        """Returns the taps d = (1, f) with the least d^H C d / (1 - kappa ||f||^2).

        A deeper null takes stronger taps, which raise all errors. The best loading is kappa times that least
        ratio, so the two are found in turns (Dinkelbach's method).
        """
        shares = self._kind_of.bincount().double() / len(self._kind_of)
        ratio, identity = float(shares @ covariances[:, 0, 0].real), torch.eye(covariances.shape[1] - 1)
        for _ in range(_TURNS):
            later = -torch.linalg.solve(
                covariances[:, 1:, 1:] + kappa * ratio * identity, covariances[:, 1:, :1]
            )
            taps = pad(later, (0, 0, 1, 0), value=1)
            noise = shares @ (taps.mH @ covariances @ taps).real.flatten()
            ratio = float(noise / (1 - kappa * shares @ power(later).sum((1, 2))))
        return self._placed(later[..., 0])

    def _placed(self, later: Tensor) -> Shaping:
        parts = torch.view_as_real(pad(later, (1, 0), value=1)).round(decimals=5)
        taps = torch.view_as_complex(parts)[self._kind_of]
        if self._rows == 1:
            return Shaping(tuple(range(len(self._offsets))), taps)
        return Shaping.on_grid(self._offsets, taps, self._rows, len(taps))


def _nearest(count: int, rows: int, antennas: int) -> list[Offset]:
    """Returns the antenna itself, and the nearest ones that come after it."""
    side = min(antennas // rows - 1, count)
    grid = itertools.product(range(min(rows, count + 1)), range(-side, side + 1))
    return sorted((offset for offset in grid if offset >= (0, 0)), key=lambda o: math.hypot(*o))[: count + 1]
