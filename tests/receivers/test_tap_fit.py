"""One imperfect converter, and the receiver that learns its taps."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.results.counts.statistics import Tally
from tests.support import SMALL_SWEEP, refusal, sweep

LINK = sd.Scenario(32, 4, 128, 25, "16QAM", center_deg=20)
FAULTY = (
    "receivers=[ep2]",
    "sweep.values=[20]",
    "adc.gain_error=0.15",
    "adc.phase_error_deg=9",
    "scenario.constellation=64QAM",
    "adc.step_sigmas=1.5",
)


def built(link, bits=3, sigmas=1.5, deviation=0.1):
    errors = sd.HardwareErrors(deviation, math.degrees(deviation), seed=3)
    return sd.SigmaDeltaADC(2, bits, sigmas * link.input_deviation, link.steering, hardware=errors)


def fitted(adc, link):
    known = link.draw(max(512 // link.vectors_per_channel, 1), 9)
    return sd.fit_taps(adc, adc(known.received), link.constellation.points[known.indices], known.noise_cov)


def true_taps(adc, antennas):
    """From y = x - D e, which is linear in the taps."""
    inputs = LINK.input_deviation * torch.randn(
        64, antennas, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)
    )
    samples, errors, _ = adc.convert(inputs)
    rest = inputs - samples - errors
    fits = [
        torch.linalg.lstsq(errors[:, j - 2 : j], rest[:, j, None]).solution[:, 0] for j in range(2, antennas)
    ]
    return torch.stack(fits)  # what antenna j takes from j - 2 and from j - 1


def test_a_seed_makes_one_converter_for_every_channel():
    adc, inputs = built(LINK), LINK.draw(1).received.expand(3, -1, -1)
    samples = adc(inputs, torch.arange(3))
    assert torch.equal(samples[0], samples[2]) and torch.equal(adc(inputs[0]), samples[0])
    ratios = true_taps(adc, 512) / adc.taps[1:].flip(0)
    assert (ratios.abs().std(), ratios.angle().std()) == pytest.approx((0.1, 0.1), 0.1)
    other = sd.SigmaDeltaADC(2, 3, adc.base_step, LINK.steering, hardware=replace(adc.hardware, seed=4))
    assert not torch.equal(other(inputs), samples)


@pytest.mark.parametrize("link", [LINK, replace(LINK, interferer_db=12, interferer_spread_deg=10)])
def test_the_fit_finds_the_taps_and_lowers_the_errors(link):
    adc, trials = built(link), replace(link, constellation="64QAM").draw(32)
    model, truth = fitted(adc, link), true_taps(adc, 32)
    found = torch.stack([model.taps[:-2, 2], model.taps[1:-1, 1]], 1)
    assert (found - truth).norm() < 0.75 * (adc.taps[1:].flip(0) - truth).norm()
    detector = sd.KBest(sd.Constellation.qam(64))
    errors = [
        (sd.Receiver(detector, adc, adc_model=each)(trials).indices != trials.indices).sum()
        for each in (None, model)
    ]
    assert errors[1] < 0.4 * errors[0]


def test_a_loop_that_runs_away_keeps_its_nominal_taps():
    link = sd.Scenario(snr_db=4, center_deg=20, vectors_per_channel=128)
    adc = built(link, 1, sd.default_step(link, 2, 1) / link.input_deviation, 0.03)
    torch.testing.assert_close(fitted(adc, link).taps, adc.taps.expand(128, -1), rtol=0, atol=1e-6)


def test_gradients_reach_the_model_s_taps():
    adc, trials = built(LINK), replace(LINK, snr_db=5).draw(1)
    model = fitted(adc, LINK).requires_grad_()
    receiver = sd.Receiver(sd.LMMSE(LINK.constellation), adc, adc_model=model)
    receiver(trials).log_probs.gather(-1, trials.indices[..., None]).mean().backward()
    assert model.feedback.grad[:-2].abs().min() > 0 and [*receiver.parameters()] == [model.feedback]


def test_a_sweep_an_export_and_detect_use_the_fit(in_scratch):
    one = *FAULTY, "adc.hardware_seed=1", "stop.max_channels=16"
    nominal, fit = (
        int(sweep(f"fit{n}", *one, f"adc.fit_vectors={n}")[0]["symbol_errors"]) for n in (0, 1024)
    )
    main(["export", *SMALL_SWEEP, *one, "export.file=plain.npz"])
    main(["export", *SMALL_SWEEP, *one, "adc.fit_vectors=1024", "export.file=fitted.mat"])
    main(["export", *SMALL_SWEEP, *one, "scenario.vectors_per_channel=64", "seed=5", "export.file=known.mat"])
    main(["detect", "fitted.mat", "-o", "a.npz", "--detector", "ep"])
    main(["detect", "plain.npz", "-o", "b.npz", "--detector", "ep", "--fit-taps", "known.mat"])
    exported, from_file = (
        (np.load(name)["indices"] != np.load("plain.npz")["indices"]).sum() for name in ("a.npz", "b.npz")
    )
    assert exported == fit and max(fit, from_file) < 0.7 * nominal
    assert "needs adc.hardware_seed" in refusal("sweep", *SMALL_SWEEP, *FAULTY, "adc.fit_vectors=64")
    assert "known vectors a channel" in refusal(
        "detect", "plain.npz", "-o", "c.npz", "--fit-taps", "plain.npz"
    )


def test_pooled_converters_count_alike_and_widen_the_interval(in_scratch):
    rates = [
        float(sweep(f"runs/{n}", *FAULTY, f"seed={n}", "adc.hardware_seed=${seed}")[0]["ser"])
        for n in range(3)
    ]
    (row,) = sd.merge("runs").rows
    assert row["ser"] == pytest.approx(np.mean(rates), 1e-2)
    assert row["ser_high"] - row["ser_low"] > 2 * 3.5 * np.std(rates, ddof=1) / 3**0.5
    sweep("runs/again", *FAULTY, "seed=0", "adc.hardware_seed=7")
    with pytest.raises(ValueError, match="same channels"):
        sd.merge("runs")


def test_the_interval_over_converters_covers_their_mean():
    """Good converters take more channels to stop, which a plain sum would mistake for more weight."""
    generator, covered = np.random.default_rng(0), 0
    for _ in range(300):
        rates = generator.gamma(3, 0.02 / 3, 8)
        groups = [Tally.of(100, generator.binomial(100, rate, round(2 / rate))) for rate in rates]
        low, high = Tally.across(groups).interval()
        covered += low < 0.02 < high
    assert covered >= 270


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({0: sd.SigmaDeltaADC(0, 1, 1.0)}, "with feedback"),
        ({2: torch.ones(2, 64, 4, dtype=torch.long)}, "not of their indices"),
        ({2: torch.ones(2, 60, 4)}, r"symbols \[B, T, K\]"),
        ({3: None}, "needs noise_cov"),
    ],
)
def test_bad_input_is_refused(change, reason):
    arguments = dict(enumerate((built(LINK), torch.ones(2, 64, 32), torch.ones(2, 64, 4), 0.1))) | change
    with pytest.raises((ValueError, TypeError), match=reason):
        sd.fit_taps(*arguments.values())


def test_a_tuned_step_is_judged_with_a_fit_of_its_own(in_scratch):
    # At the design's step this loop runs away and cannot be learned. At a larger one it can.
    link = (
        *("receivers=[ep2]", "receivers.ep2.adc.order=8", "adc.shaping=designed", "adc.bits=1"),
        *(
            "scenario.antennas=128",
            "scenario.users=16",
            "scenario.interferer_db=30",
            "scenario.center_deg=20",
        ),
        *("scenario.interferer_spread_deg=10", "sweep.values=[0]", "adc.fit_vectors=1024"),
        *("adc.gain_error=0.05", "adc.phase_error_deg=2.9", "adc.hardware_seed=0"),
        *("stop.min_channels=64", "stop.max_channels=64", "adc.step_sigmas=null"),
    )
    tuned = sweep("tuned", *link, "adc.step_rule=tuned")[0]
    larger = sweep("larger", *link, "adc.step_rule=distortion", "adc.step_scale=1.6")[0]
    assert float(tuned["ser"]) < 1.08 * float(larger["ser"])
