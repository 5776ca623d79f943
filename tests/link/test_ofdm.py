import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import sdvb_torch as sd

WIDE = sd.Scenario(antennas=6, users=3, vectors_per_channel=4, center_deg=20, subcarriers=16, delay_taps=4)
MODELS = {
    "sector": {},
    "rician": {"channel": "rician", "rice_factor_db": 0},
    "rayleigh": {"channel": "rayleigh"},
    "correlated": {"channel": "correlated", "antenna_correlation": 0.7},
    "planar": {"rows": 2, "elevation_spread_deg": 30},
    "coupled": {"coupling": True, "user_gains_db": [0, -3, 3]},
}


@pytest.mark.parametrize("name", MODELS)
def test_the_samples_are_those_of_a_convolution_with_a_cyclic_prefix(name):
    scenario = replace(WIDE, snr_db=150, guard_subcarriers=3, normalization="average", **MODELS[name])
    trials, prefix = scenario.draw(2, dtype=torch.complex128), 3
    taps = np.fft.ifft(trials.channel.numpy(), axis=1)
    assert abs(taps[:, 4:]).max() < 1e-12 and abs(taps[:, 3]).max() > 0.01
    grid = np.zeros((2, 4, 16, 3), complex)
    points = scenario.constellation.to(dtype=torch.complex128).points
    grid[:, :, [*range(7), *range(10, 16)]] = points[trials.indices].view(2, 4, 13, 3)
    symbols = np.fft.ifft(grid, axis=2, norm="ortho")
    stream = np.concatenate([symbols[:, :, -prefix:], symbols], 2).reshape(2, -1, 3)
    for b, n in np.ndindex(2, 6):
        heard = sum(np.convolve(stream[b, :, k], taps[b, :4, n, k]) for k in range(3))[: 4 * 19]
        np.testing.assert_allclose(heard.reshape(4, 19)[:, prefix:], trials.received[b, :, :, n], atol=1e-6)


@pytest.mark.parametrize("name", ["sector", "rician", "rayleigh", "planar"])
@pytest.mark.parametrize("decay", [0, 3])
def test_the_taps_follow_the_profile_that_estimators_are_told(name, decay):
    scenario = replace(WIDE, delay_decay_db=decay, normalization="average", pilots=1, **MODELS[name])
    trials = scenario.draw(3000)
    expected = 10 ** (-decay / 10 * np.arange(4))
    expected = expected / expected.sum()
    expected = (expected + np.eye(4)[0]) / 2 if name == "rician" else expected
    powers = torch.fft.ifft(trials.channel, dim=1).abs().square().sum(2).mean((0, 2))
    np.testing.assert_allclose(powers[:4], expected, rtol=0.05)
    np.testing.assert_allclose(sd.WidebandBlock.of(trials).delays.powers, expected)


def test_squint_scales_the_spatial_frequency_and_the_covariance_follows():
    scenario = replace(WIDE, antennas=32, spread_deg=0, delay_taps=1, fractional_bandwidth=0.5)
    channel = scenario.draw(2, dtype=torch.complex128).channel
    expected = scenario.steering * (1 + 0.5 * np.fft.fftfreq(16))
    np.testing.assert_allclose(-(channel[0, :, 1, 0] / channel[0, :, 0, 0]).angle(), expected)
    columns = channel[0, :, :, 0]
    torch.testing.assert_close(scenario.column_cov, columns.T @ columns.conj() / 16, atol=1e-3, rtol=0)


@pytest.mark.parametrize("normalization", ["column", "average"])
@pytest.mark.parametrize("kind", ["built in", "tensor", "model"])
def test_the_snr_holds_on_the_occupied_subcarriers_and_sigma_in_time(normalization, kind):
    def model(streams, antennas, users):  # the guards' channels must not count
        return (
            streams.normal(16, antennas, users) * (1 + 9 * (abs(torch.arange(16) - 7.5) < 2))[:, None, None]
        )

    channel = {"built in": "sector", "model": model, "tensor": model(sd.Streams(1, [0], 500), 6, 3)}[kind]
    scenario = replace(WIDE, snr_db=3, guard_subcarriers=4, normalization=normalization, channel=channel)
    trials, occupied = scenario.draw(1000, in_order=False), [*range(6), *range(10, 16)]
    energies = trials.channel[:, occupied].abs().square().sum(2)
    assert energies.mean() == pytest.approx(1, rel=0.03) and energies.std(1).mean() > 0.2
    assert (energies.mean(1).std() < 1e-5) == (normalization == "column")
    powers = torch.fft.fft(trials.received, dim=2, norm="ortho").abs().square().mean((0, 1, 3))
    assert powers[6:10].mean() == pytest.approx(scenario.noise_variance, rel=0.02)
    assert powers[occupied].mean() / powers[6:10].mean() - 1 == pytest.approx(10**0.3, rel=0.04)
    assert trials.received.real.std() == pytest.approx(scenario.input_deviation, rel=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_one_subcarrier_draws_the_narrowband_trials(name):
    narrow = replace(WIDE, subcarriers=None, delay_taps=1, normalization="column", **MODELS[name])
    first, second = narrow.draw(3), replace(narrow, subcarriers=1).draw(3)
    assert torch.equal(first.indices, second.indices)
    torch.testing.assert_close(first.received, second.received[:, :, 0])


@pytest.mark.parametrize("layout", ["comb", "full"])
@pytest.mark.parametrize(("guards", "peak_db"), [(0, 1e-4), (8, 4)])
def test_default_pilots_have_the_data_s_power_and_a_low_peak(layout, guards, peak_db):
    scenario = replace(WIDE, users=8, subcarriers=64, guard_subcarriers=guards, pilots=2, pilot_layout=layout)
    pilots = scenario.draw(1, dtype=torch.complex128).pilots
    np.testing.assert_allclose(pilots.abs().square().sum(1), 64 - guards)
    assert (pilots != 0).sum(1).unique().tolist() == [(64 - guards) // (4 if layout == "comb" else 1)]
    powers = torch.fft.ifft(pilots, dim=1).abs().square()
    assert 10 * math.log10((powers.amax(1) / powers.mean(1)).max()) < peak_db


def test_the_default_step_is_that_of_time_samples():
    """One user's QPSK has a constant modulus, but its OFDM signal is Gaussian."""
    scenario = replace(WIDE, antennas=16, users=1, paths=1, snr_db=40, subcarriers=64, delay_taps=1)
    trials = scenario.draw(64)

    def distortion(step):
        errors = sd.SigmaDeltaADC(0, 3, step)(trials.received) - trials.received
        return (errors.flatten(1, 2) @ trials.channel[:, 0].conj()).abs().square().mean()

    step = sd.default_step(scenario, 0, 3)
    assert distortion(step) < 1.1 * min(distortion(step * 2 ** (k / 4)) for k in range(-4, 5))
    assert distortion(sd.default_step(replace(scenario, subcarriers=None), 0, 3)) > 2 * distortion(step)


def test_a_design_covers_the_squinted_band():
    plain = replace(
        WIDE, antennas=32, users=2, center_deg=50, spread_deg=0, snr_db=25, spacing_wavelengths=0.5
    )
    squinted = replace(plain, fractional_bandwidth=0.5)
    channel = squinted.draw(4, dtype=torch.complex128).channel

    def worst_noise(scenario):
        adc = sd.designed_adc(scenario, 6, 2)
        return (adc.step * adc.matrix(32).mH @ channel).abs().square().sum(2).mean((0, 2)).max()

    assert worst_noise(squinted) < 0.8 * worst_noise(plain)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"subcarriers": None}, "delay_taps would have no effect"),
        ({"subcarriers": 8192}, "subcarriers"),
        ({"subcarriers": 4096, "vectors_per_channel": 1000}, "subcarriers, .* the limit is"),
        ({"delay_taps": 17}, "delay_taps"),
        ({"guard_subcarriers": 16}, "guard_subcarriers"),
        ({"pilot_layout": "block"}, "pilot_layout"),
        ({"channel": "rayleigh", "fractional_bandwidth": 0.1}, "squints paths"),
        ({"channel": torch.ones(5, 6, 3)}, r"\[B, F=16, N=6, K=3\]"),
        ({"channel": torch.ones(5, 16, 6, 3), "subcarriers": None, "delay_taps": 1}, "OFDM needs"),
        ({"channel": lambda s, n, k: s.normal(n, k)}, "F=16"),
        ({"pilots": torch.ones(2, 3)}, "F=16"),
        ({"pilots": torch.ones(2, 16, 3), "guard_subcarriers": 2}, "zero on the guard"),
        ({"pilots": 1, "users": 17}, "at least 2 pilot symbols"),
    ],
)
def test_bad_settings_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        replace(WIDE, normalization="average", **changes).draw(1)


def echoing(streams, antennas, users):
    """Its nulls lie evenly over the band, and each half of the band has a direction of its own."""
    frequencies = torch.fft.fftfreq(64, dtype=torch.float64)
    beams = torch.exp(1j * frequencies.sign()[:, None] * torch.arange(antennas))
    shape = (1 + 0.9 * torch.exp(-8j * torch.pi * frequencies)) * (1 + (frequencies > 0))
    return streams.normal(1, 1, users) * (shape[:, None] * beams)[..., None].to(streams.dtype)


@pytest.mark.parametrize("more", [{}, {"guard_subcarriers": 20, "coupling": True}])
def test_an_own_model_is_known_over_the_whole_band(more):
    scenario = sd.Scenario(8, 16, 1, channel=echoing, normalization="average", subcarriers=64, **more)
    columns = scenario.grid.picked(scenario.draw(1024, dtype=torch.complex128).channel, 1)
    measured = torch.einsum("bfnk,bfmk->nm", columns, columns.conj()) / (columns.numel() / 8)
    assert measured.trace().real == pytest.approx(1, abs=0.03)
    assert (scenario.column_cov.mean(0) - measured).norm() < 0.04 * measured.norm()


def test_the_step_allows_for_the_peak_of_symbols_with_a_mean():
    on_off = sd.Constellation([0, 2**0.5])
    scenario = sd.Scenario(16, 4, 4, snr_db=20, constellation=on_off, subcarriers=256, delay_taps=4)
    trials = scenario.draw(32)

    def distortion(step):
        errors = torch.fft.fft(sd.SigmaDeltaADC(1, 4, step)(trials.received) - trials.received, dim=2)
        return (errors.transpose(1, 2) @ trials.channel.conj()).abs().square().mean()

    step = sd.default_step(scenario, 1, 4)
    assert distortion(step) < 1.15 * min(distortion(step * 2 ** (k / 4)) for k in range(-4, 9))
