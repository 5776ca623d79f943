"""The default pilots."""

import math
from itertools import islice

import torch
from torch import Tensor

ROOTS_TRIED = 64


def zadoff_chu_pilots(length: int, users: int) -> Tensor:
    """[P, K] of unit modulus: cyclic shifts of one Zadoff-Chu sequence, orthogonal if P >= K.

    Of the sequences of that length, the one whose sum over the users peaks least is taken, since
    a peak overloads the loop. For P < K these are the first rows of the pilots for P = K.
    """
    period = max(length, users)
    positions = torch.arange(period, device="cpu")
    shifted = (positions[:, None] - torch.arange(users, device="cpu")) % period
    half_turns = positions * (positions + period % 2)

    def pilots(root: int) -> Tensor:
        return torch.exp(-1j * math.pi / period * (root * half_turns % (2 * period)).double())[shifted]

    roots = islice((root for root in range(1, period + 1) if math.gcd(root, period) == 1), ROOTS_TRIED)
    # Rounded, so that every processor breaks ties alike.
    return pilots(min(roots, key=lambda root: round(float(pilots(root).sum(1).abs().max()), 6)))[:length]
