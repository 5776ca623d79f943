"""Workspaces, structs, cells and axes, as people save them."""

import fractions
import shlex

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.files.arrays import ArrayFile
from sdvb_torch.files.channels import ChannelFile, read_channels
from tests.files.saved_files import append_string, read, save_hdf5, save_v73
from tests.support import SMALL_SWEEP, refusal, sweep

H = sd.Scenario(antennas=16, users=4).draw(6, dtype=torch.complex128).channel.numpy()
STACKED = H.transpose(1, 2, 0)


def save_v7(path, variables):
    def converted(value):
        if isinstance(value, tuple):
            return np.array([tuple(m.values()) for m in value], [(key, object) for key in value[0]])
        if isinstance(value, list):
            cells = np.empty(len(value), object)
            cells[:] = value
            return cells
        return {key: converted(member) for key, member in value.items()} if isinstance(value, dict) else value

    scipy.io.savemat(
        path, converted({k: v for k, v in variables.items() if k != "note"}), do_compression=True
    )
    append_string(path, b"note")


@pytest.mark.parametrize("save", [save_v7, save_v73])
@pytest.mark.parametrize(
    ("variables", "name"),
    [
        ({"H": STACKED, "title": "rays", "count": 6}, "H"),
        ({"data": {"about": "rays", "run": {"H": STACKED}}}, "data.run.H"),
        ({"H": list(H)}, "H"),
        ({"drops": tuple({"id": "x", "H": matrix} for matrix in H)}, "drops.H"),
        ({"H_re": STACKED.real, "H_im": STACKED.imag}, "H_re+H_im"),
        ({"mixed": ["text", STACKED]}, "mixed{2}"),
    ],
)
def test_a_workspace_gives_its_channels(save, variables, name, tmp_path):
    save(path := tmp_path / "a.mat", {"note": b"a string", **variables})
    for variable in None, name:
        np.testing.assert_array_equal(read(path, variable), H)
    with pytest.raises(ValueError, match=r"does not hold numbers, but MATLAB string; see sdvb inspect"):
        read(path, "note")


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_each_kind_of_matrix_in_a_mat_file_is_read(options, tmp_path):
    values = {"wide": np.arange(6.0).reshape(2, 3), "waves": H[0], "one": np.float32(2.5), "word": "BTN"}
    values |= {"bytes": np.uint8([[1, 2, 3]]), "sparse": scipy.sparse.csc_array(np.triu(H[0]))}
    scipy.io.savemat(tmp_path / "a.mat", values, **options)
    file, loaded = ArrayFile(tmp_path / "a.mat"), scipy.io.loadmat(tmp_path / "a.mat")
    loaded["sparse"] = loaded["sparse"].toarray()
    for name in values.keys() - {"word"}:
        np.testing.assert_array_equal(file.numbers(name), loaded[name])
    assert file.text("word") == "BTN"


def test_a_flipped_bit_in_a_compressed_variable_is_noticed(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"H": STACKED}, do_compression=True)
    content = bytearray(path.read_bytes())
    content[-100] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read(path)


def test_torch_and_hdf5_files_give_nested_arrays_and_run_no_code(tmp_path):
    torch.save({"seed": 3, "set": {"H": list(torch.tensor(H))}}, tmp_path / "a.pt")
    save_hdf5(
        tmp_path / "a.hdf5", {"set/real": H.real, "set/imag": H.imag, "far": h5py.ExternalLink("b.h5", "/")}
    )
    np.testing.assert_array_equal(read(tmp_path / "a.pt", "set.H"), H)
    np.testing.assert_array_equal(read(tmp_path / "a.hdf5"), H)
    np.testing.assert_array_equal(read(tmp_path / "a.hdf5", "/set/real"), H.real)
    torch.save({"H": torch.tensor(H), "object": fractions.Fraction(1, 2)}, tmp_path / "b.pt")
    with pytest.raises(ValueError, match="never loaded"):
        read(tmp_path / "b.pt")


def test_the_size_limit_holds_before_anything_is_read(tmp_path, monkeypatch):
    save_v7(tmp_path / "a.mat", {"H": STACKED, "small": H[0]})
    torch.save(torch.tensor(H), tmp_path / "a.pt")
    monkeypatch.setattr("sdvb_torch.files.arrays.MAX_ELEMENTS", H[0].size)
    monkeypatch.setattr("sdvb_torch.files.containers.entries.MAX_ELEMENTS", H[0].size)
    np.testing.assert_array_equal(read(tmp_path / "a.mat", "small"), H[:1])
    monkeypatch.delattr(ArrayFile, "_read")
    for name, variable in ("a.mat", "H"), ("a.pt", None):
        with pytest.raises(ValueError, match="the limit is 64"):
            read(tmp_path / name, variable)


def test_octaves_own_format_gets_advice(tmp_path):
    (tmp_path / "a.mat").write_text("# Created by Octave 9\n# name: H\n")
    assert "-v7" in refusal("inspect", tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("stored", "axes", "expected"),
    [
        (H[:, None, :, :, None], None, H),
        (H[:, None, :, :, None], "BNK", H),
        (H[:, :, 0].T, None, H[..., :1]),
        (H[0, :, :1], "NKB", H[:1, :, :1]),
        (H[:, :, 0], "BNK", H[..., :1]),
        (np.stack([H.real, H.imag], 1), "BCNK", H),
        (H.reshape(2, 3, 4, 4, 2, 2), "BBNNKK", H),
        (H.reshape(2, 3, 16, 2, 2).transpose(0, 2, 3, 4, 1)[:, None, ..., None], "BBNKKSS", H),
    ],
)
def test_axes(stored, axes, expected, tmp_path):
    np.save(tmp_path / "a.npy", stored)
    np.testing.assert_array_equal(read(tmp_path / "a.npy", None, axes, *expected.shape[1:]), expected)


@pytest.mark.parametrize(
    ("stored", "axes", "cause"),
    [
        (np.stack([H[0].real, H[0].imag], -1), None, "NKC or NKB"),
        (H.reshape(2, 3, 16, 4), None, "S for subcarriers"),
        (H, "CNK", "length 2 in a real array"),
        (H, "NK", "names 2 axes"),
        (H, "BNX", "out of BSFNKUC"),
        (H, "UNK", "both K and U"),
    ],
)
def test_axes_that_say_too_little_are_refused(stored, axes, cause, tmp_path):
    np.save(tmp_path / "a.npy", stored)
    with pytest.raises(ValueError, match=f"{cause}.*see sdvb inspect"):
        read(tmp_path / "a.npy", None, axes)


def test_a_pool_gives_each_user_to_one_channel_by_the_seed(tmp_path):
    pool = np.concatenate([*H, H[0]], 1)[:, 1:]  # 24 distinct users and 3 repeats
    np.save(tmp_path / "a.npy", pool)
    first, second = (read(tmp_path / "a.npy", None, "NU", users=5, seed=seed) for seed in (0, 1))
    taken = {column.tobytes() for channel in first for column in channel.T}
    assert first.shape == (4, 16, 5) and len(taken) == 20 and taken < {column.tobytes() for column in pool.T}
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("lost", [0, np.nan])
def test_blocked_users_and_lost_drops_are_left_out_and_counted(lost, tmp_path):
    blocked = H.copy()
    blocked[::2, :, 1] = lost
    np.save(tmp_path / "a.npy", blocked)
    own = f"scenario.channel_file={tmp_path}/a.npy", "scenario.normalization=column"
    row = sweep(tmp_path / "a", *own)[-1]
    assert (row["channels"], row["left_out"]) == ("3", "3")
    cause = "NaN" if lost else "3 zero columns, in 3 of 6 channels"
    assert cause in refusal("sweep", *SMALL_SWEEP, *own, "scenario.skip_blocked=false")


def test_the_true_snr_is_reported_and_the_file_is_read_once(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", H * 1e-5)
    reads, original = [], ArrayFile._read
    monkeypatch.setattr(ArrayFile, "_read", lambda *arguments: reads.append(1) or original(*arguments))
    with pytest.warns(UserWarning, match="true SNR is -100.0 dB for 0, -90.0 dB for 10"):
        table = sweep(
            tmp_path / "a", f"scenario.channel_file={tmp_path}/a.npy", "scenario.normalization=none"
        )
    assert float(table[-1]["true_snr_db"]) == pytest.approx(-90) and len(reads) == 1


def test_the_settings_that_inspect_prints_read_the_file(tmp_path, capsys):
    save_v73(tmp_path / "my rays.mat", {"note": b"", "data": {"H": 2 * STACKED}})
    main(["inspect", str(tmp_path / "my rays.mat")])
    printed = capsys.readouterr().out
    assert "16 x 4 x 6  complex double  rms 0.5," in printed and "MATLAB string" in printed
    (line,) = (line for line in printed.splitlines() if "scenario.channel_file" in line)
    assert sweep(tmp_path / "run", *shlex.split(line))[0]["channels"] == "6"


def wideband(drops, users, tones):
    """[drops, tones, 16, users], with delays of up to 4 of 512 samples."""
    random = np.random.default_rng(0)
    gains = random.normal(size=(drops, users, 6, 2)) @ [1, 1j]
    array = np.exp(-1j * random.uniform(-1, 1, (drops, users, 6, 1)) * np.arange(16))
    turns = np.exp(-2j * np.pi * random.uniform(0, 4, (drops, users, 6, 1)) * np.arange(tones) / 512)
    return np.einsum("bkl,bkln,bklf->bfnk", gains, array, turns)


@pytest.mark.parametrize(("drops", "tones"), [(1, 200), (1, 12), (5, 10), (40, 1)])
def test_channels_that_are_nearly_alike_are_one_drop(drops, tones, tmp_path):
    np.save(tmp_path / "a.npy", wideband(drops, 4, tones).reshape(-1, 16, 4))
    words = f"scenario.channel_file={tmp_path}/a.npy", "scenario.normalization=average", "receivers=[mf_vb]"
    row = sweep(tmp_path / "run", *words, "stop.min_channels=60")[0]
    assert (int(row["channels"]), int(row["symbols"])) == (drops, drops * tones * 8 * 4)


def test_a_line_of_sight_does_not_make_drops_alike(tmp_path):
    fading = np.random.default_rng(0).normal(size=(64, 16, 4, 2)) @ [1, 1j]
    np.save(tmp_path / "a.npy", 16 * H[0] + fading)
    assert read_channels(ChannelFile(str(tmp_path / "a.npy"), 16, 4), 0).drops == 64


def test_subcarriers_are_not_taken_for_users_nor_uneven_runs_for_drops(tmp_path):
    np.save(tmp_path / "a.npy", wideband(40, 1, 4)[..., 0].transpose(0, 2, 1))
    with pytest.raises(ValueError, match="users are nearly alike"):
        read(tmp_path / "a.npy")
    assert "channel_axes=UNS" in sd.inspect_file(tmp_path / "a.npy")
    np.save(tmp_path / "b.npy", wideband(3, 4, 10).reshape(-1, 16, 4)[3:])
    with pytest.raises(ValueError, match="as many slices"):
        read(tmp_path / "b.npy")
