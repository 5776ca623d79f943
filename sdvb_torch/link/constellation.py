"""Symbol alphabets with their priors and bit labels."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.devices import placed
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import holds_data, needs_gradient, power

# Stands for log 0, so that sums and differences of log-probabilities never give NaN.
LOG_ZERO = -1e30
MAX_POINTS = 4096

Priors = Tensor | Sequence[float] | None
Table = TypeVar("Table")


class Grid(NamedTuple):
    """A constellation whose real and imaginary parts are independent: both fields are [2, levels]."""

    levels: Tensor
    log_priors: Tensor


class Constellation:
    """A constellation holds M complex points with their prior probabilities.

    A point's bit label is its index in binary, most significant bit first. Points are kept as
    given; `qam` and `psk` scale theirs to unit energy under the priors.

    Attributes:
        points: [M], complex64 on the CPU until `to` says otherwise.
        priors, log_priors: [M].
        mean, variance, energy: E s, E |s - E s|^2 and E |s|^2.
        entropy: the bits that a symbol carries.
    """

    def __init__(self, points: Tensor | Sequence[complex], priors: Priors = None) -> None:
        if needs_gradient(points, priors):
            raise ValueError(
                "a Constellation is fixed, since kernels and tables are derived from it, so no gradient "
                "would reach its points or priors: detach them"
            )
        exact = torch.as_tensor(points, dtype=torch.complex128, device="cpu").detach().clone()
        if exact.ndim != 1 or not 2 <= len(exact) <= MAX_POINTS:
            raise ValueError(f"points must list 2 to {MAX_POINTS} numbers, got shape {list(exact.shape)}")
        if not torch.isfinite(exact).all():
            raise ValueError("points contains NaN or infinity")
        if len(set(exact.tolist())) < len(exact):
            raise ValueError("points must be distinct")
        self._exact_points, self._exact_priors = exact, _normalised(priors, len(exact))
        self.mean = complex((self._exact_priors * exact).sum())
        if abs(self.mean) < 1e-15 * float(exact.abs().max()):  # a symmetric alphabet, but for rounding
            self.mean = 0j
        self.energy = _mean_power(exact, self._exact_priors)
        self.variance = _mean_power(exact - self.mean, self._exact_priors)
        self.entropy = float(torch.special.entr(self._exact_priors).sum()) / math.log(2)
        self._exact_grid = _as_grid(exact, self._exact_priors)
        self._copies: dict[tuple[torch.device, torch.dtype], Constellation] = {}
        self._tables: dict[str, Any] = {}  # see `once_for_each`
        self._place(torch.device("cpu"), torch.complex64)

    @classmethod
    def qam(cls, size: int, priors: Priors = None) -> Constellation:
        """Returns square QAM of `size` points, with the Gray labels of 3GPP TS 38.211. `priors` is [M]."""
        if size not in (4, 16, 64, 256):
            raise ValueError(f"square QAM has 4, 16, 64 or 256 points, got {size}")
        signs = 1 - 2 * _binary(size).double()
        amplitudes = torch.zeros_like(signs[:, :2])
        for depth, pair in enumerate(reversed(signs.split(2, dim=1))):
            amplitudes = pair * (2**depth - amplitudes)
        return cls._with_unit_energy(torch.view_as_complex(amplitudes), priors)

    @classmethod
    def psk(cls, size: int, priors: Priors = None) -> Constellation:
        """Returns PSK that starts at 1, Gray-labelled if `size` is a power of two. `priors` is [M]."""
        position = torch.arange(check_count("the PSK size", size, 2, MAX_POINTS), device="cpu")
        circle = torch.exp(2j * math.pi * position.double() / size)
        parts = torch.view_as_real(circle)
        parts[parts.abs() < 1e-15] = 0
        if size & (size - 1) == 0:
            circle = circle[torch.argsort(position ^ (position >> 1))]
        return cls._with_unit_energy(circle, priors)

    @classmethod
    def named(cls, name: str, priors: Priors = None) -> Constellation:
        """Returns the constellation of a `name` such as BPSK, QPSK, 8PSK or 16-QAM, in any case.

        `priors` is [M].
        """
        text = re.sub(r"[-_\s]", "", name).upper()
        text = {"BPSK": "2PSK", "QPSK": "4QAM"}.get(text, text)
        match = re.fullmatch(r"(\d+)(QAM|PSK)", re.sub(r"^(QAM|PSK)(\d+)$", r"\2\1", text))
        if match is None:
            raise ValueError(f"unknown constellation {name!r}: use BPSK, QPSK, <M>PSK or <M>QAM")
        return (cls.qam if match[2] == "QAM" else cls.psk)(int(match[1]), priors)

    @classmethod
    def _with_unit_energy(cls, points: Tensor, priors: Priors) -> Constellation:
        return cls(points / math.sqrt(_mean_power(points, _normalised(priors, len(points)))), priors)

    def to(self, device: torch.device | str = "cpu", dtype: torch.dtype = torch.complex64) -> Constellation:
        """Returns the same constellation with its tensors on `device`, in the precision of `dtype`."""
        key = (torch.device(device), torch.promote_types(dtype, torch.complex32))
        if key not in self._copies:
            moved = copy.copy(self)
            # Kept for later calls, which may need gradients.
            with torch.inference_mode(False):
                moved._place(*key)
            if not holds_data(moved.points):  # a fake tensor must not outlive its mode
                return moved
            self._copies[key] = moved
        return self._copies[key]

    def like(self, tensor: Tensor) -> Constellation:
        """Returns the same constellation on the device and in the precision of `tensor`."""
        return self.to(tensor.device, tensor.dtype)

    def square_grid(self, user: str) -> Grid:
        """The grid, for a `user` that needs the same levels in both real dimensions."""
        exact, is_checked = self._exact_grid, torch.compiler.is_compiling()  # by the network's constructor
        if exact is None or self.grid is None or not (is_checked or torch.allclose(*exact.levels)):
            raise ValueError(f"{user} needs a square QAM whose real and imaginary parts are independent")
        return self.grid

    def join_levels(self, by_level: Tensor) -> Tensor:
        """Logits of the points, [..., M], from those of each real dimension's levels, [..., 2, levels]."""
        parts = self._exact_points.real, self._exact_points.imag
        rows, columns = (placed(part.unique(return_inverse=True)[1], by_level, torch.long) for part in parts)
        return by_level[..., 0, rows] + by_level[..., 1, columns]

    def _place(self, device: torch.device, dtype: torch.dtype) -> None:
        real = dtype.to_real()
        self.points = self._exact_points.to(device, dtype)
        self.priors = self._exact_priors.to(device, real)
        self.log_priors = _log(self._exact_priors).to(device, real)
        self.grid = self._exact_grid and Grid(*(table.to(device, real) for table in self._exact_grid))
        self._labels = _binary(len(self)).to(device)

    def __len__(self) -> int:
        return len(self._exact_points)

    @property
    def has_labels(self) -> bool:
        """This says whether M is a power of two."""
        return len(self) & (len(self) - 1) == 0

    @property
    def labels(self) -> Tensor:
        """These are the points' bits, [M, bits] of bool."""
        if not self.has_labels:
            raise ValueError(f"bit labels need a power of two of points; this constellation has {len(self)}")
        return self._labels

    @property
    def bits_per_symbol(self) -> int:
        """This is log2 M."""
        return self.labels.shape[1]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Constellation)
            and len(self) == len(other)
            and torch.allclose(self._exact_points, other._exact_points)
            and torch.allclose(self._exact_priors, other._exact_priors)
        )

    def __hash__(self) -> int:
        return len(self)

    def __repr__(self) -> str:
        return f"Constellation({len(self)} points)"


def once_for_each(find: Callable[[Constellation], Table]) -> Callable[[Constellation], Table]:
    """Keeps a function's result with the constellation, whose copies on all devices share it."""

    @wraps(find)
    def kept(constellation: Constellation) -> Table:
        if find.__name__ not in constellation._tables:
            with torch.inference_mode(False):  # a later call may need gradients
                constellation._tables[find.__name__] = find(constellation)
        return constellation._tables[find.__name__]

    return kept


def draw_indices(constellation: Constellation, streams: Streams, *shape: int) -> Tensor:
    """[B, *shape], by the priors."""
    boundaries = constellation.to(streams.device, streams.dtype).priors.cumsum(0)[:-1]
    return torch.bucketize(streams.uniform(*shape), boundaries, right=True)


def _mean_power(points: Tensor, priors: Tensor) -> float:
    """Rounded correctly: the last bit of torch's sums and roots depends on the processor."""
    return math.fsum((priors * power(points)).tolist())


def _normalised(priors: Priors, size: int) -> Tensor:
    weights = torch.as_tensor([1.0] * size if priors is None else priors, dtype=torch.float64, device="cpu")
    if weights.shape != (size,):
        raise ValueError(f"priors must have one entry for each of {size} points, got {list(weights.shape)}")
    if not torch.isfinite(weights).all() or (weights < 0).any() or (weights > 0).sum() < 2:
        raise ValueError("priors must be finite and non-negative, with at least two above zero")
    return weights.detach() / weights.detach().sum()


def _log(probabilities: Tensor) -> Tensor:
    return probabilities.log().clamp_min(LOG_ZERO)


def _binary(size: int) -> Tensor:
    shifts = torch.arange((size - 1).bit_length(), device="cpu").flip(0)
    return (torch.arange(size, device="cpu")[:, None] >> shifts) & 1 == 1


def _as_grid(points: Tensor, priors: Tensor) -> Grid | None:
    real, row = points.real.unique(return_inverse=True)
    imag, column = points.imag.unique(return_inverse=True)
    if len(real) != len(imag) or len(real) * len(imag) != len(points):
        return None
    joint = priors.new_zeros(len(real), len(imag)).index_put((row, column), priors)
    marginals = torch.stack([joint.sum(1), joint.sum(0)])
    if not torch.allclose(joint, torch.outer(*marginals), rtol=1e-12, atol=0):
        return None
    return Grid(torch.stack([real, imag]), _log(marginals))
