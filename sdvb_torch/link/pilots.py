"""The default pilots, and the check of a user's own."""

import math
from itertools import islice

import torch
from torch import Tensor

from sdvb_torch.link.ofdm import Grid

ROOTS_TRIED = 64
PILOT_LAYOUTS = ("scrambled", "comb", "full")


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


def ofdm_pilots(symbols: int, grid: Grid, users: int, layout: str) -> Tensor:
    """[P, F, K], with unit mean power on the occupied subcarriers.

    Users form groups of P, within which a DFT over the symbols keeps them apart. Each group has a comb of
    its own; or with "full", a cyclic shift in time. What they send is a chirp, whose peak in time is low.

    But an ADC's distortion of a chirp is much like a chirp, and passes for a part of the channel. "scrambled"
    gives each user, and each symbol, other phases on the subcarriers, which keeps the users apart.
    """
    groups, rising = -(-users // symbols), torch.tensor(grid.by_frequency, device="cpu")
    if groups > grid.count:
        raise ValueError(
            f"{users} users need at least {-(-users // grid.count)} pilot symbols on {grid.count} subcarriers"
        )
    pilots = torch.zeros(symbols, grid.size, users, dtype=torch.complex128, device="cpu")
    for user in range(users):
        group, member = divmod(user, symbols)
        own = rising[group::groups] if layout != "full" else rising
        places = torch.arange(len(own), dtype=torch.float64, device="cpu")
        turns = places * (places + len(own) % 2) / (2 * len(own)) + places * group / groups
        turns = turns + torch.arange(symbols, dtype=torch.float64, device="cpu")[:, None] * member / symbols
        pilots[:, own, user] = math.sqrt(grid.count / len(own)) * torch.exp(-2j * math.pi * turns)
    if layout == "scrambled":
        generator = torch.Generator().manual_seed(0)
        for shape in ((symbols, grid.size, 1), (1, grid.size, users)):
            pilots *= 1j ** torch.randint(4, shape, generator=generator, device="cpu").double()
    return pilots


def check_own_pilots(pilots: Tensor, grid: Grid | None, users: int) -> None:
    shape = (grid.size, users) if grid else (users,)
    if pilots.shape[1:] != shape or not pilots.isfinite().all() or not pilots.flatten(0, -2).any(0).all():
        wanted = f"[P, {f'F={grid.size}, ' if grid else ''}K={users}]"
        raise ValueError(f"pilots must be finite {wanted}, no column zero; got {list(pilots.shape)}")
    if grid and pilots[:, list(grid.guards)].any():
        raise ValueError("pilots must be zero on the guard subcarriers, and in the FFT's order")
