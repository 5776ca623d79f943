import io

import numpy as np
import pytest
import scipy.io
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from tests.files.saved_files import read, save_hdf5, save_v73
from tests.support import QPSK, ROOT, SMALL_SWEEP, refusal, rows, sweep
from tests.training.test_loop import train

CHANNELS = sd.Scenario(antennas=16, users=4).draw(10, dtype=torch.complex128).channel.numpy()
STACKED = CHANNELS.transpose(1, 2, 0)


WRITERS = {
    "a.npy": lambda path, values: np.save(path, values),
    "a.npz": lambda path, values: np.savez_compressed(path, H=values),
    "v5.mat": lambda path, values: scipy.io.savemat(path, {"H": values}),
    "v73.mat": lambda path, values: save_v73(path, {"H": values}),
    "v7.mat": lambda path, values: scipy.io.savemat(path, {"H": values}, do_compression=True),
    "a.h5": lambda path, values: save_hdf5(path, {"group/H": values}),
    "a.pt": lambda path, values: torch.save(torch.tensor(values.copy()), path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (CHANNELS, CHANNELS),
        (STACKED, CHANNELS),
        (STACKED.astype("c8"), CHANNELS),
        (STACKED.real, CHANNELS.real),
        (CHANNELS[0].T, CHANNELS[:1]),
    ],
)
def test_channels_read_alike_from_every_format(name, stored, expected, tmp_path):
    WRITERS[name](tmp_path / name, stored)
    np.testing.assert_allclose(read(tmp_path / name), expected, rtol=1e-6)


def test_an_ambiguous_layout_names_the_setting(tmp_path):
    np.savez(path := str(tmp_path / "a.npz"), H=STACKED[..., :4], other=[1, 2])
    with pytest.raises(ValueError, match="channel_variable"):
        read(path)
    with pytest.raises(ValueError, match="channel_axes to NBK or NKB"):
        read(path, "H")
    np.testing.assert_array_equal(read(path, "H", "nkb"), CHANNELS[:4])
    with pytest.raises(ValueError, match=r"scenario\.antennas=128"):
        read(path, "H", antennas=128)


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_get_a_one_line_cause(name, tmp_path):
    path = tmp_path / name
    words = (
        "sweep",
        *SMALL_SWEEP,
        f"scenario.channel_file={path}",
        "scenario.normalization=column",
        f"output_dir={tmp_path}/run",
    )
    assert "no such file" in refusal(*words)
    for values, cause in [
        (CHANNELS * np.nan, "NaN"),
        (np.stack([CHANNELS] * 3), "axes"),
        (CHANNELS[:, :5], "does not fit"),
    ]:
        WRITERS[name](path, values)
        assert cause in refusal(*words)
    WRITERS[name](path, CHANNELS)
    path.write_bytes(path.read_bytes()[:-1500])
    assert "truncated" in refusal(*words)


def test_pickles_and_huge_arrays_are_refused_unread(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="pickled"):
        read(tmp_path / "objects.npy")
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<c16", "fortran_order": False, "shape": (10**10, 16, 4)}
    )
    (tmp_path / "huge.npy").write_bytes(header.getvalue())
    with pytest.raises(ValueError, match="the limit is"):
        read(tmp_path / "huge.npy")


@pytest.mark.filterwarnings("ignore:the file has 10 distinct channels")
def test_path_loss_and_repeats_do_not_change_a_sweep(tmp_path):
    np.save(tmp_path / "a.npy", CHANNELS)
    np.save(tmp_path / "b.npy", np.tile(CHANNELS, (5, 1, 1)) * 2.0**-70)
    assert "scenario.normalization" in refusal(
        "sweep", *SMALL_SWEEP, f"scenario.channel_file={tmp_path}/a.npy"
    )
    plain, faded, kept = (
        sweep(
            tmp_path / f"{name}{mode}",
            f"scenario.channel_file={tmp_path}/{name}.npy",
            f"scenario.normalization={mode}",
        )
        for name, mode in [("a", "average"), ("b", "average"), ("a", "none")]
    )
    assert plain == faded and {row["channels"] for row in plain} == {"10"}
    assert [row["ser"] for row in kept] == [row["ser"] for row in plain]
    np.save(tmp_path / "a.npy", CHANNELS.conj())
    again = (
        f"scenario.channel_file={tmp_path}/a.npy",
        "scenario.normalization=none",
        f"output_dir={tmp_path}/anone",
    )
    assert "digest" in refusal("sweep", *SMALL_SWEEP, *again)


def test_training_takes_a_channel_file(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": STACKED})
    own = f"scenario.channel_file={tmp_path}/h.mat", "scenario.normalization=column"
    assert (
        train(tmp_path / "a", "train.steps=2", *own)["best"] != train(tmp_path / "b", "train.steps=2")["best"]
    )


def export(path, *words):
    main(
        [
            "export",
            *SMALL_SWEEP,
            f"export.file={path}",
            "export.receiver=sdvb2",
            "export.value=0",
            "export.channels=11",
            *words,
        ]
    )
    return scipy.io.loadmat(path) if path.suffix == ".mat" else dict(np.load(path))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_detecting_exported_trials_gives_the_sweeps_errors(suffix, tmp_path):
    trials, output = export(tmp_path / f"trials{suffix}"), tmp_path / f"out{suffix}"
    main(["detect", str(tmp_path / f"trials{suffix}"), "-o", str(output)])
    found = scipy.io.loadmat(output) if suffix == ".mat" else np.load(output)
    assert trials["channel"].shape == ((16, 4, 11) if suffix == ".mat" else (11, 16, 4))
    assert found["llrs"].shape == ((2, 4, 8, 11) if suffix == ".mat" else (11, 8, 4, 2))
    sweep(tmp_path / "run", "stop.min_channels=11", "stop.max_channels=11", "receivers=[sdvb2]")
    assert (
        (found["indices"] != trials["indices"]).sum() == int(rows(tmp_path / "run")[0]["symbol_errors"]) > 0
    )
    assert "not overwritten" in refusal("detect", tmp_path / f"trials{suffix}", "-o", output)


@pytest.fixture(scope="module")
def capture():
    """Written by `sdvb export` in format version 1."""
    return dict(np.load(ROOT / "tests" / "data" / "trials_v1.npz"))


def test_detect_on_a_foreign_file_equals_the_library(capture, tmp_path):
    save_v73(
        tmp_path / "mine.mat",
        {"Y": capture["samples"].transpose(2, 1, 0), "H": capture["channel"].transpose(1, 2, 0)},
    )
    words = [
        "detect",
        tmp_path / "mine.mat",
        "-o",
        tmp_path / "out.npz",
        "--samples-variable=Y",
        "--channel-variable=H",
    ]
    assert "give --constellation" in refusal(*words)
    words += ["--constellation=qpsk"]
    assert "--order, --bits, --step, --steering" in refusal(*words)
    words += [f"--{key}={capture[key]}" for key in ("order", "bits", "step", "steering")]
    words += ["--detector=KBest", "--set", "paths=8", "--device=cpu"]
    assert "noise" in refusal(*words)
    main([*map(str, words), f"--noise-variance={capture['noise_cov']}"])
    adc = sd.SigmaDeltaADC(2, 3, capture["step"], capture["steering"])
    observation = sd.Observation(
        torch.tensor(capture["samples"]), torch.tensor(capture["channel"]), adc, capture["noise_cov"]
    )
    np.testing.assert_allclose(
        np.load(tmp_path / "out.npz")["llrs"], sd.KBest(QPSK, 8)(observation).llrs, atol=1e-4
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: {"samples": c["samples"] * 1.3}, "apart"),
        (
            lambda c: {
                "samples": c["samples"] + 0.01 * np.random.default_rng(0).normal(size=c["samples"].shape)
            },
            "unquantised",
        ),
        (lambda c: {"samples": 0.3 * (c["samples"] / c["step"] - 0.5 - 0.5j)}, "levels include zero"),
        (lambda c: {"samples": c["samples"].real}, "imaginary"),
        (lambda c: {"bits": 2}, "takes 3 bits"),
        (lambda c: {"channel": c["channel"][:2]}, "do not agree"),
        (lambda c: {"format_version": 2}, "version 2"),
    ],
)
def test_samples_that_do_not_fit_are_refused_with_the_likely_cause(capture, change, cause, tmp_path):
    np.savez(tmp_path / "bad.npz", **(capture | change(capture)))
    assert cause in refusal("detect", tmp_path / "bad.npz", "-o", tmp_path / "out.npz")
    assert not (tmp_path / "out.npz").exists()


def test_square_samples_are_ambiguous(tmp_path):
    np.savez(
        tmp_path / "a.npz", samples=CHANNELS[0] @ np.tile(1 - 2 * np.eye(4), 4) * 1j**0.5, channel=CHANNELS[0]
    )
    words = "detect", tmp_path / "a.npz", "-o", tmp_path / "b.npz", "--unquantized", "--constellation=QPSK"
    assert "--samples-axes TN" in refusal(*words)
    main([*map(str, words), "--samples-axes=NT"])
    assert np.load(tmp_path / "b.npz")["indices"].shape == (1, 16, 4)
