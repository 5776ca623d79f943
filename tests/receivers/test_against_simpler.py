"""No shipped receiver trails a simpler one by much, far from the scenario that it was made in."""

import itertools
import math
from dataclasses import replace

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.config.composing import SWEEP
from sdvb_torch.config.shipped import CONF
from sdvb_torch.experiments.sweep.plan import plan
from sdvb_torch.receivers.calibration import best_scale

CHANNELS = {
    "sector": {"antennas": 64, "users": 4, "center_deg": 20},
    "rayleigh": {"antennas": 32, "users": 4, "channel": "rayleigh", "normalization": "average"},
}
SNRS_DB = {"QPSK": (-8, 20), "16QAM": (0, 25), "64QAM": (6, 30), "256QAM": (12, 40)}
ADCS = [None, (0, 1), (0, 3), (1, 1), (1, 3), (2, 3)]


def rate(detection, trials):
    signs = 2.0 * detection.constellation.labels[trials.indices] - 1
    return 1 - float(torch.nn.functional.softplus(-signs * detection.llrs).mean()) / math.log(2)


def errors(detection, trials):
    """The SER and the NMSE."""
    estimate = trials.channel if detection.channel is None else detection.channel
    wrong = (detection.indices != trials.indices).float().mean()
    return float(wrong), float((estimate - trials.channel).norm() / trials.channel.norm()) ** 2


def is_known_to_trail(detector, design):
    """These stay as the paper has them, and the manual says where they trail."""
    is_dense = len(detector.constellation) > 4
    if isinstance(detector, sd.SDVB | sd.SDVBJED):
        return is_dense or design == (0, 1)
    return getattr(detector, "noise_model", None) == "paper" and is_dense


def shipped(constellation):
    """One of each kind. Networks hold for what they were trained on, and warn elsewhere."""
    names = [path.stem for path in sorted((CONF / "receivers").glob("*.yaml"))]
    curves = plan(
        SWEEP.compose([f"receivers=[{','.join(names)}]", "sweep.cases=[]", "sweep.values=[12]"])
    ).curves
    kinds = {
        repr((c.detector, c.estimator, c.options["knows_covariance"])): c
        for c in curves
        if "checkpoint" not in c.detector
    }
    return {
        c.family: replace(c, adc=None, options=c.options | {"rounds": 1}, decoder={}).build(constellation)
        for c in kinds.values()
        if c.family != "mmnet"
    }


@pytest.mark.parametrize(("name", "snr_db"), [("QPSK", -10), ("64QAM", 7), ("256QAM", 12), ("16QAM", 8)])
def test_filled_lists_reach_the_rate_of_lmmse_and_of_plain_lists(name, snr_db):
    sizes = {"antennas": 32, "users": 8, "vectors_per_channel": 8, "normalization": "column"}
    scenario = sd.Scenario(**sizes, constellation=name, snr_db=snr_db, channel="rayleigh")
    trials, points = scenario.draw(64), scenario.constellation
    detectors = sd.KBest(points, soft="filled"), sd.KBest(points, soft="sum"), sd.LMMSE(points)
    filled, *others = (rate(sd.Receiver(detector)(trials), trials) for detector in detectors)
    assert filled > max(others) - 0.005


@pytest.mark.parametrize(
    ("name", "snr_db", "adc"), [("64QAM", 20, None), ("256QAM", 40, None), ("QPSK", 20, (0, 1))]
)
def test_sdvb_jed_improves_on_its_start(name, snr_db, adc):
    scenario = sd.Scenario(**CHANNELS["rayleigh"], constellation=name, snr_db=snr_db, pilots=4)
    trials, points = scenario.draw(8), scenario.constellation
    adc = adc and sd.SigmaDeltaADC(*adc, sd.default_step(scenario, *adc))
    start = errors(sd.Receiver(sd.SDVB(points), adc, sd.LMMSEEstimator())(trials), trials)
    end = errors(sd.Receiver(sd.SDVBJED(points), adc)(trials), trials)
    assert end[0] <= start[0] and end[1] < start[1] / 2


@pytest.mark.slow
@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("name", SNRS_DB)
@torch.no_grad()
def test_every_receiver_keeps_up_with_lmmse(name, channel):
    points, trailing = sd.Constellation.named(name), []
    receivers = shipped(points)
    for snr_db, design in itertools.product(SNRS_DB[name], ADCS):
        scenario = sd.Scenario(
            **CHANNELS[channel], constellation=points, snr_db=snr_db, pilots=4, vectors_per_channel=40
        )
        trials = scenario.draw(12, seed=3)
        adc = design and sd.SigmaDeltaADC(*design, sd.default_step(scenario, *design), scenario.steering)
        for family, receiver in receivers.items():
            if family == "sdep0_pooled" and design and design[0]:  # it refuses a feedback loop
                continue
            estimator = receiver.estimator or (sd.LMMSEEstimator() if receiver.needs_pilots else None)
            simple = receiver.replaced(adc=adc, detector=sd.LMMSE(points), estimator=estimator)(trials)
            detection = receiver.replaced(adc=adc)(trials)
            (ser, nmse), (simple_ser, simple_nmse) = errors(detection, trials), errors(simple, trials)
            is_behind = ser > 1.5 * simple_ser + 0.03 or nmse > 1.5 * simple_nmse
            if (
                isinstance(receiver.detector, sd.KBest) and not receiver.needs_pilots
            ):  # behind 1 bit both need calibration
                ours, linear = (
                    rate(d.scaled(best_scale([(d, trials.indices)])), trials) for d in (detection, simple)
                )
                is_behind |= ours < linear - 0.03
            if is_behind and not is_known_to_trail(receiver.detector, design):
                trailing.append(
                    f"{family} {snr_db} dB {design}: {ser:.3f} {nmse:.2g}, {simple_ser:.3f} {simple_nmse:.2g}"
                )
    assert not trailing, "\n".join(trailing)
