"""With only the link stated, a receiver gets its right result."""

import math

import pytest

import sdvb_torch as sd
from tests.laws.links import built, links, module, one_of, unless_refused
from tests.laws.test_laws import law, quick_rules  # noqa: F401

pytest.importorskip("sionna")
BLOCKS = range(2)
# What a remedy would be set by, and a long run, which every receiver gets a whole search for.
UNSTATED = {"adc.step_rule": None, "stop.max_channels": 2048}
CHOICES = ("adc.step", "adc.steering", "calibrate", "delay_taps", "first_delay", "decoder_schedule")


def unstated(link):
    """Without what is ours to work out. A model's delays are a part of the link."""
    is_own = "file" in link
    kept = {
        key: value
        for key, value in link.items()
        if not any(choice in key for choice in CHOICES) or (key == "scenario.delay_taps" and not is_own)
    }
    return kept | UNSTATED


def errors(link, scale=None):
    """Of each channel: its wrong codewords, or without a code its wrong symbols."""
    source, runner = built(link)
    trials, receiver = source.draw(BLOCKS), runner.receiver
    with unless_refused():
        if scale is not None:
            receiver = receiver.scaled(scale)
        elif runner.curve.calibrate:
            receiver = receiver.replaced(calibrates=True)
        found = receiver(trials)
    if trials.information is None:
        return (found.indices != trials.indices).flatten(1).sum(1).double()
    return (found.information != trials.information).any(-1).flatten(1).sum(1).double()


def assert_no_clear_gain(ours, theirs, share, what):
    """Clear is a gain of that share, beyond three deviations of the paired difference."""
    gains = (1 - share) * ours - theirs
    assert gains.sum() <= 3 * math.sqrt(len(gains)) * gains.std() + 3, (what, ours.sum(), theirs.sum())


@law(5, links(), one_of(-5, 5, 15))
def test_no_old_remedy_clearly_improves_a_result(link, snr_db, said):
    link = unstated(link | {"scenario.snr_db": snr_db})
    ours, (source, runner) = errors(link), built(link)
    remedies = [{"adc.step_rule": "distortion"}]
    if "file" in link:  # the beams of `own_model` lie around 0
        remedies += [{"adc.steering_deg": 0}]
        if source.scenario.grid and runner.receiver.needs_pilots:
            remedies += [{"scenario.delay_taps": taps} for taps in (1, 3, 6)]
    if source.code and isinstance(runner.receiver.detector, sd.KBest):
        remedies += [
            {"receivers.r.detector": module("KBest", paths=16, soft=soft)} for soft in ("max", "sum")
        ]
    for remedy in remedies:
        assert_no_clear_gain(ours, errors(link | remedy), 0.2, remedy)
    for scale in (0.3, 1.0) if source.code else ():
        assert_no_clear_gain(ours, errors(link, scale), 0.2, scale)


@law(25, links(coded=False), one_of(-12, -5, 5))
def test_nothing_beats_a_bound(link, snr_db, said):
    link |= {"scenario.snr_db": snr_db}
    genie = {
        key: value for key, value in link.items() if not key.startswith("receivers.r.") or "quantized" in key
    }
    bound = errors(genie | {"receivers.r.detector": module("SingleUserBound")})
    assert_no_clear_gain(bound, errors(link), 0.0, "the receiver")
