"""OFDM with each other feature, in sweeps, files and training."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import sdvb_torch as sd
from sdvb_torch.cli import main
from tests.experiments.test_converter_sweeps import BASE, CONVERTERS, counts, quick_rules  # noqa: F401
from tests.support import QPSK, ROOT, refusal

OFDM = [*BASE, "scenario.subcarriers=8", "scenario.guard_subcarriers=2", "scenario.vectors_per_channel=2"]
DELAYS = "scenario.delay_taps=3"
ESTIMATED = "scenario.pilots=4", "+receivers.ep2.estimator._target_=sdvb_torch.LMMSEEstimator"
CODE = "scenario.code_rate=0.5", "scenario.code_length=120"
FEATURES = CONVERTERS | {
    "plain": [],
    "squint": ["scenario.fractional_bandwidth=0.2", "scenario.delay_decay_db=2"],
    "coupled": ["scenario.coupling=true", "scenario.circuit.noise_resistance_ohm=5"],
    "shaped": ["scenario.priors=[1,2,3,4]", "scenario.channel_error_db=-15"],
    "256-QAM": [
        "scenario.constellation=256QAM",
        "scenario.channel=rayleigh",
        "scenario.normalization=average",
        "sweep.values=[20]",
        "adc.bits=6",
    ],
    "pilots": [*ESTIMATED, "scenario.pilot_layout=full", "sweep.metrics=[user_nmse]"],
    "learned": [*ESTIMATED, "+receivers.ep2.knows_covariance=false", "adc.step_rule=tuned"],
    "calibrated": ["calibrate=true", "sweep.metrics=[rate]"],
}
DETECTORS = {"ep": "EP", "sdvb": "SDVB", "sdep": "SDEP", "ml": "ML"}
pytestmark = pytest.mark.filterwarnings("ignore:.* is ignored")


def sweep(folder, *words, channels=16, **options):
    return sd.sweep("snr_sweep", [*OFDM, *counts(channels), *words], output_dir=folder, **options).rows


def pairs():
    for name in FEATURES:
        for detector in ("ep",) if name == "own" else DETECTORS:
            is_quick = detector == "ep" or name == "plain" or (name, detector) == ("learned", "sdep")
            yield pytest.param(name, detector, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "detector"), list(pairs()))
def test_a_run_resumes_shards_and_exports_to_the_same_counts(name, detector):
    words = DELAYS, f"receivers.ep2.detector._target_=sdvb_torch.{DETECTORS[detector]}", *FEATURES[name]
    (whole,) = sweep("whole", *words)
    assert 0 < whole["ser"] < 0.5 and whole["symbols"] == 16 * 2 * 6 * 4
    sweep("resumed", *words, channels=8)
    assert sweep("resumed", *words) == [whole]
    for index in (1, 0):
        sweep("shards", *words, "shard.count=2", f"shard.index={index}")
    assert sd.merge("shards").rows == [whole]
    for file in ("trials.mat", "sent.npz"):
        main(["export", "conf=snr_sweep", *OFDM, *counts(16), *words, f"export.file={file}"])
    estimator = ["--estimator", "lmmse"] * ("scenario.pilots=4" in words)
    main(["detect", "trials.mat", "--detector", detector, *estimator, "-o", "found.npz"])
    assert (np.load("found.npz")["indices"] != np.load("sent.npz")["indices"]).sum() == whole["symbol_errors"]


@pytest.mark.parametrize("detector", ["EP", "SDEP", "SDVB", "LMMSE"])
@pytest.mark.parametrize("pilots", [(), ESTIMATED])
def test_a_codeword_fills_subcarriers_and_symbols_and_rounds_gain(detector, pilots):
    pytest.importorskip("sionna")
    words = DELAYS, *CODE, *pilots, "sweep.metrics=[throughput]", "sweep.values=[1]"
    words += (f"receivers.ep2.detector._target_=sdvb_torch.{detector}",)
    (once,), (often,) = (sweep(str(n), *words, f"+receivers.ep2.rounds={n}", channels=24) for n in (1, 4))
    assert once["symbols"] == 24 * 60 * 4 and often["bler"] < 0.8 * once["bler"]
    assert often["throughput"] == pytest.approx((1 - often["bler"]) * 4 * 60 / (8 * (14 if pilots else 10)))


def test_nmse_counts_the_occupied_subcarriers():
    estimator = "scenario.pilots=4", "+receivers.ep2.estimator._target_=sdvb_torch.LSEstimator"
    (row,) = sweep("a", DELAYS, *estimator, "+receivers.ep2.quantized=false", channels=64)
    assert row["nmse"] == pytest.approx(4 / 10**0.4 * 3 / (4 * 6), rel=0.05)  # N N0 taps / (P A)


def responses(drops=160):
    """With delays between the taps, for which the subcarriers' order matters."""
    narrow = sd.Scenario(16, 4 * 5, center_deg=20, spacing_wavelengths=0.25).draw(drops).channel
    delays = 2 * sd.Streams(0, [0], drops).uniform(1, 1, 4, 5)
    turns = torch.exp(-2j * torch.pi * torch.fft.fftfreq(8)[:, None, None, None] * delays)
    return (narrow.view(drops, 1, 16, 4, 5) * turns).sum(-1).numpy()


def test_files_give_the_same_rows_in_any_layout_and_order():
    channels = responses()
    np.save("fft.npy", channels)
    rising = np.fft.fftshift(channels, 1)
    np.save("sionna.npy", np.moveaxis(rising, 1, -1)[:, None, :, :, None, None])
    savemat("quadriga.mat", {"H": rising.transpose(2, 3, 1, 0)})
    common = DELAYS, *ESTIMATED, "scenario.normalization=average", "sweep.values=[20]", "adc.bits=6"

    def read(file, axes, order):
        keys = (
            f"scenario.channel_file={file}",
            f"scenario.channel_axes={axes}",
            f"scenario.subcarrier_order={order}",
        )
        return sweep(f"{axes}-{order}", *common, *keys)[0]

    expected = read("fft.npy", "BFNK", "fft")
    assert expected["nmse"] < 0.02 and expected["channels"] == 16
    assert read("sionna.npy", "BBNKKSF", "centred") == read("quadriga.mat", "NKFB", "centred") == expected
    with pytest.warns(UserWarning, match="check the order of the subcarriers"):
        read("fft.npy", "BFNK", "centred")


def test_slices_and_pools_keep_their_meaning():
    np.save("drops.npy", responses(12).reshape(4, 3, 8, 16, 4))
    common = (
        "scenario.channel_file=drops.npy",
        "scenario.normalization=column",
        "scenario.subcarrier_order=fft",
    )
    (sliced,) = sweep("a", *common, "scenario.channel_axes=BSFNK")
    (pooled,) = sweep("b", *common, "scenario.channel_axes=UUFNU")
    assert (sliced["channels"], pooled["channels"]) == (4, 12) and sliced["symbols"] == pooled["symbols"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["scenario.channel_axes=BFNK"], "scenario.subcarrier_order: centred if"),
        (["scenario.channel_axes=BSNK", "scenario.subcarrier_order=fft"], "name their axis F"),
        (["scenario.channel_axes=BFNK", "scenario.subcarriers=null"], "set scenario.subcarriers=8"),
        (
            ["scenario.channel_file=null", "scenario.code_rate=0.5", "scenario.code_length=127"],
            "2 bits of a symbol",
        ),
        (
            ["scenario.channel_file=null", "scenario.pilots=4", "receivers=[sdvb_jed]"],
            "one for each subcarrier",
        ),
    ],
)
def test_bad_settings_are_refused_before_the_run(words, cause):
    np.save("drops.npy", responses(4))
    file = "scenario.channel_file=drops.npy", "scenario.normalization=column"
    assert cause in refusal("sweep", "conf=snr_sweep", *OFDM, *file, *words, "output_dir=a")
    assert not Path("a").exists()


def test_settings_of_ofdm_are_refused_without_it():
    with pytest.raises(ValueError, match="delay_taps=3 would have no effect"):
        sweep("a", DELAYS, "scenario.subcarriers=null")


def test_a_capture_of_your_own_in_rising_order():
    main(["export", "conf=snr_sweep", *OFDM, DELAYS, *ESTIMATED, "export.file=ours.mat"])
    main(["detect", "ours.mat", "--detector", "ep", "--estimator", "ls", "-o", "expected.npz"])
    ours = loadmat("ours.mat")
    kept = ("samples", "pilot_samples", "noise_cov", "points", "order", "bits", "step", "steering")
    own = {name: ours[name] for name in kept} | {"pilots": np.fft.fftshift(ours["pilots"], 1)}
    savemat("own.mat", own)
    savemat(
        "listed.mat",
        own | {"occupied": np.arange(1.0, 7), "subcarrier_order": "centred", "delays": np.arange(3.0)},
    )
    words = ["--detector", "ep", "--estimator", "ls", "--samples-axes", "NFTB", "--pilots-axes", "KFP"]
    assert "--subcarrier-order" in refusal("detect", "own.mat", *words, "-o", "a.npz")
    stated = ["--subcarrier-order", "centred", "--guard-subcarriers", "2"]
    assert "--delay-taps" in refusal("detect", "own.mat", *words, *stated, "-o", "a.npz")
    words += ["--output-order", "fft"]
    main(["detect", "own.mat", *words, *stated, "--delay-taps", "3", "-o", "a.npz"])
    main(["detect", "listed.mat", *words, "-o", "b.npz"])
    for file in ("a.npz", "b.npz"):
        np.testing.assert_allclose(np.load(file)["llrs"], np.load("expected.npz")["llrs"], atol=1e-3)


def test_a_stored_export_is_read_and_a_wrong_scale_is_noticed(monkeypatch):
    stored = ROOT / "tests/data/trials_v1_ofdm.npz"
    monkeypatch.setattr("sdvb_torch.experiments.detect.BATCH_SAMPLES", 1)
    main(["detect", str(stored), "--detector", "sdep", "-o", "found.npz"])
    trials = dict(np.load(stored))
    assert np.array_equal(np.load("found.npz")["indices"], trials["indices"])
    np.savez("scaled.npz", **trials | {"channel": trials["channel"] / 5})
    with pytest.raises(SystemExit, match="samples' power"):
        main(["detect", "scaled.npz", "-o", "other.npz"])


def test_training_learns_the_detector_and_the_step_on_time_samples():
    scenario = {"antennas": 16, "users": 4, "subcarriers": 8, "delay_taps": 3, "vectors_per_channel": 1}
    loop = {"steps": 12, "channels": 16, "snrs_db": [8], "learn_step": True, "validation_channels": 16}
    start = sd.UnfoldedSDVB(QPSK, 4)
    sd.train(
        "unfolded_sdvb2_qpsk",
        {"scenario": scenario, "train": loop, "device": "cpu"},
        detector=start,
        output_dir="a",
    )
    receiver, trials = (
        sd.load_receiver("a/best.pt", into=sd.UnfoldedSDVB(QPSK, 4)),
        sd.Scenario(snr_db=8, **scenario).draw(100),
    )
    with torch.no_grad():
        after, before = (
            -each(trials).log_probs.gather(-1, trials.indices[..., None]).mean()
            for each in (receiver, receiver.replaced(detector=start))
        )
    assert after < 0.9 * before
    assert receiver.adc.base_step != pytest.approx(sd.default_step(trials.scenario, 2, 3), rel=0.02)


def test_the_noise_spectrum_is_that_of_time_samples():
    """Sixteen users are nearly Gaussian without OFDM too."""
    common = "scenario.antennas=32", "stop.max_channels=32", "device=cpu", "adc.step_sigmas=1"
    narrow, wide = (
        [row["power_db"] for row in sd.sweep("noise_spectrum", [*common, *words], output_dir=folder).rows]
        for folder, words in (("a", []), ("b", ["scenario.subcarriers=8", "scenario.vectors_per_channel=12"]))
    )
    assert np.median(abs(np.subtract(narrow, wide))) < 0.3
