"""The paths of a GPU, rehearsed on the CPU."""

import math

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.core.devices import gathered_reads
from sdvb_torch.core.remembering import remembered
from sdvb_torch.experiments.benchmark.counting import counted
from sdvb_torch.experiments.sweep.monte_carlo import MonteCarlo
from tests.support import QPSK, observe, sweep


def test_the_counts_are_those_of_a_known_program():
    values = torch.ones(10, 100)
    with counted() as counts:
        doubled = (values * 2).T
        float(doubled.sum())
        (values[:1].expand(10, -1) + values).tolist()
    assert (counts.launches, counts.syncs, counts.moved) == (3, 2, 8000 + 4004 + 8400)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"samples": math.nan}, "samples contains NaN"),
        ({"channel": 1e20}, "channel peaks"),
        ({"noise_cov": -1}, "negative variance"),
    ],
)
def test_gathered_checks_take_one_read_and_name_the_first_cause(changes, cause):
    plain, _ = observe()
    parts = {
        name: getattr(plain, name) * changes.get(name, 1) for name in ("samples", "channel", "noise_cov")
    }
    with counted() as counts, pytest.raises(ValueError, match=cause), gathered_reads():
        sd.Observation(**parts)
        assert counts.syncs == 0
        raise IndexError("a later fault")
    assert counts.syncs == 1


def test_a_failed_factorisation_is_not_lost():
    plain, _ = observe(None)
    plain.noise_cov = torch.ones(13, 13) - 0.5 * torch.eye(13)
    with counted(), pytest.raises(torch.linalg.LinAlgError), gathered_reads():
        sd.EP(QPSK, 1, backend="torch")(plain)


def test_remembered_values_are_found_with_one_read():
    double = remembered(lambda size, tensor: tensor * size)
    first = [double(2, torch.tensor([1.0, value])) for value in range(4)]
    with counted() as counts:
        assert double(2, torch.tensor([1.0, 2])) is first[2]
    assert counts.syncs == 1 and double(3, torch.tensor([1.0, 2])).tolist() == [3, 6]


@pytest.mark.filterwarnings("ignore:the Triton")
def test_a_sweep_counts_the_same_with_gathered_reads(tmp_path, threads, monkeypatch):
    threads(1)
    words, count = ("sweep.metrics=[rate,user_ser]", "vb.iterations=5"), MonteCarlo._count
    expected = sweep(tmp_path / "a", *words)
    monkeypatch.setattr(MonteCarlo, "_count", counted()(count))
    for found, row in zip(sweep(tmp_path / "b", *words), expected, strict=True):
        assert found["symbol_errors"] == row["symbol_errors"] and found["ser_user2"] == row["ser_user2"]
        assert float(found["rate_low"]) == pytest.approx(float(row["rate_low"]), abs=1e-3)
