"""Rounds between a detector and the decoder."""

import copy

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.inference.whitening import LinearModel
from tests.support import QPSK, SMALL_SWEEP, observe, refusal, rows, sweep

pytest.importorskip("sionna")

CODED = (
    "receivers=[ep2]",
    "scenario.code_rate=0.5",
    "scenario.code_length=96",
    "stop.metric=bler",
    "stop.min_errors=1000",
)


def link(snr_db, channels=24, name="QPSK", **changes):
    points = sd.Constellation.named(name)
    code = sd.LDPCCode(120, 240, points.bits_per_symbol, 5, "layered")
    sizes = {"antennas": 48, "users": 8, "center_deg": 20, "vectors_per_channel": 240 // code.symbol_bits}
    scenario = sd.Scenario(**sizes | changes, constellation=points, snr_db=snr_db)
    bits = torch.rand(channels, scenario.users, 120, generator=torch.Generator().manual_seed(0)) < 0.5
    adc = sd.SigmaDeltaADC(2, 3, scenario.input_deviation, scenario.steering)
    return scenario.draw(channels, indices=code.indices(bits)), bits, adc, code


def bler(out, bits):
    return float((out.information != bits).any(-1).float().mean())


@pytest.mark.parametrize(
    ("make", "snr_db", "changes"),
    [
        (sd.LMMSE, -2, {}),
        (sd.EP, -2, {}),
        (sd.EP, -2, {"coupling": sd.Coupling()}),
        (lambda points: sd.SDEP(points, 4, warm_up=1, symbol_damping=0.3), -2, {"channels": 8}),
        (lambda points: sd.KBest(points, 16, soft="filled"), -2, {}),
        (lambda points: sd.Calibrated(sd.SDVB(points, 4), 0.5), -2, {}),
        (sd.EP, 5, {"name": "16QAM"}),
        (sd.LMMSE, 20, {"name": "256QAM"}),
    ],
)
def test_rounds_beat_one_pass_with_as_many_decoder_iterations(make, snr_db, changes):
    trials, bits, adc, code = link(snr_db, **changes)
    detector = make(sd.Constellation.named(changes.get("name", "QPSK")))
    once = sd.Receiver(detector, adc, code=sd.LDPCCode(120, 240, code.symbol_bits, 40, "layered"))(trials)
    looped = sd.Receiver(detector, adc, code=code, rounds=8)(trials)
    assert bler(looped, bits) < 0.6 * bler(once, bits)
    assert torch.equal(looped.log_probs, once.log_probs)


@pytest.mark.parametrize("make", [sd.EP, sd.LMMSE])
def test_rounds_join_channels_of_single_and_double_precision(make):
    trials, _, _, code = link(-5, channels=4)
    noise = trials.noise_cov * torch.tensor([1, 1e-6, 1, 1e-6])  # told so little, a detector takes double
    seen, receiver = sd.Observation(trials.received, trials.channel, None, noise), sd.Receiver(make(QPSK))
    receiver = receiver.replaced(code=code, rounds=3)
    apart = torch.cat([receiver.detect(seen.of_channels(slice(n, n + 1))).information for n in range(4)])
    assert torch.equal(receiver.detect(seen).information, apart)


def test_the_loop_is_the_written_one_whitens_once_and_leaves_decoded_channels(monkeypatch):
    trials, _, adc, code = link(-3)
    seen, detector, expected = sd.Observation.of(trials, adc), sd.EP(QPSK, 3, 0.7), []
    for channel in range(len(seen.samples)):
        priors, messages, one = None, None, slice(channel, channel + 1)
        for _ in range(3):
            given = sd.Observation(
                seen.samples[one], seen.channel[one], adc, seen.noise_cov, prior_llrs=priors
            )
            extrinsic = detector(given).llrs - (0 if priors is None else priors)
            llrs = extrinsic.transpose(1, 2).flatten(2).clamp(-20, 20)
            out = code.soft_decode(llrs, messages)
            if out.holds.all():
                break
            back = torch.where(out.holds[..., None], 20 * out.llrs.sign(), out.llrs - llrs).clamp(-20, 20)
            priors, messages = back.unflatten(2, (-1, 2)).transpose(1, 2), out.messages
        expected.append(out.information_llrs >= 0)

    whitened, batches, whiten = [], [], LinearModel.normal_equations
    monkeypatch.setattr(LinearModel, "normal_equations", lambda *given: whitened.append(1) or whiten(*given))
    forward = sd.EP.forward
    monkeypatch.setattr(
        sd.EP, "forward", lambda self, given: batches.append(len(given.samples)) or forward(self, given)
    )
    found = sd.Receiver(detector, adc, code=code, rounds=3, calibrates=False)(trials).information
    assert (found != torch.cat(expected)).float().mean() < 1e-3
    assert len(whitened) == 1 and batches[0] > batches[2]


def test_an_own_detector_may_write_into_its_inputs_in_every_round():
    class Careless(sd.Detector):
        reads_priors = True

        def forward(self, observation):
            out = sd.EP(QPSK)(copy.deepcopy(observation))
            for tensor in observation.samples, observation.channel, observation.prior_llrs:
                if tensor is not None:
                    tensor.zero_()
            return out

    trials, _, adc, code = link(-2, 6)
    mine, ours = (sd.Receiver(d, adc, code=code, rounds=3)(trials) for d in (Careless(QPSK), sd.EP(QPSK)))
    assert torch.equal(mine.information, ours.information)


@pytest.mark.parametrize("knows_covariance", [True, False])
def test_the_decoder_refines_jeds_channel(knows_covariance):
    trials, bits, adc, code = link(-1, pilots=8)
    jed = sd.Receiver(
        sd.JED(QPSK, 2, 16, 4, 0.7, soft="filled"), adc, code=code, knows_covariance=knows_covariance
    )
    estimated = jed.replaced(detector=sd.EP(QPSK, 4, 0.7), estimator=sd.LMMSEEstimator(), rounds=6)(trials)
    once, looped = jed(trials), jed.replaced(rounds=6)(trials)
    assert (looped.channel - trials.channel).norm() < 0.9 * (once.channel - trials.channel).norm()
    assert bler(looped, bits) < 0.7 * min(bler(once, bits), bler(estimated, bits))


def test_rounds_are_swept_calibrated_tuned_sharded_and_counted_as_throughput(tmp_path):
    words = [
        *CODED,
        "sweep.axis=receivers.ep2.rounds",
        "sweep.values=[1,4]",
        "scenario.snr_db=2",
        "calibrate=true",
    ]
    words += [
        "sweep.metrics=[throughput,user_throughput]",
        "adc.step_sigmas=null",
        "adc.step_rule=tuned",
        "scenario.pilots=4",
    ]
    words += ["+receivers.ep2.estimator._target_=sdvb_torch.LMMSEEstimator", "stop.max_channels=32"]
    once, looped = whole = sweep(tmp_path / "whole", *words)
    assert float(looped["bler"]) < float(once["bler"]) and looped["ser"] == once["ser"]
    for row in whole:
        for ours, theirs in ("throughput", "bler"), ("throughput_low", "bler_high"):
            assert float(row[ours]) == pytest.approx(4 * 48 * (1 - float(row[theirs])) / (48 + 4), rel=1e-4)
        assert sum(float(row[f"throughput_user{k + 1}"]) for k in range(4)) == pytest.approx(
            float(row["throughput"]), rel=1e-4
        )
    for index in range(2):
        main(
            [
                "sweep",
                *SMALL_SWEEP,
                *words,
                "shard.count=2",
                f"shard.index={index}",
                f"output_dir={tmp_path / 'parts'}",
            ]
        )
    main(["merge", str(tmp_path / "parts")])
    assert [row["throughput"] for row in rows(tmp_path / "parts")] == [row["throughput"] for row in whole]


def test_a_live_receiver_keeps_its_rounds(tmp_path):
    code = sd.LDPCCode(48, 96, iterations=3, schedule="layered")
    words = [
        *SMALL_SWEEP,
        *CODED,
        "sweep.values=[-1]",
        "+receivers.ep2.quantized=false",
        "scenario.decoder_schedule=layered",
    ]
    words += ["+receivers.ep2.rounds=3", "+receivers.ep2.decoder_iterations=3"]
    live = {f"with {rounds}": sd.Receiver(sd.EP(QPSK), code=code, rounds=rounds) for rounds in (3, 1)}
    configured, looped, once = sd.sweep("snr_sweep", words, detectors=live, output_dir=tmp_path).rows
    assert configured["ber"] == looped["ber"] < once["ber"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (
            ["receivers=[ep2]", "+receivers.ep2.rounds=2"],
            "the receiver ep2: rounds pass beliefs to a decoder",
        ),
        (["receivers=[ep2]", "+receivers.ep2.decoder_iterations=2"], "needs scenario.code_rate"),
        (["sweep.metrics=[throughput]"], "throughput needs scenario.code_rate"),
        ([*CODED, "+receivers.ep2.rounds=0"], "rounds must"),
        ([*CODED, "scenario.decoder_schedule=serial"], "scenario.decoder_schedule"),
        (
            [*CODED, "receivers=[sdvb_jed]", "+receivers.sdvb_jed.rounds=2"],
            "SDVBJED does not read prior LLRs",
        ),
    ],
)
def test_what_cannot_loop_is_refused(words, cause, tmp_path):
    assert cause in refusal("sweep", *SMALL_SWEEP, *words, f"output_dir={tmp_path}")


@pytest.mark.parametrize("rounds", [1, 3])
def test_several_codewords_need_not_end_with_an_ofdm_symbol(rounds):
    code = sd.LDPCCode(30, 60, codewords=3)
    bits = torch.rand(5, 2, 3, 30, generator=torch.Generator().manual_seed(0)) < 0.5
    scenario = sd.Scenario(16, 2, 6, snr_db=8, subcarriers=16, spacing_wavelengths=0.5)
    trials = scenario.draw(5, indices=code.indices(bits))
    assert trials.indices.shape[1] == 96 and torch.equal(trials.indices[:, :90], code.indices(bits))
    assert torch.equal(
        sd.Receiver(sd.EP(scenario.constellation), code=code, rounds=rounds)(trials).information, bits
    )


def test_a_settled_codeword_outlasts_a_misled_detector():
    class Misled(sd.EP):
        reads_priors = True

        def forward(self, observation):
            if observation.prior_llrs is not None:
                observation = sd.Observation(-observation.samples, observation.channel, None, 1e-3)
            return super().forward(observation)

    code, bits = sd.LDPCCode(60, 120), torch.rand(4, 2, 60, generator=torch.Generator().manual_seed(0)) < 0.5
    scenario = sd.Scenario(16, 2, 60, snr_db=10, user_gains_db=[0, -40], spacing_wavelengths=0.5)
    found = sd.Receiver(Misled(scenario.constellation), code=code, rounds=4)(
        scenario.draw(4, indices=code.indices(bits))
    )
    assert (found.information == bits).all(-1).tolist() == [[True, False]] * 4


@pytest.mark.parametrize("size", [4, 16, 256])
@pytest.mark.parametrize("subcarriers", [None, 4])
@pytest.mark.parametrize("make", [sd.EP, sd.LMMSE, lambda points: sd.Calibrated(sd.EP(points, 3), 0.7)])
def test_a_later_round_gets_the_extrinsic_llrs_of_a_whole_detection(make, subcarriers, size):
    points = sd.Constellation.qam(size)
    observation, sent = observe(constellation=points, subcarriers=subcarriers, dtype=torch.complex128)
    bits = points.bits_per_symbol
    observation.prior_llrs = llrs = 5 * torch.arange(sent.numel() * bits).double().cos().view(
        *sent.shape, bits
    )
    detection = make(points)(observation.with_equations())
    extrinsic, quick = detection.extrinsic_llrs(llrs), detection.llrs
    by_bit = [
        detection.log_probs[..., None].where(is_set, -torch.inf).logsumexp(-2)
        for is_set in (points.labels, ~points.labels)
    ]
    for found in (extrinsic + llrs, quick, detection.llrs):
        torch.testing.assert_close(found, by_bit[0] - by_bit[1])
    assert torch.equal(detection.indices, detection.log_probs.argmax(-1))
