import math

import numpy as np
import pytest
import torch
from scipy.stats import kstest

import sdvb_torch as sd
from sdvb_torch.core.streams import keyed_normal
from tests.converters.filters import ANTENNAS, FILTERS, literal_loop
from tests.support import QPSK

ERRORS = sd.HardwareErrors(gain=0.05, phase_deg=6, offset=0.2)
SCENARIO = sd.Scenario(ANTENNAS, 3, 5, pilots=4)


def test_keyed_numbers_are_normal_and_independent_between_keys_blocks_and_seeds():
    keys = torch.cat([sd.Streams(seed, [0, 1], 64).keys() for seed in (0, 1)])
    draws = torch.view_as_real(keyed_normal(keys, 1000)).flatten(1).double()
    assert kstest(draws.flatten(), "norm").pvalue > 0.01
    for rows in (draws, draws.T[:256]):
        assert (torch.corrcoef(rows) - torch.eye(256)).abs().max() < 5 / math.sqrt(rows.shape[1])


def test_the_errors_have_the_stated_deviations():
    nominal = sd.SigmaDeltaADC(2, 1, 1, 0.3).shaping_like(torch.ones(64, dtype=torch.complex128))
    built, offsets = ERRORS.drawn(nominal, 64, torch.arange(256))
    factors = built.taps / nominal.taps
    assert (factors[..., 0] == 1).all()
    found = (
        factors[..., 1:].abs().std(),
        factors[..., 1:].angle().rad2deg().std(),
        torch.view_as_real(offsets).std(),
    )
    assert found == pytest.approx((0.05, 6, 0.2), rel=0.02)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("name", ["4 taps", "both"])
def test_each_channel_has_its_own_converter_for_data_and_pilots(name, backend):
    trials = SCENARIO.draw(3, dtype=torch.complex128)
    adc = FILTERS[name][0](3, 0.3, hardware=ERRORS, backend=backend)
    np.testing.assert_allclose(adc.matrix(ANTENNAS), FILTERS[name][1], atol=1e-14)
    built, offsets = ERRORS.drawn(adc.shaping_like(trials.received), ANTENNAS, trials.keys)
    block = sd.Block.of(trials, adc)
    for b, matrix in enumerate(built.matrix(ANTENNAS).numpy()):
        for x, y in [(trials.received, block.samples), (trials.pilot_received, block.pilot_samples)]:
            np.testing.assert_allclose(
                y[b], [literal_loop(row, matrix, 3, 0.3, offsets[b]) for row in x[b].numpy()]
            )
    assert torch.equal(sd.Observation.of(trials.of_channels(slice(2, 3)), adc).samples, block.samples[2:])


@pytest.mark.parametrize("errors", [{"gain": 0.2}, {"phase_deg": 10}, {"offset": 0.3}])
def test_the_covariance_that_a_receiver_is_told_is_the_measured_one(errors):
    scenario = sd.Scenario(64, 4, 4, 100, spread_deg=20)
    trials, step = scenario.draw(4096), scenario.input_deviation / 4

    def heard(known):
        adc = sd.SigmaDeltaADC(1, 6, step, hardware=sd.HardwareErrors(**errors, known=known))
        seen = sd.Observation.of(trials, adc)
        model = sd.Observation(
            seen.samples - trials.received, trials.channel, adc, trials.noise_cov
        ).whitened()
        return float(
            (model.samples @ model.channel.conj()).abs().square().mean()
            / model.channel.abs().square().sum(1).mean()
        )

    assert heard(True) == pytest.approx(1, abs=0.05) and heard(False) > 1.5


def test_gradients_pass_a_faulty_converter():
    adc = sd.SigmaDeltaADC.from_taps([1, -0.8], 3, 0.2, train_taps=True, hardware=ERRORS)
    sd.Receiver(sd.LMMSE(QPSK), adc)(SCENARIO.draw(2)).log_probs.sum().backward()
    assert adc.feedback.grad.isfinite().all() and adc.feedback.grad.any()


def test_bad_uses_are_refused():
    with pytest.raises(ValueError, match=r"trials\.keys"):
        sd.SigmaDeltaADC(1, 1, 1, hardware=ERRORS)(torch.ones(2, 4))
    with pytest.raises(ValueError, match="gain error"):
        sd.HardwareErrors(gain=5)
    with pytest.raises(TypeError, match="HardwareErrors"):
        sd.SigmaDeltaADC(1, 1, 1, hardware=0.05)
