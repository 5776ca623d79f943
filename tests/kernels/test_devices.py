"""The paths of a GPU, rehearsed on the CPU."""

import math

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.core.devices import gathered_reads
from tests.kernels.counting import counted
from tests.support import QPSK, ROOT, observe, rows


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


@pytest.mark.filterwarnings("ignore:the Triton")
@pytest.mark.parametrize("knows_covariance", [True, False])
def test_no_channel_takes_a_factorisation_that_cuda_does_one_at_a_time(knows_covariance, monkeypatch):
    pytest.importorskip("sionna")
    link = {"subcarriers": 16, "delay_taps": 9, "pilots": 4, "interferer_db": 20, "snr_db": -8}
    scenario, code = sd.Scenario(40, 4, 6, **link), sd.LDPCCode(96, 192, 2, 2, backend="torch")
    stages = sd.EP(QPSK, 2, backend="torch"), None, sd.LMMSEEstimator(), code, 2
    receiver = sd.Receiver(
        *stages, reestimates=True, interference="estimated", knows_covariance=knows_covariance
    )
    trials, asked = scenario.draw(6), []
    expected = receiver(trials)
    originals = {
        name: getattr(torch.linalg, name) for name in ("eig", "eigvals", "qr", "svd", "pinv", "eigh")
    }
    for name in originals:

        def recorded(matrices, *more, name=name, **options):
            asked.append((name, max(matrices.shape[-2:]), matrices.shape[:-2].numel()))
            return originals[name](matrices, *more, **options)

        monkeypatch.setattr(torch.linalg, name, recorded)
    with counted():
        found = receiver(trials)
    assert {(name, size <= 32) for name, size, count in asked if count >= 6} == {("eigh", True)}
    torch.testing.assert_close(found.channel, expected.channel, rtol=0, atol=2e-3)


@pytest.mark.cuda
def test_the_main_job_agrees_with_the_reference_within_its_intervals(tmp_path):
    sd.sweep("snr_sweep", ["device=cuda"], output_dir=tmp_path)
    reference = {(row["receiver"], row["value"]): row for row in rows(ROOT / "outputs/reference/snr_sweep")}
    apart = [
        row
        for row in rows(tmp_path)
        if float(row["ser_low"]) > float((other := reference[row["receiver"], row["value"]])["ser_high"])
        or float(row["ser_high"]) < float(other["ser_low"])
    ]
    # A curve's points share their channels, so they stray together.
    assert len(rows(tmp_path)) == len(reference) and len(apart) <= len(reference) // 10, apart
