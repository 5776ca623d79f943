import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import kstest, rice

import sdvb_torch as sd
from sdvb_torch.converters.steering import check_steering

SIZES = {"antennas": 6, "users": 2, "vectors_per_channel": 1, "normalization": "average"}


def covariance(scenario, user):
    columns = scenario.draw(40_000).channel[..., user].cdouble()
    return (scenario.antennas * columns.mT @ columns.conj() / len(columns)).numpy()


def test_a_rician_entry_has_the_rice_distribution():
    factor = 10**0.6
    channel = sd.Scenario(**SIZES, channel="rician", rice_factor_db=6).draw(5000).channel
    deviation = math.sqrt(1 / (2 * (factor + 1)))
    assert (
        kstest(channel[:, 3, 0].abs() * 6**0.5, rice(math.sqrt(2 * factor), scale=deviation).cdf).pvalue
        > 0.01
    )


@pytest.mark.parametrize("model", [{"channel": "sector"}, {"channel": "rician", "rice_factor_db": 10}])
def test_each_user_has_the_covariance_of_its_own_sector(model):
    scenario = sd.Scenario(**SIZES, **model, user_centers_deg=[-30, 40], user_spreads_deg=[10, 60])
    for user, (low, high) in enumerate([(-35, -25), (10, 70)]):
        response = quad(
            lambda a: np.exp(-1j * math.pi * math.sin(math.radians(a))), low, high, complex_func=True
        )[0]
        assert covariance(scenario, user)[3, 0] == pytest.approx(response / (high - low), abs=0.02)


def test_correlated_rayleigh_has_its_covariance():
    lags = np.subtract.outer(range(6), range(6))
    exponential = sd.Scenario(**SIZES, channel="correlated", antenna_correlation=0.8, center_deg=30)
    expected = 0.8 ** abs(lags) * np.exp(-1j * math.pi / 6 * lags)
    np.testing.assert_allclose(covariance(exponential, 0), expected, atol=0.03)
    given = sd.Scenario(**SIZES, channel="correlated", channel_cov=7 * np.stack([np.ones((6, 6)), expected]))
    np.testing.assert_allclose(
        [covariance(given, 0), covariance(given, 1)], [np.ones((6, 6)), expected], atol=0.03
    )


def test_an_own_model_draws_from_the_streams():
    own = sd.Scenario(**SIZES, channel=lambda streams, n, k: 1e-3 * streams.normal(n, k))
    for dtype in (torch.complex64, torch.complex128):
        first, second = (s.draw(3, dtype=dtype) for s in (own, sd.Scenario(**SIZES, channel="rayleigh")))
        torch.testing.assert_close(first.received, second.received, rtol=0, atol=2e-3)


def flat(streams, antennas, users):
    return streams.normal(antennas * users)


def broken(streams, antennas, users):
    return streams.normal(antennas, users).numpy() * np.nan


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"channel": flat}, r"model flat must return the shape \[B=3, N=6, K=2\], got \[3, 12\]"),
        ({"channel": broken}, "model broken returned NaN"),
        ({"channel": "rician"}, "needs rice_factor_db"),
        ({"rice_factor_db": 3}, "channel=rician"),
        ({"channel": "correlated"}, "either"),
        ({"channel": "correlated", "channel_cov": np.eye(5)}, r"\[N, N\]"),
        ({"channel": "correlated", "channel_cov": 2 * np.ones((6, 6)) - np.eye(6)}, "negative eigenvalue"),
        ({"user_centers_deg": [0]}, "1 entries for 2 users"),
    ],
)
def test_a_bad_model_is_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        sd.Scenario(**SIZES, **settings).draw(3)


def test_names_and_numpy_arrays_mean_what_they_say():
    channels = np.random.default_rng(0).normal(size=(5, 6, 2)) + 0j
    scenario = sd.Scenario(6, 2, constellation="16QAM", channel=channels, normalization="none")
    assert scenario.constellation == sd.Constellation.qam(16)
    np.testing.assert_array_equal(
        scenario.draw(4, in_order=True, dtype=torch.complex128).channel, channels[:4]
    )
    with pytest.raises(ValueError, match="limited to 5"):
        scenario.draw(6, in_order=True)
    assert sorted(scenario.draw(5).rows.tolist()) == [0, 1, 2, 3, 4]
    assert scenario.draw(12).rows.bincount().max() == 3
    assert sd.Scenario(6, 2, channel=channels).normalization == "average"


@pytest.mark.filterwarnings("error")
def test_the_opposite_sign_convention_warns():
    channels = sd.Scenario(center_deg=20).draw(8).channel
    check_steering(
        sd.Scenario(center_deg=20, channel=channels),
        sd.SigmaDeltaADC(1, 1, 1, sd.Scenario(center_deg=25).steering),
    )
    with pytest.warns(UserWarning, match="around -(19|20) degrees.* 20 degrees.*opposite sign"):
        sd.default_step(sd.Scenario(channel=channels.conj()), 1, 3, sd.Scenario(center_deg=20).steering)
