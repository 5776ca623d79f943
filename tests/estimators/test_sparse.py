"""`SparseEstimator` beside `LMMSEEstimator` with a learned covariance."""

import math
from dataclasses import replace

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.core.tensors import power

LINE = sd.Scenario(64, 4, 60, 0, paths=2, center_deg=20, spacing_wavelengths=0.25, pilots=4)
WIDE = replace(
    LINE, subcarriers=32, guard_subcarriers=2, delay_taps=4, paths=6, pilots=1, vectors_per_channel=4
)


def error(estimator, scenario, channels):
    """In dB, and over the one that it reports."""
    trials = scenario.draw(channels, 3)
    channel, covariance = estimator((sd.WidebandBlock if scenario.grid else sd.Block).of(trials))
    errors = power(scenario.channels.layout.in_band(channel - trials.channel)).sum((-2, -1)).mean()
    return 10 * math.log10(errors), errors / covariance.diagonal(0, -2, -1).real.sum(-1).mean()


@pytest.mark.parametrize(
    ("scenario", "channels", "least_gain"),
    [
        (replace(LINE, users=12, pilots=12, snr_db=3), 8, 1),
        (WIDE, 8, 1.5),
        (
            replace(
                LINE,
                rows=8,
                spacing_wavelengths=0.5,
                spread_deg=90,
                elevation_spread_deg=60,
                users=12,
                pilots=12,
                snr_db=8,
            ),
            4,
            0.7,
        ),
        (replace(LINE, paths=200), 24, -0.2),
        (replace(WIDE, paths=200), 8, -0.2),
        (replace(LINE, antennas=32, channel="rayleigh", normalization="average"), 24, -0.2),
        (replace(LINE, coupling=True), 24, -0.2),
        (replace(LINE, pilots=2, snr_db=20), 24, -0.2),
    ],
)
def test_it_gains_where_paths_are_few_and_knows_its_error(scenario, channels, least_gain):
    (linear, _), (sparse, ratio) = (
        error(each, scenario, channels) for each in (sd.LMMSEEstimator(), sd.SparseEstimator())
    )
    assert linear - sparse > least_gain and 1 / 1.4 < ratio < 1.4, (linear, sparse, ratio)


@pytest.mark.parametrize("scenario", [LINE, replace(WIDE, antennas=32, fractional_bandwidth=0.1, pilots=4)])
def test_paths_between_the_angles_and_the_samples_leave_no_floor(scenario):
    low, high = (error(sd.SparseEstimator(), replace(scenario, snr_db=snr), 4)[0] for snr in (15, 35))
    assert low - high > 16


def test_it_reads_neither_the_covariance_nor_its_batch_mates():
    trials, estimator = WIDE.draw(3, dtype=torch.complex128), sd.SparseEstimator()
    whole = estimator(sd.WidebandBlock.of(trials, None, torch.eye(64))).channel
    alone = torch.cat(
        [estimator(sd.WidebandBlock.of(trials.of_channels(slice(n, n + 1)))).channel for n in range(3)]
    )
    torch.testing.assert_close(whole, alone)


@pytest.mark.parametrize(("paths", "snr_db"), [(2, 10), (2, 35), (5, 20)])
def test_it_comes_near_the_cramer_rao_bound(paths, snr_db):
    """Each path has three real unknowns, and each of them costs half a complex sample's noise."""
    scenario = sd.Scenario(64, 4, 1, snr_db, paths=paths, spacing_wavelengths=0.5, spread_deg=120, pilots=4)
    found = 10 ** (error(sd.SparseEstimator(), scenario, 48)[0] / 10)
    assert 0.8 < found / (1.5 * paths * scenario.noise_variance) < 1.5


@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("order", [None, 1])
def test_an_estimate_gives_the_angles_that_it_found(rows, order):
    steps = torch.tensor([[0.731, -0.412], [-0.263, 0.557]])  # of each user: down a column, and along a row
    down, along = torch.arange(32) // (32 // rows), torch.arange(32) % (32 // rows)
    channel = torch.exp(-1j * (down[:, None] * steps[:, 0] + along[:, None] * steps[:, 1]))
    link = {"rows": rows, "antenna_order": "rows", "pilots": 8}
    scenario = sd.Scenario(32, 2, 8, 20, channel=channel, **link)
    adc = order and sd.SigmaDeltaADC(order, 4, 0.5 * scenario.input_deviation, 0.0, rows=rows)
    angles = sd.SparseEstimator()(sd.Block.of(scenario.draw(1), adc)).angles[0]
    torch.testing.assert_close(angles[:, 0], steps if rows > 1 else steps[:, 1], rtol=0, atol=0.015)
    assert angles[:, 1:].isnan().all()
