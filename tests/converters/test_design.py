from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import sdvb_torch as sd
from sdvb_torch.converters.prediction import Predictor

WIDE = sd.Scenario(64, 4, 16, 12, "16QAM", spacing_wavelengths=0.25, spread_deg=80, center_deg=10)
PLANAR = sd.Scenario(
    256, 16, 16, 14, "64QAM", spacing_wavelengths=0.25, spread_deg=80, rows=16, elevation_spread_deg=40
)


def ser(scenario, adc, batches=1):
    receiver = sd.Receiver(sd.KBest(scenario.constellation, 64), adc)
    trials = (scenario.draw(256, seed, in_order=False) for seed in range(batches))
    return np.mean([(receiver(each).indices != each.indices).double().mean() for each in trials])


def fixed(scenario, order, bits):
    return sd.SigmaDeltaADC(order, bits, sd.default_step(scenario, order, bits), scenario.steering)


def quietest(scenario, order, kappa):
    """With the loading that belongs to them: kappa times the least ratio, from the exact covariance."""
    columns = scenario.draw(2048, dtype=torch.complex128).channel.transpose(0, 1).flatten(1)
    predictor = Predictor(columns, scenario.rows, order)
    shaping = predictor.quietest(predictor.covariances(columns), kappa)
    return shaping, scenario.antennas * scenario.column_cov


def test_on_a_line_no_other_taps_are_quieter():
    (_, taps), covariance = quietest(WIDE, 4, 0.3)

    def ratio(parts):
        d = np.r_[1, parts[:4] + 1j * parts[4:]]
        return (d.conj() @ covariance[:5, :5].numpy() @ d).real / max(1 - 0.3 * parts @ parts, 1e-9)

    best = minimize(ratio, np.zeros(8), method="Powell").x
    np.testing.assert_allclose(taps, [[1, *(best[:4] + 1j * best[4:])]], atol=0.02)


def test_on_a_plane_each_antenna_has_the_best_taps_for_the_neighbours_that_it_has():
    scenario = replace(PLANAR, antennas=30, rows=5, elevation_deg=15, center_deg=-20, normalization="average")
    shaping, covariance = quietest(scenario, 6, 0.3)
    matrix = shaping.matrix(30)
    ratio = (matrix.mH @ covariance @ matrix).trace().real / (30 - 0.3 * (matrix.abs().square().sum() - 30))
    loaded = covariance + 0.3 * ratio * torch.eye(30)
    later = [column.nonzero()[1:, 0] for column in matrix.T]
    assert max(map(len, later)) == 6 and len(later[-1]) == 0
    for j, rows in enumerate(later):
        torch.testing.assert_close(
            matrix[rows, j], -torch.linalg.solve(loaded[rows][:, rows], loaded[rows, j]), atol=0.05, rtol=0
        )
        assert ((rows % 6 - j % 6).square() + (rows // 6 - j // 6).square() <= 16).all()


def test_a_design_repeats_beats_the_orders_and_stays_clear_of_runaways():
    adc = sd.designed_adc(WIDE, 6, 1)
    assert (adc.order, adc.taps.shape) == (6, (7,))
    again = sd.designed_adc(replace(WIDE, vectors_per_channel=1), 6, 1)
    assert torch.equal(adc.taps, again.taps) and adc.base_step == again.base_step
    assert ser(WIDE, adc, 6) < min(ser(WIDE, fixed(WIDE, order, 1), 6) for order in (1, 2)) / 1.5
    # Where noise is no concern, the step of least distortion has a floor, and the design's has none.
    quiet = replace(WIDE, snr_db=30)
    adc = sd.designed_adc(quiet, 6, 1)
    least_distortion = adc.with_step(sd.default_step(quiet, adc=adc))
    assert least_distortion.base_step < adc.base_step and ser(quiet, adc, 4) < ser(quiet, least_distortion, 4)


def test_taps_for_other_channels_get_a_warning():
    with pytest.warns(UserWarning, match="opposite sign convention"):
        sd.default_step(
            replace(WIDE, center_deg=60, spread_deg=10), adc=sd.SigmaDeltaADC.from_taps([1, -1j], 2, 1)
        )


@pytest.mark.parametrize(("order", "cause"), [(17, "limited to 16"), (8, "no room for 8"), (1.5, "whole")])
def test_a_bad_order_is_refused(order, cause):
    with pytest.raises(ValueError, match=cause):
        sd.designed_adc(sd.Scenario(8, 2), order)


def sector(width, constellation, snr_db, **changes):
    return sd.Scenario(
        128, 16, 16, snr_db, constellation, **{"spacing_wavelengths": 0.25, "spread_deg": width, **changes}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "bits", "target"),
    [
        (sector(120, "64QAM", 14), 3, 0.009),
        (sector(80, "QPSK", 4), 1, 0.0005),
        (sector(40, "16QAM", 14, spacing_wavelengths=1 / 6, center_deg=20), 1, 0.0001),
        (PLANAR, 1, 0.02),
    ],
)
def test_eight_taps_meet_their_targets(scenario, bits, target):
    assert ser(scenario, sd.designed_adc(scenario, 8, bits), 16) < target


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "bits", "most"),
    [
        (sector(20, "16QAM", 10, spacing_wavelengths=0.5, user_centers_deg=[-45, 45] * 8), 2, 0.1),
        (sector(80, "16QAM", 10, spacing_wavelengths=1 / 6, coupling=True), 1, 0.3),
        (sector(80, "QPSK", 22, user_gains_db=[0, -20] * 8), 1, 0.6),
        (sector(80, "256QAM", 24), 3, 0.5),
        (sector(80, "QPSK", 4, channel=sector(80, "QPSK", 4).draw(512, 7).channel), 1, 0.5),
        (sector(80, "QPSK", 2, channel="rayleigh", normalization="average"), 1, 1.1),
        (sector(80, "64QAM", 20, channel="rayleigh", normalization="average"), 3, 1.1),
    ],
)
def test_a_design_never_trails_the_orders(scenario, bits, most):
    best = min(ser(scenario, fixed(scenario, order, bits), 2) for order in (0, 1, 2))
    assert ser(scenario, sd.designed_adc(scenario, 8, bits), 2) < most * best


def test_a_narrow_panel_is_designed_as_well_as_the_line_that_it_contains():
    sizes = {"antennas": 64, "users": 4, "vectors_per_channel": 16, "snr_db": 10, "constellation": "64QAM"}
    wide = sd.Scenario(**sizes, rows=4, spread_deg=120, elevation_spread_deg=10, spacing_wavelengths=0.25)
    by_columns = wide.draw(256).channel.view(256, 4, 16, 4).transpose(1, 2).flatten(1, 2)
    errors = []
    for scenario in (
        sd.Scenario(**sizes, rows=rows, channel=by_columns, antenna_order="rows") for rows in (16, 1)
    ):
        trials = scenario.draw(256, in_order=True)
        found = sd.Receiver(sd.EP(scenario.constellation), sd.designed_adc(scenario, 8, 1))(trials)
        errors.append(int((found.indices != trials.indices).sum()))
    assert 0 < errors[0] <= 1.3 * errors[1]
