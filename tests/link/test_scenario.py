import math
from dataclasses import replace

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.core.streams import Streams
from sdvb_torch.link.fading import Sector
from tests.support import SHAPED

COLOURED = sd.Coupling(noise_resistance_ohm=5, correlation=0.3 + 0.2j)
SMALL = sd.Scenario(antennas=10, users=3, vectors_per_channel=20, center_deg=25)


def test_dipole_impedances():
    impedance = sd.Coupling.impedance(3, 0.5)
    assert impedance[1, 1].item() == pytest.approx(73.1296 + 42.5445j, abs=1e-4)
    assert impedance[0, 1].item() == impedance[2, 1].item() == pytest.approx(-12.5321 - 29.9286j, abs=1e-4)


def test_noise_is_white_for_the_papers_circuit_only():
    white = sd.Coupling().noise_covariance(12, 1 / 6)
    torch.testing.assert_close(white / (2 * 1.380649e-23 * 290 * 20e6 * 50), torch.eye(12, dtype=white.dtype))
    coloured = COLOURED.noise_covariance(12, 1 / 6)
    assert coloured[0, 1].abs() > 0.05 * coloured[0, 0].abs()


def test_the_sector_channel_is_a_sum_of_steering_vectors():
    channel = Sector(4, 0.2, [25], [40])(Streams(0, [0], 2).giving(torch.complex128), 11, 3)
    streams = Streams(0, [0], 2)
    angles = (5 + 40 * streams.uniform(3, 4, dtype=torch.float64)).deg2rad()
    gains = streams.normal(3, 4, dtype=torch.complex128)
    responses = torch.exp(-2j * math.pi * 0.2 * angles.sin()[..., None] * torch.arange(11))
    torch.testing.assert_close(channel, torch.einsum("bkl,bkln->bnk", gains, responses) / 2)


@pytest.mark.parametrize("channel", ["sector", "rayleigh"])
@pytest.mark.parametrize("coupling", [None, COLOURED])
@pytest.mark.parametrize("normalization", ["column", "average"])
def test_gains_snr_and_noise_covariance(channel, coupling, normalization):
    scenario = replace(
        SMALL,
        channel=channel,
        coupling=coupling,
        normalization=normalization,
        user_gains_db=[0, 3, -6],
        snr_db=7,
    )
    trials = scenario.draw(4000)
    energies = trials.channel.abs().square().sum(1)
    expected = torch.tensor([1, 10**0.3, 10**-0.6])
    torch.testing.assert_close(energies.mean(0), expected, rtol=0.04, atol=0)
    assert (energies.std(0).max() < 1e-5) == (normalization == "column")
    signal = scenario.constellation.points[trials.indices] @ trials.channel.mT
    noise = (trials.received - signal).flatten(0, 1)
    assert signal.abs().square().mean() / noise.abs().square().mean() == pytest.approx(10**0.7, rel=0.03)
    stated = trials.noise_cov if coupling else trials.noise_cov * torch.eye(10)
    assert (noise.mT @ noise.conj() / len(noise) - stated).abs().max() < 0.02 * stated.abs().max()


def test_symbols_follow_the_priors():
    indices = replace(SMALL, constellation=SHAPED).draw(2000).indices
    torch.testing.assert_close(
        indices.flatten().bincount() / indices.numel(), SHAPED.priors, rtol=0.06, atol=0
    )


def test_channel_error_has_its_power_and_changes_nothing_else():
    exact, noisy = SMALL.draw(500), replace(SMALL, channel_error_db=-10).draw(500)
    assert torch.equal(exact.received, noisy.received)
    assert (noisy.known_channel - exact.channel).abs().square().sum(1).mean() == pytest.approx(0.1, rel=0.03)
    assert noisy.noise_cov == pytest.approx(exact.noise_cov + 0.1 * 3 / 10)


def test_streams_ignore_global_state_and_their_neighbours():
    state = torch.get_rng_state()
    together, alone = SMALL.draw_from(Streams(5, [3, 8], 4)), SMALL.draw_from(Streams(5, [8], 4))
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(together.indices[4:], alone.indices) and not torch.equal(
        together.indices[:4], alone.indices
    )
    torch.testing.assert_close(together.received[4:], alone.received)


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(ValueError, match="antennas is limited to 8,192"):
        sd.Scenario(antennas=10_000_000)
    with pytest.raises(ValueError, match="numbers a channel"):
        sd.Scenario(antennas=8000, vectors_per_channel=900_000)
