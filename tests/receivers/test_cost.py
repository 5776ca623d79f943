"""`sd.cost` against counts by hand. Those have the leading terms, so a count lies a little above them."""

import math
from dataclasses import replace

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.core.arithmetic import Counter
from tests.support import QPSK, SMALL_SWEEP, refusal

N, K, T = 64, 16, 10
LINK = sd.Scenario(antennas=N, users=K, vectors_per_channel=T, snr_db=8, spread_deg=120)
GRAM, MATCHED = 4 * N * K * (K + 1), 8 * N * K


def own_flops(detector, link=LINK):
    """For a vector, without the channel's share."""
    found = sd.cost(detector, link, 2)
    return found.flops * (1 - found.channel_share)


class Matched(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.ones(K, dtype=torch.complex64))

    def forward(self, observation):
        channel = observation.channel
        outputs = (
            observation.samples @ channel.conj() @ torch.linalg.inv(channel.mH @ channel).mT * self.weights
        )
        return sd.Detection.hard(2 * (outputs.real < 0).long() + (outputs.imag < 0), QPSK)


def test_an_own_module_is_counted_exactly():
    once, each = 8 * N * K**2 + 8 * K**3, 8 * N * K + 8 * K**2 + 6 * K + 2 * K
    assert sd.cost(Matched(), LINK) == pytest.approx((each + once / T, 2 * K, once, once / (once + T * each)))
    wide = replace(LINK, subcarriers=8, guard_subcarriers=2)
    assert sd.cost(Matched(), wide).channel_flops == pytest.approx(once, rel=0.01)


def test_lmmse_is_mostly_the_matched_filter_and_a_gram_matrix():
    found = sd.cost(sd.LMMSE(QPSK), replace(LINK, vectors_per_channel=100))
    assert found.parameters == 0 and 1 < found.flops * (1 - found.channel_share) / (MATCHED + 8 * K**2) < 1.3


def test_a_pass_of_ep_is_a_factorisation_and_the_inverse_of_its_root():
    size = 2 * K
    a_pass = (own_flops(sd.EP(QPSK, 12, stop_llr=None)) - own_flops(sd.EP(QPSK, 2))) / 10
    assert 1 < a_pass / (size**3 / 3 + size**3 + 7 * size**2) < 1.05


def test_k_best_costs_its_nodes():
    def by_hand(paths):
        total, alive = 0, 1
        for layer in range(K):
            children, alive = 4 * alive, min(4 * alive, paths)
            total += children * (7 + math.log2(alive)) + 8 * alive * (K - layer - 1)
        return total

    extra = own_flops(sd.KBest(QPSK, 256)) - own_flops(sd.KBest(QPSK, 16))
    assert 1 < extra / (by_hand(256) - by_hand(16)) < 1.1


def test_searches_and_early_stops_cost_what_they_visit():
    easy, hard = replace(LINK, snr_db=15), replace(LINK, snr_db=-3, spread_deg=40)
    assert own_flops(sd.ML(QPSK), hard) > 5 * own_flops(sd.ML(QPSK), easy)
    assert own_flops(sd.EP(QPSK, stop_llr=6), easy) == pytest.approx(
        own_flops(sd.EP(QPSK, 5), easy), rel=0.01
    )


def test_every_stage_counts_and_the_filter_costs_its_band():
    plain, code = sd.cost(sd.LMMSE(QPSK), LINK, 1), sd.LDPCCode(20, 40, schedule="flooding")
    shaped = sd.cost(sd.Receiver(sd.LMMSE(QPSK), sd.SigmaDeltaADC(2, 3, 0.3)), LINK, 1)
    assert shaped.flops - plain.flops == pytest.approx(N * (16 * (K + T) + 48) / T, rel=0.05)
    estimating = sd.Receiver(sd.LMMSE(QPSK), None, sd.LSEstimator())
    assert sd.cost(estimating, replace(LINK, pilots=K), 1).channel_flops > plain.channel_flops + 8 * N * K**2
    long = replace(LINK, vectors_per_channel=20)
    coded = [
        sd.cost(sd.Receiver(sd.LMMSE(QPSK), code=replace(code, iterations=n)), long, 1).flops
        for n in (1, 2, 3)
    ]
    assert coded[2] - coded[1] == pytest.approx(coded[1] - coded[0]) and coded[1] > coded[0]


def test_transforms_and_operators_without_a_rule():
    with Counter() as counter:
        torch.fft.fft(torch.ones(3, 64, dtype=torch.complex64))
        torch.linalg.matrix_exp(torch.ones(2, 2))
    assert counter.flops == 3 * 5 * 64 * 6 + 8 and counter.unknown == {"linalg_matrix_exp"}


@pytest.mark.renders
def test_the_table_and_the_plot_of_a_finished_run_gain_it(tmp_path, capsys):
    words = (
        "sweep",
        *SMALL_SWEEP,
        "receivers=[ep2,lmmse1]",
        "+receivers.ep2.detector.stop_llr=null",
        f"output_dir={tmp_path}",
    )
    main(words)
    assert "plot.cost_at" in refusal("table", tmp_path, "--cost")
    before = (tmp_path / "results.csv").read_bytes()
    main([*words, "plot.cost_at=9"])
    capsys.readouterr()
    main(["table", str(tmp_path), "--cost"])
    link = sd.Scenario(antennas=16, users=4, vectors_per_channel=8, snr_db=10)
    wanted = sd.cost(sd.Receiver(sd.EP(QPSK, stop_llr=None), sd.SigmaDeltaADC(2, 3, 1.0)), link).flops
    assert f" {wanted / 1e3:.3g} " in capsys.readouterr().out.splitlines()[1]
    assert (tmp_path / "cost_flops.png").exists() and (tmp_path / "results.csv").read_bytes() == before


def test_inference_mode_hides_nothing():
    link = sd.Scenario(64, 8, 1, constellation="16QAM")
    plain = sd.cost(sd.ZF(link.constellation), link).flops
    with torch.inference_mode():
        assert sd.cost(sd.ZF(link.constellation), link).flops == plain > 8 * 64 * 8


def test_mrc_is_cheaper_than_zf_and_that_than_lmmse():
    link = sd.Scenario(64, 8, 1, constellation="16QAM")
    costs = [sd.cost(kind(link.constellation), link).flops for kind in (sd.MRC, sd.ZF, sd.LMMSE)]
    assert costs == sorted(costs)


@pytest.mark.parametrize(
    "work", [torch.median, torch.nn.functional.hardswish, torch.linalg.eigvals, torch.kron]
)
def test_no_arithmetic_is_free(work):
    inputs = [torch.rand(4, 4)] * (2 if work is torch.kron else 1)
    with Counter() as counter:
        work(*inputs)
    assert counter.flops >= 16
