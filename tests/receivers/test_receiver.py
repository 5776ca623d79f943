"""The chain, and everything that calls it."""

import dataclasses
import warnings

import pytest
import torch

import sdvb_torch as sd
from tests.support import QPSK

SCENARIO = sd.Scenario(16, 4, 8, snr_db=4, pilots=4, center_deg=20, spacing_wavelengths=0.25)
STUDY = {
    "device": "cpu",
    "scenario": {"antennas": 16, "users": 4, "vectors_per_channel": 8, "pilots": 4},
    "receivers": [],
    "sweep": {"values": [4], "cases": [], "block_channels": 8},
    "stop": {"min_channels": 32, "max_channels": 32},
}


def adc(bits=3):
    return sd.SigmaDeltaADC(2, bits, SCENARIO.input_deviation, SCENARIO.steering)


def swept(folder, detectors, **settings):
    settings = STUDY | {key.replace("__", "."): value for key, value in settings.items()}
    try:
        found = sd.sweep("snr_sweep", settings, detectors=detectors, output_dir=folder)
    except ValueError as error:  # only the receivers that estimate can be given pilots
        if "scenario.pilots=4 would have no effect" not in str(error):
            raise
        found = sd.sweep(
            "snr_sweep", settings | {"scenario.pilots": 0}, detectors=detectors, output_dir=folder
        )
    return {row["family"]: row for row in found.rows}


def counts(row):
    return [row[name] for name in ("symbol_errors", "bit_errors", "overload_rate", "step")] + [
        row.get("nmse")
    ]


@pytest.mark.parametrize("knows", [True, False])
def test_it_equals_its_stages_called_by_hand(knows):
    trials, ep, jed, estimator = SCENARIO.draw(3), sd.EP(QPSK), sd.JED(QPSK), sd.LMMSEEstimator()
    block = sd.Block.of(trials, adc(), SCENARIO.column_cov if knows else None)
    for parts, seen, expected in [
        ((ep, None), sd.Observation.of(trials), ep(sd.Observation.of(trials))),
        ((ep, adc()), sd.Observation.of(trials, adc()), ep(sd.Observation.of(trials, adc()))),
        ((ep, adc(), estimator), block, ep(block.observation(estimator(block)))),
        ((jed, adc()), block, jed(block)),
    ]:
        receiver = sd.Receiver(*parts, knows_covariance=knows)
        assert torch.equal(receiver(trials).log_probs, expected.log_probs)
        assert torch.equal(receiver.detect(seen).log_probs, expected.log_probs)
    assert torch.equal(
        sd.Receiver(ep, adc(), estimator, knows_covariance=knows)(trials).channel, estimator(block).channel
    )


def test_with_a_code_it_gives_the_bits_that_were_sent():
    pytest.importorskip("sionna")
    code, scenario = sd.LDPCCode(48, 96), dataclasses.replace(SCENARIO, vectors_per_channel=48, snr_db=8)
    bits = torch.rand(3, 4, 48, generator=torch.Generator().manual_seed(0)) < 0.5
    trials = scenario.draw(3, indices=code.indices(bits))
    found = sd.Receiver(sd.EP(QPSK), adc(), sd.LMMSEEstimator(), code)(trials)
    assert torch.equal(found.information, bits) and (found.indices != trials.indices).any()
    with pytest.raises(ValueError, match="96 bits"):
        sd.Receiver(sd.EP(QPSK), code=code)(SCENARIO.draw(1))


def test_parts_that_do_not_fit_are_named():
    trials, ep = SCENARIO.draw(1), sd.EP(QPSK)
    for call, cause in [
        (lambda: sd.Receiver(sd.JED(QPSK), estimator=sd.LSEstimator()), "joint"),
        (lambda: sd.Receiver(sd.EP), "a module such as"),
        (lambda: sd.Receiver(ep).replaced(quantizer=None), "no part quantizer"),
        (lambda: sd.Receiver(ep)(sd.Observation.of(trials)), "`detect`"),
        (lambda: sd.Receiver(ep).detect(sd.Block.of(trials)), "or an estimator"),
        (lambda: sd.Receiver(ep, adc()).detect(sd.Observation.of(trials)), "adc=receiver.adc"),
        (lambda: sd.Receiver(sd.JED(QPSK))(sd.Scenario(4, 1).draw(1)), "`pilots`"),
        (lambda: sd.tuned_step(SCENARIO, ep), "order and bits"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()


def test_live_receivers_count_as_the_configs_do_and_share_their_adc(tmp_path, monkeypatch):
    live = {
        "a": sd.Receiver(sd.KBest(QPSK, 256), adc(), sd.LMMSEEstimator()),
        "b": sd.Receiver(sd.JED(QPSK), adc(), knows_covariance=False),
        "c": sd.Receiver(sd.ML(QPSK)),
    }
    listed = ["lmmse_kbest", "jed_learned", "ml"]
    expected = swept(tmp_path / "config", None, receivers=listed, adc__step_sigmas=1)
    sizes, convert = [], sd.SigmaDeltaADC.convert
    monkeypatch.setattr(
        sd.SigmaDeltaADC, "convert", lambda a, x, keys: sizes.append(x.shape[:2]) or convert(a, x, keys)
    )
    found = swept(tmp_path / "live", live, sweep__cases=[{"label": "1 bit", "adc": {"bits": 1}}])
    assert list(map(counts, found.values())) == list(map(counts, expected.values()))
    assert sizes.count((8, 8)) == sizes.count((8, 4)) == 4 and all(
        receiver.training for receiver in live.values()
    )


def test_an_adc_that_the_user_sets_replaces_a_receivers_own(tmp_path):
    with pytest.warns(UserWarning, match="adc that you set"):
        row = swept(tmp_path, {"a": sd.Receiver(sd.EP(QPSK), adc())}, receivers__a__adc__step=0.125)["a"]
    assert row["step"] == 0.125


def test_a_receivers_code_must_be_the_one_that_is_sent(tmp_path):
    pytest.importorskip("sionna")
    live = {
        n: sd.Receiver(sd.EP(QPSK), code=sd.LDPCCode(24, 48, iterations=i)) for n, i in (("a", 1), ("b", 20))
    }
    with pytest.raises(ValueError, match=r"code_length=48 and code_rate=0\.5"):
        swept(tmp_path, live)
    with warnings.catch_warnings(action="ignore"):
        coded = {"scenario__code_rate": 0.5, "scenario__code_length": 48, "sweep__values": [-2]}
        found = swept(tmp_path, live | {"c": sd.Receiver(sd.EP(QPSK))}, **coded)
    assert found["a"]["bler"] > found["b"]["bler"] == found["c"]["bler"]


class Canceller(sd.EP):
    def forward(self, observation):
        detection = super().forward(observation)
        observation.samples -= detection.symbols @ observation.channel.mT
        observation.channel.zero_()
        observation.noise_cov *= 100
        return detection


class Scribbler(sd.LSEstimator):
    def forward(self, block):
        estimate = super().forward(block)
        for tensor in block.samples, block.pilot_samples, block.pilots, block.channel_cov:
            tensor.neg_()
        return estimate


class Attenuating(sd.Receiver):
    def forward(self, trials):
        trials.received.mul_(0.01)
        return super().forward(trials)


def wipe(module, inputs, output):
    inputs[0].samples.zero_()


@pytest.mark.parametrize("quantized", [False, True])
def test_a_users_stage_may_write_into_its_inputs(quantized, tmp_path):
    ep, hooked, front = sd.EP(QPSK), sd.EP(QPSK), adc() if quantized else None
    hooked.register_forward_hook(wipe)
    rude = {
        "canceller": sd.Receiver(sd.Calibrated(Canceller(QPSK), 1), front),
        "hooked": sd.Receiver(hooked, front),
        "scribbler": sd.Receiver(Canceller(QPSK), front, Scribbler()),
        "weak": Attenuating(ep, front),
    }
    victims = {"ep": sd.Receiver(ep, front), "ls": sd.Receiver(ep, front, sd.LSEstimator())}
    victims["jed"] = sd.Receiver(sd.JED(QPSK), front)
    found, alone = swept(tmp_path / "a", rude | victims), swept(tmp_path / "b", victims)
    for name, twin in [*zip(victims, victims, strict=True), ("canceller", "ep"), ("scribbler", "ls")]:
        assert counts(found[name]) == counts(alone[twin])
    assert not quantized or found["weak"]["ser"] > 3 * found["ep"]["ser"]


def test_shipped_stages_get_no_copy(monkeypatch):
    trials, seen, forward = SCENARIO.draw(1), [], sd.EP.forward
    monkeypatch.setattr(sd.EP, "forward", lambda self, o: seen.append(o) or forward(self, o))
    sd.Receiver(sd.Calibrated(sd.EP(QPSK), 1))(trials)
    assert seen[0].samples is trials.received and seen[0].channel is trials.channel


def test_a_joint_detector_is_calibrated_and_tuned_as_in_a_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr("sdvb_torch.converters.step_rule._SEARCHES", (2, 2, 2))
    jed = sd.JED(QPSK, 1, 8, 2)
    monkeypatch.setattr("sdvb_torch.receivers.step_tuning.RUN_BLOCKS", 0)  # the whole search
    row = swept(tmp_path / "a", {"j": jed}, sweep__metrics="rate")["j"]
    step = sd.tuned_step(SCENARIO, sd.Receiver(jed, adc()))
    receiver = sd.calibrate(sd.Receiver(jed, sd.SigmaDeltaADC(2, 3, step, SCENARIO.steering)), SCENARIO)
    assert (step, receiver.detector.scale) == pytest.approx((row["step"], row["scale"]))
    alone = sd.calibrate(jed, SCENARIO, receiver.adc)
    again = swept(tmp_path / "b", {"a": receiver, "b": alone}, adc__step=step, sweep__metrics="rate")
    assert again["a"]["rate"] == again["b"]["rate"] == pytest.approx(row["rate"], rel=1e-4)


def test_the_pilots_overloads_have_a_column(tmp_path):
    pilots = 2 * torch.fft.fft(torch.eye(4))
    torch.save(pilots, tmp_path / "pilots.pt")
    live = {"ls": sd.Receiver(sd.EP(QPSK), adc(), sd.LSEstimator()), "given": sd.Receiver(sd.EP(QPSK), adc())}
    found = swept(tmp_path / "a", live, scenario__pilot_file=tmp_path / "pilots.pt")
    trials = dataclasses.replace(SCENARIO, pilots=pilots).draw(500)
    expected = adc().convert(trials.pilot_received).overloaded.double().mean().item()
    assert found["ls"]["pilot_overload_rate"] == pytest.approx(expected, rel=0.2)
    assert expected > 5 * found["ls"]["overload_rate"] and found["given"]["pilot_overload_rate"] is None
