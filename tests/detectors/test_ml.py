import pytest
import torch

import sdvb_torch as sd
from tests.support import OFF_CENTRE, QPSK, SHAPED, exhaustive_scores, log_posterior, observe, scenario_a

QAM64 = sd.Constellation.qam(64)
both_backends = pytest.mark.parametrize("backend", ["torch", "numba"])


@both_backends
@pytest.mark.parametrize(("order", "snr_db"), [(None, -10), (None, 15), (2, 3)])
@pytest.mark.parametrize(
    ("constellation", "users", "antennas"),
    [
        (QPSK, 6, 6),
        (QPSK, 1, 1),
        (QPSK, 6, 2),
        (SHAPED, 3, 4),
        (OFF_CENTRE, 7, 5),
        (QAM64, 2, 2),
        (sd.Constellation.psk(2), 11, 8),
        (sd.Constellation.psk(11), 3, 3),
        (sd.Constellation.qam(4, [1, 0, 5, 2]), 5, 5),
    ],
)
def test_it_is_exhaustive_search(backend, order, snr_db, constellation, users, antennas):
    sizes = {"constellation": constellation, "users": users, "antennas": antennas, "snr_db": snr_db}
    observation, _ = observe(order, channels=5, dtype=torch.complex128, **sizes)
    candidates, scores = exhaustive_scores(observation, constellation)
    detection = sd.ML(constellation, backend=backend)(observation)
    assert detection.exact.all() and torch.equal(detection.indices, candidates[scores.argmax(-1)])


@pytest.mark.parametrize("noise", [1e-9, 0.1])
def test_unheard_users_tie_and_leave_the_others_alone(noise):
    observation, sent = observe(None, users=6, snr_db=100, dtype=torch.complex128)
    channel = torch.cat([observation.channel, torch.zeros_like(observation.channel[..., :2])], -1)
    detection = sd.ML(QPSK)(sd.Observation(observation.samples, channel, noise_cov=noise))
    assert detection.exact.all() and torch.equal(detection.indices[..., :6], sent)


def test_the_torch_search_improves_on_its_radius_in_groups_of_any_size(monkeypatch):
    observation, _ = observe(channels=4, users=10, antennas=10, snr_db=5)
    expected = sd.ML(QPSK, backend="numba")(observation).indices
    assert not torch.equal(sd.KBest(QPSK, 1)(observation).indices, expected)
    monkeypatch.setattr("sdvb_torch.detectors.ml.FALLBACK_PATHS", (1,))
    limited = sd.ML(QPSK, 2000, "torch")(observation)
    monkeypatch.setattr("sdvb_torch.detectors.ml.GROUP_ELEMENTS", 1000)
    monkeypatch.setattr("sdvb_torch.inference.sphere_search.LAYER_ELEMENTS", 2000)
    assert torch.equal(sd.ML(QPSK, backend="torch")(observation).indices, expected)
    regrouped = sd.ML(QPSK, 2000, "torch")(observation)
    assert torch.equal(regrouped.indices, limited.indices) and torch.equal(regrouped.exact, limited.exact)
    assert 0 < limited.exact.float().mean() < 1
    assert torch.equal(limited.indices[limited.exact], expected[limited.exact])


@both_backends
@pytest.mark.parametrize(
    "changes",
    [
        {"snr_db": -10},
        {"snr_db": 10, "constellation": QAM64},
        {"snr_db": 4, "users": 64},
        {"snr_db": 10, "users": 24, "antennas": 12},
    ],
)
def test_past_its_budget_it_is_no_worse_than_k_best(backend, changes):
    observation, _ = scenario_a(**changes, channels=3, vectors=4, dtype=torch.complex128)
    constellation = changes.get("constellation", QPSK)
    detection = sd.ML(constellation, 3000, backend)(observation)
    lists = [sd.KBest(constellation, paths)(observation).indices for paths in (64, 256)]
    scores = log_posterior(observation, constellation, torch.stack([detection.indices, *lists], 2))
    assert not detection.exact.all() and (scores[..., :1] >= scores - 1e-9).all()


@both_backends
def test_a_search_that_runs_out_gets_a_list_as_long_as_its_budget(backend):
    scenario = sd.Scenario(32, 32, 1, 15, "16QAM", "rayleigh", normalization="column")
    observation, qam = sd.Observation.of(scenario.draw(12, 1, dtype=torch.complex128)), scenario.constellation
    detectors = sd.ML(qam, 32 * 1024, backend), sd.KBest(qam, 1024), sd.KBest(qam, 256)
    scores = log_posterior(observation, qam, torch.stack([d(observation).indices for d in detectors], 2))
    assert (scores[..., :1] >= scores - 1e-9).all() and (scores[..., 1] > scores[..., 2] + 1).any()


def test_both_backends_finish_and_agree_in_scenario_a():
    observation, _ = scenario_a(-2, channels=40)
    fused, plain = (sd.ML(QPSK, backend=backend)(observation) for backend in ("numba", "torch"))
    assert fused.exact.all() and plain.exact.all() and torch.equal(fused.indices, plain.indices)


@pytest.mark.parametrize("name", ["llrs", "log_probs"])
def test_hard_decisions_do_not_pass_for_soft_ones(name):
    observation, sent = observe(snr_db=30, dtype=torch.complex128)
    observation.samples.requires_grad_()
    detection = sd.ML(QPSK)(observation)
    assert torch.equal(detection.symbols, QPSK.like(observation.samples).points[sent])
    with pytest.raises(ValueError, match="KBest"):
        getattr(detection, name)
