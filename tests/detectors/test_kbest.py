import math

import pytest
import torch
from scipy.stats import norm

import sdvb_torch as sd
from tests.support import OFF_CENTRE, ORDERS, QPSK, SHAPED, exhaustive_scores, observe, scenario_a, ser


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("order", [None, 2])
@pytest.mark.parametrize(
    ("constellation", "users", "antennas"), [(QPSK, 4, 6), (SHAPED, 2, 6), (OFF_CENTRE, 4, 3)]
)
def test_a_full_list_is_exhaustive_search(backend, order, constellation, users, antennas):
    sizes = {"constellation": constellation, "users": users, "antennas": antennas, "snr_db": 3}
    observation, _ = observe(order, dtype=torch.complex128, **sizes)
    (candidates, scores), size = exhaustive_scores(observation, constellation), len(constellation)
    best = [[scores[..., candidates[:, k] == m].amax(-1) for m in range(size)] for k in range(users)]
    detection = sd.KBest(constellation, size**users, backend=backend, soft="max")(observation)
    assert torch.equal(detection.indices, candidates[scores.argmax(-1)])
    torch.testing.assert_close(
        detection.log_probs, torch.stack([torch.stack(row, -1) for row in best], -2).log_softmax(-1)
    )


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("paths", [1, 7, 64, 100])
@pytest.mark.parametrize(("size", "soft"), [(4, "max"), (64, "max"), (4, "sum")])
def test_kernel_equals_torch(order, paths, size, soft):
    qam = sd.Constellation.qam(size)
    observation, _ = observe(order, users=19 if size == 4 else 6, constellation=qam, dtype=torch.complex128)
    torch.testing.assert_close(
        *(sd.KBest(qam, paths, backend=b, soft=soft)(observation).log_probs for b in ("numba", "torch"))
    )


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(
    ("constellation", "users", "snr_db"), [(QPSK, 4, 3), (SHAPED, 2, 3), (OFF_CENTRE, 4, 3), (QPSK, 3, 35)]
)
def test_a_full_summed_list_gives_the_exact_marginals(backend, constellation, users, snr_db):
    observation, _ = observe(
        None, dtype=torch.complex128, constellation=constellation, users=users, antennas=3, snr_db=snr_db
    )
    (candidates, scores), size = exhaustive_scores(observation, constellation), len(constellation)
    sums = [
        torch.stack([scores[..., column == m].logsumexp(-1) for m in range(size)], -1)
        for column in candidates.T
    ]
    detection = sd.KBest(constellation, size**users, backend=backend, soft="sum")(observation)
    torch.testing.assert_close(
        detection.log_probs, torch.stack(sums, -2).log_softmax(-1), rtol=1e-3 * (snr_db > 30), atol=1e-7
    )


def test_summed_llrs_carry_more_and_predict_their_errors():
    observation, sent = scenario_a(-2, step_sigmas=0.8, channels=600)
    bits, llrs = (
        QPSK.labels[sent],
        [sd.KBest(QPSK, 256, soft=soft)(observation).llrs for soft in ("max", "sum")],
    )
    max_log, summed = (
        1 - torch.nn.functional.softplus(x.where(~bits, -x)).mean() / math.log(2) for x in llrs
    )
    assert summed > max(0.81, max_log + 0.005)
    assert (-llrs[1].abs()).sigmoid().mean() == pytest.approx(
        ((llrs[1] > 0) != bits).float().mean().item(), rel=0.1
    )


def test_paths_that_tie_fill_the_list():
    plain, _ = observe(None, users=5, snr_db=20)
    unheard = sd.Observation(plain.samples, 0 * plain.channel, None, 1.0)
    assert (sd.KBest(QPSK, 7)(unheard).log_probs.amax(-1) >= -math.log(4) - 1e-6).all()
    every_point = (sd.KBest(QPSK, 4**5 - 1, soft="max")(unheard).log_probs + math.log(4)).abs()
    assert every_point.max() < 1e-5


def test_the_single_user_bound_is_qpsk_in_awgn_and_below_near_ml():
    observation, sent = problem = observe(None, channels=300, users=4, vectors_per_channel=50, snr_db=0)
    with pytest.raises(ValueError, match="sent"):
        sd.SingleUserBound(QPSK)(observation)
    observation.sent = sent
    bound, tail = ser(sd.SingleUserBound(QPSK), problem), norm.sf(math.sqrt(13 / 4))
    assert bound == pytest.approx(2 * tail - tail**2, rel=0.05)
    assert bound < ser(sd.KBest(QPSK), problem)
