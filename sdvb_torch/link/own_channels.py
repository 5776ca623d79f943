"""What must be known of a user's own channels [B, N, K] before they are used."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from sdvb_torch.core.tensors import power

_kept = WeakIdKeyDictionary()


class Survey(NamedTuple):
    is_finite: bool
    mean_energy: float  # of a column
    has_unit_columns: bool
    zero_columns: int
    blocked_channels: int  # that have one
    channels: int
    slices: int = 1  # of a drop, which lie side by side

    @property
    def blockage(self) -> str:
        return (
            f"{self.zero_columns:,} zero columns, in {self.blocked_channels:,} of {self.channels:,} channels"
        )


def survey(channels: Tensor) -> Survey:
    """In one pass, in double precision, since path loss can underflow a float32 square."""
    if channels in _kept:
        return _kept[channels]
    size = max(2**19 // channels[0].numel(), 1)
    parts = (part.detach().to("cpu", torch.complex128) for part in channels.split(size))
    energies = torch.cat([power(part).sum(1) for part in parts])
    zeros, is_unit = energies == 0, bool((energies.sqrt() - 1).abs().max() < 1e-4)
    counts = int(zeros.sum()), int(zeros.any(1).sum()), len(zeros)
    return Survey(bool(energies.isfinite().all()), float(energies.mean()), is_unit, *counts)


def keep_survey(channels: Tensor, slices: int = 1) -> None:
    """For channels that nobody will change, so that the scenarios of a sweep share one pass."""
    _kept[channels] = survey(channels)._replace(slices=slices)


def warn_if_blocked(found: Survey, advice: str = "") -> None:
    if found.zero_columns:
        warnings.warn(
            f"some users are blocked: {found.blockage}. Their symbols can only be guessed, which puts "
            f"a floor under the error rate{advice}",
            stacklevel=2,
        )
