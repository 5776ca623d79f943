"""Prior LLRs."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn.functional import logsigmoid

import sdvb_torch as sd
from sdvb_torch.cli import main
from sdvb_torch.files.captures import write_capture
from tests.support import QPSK, SHAPED, assert_same_posterior, exhaustive_scores, observe, refusal

QAM = sd.Constellation.qam(16)
CONSTELLATIONS = {
    "QPSK": QPSK,
    "16QAM": QAM,
    "8PSK": sd.Constellation.psk(8),
    "shaped": SHAPED,
    "relabelled": sd.Constellation(QAM.points.roll(1)),  # a grid whose bits span both dimensions
}
FUSED = {
    "EP": sd.EP,
    "SDEP": sd.SDEP,
    "SDVB": partial(sd.SDVB, iterations=4, tolerance=0),
    "KBest": partial(sd.KBest, paths=12),
}
SOFT = {**FUSED, "LMMSE": sd.LMMSE, "UnfoldedSDVB": sd.UnfoldedSDVB}


def with_priors(observation, llrs):
    return sd.Observation(
        observation.samples, observation.channel, observation.adc, observation.noise_cov, prior_llrs=llrs
    )


def informed(constellation, order=2, **sizes):
    observation, sent = observe(
        order, **{"constellation": constellation, "snr_db": 2 * constellation.bits_per_symbol - 8, **sizes}
    )
    signs = 2.0 * constellation.labels[sent] - 1
    return with_priors(
        observation, signs + 1.5 * torch.randn(signs.shape, generator=torch.Generator().manual_seed(0))
    ), sent


def exhaustive(observation, constellation):
    """The marginals, and the best vector."""
    candidates, scores = exhaustive_scores(observation, constellation)
    signs = 2.0 * constellation.labels[candidates] - 1
    scores = scores + logsigmoid(observation.prior_llrs[:, :, None] * signs).sum((-2, -1))
    members = torch.nn.functional.one_hot(candidates).to(scores)
    return torch.einsum("btc,ckm->btkm", scores.softmax(-1), members), candidates[scores.argmax(-1)]


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_searches_are_exhaustive(name, backend):
    points = CONSTELLATIONS[name]
    observation, _ = informed(points)
    marginals, best = exhaustive(observation, points)
    found = sd.KBest(points, len(points) ** 3, soft="sum", backend=backend)(observation)
    torch.testing.assert_close(found.log_probs.exp(), marginals, atol=2e-4, rtol=0)
    assert torch.equal(sd.ML(points, backend=backend)(observation).indices, best)
    assert not torch.equal(sd.ML(points)(with_priors(observation, None)).indices, best)
    assert torch.equal(sd.ML(points, 1, backend)(observation).indices, best)  # by its lists


@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_propagation_comes_near_the_exhaustive_marginals(name):
    points = CONSTELLATIONS[name]
    observation, _ = informed(points, None, channels=20)
    marginals = exhaustive(observation, points)[0]

    def distance(detector, seen):
        return (detector(seen).log_probs.exp() - marginals).abs().sum(-1).mean()

    for detector, share in (
        (sd.EP(points, 10, 0.5), 0.25),
        (sd.LMMSE(points), 0.5),
        (sd.KBest(points, 12, soft="sum"), 0.5),
    ):
        assert distance(detector, observation) < share * distance(detector, with_priors(observation, None))


@pytest.mark.parametrize("name", CONSTELLATIONS)
@pytest.mark.parametrize("kind", FUSED)
def test_kernels_equal_torch(kind, name):
    points = CONSTELLATIONS[name]
    observation, _ = informed(points, channels=9, vectors_per_channel=17)
    assert_same_posterior(*(FUSED[kind](points, backend=b)(observation) for b in ("numba", "torch")), 5e-3)


@pytest.mark.parametrize("kind", SOFT)
@torch.no_grad()
def test_no_priors_sure_priors_and_a_shared_channel(kind):
    observation, sent = informed(QAM)
    detector, llrs = SOFT[kind](QAM), observation.prior_llrs
    plain = sd.KBest(QAM, 12, soft="filled") if kind == "KBest" else detector
    assert_same_posterior(
        plain(with_priors(observation, 0 * llrs)), plain(with_priors(observation, None)), 1e-3
    )
    for size in (1e4, -1e4, torch.inf):
        out = detector(with_priors(observation, size * (2.0 * QAM.labels[sent] - 1)))
        assert out.llrs.isfinite().all() and torch.equal(out.indices, sent if size > 0 else 15 - sent)
    views = copy.copy(observation), copy.copy(observation)
    views[0].channel = observation.channel[:1].expand(3, -1, -1)
    views[1].channel = views[0].channel.contiguous()
    assert_same_posterior(*map(detector, views), 1e-3)


@pytest.mark.parametrize("snr_db", [5, 50])
@pytest.mark.parametrize("make", [sd.LMMSE, sd.EP])
def test_with_the_others_known_the_extrinsic_llrs_are_the_single_users(make, snr_db):
    observation, sent = informed(QPSK, None, snr_db=snr_db)
    sure = 30 * (2.0 * QPSK.labels[sent] - 1)
    extrinsic = make(QPSK)(with_priors(observation, sure)).llrs - sure
    observation = with_priors(observation, None)
    observation.sent = sent
    torch.testing.assert_close(extrinsic, sd.SingleUserBound(QPSK)(observation).llrs, rtol=0.02, atol=0.1)


@pytest.mark.parametrize("bits", [2, 4, 6])
def test_lmmse_is_sionnas_mmse_pic(bits):
    mimo = pytest.importorskip("sionna.phy.mimo")
    points = sd.Constellation.qam(2**bits)
    observation, _ = informed(points, None)
    channel = observation.channel[:, None].expand(-1, 8, -1, -1)
    noise = (observation.noise_cov * torch.eye(13)).to(channel).expand(3, 8, 13, 13)
    peer = mimo.MMSEPICDetector("bit", "app", 1, "qam", bits)
    expected = peer(observation.samples, channel, noise, observation.prior_llrs)
    torch.testing.assert_close(
        sd.LMMSE(points)(observation).llrs - observation.prior_llrs, expected, atol=0.02, rtol=0.01
    )


@pytest.mark.parametrize("kind", ["EP", "SDVB", "LMMSE"])
def test_gradients_reach_the_priors(kind):
    observation, _ = informed(QPSK, 1, channels=1, vectors_per_channel=2, dtype=torch.complex128)
    llrs = (observation.prior_llrs * torch.tensor([0, 1])).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: SOFT[kind](QPSK)(with_priors(observation, x)).llrs, llrs, fast_mode=True
    )


def test_calibration_scales_the_extrinsic_part_alone():
    observation, _ = informed(QPSK)
    plain, scaled = (
        d(observation).llrs - observation.prior_llrs for d in (sd.EP(QPSK), sd.Calibrated(sd.EP(QPSK), 0.4))
    )
    torch.testing.assert_close(scaled, 0.4 * plain, atol=1e-4, rtol=1e-4)


def test_priors_are_read_or_refused():
    class Mine(sd.EP):
        def forward(self, observation):
            return super().forward(observation)

    class Bare(torch.nn.Module):
        def forward(self, observation):
            return sd.EP(QPSK)(observation)

    observation, _ = informed(QPSK)
    unread = (
        sd.OAMPNet2(QPSK),
        sd.LMMSEVB(QPSK),
        sd.LMMSE(QPSK, "paper"),
        sd.SingleUserBound(QPSK),
        Mine(QPSK),
    )
    for call in (*unread, sd.Calibrated(Bare(), 2), sd.Receiver(Bare(), observation.adc).detect):
        with pytest.raises(ValueError, match="does not read prior LLRs"):
            call(observation)
    Mine.reads_priors = True
    assert_same_posterior(Mine(QPSK)(observation), sd.EP(QPSK)(observation), 0)
    for llrs, cause in (
        (observation.prior_llrs[0], "must be"),
        (observation.prior_llrs * torch.nan, "NaN"),
        (observation.prior_llrs[..., :1], "1 bits a symbol"),
    ):
        with pytest.raises(ValueError, match=cause):
            sd.EP(QPSK)(with_priors(observation, llrs))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_detect_reads_the_priors_of_a_file(suffix, tmp_path):
    seen, _ = informed(QPSK, None)
    path, llrs = tmp_path / f"in{suffix}", seen.prior_llrs.numpy()
    arrays = {
        "samples": seen.samples,
        "channel": seen.channel,
        "noise_cov": seen.noise_cov,
        "points": QPSK.points,
    }
    arrays["quantized"] = False
    write_capture(path, arrays | {"prior_llrs": llrs.T if suffix == ".mat" else llrs})
    main(["detect", str(path), "-o", str(tmp_path / "out.npz"), "--detector=ep"])
    torch.testing.assert_close(
        torch.from_numpy(np.load(tmp_path / "out.npz")["llrs"]), sd.EP(QPSK)(seen).llrs
    )
    assert "does not read" in refusal("detect", path, "-o", tmp_path / "no.npz", "--detector=lmmsevb")
    write_capture(path := tmp_path / f"bad{suffix}", arrays | {"prior_llrs": llrs[:2]})
    assert "B = 3, T = 8, K = 3, Q = 2" in refusal("detect", path, "-o", tmp_path / "no.npz")
