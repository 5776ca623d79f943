"""Tables of numbers in text, and files from Octave."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

import sdvb_torch as sd
from sdvb_torch.files.arrays import ArrayFile
from tests.files.saved_files import read
from tests.support import ROOT, sweep

TABLE = np.array([[1.5 + 2j, -0.25 - 1e-3j], [3j, -4], [10 - 2.5j, 0.5 + 0.5j]])
SPELLINGS = {
    "writematrix": "1.5+2i,-0.25-0.001i\n0+3i,-4+0i\n10-2.5i,0.5+0.5i\n",
    "a header and a mark": "\ufeffuser 1,user 2\r\n1.5+2j,-0.25-1e-3j\r\n3j,-4\r\n10-2.5j,.5+.5j\r\n\r\n",
    "semicolons": "sep=;\n1,5+2i;-0,25-1E-03i;\n3i;-4;\n10-2,5i;0,5+0,5i;\n;;\n",
    "quoted commas": '"1,5+2i","-0,25-0,001i"\n3i,-4\n"10-2,5i","0,5+0,5i"',
    "displayed": "% H\n 1.5 + 2i   -0.25 - 0.001i\n 0 + 3i   -4\n 10 - 2.5i   0.5 + 0.5i\n",
    "spaces and commas": "1.5 + 2i, -0.25 - 0.001i\n3i, -4\n10 - 2.5i, 0.5 + 0.5i\n",
    "paired parts": "Re(a)\tIm(a)\tRe(b)\tIm(b)\n1,5\t2\t-0,25\t-0,001\n0\t3\t-4\t0\n10\t-2,5\t0,5\t0,5\n",
    "halves": "# h1_real h2_real h1_imag h2_imag\n1.5 -0.25 2 -0.001\n0 -4 3 0\n10 0.5 -2.5 0.5\n",
    "I and Q": "I1,Q1,I2,Q2\r1.5,2,-0.25,-0.001\r0,3,-4,0\r10,-2.5,0.5,0.5\r",
}


def numbers(path):
    return ArrayFile(path).numbers(path.stem)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_table(tmp_path, name, encoding):
    (path := tmp_path / "H.csv").write_bytes(
        SPELLINGS[name].removeprefix("\ufeff" * ("16" in encoding)).encode(encoding)
    )
    np.testing.assert_array_equal(numbers(path), TABLE)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.savetxt(path, TABLE),
        lambda path: np.savetxt(path, TABLE, delimiter=",", header="some note"),
        lambda path: pd.DataFrame(TABLE).to_csv(path),
        lambda path: pd.DataFrame(TABLE).to_csv(path, index=False),
    ],
)
def test_what_libraries_write_is_read(tmp_path, write):
    write(path := tmp_path / "H.txt")
    np.testing.assert_array_equal(numbers(path), TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n4,5", "line 2: it has 1 cells"),
        ("1,2\n3,x", "line 2: 'x' is not"),
        ("1;2\n1.234,5;2", "line 2: '1.234,5' is not"),
        ("1,,2\n3,4,5", "line 1: '' is not"),
        ("a,b\n", "only a header"),
        ("", "no numbers"),
        ("1,(0.25)\n2,3\n", r"'\(0\.25\)' is not"),
        ("1,2\n#DIV/0!,3\n", "line 2"),
        ("re1,im1,re2,im2\n1,2,3,\n", "do not pair up"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "H.csv").write_text(text)
    for reader in (numbers, sd.inspect_file):
        with pytest.raises(ValueError, match=message):
            reader(path)


def test_a_table_folds_several_channels_and_their_parts(tmp_path):
    channels, path = (
        sd.Scenario(antennas=16, users=4).draw(3, dtype=torch.complex128).channel,
        tmp_path / "H.csv",
    )
    parts = torch.view_as_real(channels)
    tables = {
        "BN/K": channels.flatten(0, 1),
        "N/BK": channels.transpose(0, 1).flatten(1),
        "BN/KC": parts.flatten(0, 1).flatten(1),
        "B/CKN": parts.permute(0, 3, 2, 1).flatten(1),
    }
    for axes, table in tables.items():
        np.savetxt(path := tmp_path / f"{axes.replace('/', '_')}.csv", table.numpy(), delimiter=",")
        assert np.array_equal(read(path, axes=axes), channels)
    with pytest.raises(ValueError, match="BN/K has channels below each other"):
        read(path)
    with pytest.raises(ValueError, match="does not fit the shape"):
        read(path, axes="BN/K")


def test_pilots_in_text_and_a_covariance_as_matlab_stacks_it_give_the_same_run(tmp_path):
    covariances = sd.Scenario(antennas=16, users=4, user_centers_deg=[-30, -10, 10, 30]).column_cov.numpy()
    pilots = np.fft.fft(np.eye(4))
    np.save(tmp_path / "R.npy", covariances)
    np.save(tmp_path / "S.npy", pilots)
    scipy.io.savemat(tmp_path / "R.mat", {"R": np.moveaxis(covariances, 0, 2)})
    np.savetxt(tmp_path / "S.csv", pilots, delimiter=";")
    np.savetxt(tmp_path / "parts.csv", pilots.copy().view(float), delimiter=";")

    def run(covariance, pilots):
        files = (
            f"scenario.channel_cov_file={tmp_path / covariance}",
            f"scenario.pilot_file={tmp_path / pilots}",
        )
        words = "receivers=[lmmse_kbest]", "scenario.channel=correlated", "scenario.normalization=average"
        return sweep(tmp_path / f"{covariance}-run", *files, *words)

    assert run("R.mat", "S.csv") == run("R.npy", "S.npy")
    with pytest.raises(ValueError, match="name them in a header row"):
        run("R.npy", "parts.csv")


def test_a_variable_from_octave_that_scipy_cannot_read_is_passed_over():
    """SciPy fails on Octave's sparse logicals, of which `s` holds one."""
    file = ArrayFile(ROOT / "tests/data/octave_7_v7.mat")
    assert (file.text("a"), file.text("t"), file.scalar("Z")) == ("ab\ncd", "abc\ndef\nghi", 7)
    with pytest.raises(ValueError, match="struct that SciPy cannot read"):
        file.numbers("s")
