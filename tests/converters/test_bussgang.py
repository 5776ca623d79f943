"""What receivers assume of a conventional ADC, against the converter itself."""

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.converters.bussgang import gain_and_distortion
from sdvb_torch.core.tensors import power
from tests.support import QPSK


@pytest.mark.parametrize(
    ("bits", "step"), [(1, 0.3), (2, 1), (3, 0.2), (3, 3), (8, 0.004), (8, 0.05), (8, 1)]
)
def test_the_gain_and_the_distortion_are_those_of_the_quantiser(bits, step):
    parts = torch.special.ndtri((torch.arange(2**20, dtype=torch.float64) + 0.5) / 2**20)
    inputs = 0.8 * torch.complex(parts, parts.flip(0))[:, None]
    samples = sd.SigmaDeltaADC(0, bits, step)(inputs)
    gain = (samples * inputs.conj()).real.mean() / power(inputs).mean()
    found = gain_and_distortion(power(inputs).mean(), torch.tensor(step), bits)
    torch.testing.assert_close(found, (gain, power(samples / gain - inputs).mean()), rtol=0.01, atol=0)


@pytest.mark.parametrize("subcarriers", [None, 8])
@pytest.mark.parametrize("estimator", [None, sd.LSEstimator(), sd.LMMSEEstimator()])
@pytest.mark.parametrize("detector", [sd.LMMSE, sd.EP, sd.SDEP])
def test_at_one_bit_the_step_changes_nothing(detector, estimator, subcarriers):
    trials = sd.Scenario(16, 2, 4, 5, subcarriers=subcarriers, pilots=4, spacing_wavelengths=0.5).draw(4)
    small, large = (
        sd.Receiver(detector(QPSK), sd.SigmaDeltaADC(0, 1, step), estimator)(trials) for step in (0.1, 3)
    )
    torch.testing.assert_close(small.log_probs.exp(), large.log_probs.exp(), rtol=0, atol=0.01)


@pytest.mark.parametrize(("bits", "sigmas"), [(1, 0.5), (1, 4), (2, 0.4), (3, 0.6)])
@pytest.mark.parametrize("estimator", [sd.LSEstimator(), sd.LMMSEEstimator()])
def test_an_estimate_has_the_error_that_it_states(estimator, bits, sigmas):
    scenario = sd.Scenario(32, 8, 1, 10, pilots=32)
    trials, adc = scenario.draw(64), sd.SigmaDeltaADC(0, bits, sigmas * scenario.input_deviation)
    channel, error_cov = estimator(sd.Block.of(trials, adc, scenario.column_cov))
    assert power(channel - trials.channel).sum((1, 2)).mean() == pytest.approx(error_cov.trace().real, 0.25)


@pytest.mark.parametrize(
    ("subcarriers", "taps", "pilots"), [(16, 1, 8), (16, 3, 8), (16, 3, 32), (256, 2, 4)]
)
def test_a_wideband_estimate_meets_the_like_distortion_of_like_time_samples(subcarriers, taps, pilots):
    def errors(layout):
        scenario = sd.Scenario(
            16, 4, 1, 15, subcarriers=subcarriers, delay_taps=taps, pilots=pilots, pilot_layout=layout
        )
        trials = scenario.draw(64)
        block = sd.WidebandBlock.of(trials, sd.SigmaDeltaADC(0, 1, 1.0), scenario.column_cov)
        channel, error_cov = sd.LMMSEEstimator()(block)
        return power(channel - trials.channel).sum((2, 3)).mean(), error_cov.trace().real

    (measured, told), (scrambled, told_scrambled) = errors("comb"), errors("scrambled")
    assert measured == pytest.approx(told, 0.25)
    assert scrambled < measured and scrambled < 1.25 * told_scrambled < 2.5 * scrambled
