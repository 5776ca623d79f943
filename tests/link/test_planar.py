import math
from dataclasses import replace

import pytest
import torch

import sdvb_torch as sd
from tests.support import QPSK

PLANE = sd.Scenario(
    12,
    4,
    4,
    center_deg=25,
    spread_deg=70,
    spacing_wavelengths=0.4,
    normalization="average",
    rows=3,
    elevation_deg=-20,
    elevation_spread_deg=50,
)


def test_one_path_is_a_plane_wave_on_antennas_numbered_row_by_row():
    channel = replace(PLANE, paths=1, spread_deg=0, elevation_spread_deg=0).draw(1).channel[0, :, 0]
    azimuth, elevation = math.radians(25), math.radians(-20)
    direction = torch.tensor([math.sin(elevation), math.sin(azimuth) * math.cos(elevation)])
    places = 0.4 * torch.cartesian_prod(torch.arange(3.0), torch.arange(4.0))
    torch.testing.assert_close(channel / channel[0], torch.exp(-2j * math.pi * places @ direction.cfloat()))
    adc = sd.SigmaDeltaADC(
        1, 1, 1, PLANE.steering, rows=3, along="both", elevation_steering=PLANE.elevation_steering
    )
    assert (channel.conj() @ adc.matrix(12).cfloat())[:-1].abs().max() < 1e-5


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"rows": 1},
        {"rows": 12},
        {"channel": "rician", "rice_factor_db": 3},
        {"channel": "correlated", "antenna_correlation": 0.7},
        {"user_centers_deg": [-40, 0, 10, 50]},
    ],
)
def test_the_covariance_is_that_of_the_draws(changes):
    scenario = replace(PLANE, vectors_per_channel=1, **changes)
    channels = scenario.draw(8192).channel.permute(2, 1, 0)
    assert (channels @ channels.mH / 8192 - scenario.column_cov).abs().max() < 0.05 / 12


def test_neighbours_correlate_alike_in_both_directions():
    covariance = 12 * replace(PLANE, channel="correlated", antenna_correlation=0.7).column_cov
    assert covariance[0, [1, 4, 5, 3]].abs().tolist() == pytest.approx([0.7, 0.7, 0.49, 0.343])


def test_the_steering_is_checked_in_each_direction_that_is_shaped():
    own = replace(
        PLANE, channel=replace(PLANE, elevation_spread_deg=10).draw(256).channel, antenna_order="rows"
    )

    def step(along, elevation_steering):
        adc = sd.SigmaDeltaADC(
            1, 3, 1, PLANE.steering, rows=3, along=along, elevation_steering=elevation_steering
        )
        return sd.default_step(own, adc=adc)

    assert step("rows", 1.0) < step("both", PLANE.elevation_steering)
    with pytest.warns(UserWarning, match="around -20 degrees, but the ADC's steering in elevation is 20"):
        step("columns", -PLANE.elevation_steering)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rows": 5}, "do not fill 5 rows"),
        ({"rows": 0}, "at least 1"),
        ({"coupling": True}, "one line"),
        ({"elevation_deg": 100}, "elevation_deg"),
    ],
)
def test_bad_arrays_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        replace(PLANE, **changes)


def test_its_covariance_serves_when_told_and_when_learned():
    trials, joint = replace(PLANE, pilots=8, snr_db=30).draw(8), sd.Receiver(sd.JED(QPSK))
    assert (joint(trials).indices == trials.indices).all()
    assert (joint.replaced(knows_covariance=False)(trials).indices == trials.indices).all()
