"""Rounds that estimate the channel again."""

from dataclasses import replace

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.core.tensors import power
from sdvb_torch.estimators.estimate import Learned
from sdvb_torch.estimators.folds import Carried, detected_in_folds
from sdvb_torch.inference.whitening import noise_diagonal
from tests.support import QPSK
from tests.training.support import Clipper

pytest.importorskip("sionna")
NARROW = sd.Scenario(32, 4, 119, -3, spacing_wavelengths=0.25, center_deg=20, pilots=4)
WIDE = replace(NARROW, subcarriers=16, guard_subcarriers=2, delay_taps=3, pilots=1, vectors_per_channel=9)


class Ridge(torch.nn.Module):
    reads_beliefs = True

    def forward(self, block):
        fit = block.regression()
        inverse = torch.linalg.inv(fit.gram + 2 * torch.eye(block.users))
        error = inverse.diagonal(0, -2, -1).real.sum((-2, -1)) * block.noise_cov
        return sd.Estimate(fit.solved(inverse).to(block.samples), error)


def sent(scenario, channels):
    bits = scenario.constellation.bits_per_symbol
    code = sd.LDPCCode(119 * bits // 2, 119 * bits, bits, 5, "layered")
    information = (
        torch.rand(channels, scenario.users, code.information, generator=torch.Generator().manual_seed(0))
        < 0.5
    )
    return code, information, scenario.draw(channels, 1, indices=code.indices(information))


@pytest.mark.parametrize(
    ("scenario", "parts"),
    [
        (NARROW, {}),
        (WIDE, {}),
        (NARROW, {"estimator": sd.SparseEstimator()}),
        (WIDE, {"estimator": sd.SparseEstimator()}),
        (replace(NARROW, snr_db=-1), {"estimator": sd.LSEstimator()}),
        (replace(NARROW, snr_db=-1), {"estimator": Ridge()}),
        (NARROW, {"knows_covariance": False, "adc": sd.SigmaDeltaADC(2, 3, 0.45, NARROW.steering)}),
        (replace(NARROW, snr_db=-1), {"adc": sd.SigmaDeltaADC(0, 1, 1.0)}),
        (NARROW, {"adc": Clipper()}),
        (NARROW, {"detector": sd.SDVB(QPSK)}),
        (NARROW, {"detector": sd.KBest(QPSK, soft="filled")}),
        (replace(NARROW, user_centers_deg=[0, 10, 30, 40], snr_db=-4), {}),
        (replace(NARROW, constellation="16QAM", snr_db=1.5), {}),
        (replace(WIDE, constellation="64QAM", snr_db=5), {}),
        (replace(WIDE, interferer_db=25, interferer_spread_deg=10), {"interference": "estimated"}),
        (
            replace(NARROW, rows=4, spacing_wavelengths=0.5, elevation_spread_deg=40),
            {"knows_covariance": False},
        ),
    ],
)
def test_it_loses_far_fewer_codewords(scenario, parts):
    code, information, trials = sent(scenario, 40)
    once = (
        sd.Receiver(sd.EP(scenario.constellation, 4, 0.7), None, sd.LMMSEEstimator(), code, 8)
        .replaced(**parts)
        .fitted(scenario)
    )
    found = [each(trials) for each in (once, once.replaced(reestimates=True))]
    lost = [int((each.information != information).any(-1).sum()) for each in found]
    errors = [power(scenario.channels.layout.in_band(each.channel - trials.channel)).mean() for each in found]
    assert lost[0] > 8 and lost[1] < 0.7 * lost[0] and errors[1] < 0.8 * errors[0], (lost, errors)
    assert (
        torch.equal(found[0].indices, found[1].indices)
        or (found[0].indices != found[1].indices).float().mean() < 0.01
    )


def folds_of(block, moments, estimator):
    seen = []

    def detect(observation):
        seen.append(observation)
        return sd.LMMSE(QPSK)(observation)

    carried = Carried.of_first_round(estimator(block.replaced(learned=Learned())))
    detected_in_folds(block, carried, moments, estimator, detect)
    return seen[0]


@pytest.mark.parametrize("estimator", [sd.LMMSEEstimator(), sd.SparseEstimator()])
@pytest.mark.parametrize("scenario", [NARROW, WIDE])
def test_a_vector_s_own_belief_does_not_reach_its_channel(scenario, estimator):
    trials = scenario.draw(1, dtype=torch.complex128)
    block = (sd.WidebandBlock if scenario.grid else sd.Block).of(trials)
    means = QPSK.points[trials.indices].to(torch.complex128)
    changed = means.clone()
    changed[:, 0] *= -1
    first, second = (folds_of(block, (each, 0 * each.real), estimator).channel for each in (means, changed))
    moved = (first - second).flatten(1).abs().amax(1)
    assert moved[0] < 1e-12 and moved[1:].min() > 1e-4


def test_sure_beliefs_are_further_pilots():
    trials = replace(NARROW, vectors_per_channel=24).draw(1, dtype=torch.complex128)
    symbols, covariance = QPSK.like(trials.channel).points[trials.indices], NARROW.column_cov
    seen = folds_of(sd.Block.of(trials, None, covariance), (symbols, 0 * symbols.real), sd.LSEstimator())
    pilots, samples = (
        torch.cat([trials.pilots, symbols[0, 2:]]),
        torch.cat([trials.pilot_received, trials.received[:, 2:]], 1),
    )
    wanted = sd.LSEstimator()(sd.Block(trials.received, samples, pilots, None, trials.noise_cov))
    torch.testing.assert_close(seen.channel[0], wanted.channel[0])
    torch.testing.assert_close(seen.noise_cov[0], trials.noise_cov * torch.eye(32) + wanted.error_cov)


@pytest.mark.parametrize("estimator", [sd.LMMSEEstimator(), sd.LSEstimator(), sd.SparseEstimator()])
@pytest.mark.parametrize(
    "scenario",
    [
        NARROW,
        WIDE,
        replace(NARROW, constellation="16QAM", snr_db=3),
        replace(WIDE, constellation="64QAM", snr_db=6),
    ],
)
def test_the_detector_is_told_the_error_of_each_estimate(scenario, estimator, monkeypatch):
    code, _, trials = sent(scenario, 24)
    original, measured, told = sd.Block.observation, [], []

    def spying(block, estimate):
        if block.beliefs is not None:
            own = (
                (block.pilot_samples.flatten(1)[:, :1] == trials.pilot_received.flatten(1)[:, 0])
                .long()
                .argmax(1)
            )
            errors = power(scenario.channels.layout.in_band(estimate.channel - trials.channel[own]))
            measured.append(errors.sum() / scenario.occupied_subcarriers)
            told.append(
                power(estimate.root).sum()
                if estimate.error_cov is None
                else noise_diagonal(estimate.error_cov).sum()
            )
        return original(block, estimate)

    monkeypatch.setattr(sd.Block, "observation", spying)
    sd.Receiver(
        sd.EP(scenario.constellation, 4, 0.7), None, estimator, code, 6, reestimates=True, calibrates=False
    )(trials)
    assert 1 / 1.5 < sum(measured) / sum(told) < 1.5


def test_a_channel_s_result_does_not_depend_on_its_batch_mates(monkeypatch):
    code, _, trials = sent(replace(WIDE, snr_db=-4), 6)
    receiver = sd.Receiver(sd.EP(QPSK, 4, 0.7), None, sd.SparseEstimator(), code, 4, reestimates=True)
    whole = receiver(trials).channel
    alone = torch.cat([receiver(trials.of_channels(slice(n, n + 1))).channel for n in range(6)])
    monkeypatch.setattr("sdvb_torch.estimators.folds.GROUP_ELEMENTS", 1)
    for other in alone, receiver(trials).channel:
        torch.testing.assert_close(other, whole, rtol=0, atol=2e-3)


@pytest.mark.parametrize("knows_covariance", [True, False])
def test_jed_takes_ofdm(knows_covariance):
    trials = replace(WIDE, snr_db=3).draw(16)
    receivers = sd.Receiver(sd.KBest(QPSK), None, sd.LMMSEEstimator()), sd.Receiver(sd.JED(QPSK))
    found = [each.replaced(knows_covariance=knows_covariance)(trials) for each in receivers]
    errors = [(each.indices != trials.indices).sum() for each in found]
    misfits = [power(WIDE.grid.picked(each.channel - trials.channel, 1)).mean() for each in found]
    assert errors[1] < 0.5 * errors[0] and misfits[1] < 0.3 * misfits[0]


def test_what_cannot_estimate_again_is_refused():
    code, ep = sd.LDPCCode(24, 48), sd.EP(QPSK)
    for parts in (
        (ep, None, None, code, 2),
        (ep, None, sd.LMMSEEstimator(), code),
        (sd.JED(QPSK), None, None, code, 2),
    ):
        with pytest.raises(ValueError, match="an estimator and more than one round"):
            sd.Receiver(*parts, reestimates=True)
    with pytest.raises(ValueError, match="declares reads_beliefs"):
        sd.Receiver(ep, None, torch.nn.Identity(), code, 2, reestimates=True)


@pytest.mark.parametrize("scenario", [NARROW, WIDE])
def test_the_scale_of_a_poor_first_estimate_does_not_stall_later_rounds(scenario):
    code, information, trials = sent(scenario, 48)
    receiver = sd.Receiver(sd.EP(QPSK, 4, 0.7), None, sd.LSEstimator(), code, 6, reestimates=True)
    first_pass = sd.calibrate(receiver.uncoded(), scenario).detector.scale
    chosen, plain, naive = (
        (each(trials).information != information).any(-1).sum()
        for each in (receiver, receiver.replaced(calibrates=False), receiver.scaled(first_pass))
    )
    assert chosen <= plain < naive / 2


def test_rounds_with_the_sparse_estimator_lose_nothing_at_a_low_snr():
    scenario = sd.Scenario(32, 4, 120, -4, spread_deg=60, spacing_wavelengths=0.25, pilots=4)
    code = sd.LDPCCode(120, 240, iterations=3)
    bits = torch.rand(16, 4, 120, generator=torch.Generator().manual_seed(0)) < 0.5
    trials, errors = scenario.draw(16, indices=code.indices(bits)), []
    for estimator in sd.SparseEstimator(), sd.LMMSEEstimator():
        parts = sd.EP(scenario.constellation, 4, 0.7), None, estimator, code, 12
        receiver = sd.Receiver(*parts, reestimates=True, knows_covariance=False, calibrates=False)
        errors.append(power(receiver(trials).channel - trials.channel).sum())
    assert errors[0] < 1.3 * errors[1]
