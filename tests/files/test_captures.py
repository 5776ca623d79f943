"""Integer codes, odd layouts, and samples that do not fit their channel."""

import re
import warnings

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from tests.files.saved_files import save_v73
from tests.support import observe, refusal

QAM16 = sd.Constellation.qam(16)
SEEN, SENT = observe(
    0,
    channels=6,
    antennas=32,
    users=4,
    snr_db=35,
    constellation=QAM16,
    channel="rayleigh",
    normalization="column",
    step_sigmas=0.6,
    dtype=torch.complex128,
)
Y, H, STEP = SEEN.samples.numpy(), SEEN.channel.numpy(), SEEN.adc.base_step
KNOWN = {
    "points": QAM16.points.numpy(),
    "order": 0,
    "bits": 3,
    "step": STEP,
    "noise_cov": SEEN.noise_cov.item(),
}
ODD = np.round(2 * Y / STEP)
CODES = {"odd": ODD, "signed": (ODD - 1 - 1j) / 2, "offset": (ODD + 7 + 7j) / 2}


@pytest.fixture
def words(tmp_path):
    def saved(*options, **arrays):
        np.savez(tmp_path / "in.npz", **{"samples": Y, "channel": H, **KNOWN, **arrays})
        (tmp_path / "out.npz").unlink(missing_ok=True)
        return [
            "detect",
            str(tmp_path / "in.npz"),
            "-o",
            str(tmp_path / "out.npz"),
            "--detector=ep",
            *options,
        ]

    return saved


def detected(words):
    with warnings.catch_warnings(action="error", category=UserWarning):
        main(words)
    return np.load(words[3])["indices"]


@pytest.mark.parametrize("kind", CODES)
def test_integer_codes_give_the_symbols_sent(kind, words, capsys):
    np.testing.assert_array_equal(detected(words(samples=CODES[kind])), SENT)
    assert f"read as {kind} integer codes" in capsys.readouterr().out
    pairs = np.stack([CODES[kind].real, CODES[kind].imag], -1).astype("i1")
    np.testing.assert_array_equal(
        detected(words(f"--codes={kind}", "--samples-axes=BTNC", samples=pairs)), SENT
    )


def test_unclear_samples_get_a_question(words):
    assert "not signed integer codes" in refusal(*words("--codes=signed", samples=ODD))
    assert "--codes signed or offset" in refusal(*words(samples=np.round(CODES["offset"] / 3)))
    assert "with C" in refusal(*words(samples=np.stack([Y[0].real, Y[0].imag], -1), channel=H[0]))


@pytest.mark.parametrize(
    ("options", "arrays"),
    [
        (["--step=2"], {"samples": ODD}),
        ([], {"channel": H / 3}),
        ([], {"channel": H[::-1]}),
        (["--unquantized"], {"samples": Y / 2}),
    ],
)
def test_power_that_does_not_fit_is_refused(options, arrays, words):
    assert re.search("power is .* dB|contradict", refusal(*words(*options, **arrays)))


def test_silent_samples_are_not_given_a_number_of_decibels(words):
    assert "power is infinitely far below" in refusal(*words("--unquantized", samples=Y * 0))


@pytest.mark.parametrize(("order", "bits", "snr_db"), [(2, 1, 12), (1, 1, -5), (2, 3, -10), (0, 1, 20)])
@pytest.mark.parametrize("knows_noise", [True, False])
def test_true_samples_pass_as_they_are(order, bits, snr_db, knows_noise, tmp_path, capsys):
    seen, _ = observe(order, bits, antennas=64, snr_db=snr_db)
    arrays = {"samples": seen.samples, "channel": seen.channel, "order": order, "bits": bits}
    arrays |= {"step": seen.adc.base_step, "steering": seen.adc.steering}
    torch.save(arrays | ({"noise_cov": seen.noise_cov} if knows_noise else {}), tmp_path / "a.pt")
    words = ["detect", str(tmp_path / "a.pt"), "-o", str(tmp_path / "out.npz"), "--constellation=QPSK"]
    assert detected(words).shape == (3, 8, 3) and "stated noise" not in capsys.readouterr().out


def test_one_channel_serves_a_stack_and_axes_fold(words):
    np.testing.assert_array_equal(
        detected(words(samples=Y[0].reshape(2, 4, 32), channel=H[0])), SENT[0].view(2, 4, 4)
    )
    np.testing.assert_array_equal(detected(words(samples=Y[:, None], channel=H[:, None])), SENT)
    sliced = {"samples": Y.reshape(2, 3, 8, 32), "channel": H.reshape(2, 3, 32, 4)}
    np.testing.assert_array_equal(
        detected(words("--samples-axes=BSTN", "--channel-axes=BSNK", **sliced)), SENT
    )


def test_axes_in_a_matlab_string_get_a_one_line_cause(tmp_path):
    arrays = {"samples": Y.T, "channel": H.transpose(1, 2, 0), **KNOWN}
    save_v73(tmp_path / "a.mat", {**arrays, "samples_axes": b"NTB"})
    words = ["detect", str(tmp_path / "a.mat"), "-o", str(tmp_path / "out.npz"), "--detector=ep"]
    assert "single quotes" in refusal(*words)
    np.testing.assert_array_equal(detected([*words, "--samples-axes=NTB"]), SENT)
