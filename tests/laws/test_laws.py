"""Laws that every link obeys, unless it is refused with a reason."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, Phase, assume, given, seed, settings
from hypothesis import strategies as st

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.core.tensors import power
from sdvb_torch.experiments.export import export_trials
from sdvb_torch.receivers.converted import Converted
from tests.laws.links import (
    DROPS,
    FREE_KEYS,
    built,
    config_of,
    links,
    listening,
    module,
    one_of,
    stored_channels,
    unless_refused,
    values_for,
)

pytest.importorskip("sionna")
LONGER = 15  # times the examples, under `slow`
NOISELESS = {
    "scenario.interferer_db": None,
    "scenario.snr_db": 90,
    "scenario.ebn0_db": None,
    "scenario.channel_error_db": None,
}


@pytest.fixture(autouse=True)
def quick_rules(monkeypatch):
    monkeypatch.setattr("sdvb_torch.converters.probe._BLOCKS", 8)
    monkeypatch.setattr("sdvb_torch.converters.probe._BAND_ELEMENTS", 2**18)
    monkeypatch.setattr("sdvb_torch.receivers.calibration.TUNING_VECTORS", 512)


def law(examples, *strategies):
    """Makes a test that is seeded and short, and a long one. Its last argument gives the warnings so far."""

    def decorate(check):
        @pytest.mark.parametrize("factor", [1, pytest.param(LONGER, marks=pytest.mark.slow)])
        def test(factor):
            @seed(factor)
            @settings(
                max_examples=examples * factor,
                phases=[Phase.generate],
                suppress_health_check=list(HealthCheck),
            )
            @given(st.tuples(*strategies))
            def each(drawn):
                with listening() as said, torch.no_grad():
                    check(*drawn, said)

            each()

        return test

    return decorate


def received(source, runner, block=0):
    trials = source.draw(range(block, block + 1))
    with unless_refused():
        return trials, runner.receiver.shared(Converted(trials, runner.receiver.adc))


def noiseless(trials, scenario):
    """x without its noise, written out from the model."""
    symbols = scenario.constellation.points[trials.indices]
    channel = trials.channel if trials.moves else trials.channel[:, None]  # one for each time, or for all
    if trials.grid is None:
        return (channel @ symbols[..., None])[..., 0]
    occupied, values = list(trials.grid.occupied), torch.zeros_like(trials.received)
    by_subcarrier = symbols.unflatten(1, (-1, len(occupied)))
    values[:, :, occupied] = (channel[:, :, occupied] @ by_subcarrier[..., None])[..., 0]
    return torch.fft.ifft(values, dim=2, norm="ortho")


def test_every_key_can_be_drawn():
    assert [key for key in FREE_KEYS if values_for(key, 2) is None] == []


@law(40, links(estimates=False, coded=False))
def test_the_measured_snr_is_the_stated_one(link, said):
    source, _ = built(link | {"receivers.r.quantized": False})
    scenario, trials = source.scenario, source.draw(range(2 if source.available else 40))
    signal, occupancy = (
        noiseless(trials, scenario),
        scenario.occupied_subcarriers / (scenario.subcarriers or 1),
    )
    quiet = replace(
        source,
        scenario=replace(scenario, interferer_db=None, interferer_deg=-45.0, interferer_spread_deg=0.0),
    )
    noise = quiet.draw(range(2 if source.available else 40)).received - signal
    ratios = power(signal).flatten(1).mean(1) / occupancy / power(noise).mean()
    # A file is taken whole, so only its symbols and noise scatter.
    margin = 0.08 if source.available else 0.02 + 4 * ratios.std() / ratios.mean() / len(ratios) ** 0.5
    margin += 0.2 * bool(source.available and scenario.constellation.mean)
    assert abs(math.log(ratios.mean() / 10 ** (scenario.true_snr_db / 10))) < margin


@law(30, links(estimates=False))
def test_nothing_is_lost_without_noise_and_adc(link, said):
    trials, detection = received(*built(link | NOISELESS | {"receivers.r.quantized": False}))
    channels = trials.grid.picked(trials.channel, trials.channel.ndim - 3) if trials.grid else trials.channel
    channels = channels.reshape(len(channels), -1, *channels.shape[-2:])
    strengths = torch.linalg.svdvals(channels)[..., -1].amin(1)
    # Users who come from one direction cannot be told apart. Empty subcarriers must carry nothing.
    is_fair = (strengths > 0.01) | ~channels.flatten(2).any(2).all(1)
    assert torch.equal(detection.indices[is_fair], trials.indices[is_fair])
    if trials.information is not None and link.get("scenario.decoder_iterations", 20) >= 20:
        assume(link.get("receivers.r.decoder_iterations", 20) >= 20)
        assert torch.equal(detection.information[is_fair], trials.information[is_fair])


@law(
    25,
    st.integers(12, 600),
    one_of(0.2, 0.34, 0.67, 0.85, 0.925),
    one_of("flooding", "layered"),
    one_of("exact", "min_sum", "scaled_min_sum"),
    one_of("torch", "numba"),
)
def test_a_noiseless_codeword_is_decoded(symbols, rate, schedule, rule, backend, said):
    with unless_refused():
        code = sd.LDPCCode(
            math.ceil(rate * 2 * symbols), 2 * symbols, 2, 20, schedule, rule=rule, backend=backend
        )
    bits = torch.rand(64, code.information, generator=torch.Generator().manual_seed(0)) < 0.5
    assert torch.equal(code.decode(40.0 * code.encode(bits) - 20), bits)
    assert not code.soft_decode(torch.zeros(1, code.length)).holds


@law(15, links(own=True, coded=False))
def test_a_model_an_array_and_a_file_are_the_same_channels(link, said):
    array = stored_channels(link)
    from_file = built(link | {"file": True, "receivers.r.quantized": False})[0].scenario
    from_file = replace(from_file, carrier_offset=0.0, phase_noise_deg=0.0)  # which the draws would not share

    def model(streams, antennas, users):  # a sample of it goes through the array in turn
        return array[(torch.arange(len(streams)) + streams.keys()[0] // (2**32 + 1) * 32) % DROPS]

    streams, rows = lambda: sd.Streams(0, [0], DROPS), torch.arange(DROPS)
    first, second = (
        each.draw_from(streams(), rows) for each in (from_file, replace(from_file, channel=array))
    )
    assert torch.equal(first.received, second.received)
    as_model = replace(from_file, channel=model)
    picked = model(streams(), 0, 0)[:, None].flatten(2) == array.flatten(1)
    third = as_model.draw_from(streams()).channel
    torch.testing.assert_close(third, first.channel[picked.all(2).long().argmax(1)], rtol=0.05, atol=1e-6)
    assert as_model.input_deviation == pytest.approx(from_file.input_deviation, 0.05)


@law(6, links())
def test_a_sweep_a_receiver_an_export_and_a_checkpoint_agree(link, said):
    # `detect` has no decoder. A receiver that will estimate again leaves the faintest directions out.
    link |= {"receivers.r.calibrate": False, "receivers.r.reestimates": False}
    source, runner = built(link)
    trials, detection = received(source, runner)
    with unless_refused():  # as a key is that no receiver uses
        (row,) = sd.sweep(config_of(link)).rows
    assert row["symbol_errors"] == int((detection.indices != trials.indices).sum())

    name, *arguments = (f"{key}={value}" for key, value in link["receivers.r.detector"].items())
    words = ["--detector", name.partition("=")[2], *(word for each in arguments for word in ("--set", each))]
    words += (
        ["--estimator", link["receivers.r.estimator"]["_target_"]] if runner.receiver.needs_pilots else []
    )
    words += ["--interference", runner.receiver.interference] * (
        "receivers.r.interference" in link and "known" not in runner.receiver.interference
    )
    assume(not trials.moves)  # which no file holds
    export_trials(config_of(link | {"export.file": "a.npz", "export.channels": DROPS // 2}).config)
    if "the export has no channel_cov" not in said():
        main(["detect", "a.npz", "-o", "b.npz", *words])
        assert (np.load("b.npz")["indices"] != detection.indices.numpy()).mean() < 0.002

    assume(not hasattr(runner.receiver.adc, "module"))  # which no checkpoint holds
    whole = runner.receiver.uncoded().replaced(detector=sd.OAMPNet2(source.scenario.constellation, 2))
    given = {key: value for key, value in config_of(link).config.scenario.items() if key != "circuit"}
    loop = {"steps": 1, "channels": 1, "validation_channels": 1, "snrs_db": [5], "learning_rate": 1e-12}
    with unless_refused():
        folder = sd.train("oampnet2_qpsk", {"scenario": given, "train": loop}, detector=whole).folder
    loaded = sd.load_receiver(folder / "best.pt", sd.Scenario(center_deg=50), into=whole.replaced(adc=None))
    torch.testing.assert_close(loaded(trials).log_probs, whole(trials).log_probs, rtol=1e-3, atol=1e-3)


class Signature(sd.Metric):
    """Any change in what was sent or found changes it."""

    name, label = "signature", "Signature"

    def terms(self, reception):
        found = reception.detection
        parts = [found.log_probs.asinh(), reception.samples.real, found.information]
        return sum(part.flatten(1).double().cumsum(1).mean(1) for part in parts if part is not None)


# A decoder's settings show only in codewords that it finds hard, and a scale only in the last digits.
_MAY_TIE = (
    "decoder|rounds|skip_blocked|knows_covariance|pilot_layout|normalization|calibrate"
    "|interference|reestimates|fit_vectors"
)


@law(12, links(), one_of(*FREE_KEYS), st.data())
def test_a_key_acts_unless_it_is_called_ignored(link, key, data, said):
    link.pop(key, None)
    values = [data.draw(values_for(key, link["scenario.users"])) for _ in range(2)]
    assume(values[0] != values[1])
    cases = [{"label": label, key: value} for label, value in zip("ab", values, strict=True)]
    with unless_refused():
        rows = sd.sweep(config_of(link | {"sweep.cases": cases}), metrics=[Signature()]).rows
    is_alike = len({row["signature"] for row in rows}) == 1
    if all(f"{key} is ignored in the case '{label}'" in said() for label in "ab"):
        assert is_alike
    elif len(rows) > 1 and not re.search(_MAY_TIE + "|rows" * ("file" in link), key):
        assert not is_alike


def assert_told(ratio, link, warnings):
    """On the links whose noise the models describe. Overloads and alike distortions defeat them."""
    is_conventional = link.get("adc.order") == 0 and "adc.module" not in link
    is_gaussian = link["scenario.users"] == 4 and link["scenario.normalization"] == "column"
    is_gaussian &= link.get("scenario.channel") != "rician"  # direct paths make the distortion alike
    # Flat fading gives each antenna a gain of its own, whose error the many samples of OFDM pilots lay bare.
    is_gaussian &= not (link.get("scenario.delay_taps") == 1 and "scenario.pilots" in link)
    is_modelled = link.get("receivers.r.quantized") is False or (
        is_conventional and is_gaussian and "scenario.points" not in link and link["scenario.snr_db"] < 20
    )
    assume(link.get("receivers.r.interference") != "ignored")
    # A learned covariance leaves out an interferer's directions, which the detector then suppresses too.
    is_learned = link.get("receivers.r.knows_covariance") is False or "SparseEstimator" in str(link)
    is_modelled &= "scenario.interferer_db" not in link or not (is_conventional or is_learned)
    # Without the covariance, nothing tells how alike the distortion of neighbouring signs is.
    is_modelled &= not (is_learned and is_conventional and link["adc.bits"] == 1)
    assume(is_modelled)
    assert 1 / 1.5 < ratio < 1.5 or "outside the delays" in warnings, ratio


@law(15, links(estimates=False, coded=False))
def test_a_detector_is_told_the_noise(link, said):
    source, runner = built(link | {"receivers.r.detector": module("LMMSE")})
    trials, _ = received(source, runner)
    alphabet = source.scenario.constellation
    seen = Converted(trials, runner.receiver.adc).observation(with_sent=True).carrying(alphabet)
    seen = runner.receiver.replaced(interference="known").as_told(seen)
    seen = seen.still() if trials.moves else seen
    seen = seen.on_subcarriers() if trials.grid else seen
    white = seen.whitened()
    # Only the noise along the channel reaches a decision.
    along = (white.samples - alphabet.points[seen.sent] @ white.channel.mT) @ white.channel.conj()
    ratio = (power(along).mean(1) / power(white.channel).sum(1)).nanmean()
    assert_told(ratio, link, said())


@law(15, links(estimates=True, coded=False))
def test_a_detector_is_told_the_error_of_the_estimate(link, said):
    source, runner = built(link | {"receivers.r.detector": module("LMMSE")})
    received(source, runner)  # which warms it up
    # What a still estimate loses over time is told beside its own error.
    assume(not source.scenario.motion.moves or (runner.receiver.tracks and "LSEstimator" not in str(link)))
    estimates = []
    runner.receiver.estimator.register_forward_hook(lambda *call: estimates.append(call[2]))
    trials, detection = received(source, runner)
    told = torch.stack([each.error_cov.diagonal(0, -2, -1).real.sum(-1).mean() for each in estimates]).mean()
    errors = power(detection.channel - trials.channel)
    errors = errors.mean(1) if trials.moves else errors
    errors = trials.grid.picked(errors, 1).mean(1) if trials.grid else errors
    assert_told(errors.sum((1, 2)).mean() / told, link, said())


def assert_alike(first, second):
    """An iteration may amplify rounding in a few vectors."""
    assert ((first.exp() - second.exp()).abs().amax(-1) > 0.02).float().mean() < 0.02


@law(25, links(coded=False))
def test_exchanging_users_exchanges_their_results(link, said):
    assume(link["scenario.users"] > 1 and link["receivers.r.detector"]["_target_"] != "sdvb_torch.KBest")
    source, runner = built(link)
    trials, receiver, scenario = source.draw(range(1)).of_channels(slice(8)), runner.receiver, source.scenario
    converted = Converted(trials, receiver.adc)
    if receiver.needs_pilots:
        seen = converted.block(scenario.column_cov if receiver.knows_covariance else None)
    else:
        seen = converted.observation()
    with unless_refused():
        before = receiver.detect(seen).log_probs
    for name in ("pilots", "channel"):
        if hasattr(seen, name):
            setattr(seen, name, getattr(seen, name).roll(1, -1))
    if getattr(seen, "channel_cov", None) is not None and seen.channel_cov.ndim == 3:
        seen.channel_cov = seen.channel_cov.roll(1, 0)
    assert_alike(receiver.detect(seen).log_probs, before.roll(1, 2))


@law(25, links(coded=False), one_of(0.4, 3.0))
def test_a_scale_without_information_changes_nothing(link, factor, said):
    """At 1 bit without feedback that is the step. Elsewhere it is the unit of a known channel."""
    is_sign = (link.get("adc.order"), link.get("adc.bits")) == (0, 1) and "adc.offset_error" not in link
    assume(is_sign or not ({"adc.module", "receivers.r.estimator"} & link.keys()))
    source, runner = built(link)
    (trials, before), adc = received(source, runner), runner.receiver.adc
    if not is_sign:
        scaled = {"received": factor * trials.received, "known_channel": factor * trials.known_channel}
        assume(not source.scenario.interferers and runner.receiver.adc_model is None)
        trials = replace(trials, **scaled, noise_cov=factor**2 * trials.noise_cov)
    after = runner.receiver.replaced(adc=adc and adc.with_step(factor * adc.base_step))(trials)
    assert_alike(after.log_probs, before.log_probs)


@law(25, links(coded=True), one_of(15, 25, 40))
def test_more_rounds_are_never_much_worse_than_one(link, snr_db, said):
    source, runner = built(link | {"scenario.snr_db": snr_db})
    wrong, given = [], runner.receiver
    for rounds in (1, 6):
        runner.receiver = given.replaced(rounds=rounds, reestimates=given.reestimates and rounds > 1)
        trials, detection = received(source, runner)
        wrong.append(int((detection.information != trials.information).any(-1).sum()))
    assert wrong[1] <= 1.1 * wrong[0] + 1, wrong
