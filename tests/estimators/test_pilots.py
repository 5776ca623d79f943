from dataclasses import replace

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.link.pilots import zadoff_chu_pilots
from tests.estimators.support import SMALL


@pytest.mark.parametrize(
    ("length", "users"), [(16, 16), (17, 16), (24, 16), (64, 16), (7, 3), (1, 1), (8, 16)]
)
def test_default_pilots_are_orthogonal_and_their_sum_has_no_peak(length, users):
    pilots = zadoff_chu_pilots(length, users)
    gram = pilots.mH @ pilots if length >= users else pilots @ pilots.mH
    torch.testing.assert_close(gram, max(length, users) * torch.eye(len(gram), dtype=gram.dtype))
    assert (pilots.abs() - 1).abs().max() < 1e-12 and pilots.sum(1).abs().max() < 1.7 * users**0.5


def test_pilots_pass_the_same_channel_and_leave_the_data_alone():
    scenario = sd.Scenario(**SMALL, coupling=sd.Coupling(noise_resistance_ohm=5), channel_error_db=-20)
    trials, plain = scenario.draw(3000), replace(scenario, pilots=0).draw(3000)
    assert plain.pilots is None and torch.equal(trials.received, plain.received)
    assert torch.equal(trials.known_channel, plain.known_channel)
    noise = (trials.pilot_received - trials.pilots @ trials.channel.mT).flatten(0, 1)
    stated = replace(scenario, channel_error_db=None).draw(1).noise_cov
    assert (noise.mT @ noise.conj() / len(noise) - stated).abs().max() < 0.05 * stated.abs().max()


def test_own_pilots_are_sent_as_they_are():
    scenario = sd.Scenario(**SMALL | {"pilots": 2 * torch.eye(3).numpy()}, snr_db=140)
    trials = scenario.draw(2)
    torch.testing.assert_close(trials.pilot_received, 2 * trials.channel.mT)
    with pytest.raises(ValueError, match="K=3"):
        replace(scenario, pilots=torch.ones(4, 2))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"user_gains_db": [0, 6, -6], "coupling": sd.Coupling()},
        {"user_centers_deg": [-30, 0, 30]},
        {"channel": lambda s, n, k: s.normal(n, k).cumsum(1)},
    ],
)
def test_the_column_covariance_is_that_of_the_draws(changes):
    scenario = sd.Scenario(**SMALL, **changes, normalization="average")
    channels = scenario.draw(20_000, dtype=torch.complex128).channel
    measured = torch.einsum("bnk,bmk->knm", channels, channels.conj()) / len(channels)
    assert (measured - scenario.column_cov).abs().max() < 0.05 * measured.abs().max()
