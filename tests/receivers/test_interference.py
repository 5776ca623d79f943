"""Receivers that know, estimate or ignore an interferer."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.core.tensors import power
from tests.support import QPSK, SMALL_SWEEP, assert_same_posterior, observe, refusal, sweep

LOUD = sd.Scenario(
    32, 4, 64, 3, spacing_wavelengths=0.25, center_deg=20, interferer_db=35, interferer_spread_deg=10
)
OFDM = {"subcarriers": 8, "guard_subcarriers": 2, "delay_taps": 2, "vectors_per_channel": 12}


def ser(receiver, scenario, channels=24):
    trials = scenario.draw(channels, 5)
    return (receiver(trials).indices != trials.indices).float().mean().item()


@pytest.mark.parametrize("order", [None, 0, 2])
@pytest.mark.parametrize("shape", [(13, 2), (3, 13, 2)])
@pytest.mark.parametrize(
    "kind",
    [
        sd.KBest,
        partial(sd.MMNet, users=3),
        *(partial(kind, backend=backend) for kind in (sd.EP, sd.SDEP) for backend in ("auto", "torch")),
    ],
)
def test_the_low_rank_gives_what_a_dense_covariance_gives(kind, shape, order):
    plain, detector = observe(order, snr_db=5, dtype=torch.complex128)[0], kind(QPSK)
    root = torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    root = root.sgn() if order == 0 else root  # its gain takes interferers to be alike at all antennas
    known = plain.samples, plain.channel, plain.adc
    low = sd.Observation(*known, plain.noise_cov, interference=root)
    dense = sd.Observation(*known, plain.noise_cov * torch.eye(13) + root @ root.mH)
    assert_same_posterior(detector(low), detector(dense), 3e-6)


@pytest.mark.parametrize("interferer_db", [20, 60])
def test_sdep_keeps_its_kernel_and_its_precision_beside_an_interferer(interferer_db):
    loud = replace(LOUD, interferer_db=interferer_db)
    trials = loud.draw(4)
    seen = sd.Observation.of(trials, sd.SigmaDeltaADC(2, 5, 0.3 * loud.input_deviation, loud.steering))
    seen.prior_llrs = torch.randn(4, 64, 4, 2, generator=torch.Generator().manual_seed(0))
    fused, exact = sd.SDEP(QPSK, backend="numba")(seen), sd.SDEP(QPSK, backend="torch")(seen.in_double())
    assert (fused.log_probs.exp() - exact.log_probs.exp()).abs().max() < 0.01


@pytest.mark.parametrize("is_each", [False, True])
@pytest.mark.parametrize("centers", [None, [0, 10, 20, 40]])
@pytest.mark.parametrize("estimator", [sd.LMMSEEstimator(), sd.LSEstimator()])
def test_estimators_give_what_they_give_in_that_coloured_noise(estimator, centers, is_each):
    scenario = replace(LOUD, pilots=6, user_centers_deg=centers)
    trials = scenario.draw(2, dtype=torch.complex128)
    root = (
        torch.stack([scenario.interference, scenario.interference.flip(0)])
        if is_each
        else scenario.interference
    )
    known = trials.pilots, None, trials.noise_cov, scenario.column_cov
    found = estimator(sd.Block(trials.received, trials.pilot_received, *known, interference=root))
    own = root[1] if is_each else root
    noise = trials.noise_cov * torch.eye(32) + own @ own.mH
    wanted = estimator(sd.Block(trials.received[1:], trials.pilot_received[1:], *known[:2], noise, known[3]))
    torch.testing.assert_close(found.channel[1:], wanted.channel, rtol=0, atol=1e-4)
    torch.testing.assert_close(found.error_cov.expand(2, -1, -1)[1], wanted.error_cov, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "link",
    [
        {},
        OFDM,
        {"interferer_db": [35, 20], "interferer_deg": [-45, -15], "interferer_spread_deg": 0},
        {"rows": 4, "elevation_spread_deg": 60, "spread_deg": 60, "spacing_wavelengths": 0.5},
        {"coupling": True},
        {"pilots": 16},
        {"pilots": 4, **OFDM},
        {"constellation": "16QAM", "snr_db": 11},
    ],
)
def test_knowing_or_estimating_them_comes_near_their_absence(link):
    loud = replace(LOUD, **link)
    quiet = replace(loud, interferer_db=None, interferer_deg=-45.0, interferer_spread_deg=0.0)
    receiver = sd.Receiver(sd.EP(loud.constellation), None, sd.LMMSEEstimator() if loud.pilots else None)
    alone, rates = (
        ser(receiver, quiet),
        {m: ser(receiver.replaced(interference=m), loud) for m in ("known", "estimated", "ignored")},
    )
    assert max(rates["known"], rates["estimated"]) < 2 * alone + 0.004 and rates["ignored"] > 0.1, (
        alone,
        rates,
    )


@pytest.mark.parametrize(
    "link",
    [
        {"snr_db": 40},
        {"pilots": 8, "snr_db": 40},
        {"constellation": sd.Constellation([0, 1]), "users": 16, "snr_db": 30},
        OFDM,
    ],
)
def test_no_user_is_taken_for_an_interferer(link):
    quiet = replace(LOUD, **link, interferer_db=None, interferer_spread_deg=0.0)
    receiver = sd.Receiver(sd.EP(quiet.constellation), None, sd.LMMSEEstimator() if quiet.pilots else None)
    trials = quiet.draw(32)
    assert torch.equal(
        receiver(trials).log_probs, receiver.replaced(interference="estimated")(trials).log_probs
    )


def test_an_estimate_does_not_depend_on_batch_mates():
    trials, receiver = (
        replace(LOUD, interferer_db=[35, 6], interferer_deg=[-45, -10]).draw(16),
        sd.Receiver(sd.LMMSE(QPSK), interference="estimated"),
    )
    alone = torch.cat([receiver(trials.of_channels(slice(row, row + 1))).llrs for row in range(16)])
    torch.testing.assert_close(receiver(trials).llrs, alone, rtol=0.01, atol=0.02)


def test_a_conventional_adc_has_the_gain_of_its_whole_input():
    loud = replace(LOUD, interferer_db=15, vectors_per_channel=400)
    trials = loud.draw(16)
    samples = sd.Observation.of(trials, sd.SigmaDeltaADC(0, 1, 1.0)).linear_model().samples
    assert (samples * trials.received.conj()).real.mean() / power(trials.received).mean() == pytest.approx(
        1, 0.04
    )


def test_detectors_that_cannot_use_them_say_so():
    trials = LOUD.draw(1)
    for kind in sd.SDVB, sd.LMMSEVB, sd.MRC, sd.ZF:
        with pytest.warns(UserWarning, match=f"{kind.__name__} cannot use"):
            sd.Receiver(kind(QPSK))(trials)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            sd.Receiver(kind(QPSK), interference="ignored")(trials)
    with pytest.raises(ValueError, match="needs 16 vectors"):
        sd.Receiver(sd.EP(QPSK), interference="estimated")(replace(LOUD, vectors_per_channel=4).draw(1))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("mode", ["known", "estimated", "ignored"])
def test_a_sweep_and_detect_on_its_export_agree(mode, suffix, in_scratch):
    link = (
        "receivers=[ep2]",
        "scenario.interferer_db=[25,20]",
        "scenario.interferer_deg=[-45,70]",
        "sweep.values=[5]",
    )
    link += (
        "scenario.vectors_per_channel=32",
        "adc.bits=6",
        "adc.step_sigmas=0.2",
        f"+receivers.ep2.interference={mode}",
    )
    (row,) = sweep("run", *link, "stop.max_channels=8")
    main(["export", *SMALL_SWEEP, *link, "export.channels=8", f"export.file=a.{suffix}"])
    main(["export", *SMALL_SWEEP, *link, "export.channels=8", "export.file=sent.npz"])
    main(["detect", f"a.{suffix}", "-o", "b.npz", "--detector", "ep", "--interference", mode])
    assert (np.load("b.npz")["indices"] != np.load("sent.npz")["indices"]).sum() == int(row["symbol_errors"])
    assert "one of" in refusal("detect", f"a.{suffix}", "-o", "c.npz", "--interference", "yes")


def test_a_spectrum_marks_the_users_and_the_interferers(tmp_path, figures):
    link = {
        "antennas": 16,
        "users": 2,
        "interferer_db": 20,
        "interferer_deg": [-45, 70],
        "interferer_spread_deg": 10,
    }
    sd.sweep(
        "noise_spectrum",
        {"scenario": link, "adc.step_sigmas": 1, "stop.max_channels": 2},
        output_dir=tmp_path,
    )
    axes = figures[-1].axes[0]
    assert [(text.get_text(), text.get_position()[0]) for text in axes.texts] == [
        ("users", 20),
        ("interferer", -45),
        ("interferer", 70),
    ]
    assert [patch.get_width() for patch in axes.patches] == [40, 10, 10]
