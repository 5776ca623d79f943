"""Settings of a link that are fine alone, and wrong together."""

import warnings
from collections.abc import Iterable
from typing import cast

import torch
from torch import Tensor

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.limits import listed
from sdvb_torch.link.channel import row_length
from sdvb_torch.link.link import Link
from sdvb_torch.link.own_channels import OwnArray, check_shape
from sdvb_torch.link.pilots import check_own_pilots

# Numbers that one channel's trials may take, so that a block of one channel always fits in memory.
MAX_CHANNEL_ELEMENTS = 2**26
MAX_INTERFERER_ELEMENTS = 2**24  # of the responses from which their covariance is found
TOLERATED_LEAKAGE = 0.02  # between subcarriers, over the squared distance from a point to its border


def check_link(link: Link) -> None:
    if isinstance(link.channel, Tensor):
        check_shape(
            "channel must be", link.channel, (*filter(None, [link.subcarriers]), link.antennas, link.users)
        )
    _check_sizes(link)
    _check_channel(link)
    _check_interferers(link)
    _check_motion(link)


def _check_sizes(link: Link) -> None:
    row_length(link.antennas, link.rows)
    if link.rows > 1 and link.coupling is not None:
        raise ValueError("coupling is modelled for dipoles side by side on one line, so it needs rows=1")
    if link._places is not None and sorted(link._places) != [*range(link.antennas)]:
        raise ValueError(f"antenna_order must list each of the numbers 0 to {link.antennas - 1} once")
    if link.grid:
        check_count("delay_taps", link.delay_taps or 1, 1, link.grid.size)
    if isinstance(link.pilots, Tensor):
        check_own_pilots(link.pilots, link._grid_without(link.empty_subcarriers or ()), link.users)
    if link.elements_per_channel > MAX_CHANNEL_ELEMENTS:
        raise ValueError(
            f"{'subcarriers, ' * bool(link.grid)}vectors_per_channel, antennas, users and paths ask for "
            f"{link.elements_per_channel:,} numbers a channel; the limit is {MAX_CHANNEL_ELEMENTS:,}"
        )


def _check_channel(link: Link) -> None:
    kind = link.channel_kind
    if kind != "own" and link.normalization == "none":
        raise ValueError("normalization 'none' is for your own channels; use column or average")
    if kind == "rician" and link.rice_factor_db is None:
        raise ValueError("channel=rician needs rice_factor_db")
    if kind == "correlated" and (link.antenna_correlation is None) == (link.channel_cov is None):
        raise ValueError("channel=correlated needs either antenna_correlation or channel_cov")
    if kind == "own" and link.rows > 1 and link.antenna_order is None:
        raise ValueError(
            "we number a planar array row by row, while Sionna and QuaDRiGa go column by column: say how "
            "yours is numbered, with antenna_order=rows or columns"
        )
    if isinstance(link.channel, Tensor):
        cast(OwnArray, link.channels.source).check_usable(link._layout)


def _check_interferers(link: Link) -> None:
    counts = {len(listed(each)) for each in link._interferer_settings} - {1}
    if link.interferer_db is not None and len(counts) > 1:
        raise ValueError(
            "interferer_db, interferer_deg and interferer_spread_deg are lists of different lengths"
        )
    if link.interferer_db is not None and link.fractional_bandwidth:
        raise ValueError(
            "an interferer is one plane wave over the whole band, so it needs fractional_bandwidth=0"
        )
    count = sum(link.interferers.directions) if link.interferers else 0
    if count * max(link.antennas, count // 8) > MAX_INTERFERER_ELEMENTS:
        raise ValueError(
            f"this array tells {count:,} directions apart in the interferers' sectors, which is too "
            "many: take a smaller interferer_spread_deg, spacing_wavelengths or number of antennas"
        )


def _check_motion(link: Link) -> None:
    if not link.grid or link.grid.size == 1 or not (leakage := link.motion.leakage):
        return
    points = torch.view_as_real(link.constellation.points)
    tolerated = TOLERATED_LEAKAGE * float(torch.pdist(points).min() / 2) ** 2 / link.constellation.energy
    if leakage > tolerated:
        raise ValueError(
            f"at this doppler, carrier_offset and phase_noise_deg a subcarrier would leak {leakage:.2g} of "
            f"its power into others. We leave that out, which these symbols allow up to {tolerated:.2g}"
        )


def warn_if_snr_is_shifted(pairs: Iterable[tuple[float, float]]) -> None:
    """From scenarios' (`snr_db`, `true_snr_db`)."""
    shifted = [f"{true:.1f} dB for {set_:g}" for set_, true in dict.fromkeys(pairs) if abs(true - set_) > 0.1]
    if shifted:
        listed = ", ".join(shifted if len(shifted) <= 8 else [*shifted[:7], "...", shifted[-1]])
        warnings.warn(
            f"normalization=none keeps the channels' path gain, so the true SNR is {listed}; "
            "normalization=average takes it out",
            stacklevel=2,
        )
