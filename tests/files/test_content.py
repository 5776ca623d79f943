"""Captures from other people's radios, whose content must fit what we assume."""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.converters.rounding import RoundingADC
from tests.support import QPSK, refusal

pytestmark = pytest.mark.usefixtures("in_scratch")
POINTS, PLAIN = QPSK.points.numpy(), "--unquantized --constellation QPSK --detector lmmse"


def link(antennas=16, users=4, vectors=200, noise=0.05, channels=4, turns=1.0):
    """In textbook units. Returns the samples, the channel and what was sent."""
    random = np.random.default_rng(1)
    channel, white = (
        random.normal(size=(channels, *shape, 2)) @ [1, 1j] / 2**0.5
        for shape in ((antennas, users), (vectors, antennas))
    )
    sent = random.integers(4, size=(channels, vectors, users))
    return (POINTS[sent] * turns) @ channel.mT + noise**0.5 * white, channel, sent


def detected(options, files="in.npz", **arrays):
    np.savez("in.npz", **arrays)
    main(f"detect {files} -o out.npz {options}".split())
    found = dict(np.load("out.npz"))
    Path("out.npz").unlink()
    return found


@pytest.mark.parametrize(
    ("turns", "cause"),
    [
        (np.exp(0.25j * np.pi), "rotated by -?45 degrees"),
        (np.exp(0.5j), "rotated by (27|30) degrees"),
        (np.exp(1j * np.linspace(0, 1, 200)[:, None] * [0.9, 1.3, -1, 2]), "drift"),
        (np.exp(1j * np.array([0.7, 0, -0.5, 0.4])), "a phase or a size of its own"),
        (2**0.5, "scaled by 1.4|power is"),
    ],
)
@pytest.mark.parametrize("noise", [{"noise_cov": 0.05}, {}])
def test_samples_that_contradict_the_model_are_refused_with_the_cause(turns, cause, noise):
    samples, channel, sent = link(turns=turns)
    np.savez("in.npz", samples=samples, channel=channel, indices=sent, **noise)
    assert re.search(
        cause, refusal("detect", "in.npz", "-o", "out.npz", "--unquantized", "--constellation=QPSK")
    )
    options = "train.data_options=['--unquantized','--constellation=QPSK']"
    assert re.search(cause, refusal("train", "conf=oampnet2_qpsk", "train.data_file=in.npz", options))


@pytest.mark.parametrize(("antennas", "noise"), [(16, 3.0), (6, 0.6)])
@pytest.mark.parametrize("stated", [1, 0.5, 0.02])
def test_with_more_noise_than_stated_the_llrs_still_predict_the_errors(antennas, noise, stated, capsys):
    samples, channel, sent = link(antennas, noise=noise, channels=16)
    llrs = detected(PLAIN, samples=samples, channel=channel, noise_cov=stated * noise)["llrs"]
    wrong = ((llrs > 0) != QPSK.labels.numpy()[sent]).mean()
    assert 0.5 < (1 / (1 + np.exp(abs(llrs)))).mean() / wrong < 2
    assert ("times the stated noise" in capsys.readouterr().out) == (stated < 1)


def test_noise_of_a_stated_colour_fits(capsys):
    clean, channel, sent = link(noise=0)
    root = np.concatenate([2 * channel[0], 0.1 * np.eye(16)], 1)  # most of it along the users
    white = np.random.default_rng(3).normal(size=(1, 200, 20, 2)) @ [1, 1j] / 2**0.5
    samples, covariance = clean[:1] + white @ root.T, root @ root.conj().T
    found = detected(
        f"{PLAIN} --samples-axes BTN", samples=samples, channel=channel[:1], noise_cov=covariance
    )
    assert (found["indices"] != sent[:1]).mean() < 0.65 and "stated noise" not in capsys.readouterr().out


@pytest.mark.parametrize("noise", [10.0, 30.0, 100.0, 1000.0])
@pytest.mark.parametrize("constellation", ["QPSK", "16QAM", "64QAM"])
@pytest.mark.parametrize("vectors", [32, 200])
def test_a_capture_deep_in_noise_is_not_taken_for_a_rescaled_one(noise, constellation, vectors):
    scenario = sd.Scenario(
        antennas=16,
        users=4,
        constellation=constellation,
        snr_db=-10 * np.log10(noise),
        vectors_per_channel=vectors,
    )
    trials = scenario.draw(2)
    arrays = {"samples": trials.received, "channel": trials.channel, "noise_cov": scenario.noise_variance}
    found = detected(f"--unquantized --constellation {constellation} --detector lmmse", **arrays)
    assert found["indices"].shape == trials.indices.shape


@pytest.mark.parametrize("detector", ["sdvb", "lmmse", "ep", "sdep", "kbest"])
@pytest.mark.parametrize("has_pilots", [False, True])
def test_units_and_the_step_of_signs_carry_no_information(detector, has_pilots):
    inputs, channel, sent = link(48, 4, 48, noise=2.0)
    signs, results = np.sign(inputs.real) + 1j * np.sign(inputs.imag), []
    pilots = POINTS[sent[0, :24]]
    heard = pilots @ channel.mT + np.random.default_rng(2).normal(size=(4, 24, 48, 2)) @ [1, 1j]
    for gain, step in (1, 2), (1e-5, 2), (300, 0.01):
        known = {"channel": gain * channel}
        if has_pilots:
            known = {
                "pilots": pilots,
                "pilot_samples": step / 2 * (np.sign(heard.real) + 1j * np.sign(heard.imag)),
            }
        options = (
            f"--order 0 --bits 1 --step {step} --constellation QPSK --detector {detector} --samples-axes BTN"
        )
        results.append(detected(options, samples=step / 2 * signs, noise_cov=2 * gain**2, **known))
    assert (results[0]["indices"] != sent).mean() < 0.03
    for other in results[1:]:
        np.testing.assert_allclose(other["llrs"], results[0]["llrs"], rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("detector", ["lmmse", "sdep", "sdvb"])
@pytest.mark.parametrize(
    ("order", "bits", "lowest", "step"), [(1, 3, -4, 0.9), (1, 2, -1, 3.5), (0, 2, -1, 1.6), (0, 4, -8, 0.5)]
)
@pytest.mark.parametrize("form", ["codes", "offset", "levels"])
def test_a_converter_with_a_level_at_zero_is_read(detector, order, bits, lowest, step, form):
    scenario = sd.Scenario(64, 2, 60, 12, spread_deg=100)
    trials, step = scenario.draw(8), step * scenario.input_deviation
    parts, error = torch.view_as_real(trials.received).clone(), 0
    for antenna in parts.unbind(2):
        level = antenna + order * error
        antenna[:] = (level / step).round().clamp(lowest, 2 ** (bits - 1) - 1)
        error = level - step * antenna
    codes = torch.view_as_complex(parts)
    samples = {"codes": codes, "offset": codes + 2 ** (bits - 1) * (1 + 1j), "levels": codes * step}[form]
    options = (
        f"--order {order} --steering 0 --bits {bits} --step {step} --constellation QPSK --detector {detector}"
    )
    found = detected(options, samples=samples, channel=trials.channel, noise_cov=scenario.noise_variance)
    assert (found["indices"] != trials.indices.numpy()).mean() < 0.005


def test_a_rounding_converter_has_the_gain_and_the_distortion_of_its_model():
    adc = RoundingADC.like(sd.SigmaDeltaADC(0, 2, 0.8))
    inputs = torch.randn(1, 40_000, 8, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    gain, distortion = map(float, adc.receiver_model().linearised(torch.tensor(1.0)))
    assert torch.view_as_real(adc(inputs)).unique().tolist() == pytest.approx([-0.8, 0, 0.8])
    assert (adc(inputs) * inputs.conj()).real.mean().item() == pytest.approx(gain, rel=0.01)
    assert (adc(inputs) / gain - inputs).abs().square().mean().item() == pytest.approx(distortion, rel=0.02)


@pytest.mark.parametrize("form", ["ci16_le", "cf32_be", "cu8", "bare", "named", "interleaved", "fields"])
def test_a_radios_recording_joins_a_file_of_what_is_known(form):
    samples, channel, sent = link(channels=1)
    parts, options, files = np.stack([samples[0].real, samples[0].imag], -1) * 15, PLAIN, "rx.sigmf-meta"
    if form in ("ci16_le", "cf32_be", "cu8"):
        dtype = {"ci16_le": "<i2", "cf32_be": ">f4", "cu8": "u1"}[form]
        (parts + 127.5 * (form == "cu8")).round().astype(dtype).tofile("rx.sigmf-data")
        Path(files).write_text(json.dumps({"global": {"core:datatype": form, "core:num_channels": 16}}))
    elif form in ("bare", "named"):
        parts.astype("f4").tofile(files := "rx.dat" if form == "bare" else "rx.cfile")
        options += " --raw cf32,16"
    else:
        whole = parts.round().astype("i2").reshape(200, 32)
        with h5py.File(files := "rx.h5", "w") as file:
            file["samples"] = whole if form == "interleaved" else whole.view([("I", "i2"), ("Q", "i2")])
    found = detected(options, f"{files} in.npz", channel=15 * channel[0], noise_cov=np.full(16, 0.05 * 15**2))
    assert (found["indices"] == sent).all()
    assert "so does an earlier file" in refusal("detect", "in.npz", "in.npz", "-o", "out.npz")
