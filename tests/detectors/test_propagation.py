import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy.stats import norm, truncnorm

import sdvb_torch as sd
from sdvb_torch.core.backends import load_kernel
from sdvb_torch.inference import propagation
from sdvb_torch.inference.propagation import SymbolSettings
from tests.support import OFF_CENTRE, ORDERS, QPSK, SHAPED, assert_same_posterior, observe, scenario_a, ser

CONSTELLATIONS = [QPSK, SHAPED, sd.Constellation.qam(64), sd.Constellation.psk(2), OFF_CENTRE]


@pytest.mark.parametrize("detector", [sd.EP, sd.SDEP])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("constellation", CONSTELLATIONS)
def test_kernel_equals_torch(detector, order, constellation):
    observation, _ = observe(
        order, 2, antennas=19, users=5, vectors_per_channel=3, constellation=constellation
    )
    assert_same_posterior(
        *(detector(constellation, 5, backend=b)(observation) for b in ("numba", "torch")), 3e-3
    )


@pytest.mark.parametrize("order", [0, 1, 2])
def test_one_pass_of_sdep_is_ep(order):
    observation, _ = observe(order, dtype=torch.complex128, coupling=sd.Coupling(noise_resistance_ohm=5))
    assert_same_posterior(
        sd.SDEP(QPSK, 1, 0.8, 6, 0.3)(observation), sd.EP(QPSK, 6, 0.3, "torch")(observation), 1e-8
    )


def real(matrix):
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def dense_sdep(observation, passes, damping):
    """EP on the joint Gaussian of (s, e), with QPSK's sites held at their start."""
    adc, (N, K) = observation.adc, observation.channel.shape[1:]
    y, half = torch.view_as_real(observation.samples[0, 0]).flatten().numpy(), adc.base_step / 2
    D = np.linalg.matrix_power(np.eye(N) - np.exp(-1j * adc.steering.item()) * np.eye(N, k=-1), adc.order)
    A, noise = real(np.hstack([observation.channel[0].numpy(), -D])), observation.noise_cov.numpy()
    W = 2 * np.linalg.inv(real(noise if noise.ndim else noise * np.eye(N)))
    top = (2**adc.bits - 2) * half
    low, high = np.where(y < -top, -np.inf, -half), np.where(y > top, np.inf, half)
    precision, linear = np.r_[np.full(2 * K, 0.5), np.full(2 * N, 3 / half**2)], np.zeros(2 * (K + N))
    for _ in range(passes):
        covariance = np.linalg.inv(A.T @ W @ A + np.diag(precision))
        cavity_precision = 1 / np.diag(covariance) - precision
        cavity_linear = covariance @ (A.T @ W @ y + linear) / np.diag(covariance) - linear
        p, h = cavity_precision[2 * K :], cavity_linear[2 * K :]
        mean, variance = truncnorm.stats((low - h / p) * p**0.5, (high - h / p) * p**0.5, h / p, p**-0.5)
        widest = 100 * (K / N + np.mean(np.diag(np.atleast_2d(noise))).real + half**2)
        new = np.maximum(1 / variance - p, np.maximum(p / 100, 1 / widest))
        precision[2 * K :] += damping * (new - precision[2 * K :])
        linear[2 * K :] += damping * (mean * (new + p) - h - linear[2 * K :])
    return -np.sqrt(2) * cavity_linear[: 2 * K].reshape(K, 2)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("coupling", [None, sd.Coupling(noise_resistance_ohm=5)])
def test_banded_cavities_are_those_of_the_dense_joint_gaussian(order, coupling):
    sizes = {"antennas": 19, "vectors_per_channel": 1, "snr_db": 4, "coupling": coupling}
    observation, _ = observe(order, 2, 1, dtype=torch.complex128, **sizes)
    llrs = sd.SDEP(QPSK, 4, 0.7, 1, 1e-12, backend="torch")(observation).llrs
    np.testing.assert_allclose(llrs[0, 0], dense_sdep(observation, 4, 0.7), rtol=1e-6, atol=1e-6)


def test_sdep_is_near_exact_map_behind_a_conventional_1_bit_adc():
    problem = observe(
        0, 1, 600, 1.6, antennas=24, users=3, snr_db=15, channel="rayleigh", user_gains_db=[0, 0, 9]
    )
    observation, sent = problem
    candidates = torch.tensor(list(itertools.product(range(4), repeat=3)))
    means = torch.view_as_real(QPSK.points[candidates] @ observation.channel.mT).flatten(2)
    signs = torch.view_as_real(observation.samples).flatten(2).sign()
    likelihood = norm.logcdf(signs[:, :, None] * means[:, None] / (observation.noise_cov / 2).sqrt()).sum(-1)
    exact = (candidates[likelihood.argmax(-1)] != sent).double().mean().item()
    assert 0 < ser(sd.SDEP(QPSK), problem) < 1.6 * exact < ser(sd.EP(QPSK), problem)


def test_the_dense_path_gives_the_same_in_small_groups(monkeypatch):
    observation, _ = observe(channels=2, vectors_per_channel=3, coupling=sd.Coupling(noise_resistance_ohm=5))
    whole = sd.SDEP(QPSK, 2)(observation)
    monkeypatch.setattr("sdvb_torch.inference.bin_propagation.DENSE_ELEMENTS", 1)
    assert_same_posterior(sd.SDEP(QPSK, 2)(observation), whole, 1e-4)


def test_the_papers_coupling_keeps_the_banded_kernel():
    observation, _ = observe(coupling=sd.Coupling())
    assert_same_posterior(
        sd.SDEP(QPSK, backend="numba")(observation), sd.SDEP(QPSK, backend="torch")(observation), 2e-3
    )
    with pytest.raises(ValueError, match="white noise"):
        sd.SDEP(QPSK, backend="numba")(observe(coupling=sd.Coupling(noise_resistance_ohm=5))[0])


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_failed_factorisation_raises(backend):
    run = propagation.run if backend == "torch" else load_kernel("ep", backend)
    indefinite = torch.tensor([[[1, 50], [50, 1]]], dtype=torch.complex64)
    with pytest.raises(torch.linalg.LinAlgError, match="positive definite"):
        run(indefinite, torch.ones(1, 1, 2, dtype=torch.complex64), QPSK, SymbolSettings(2, 0.5))


def test_the_floor_is_gone():
    assert ser(sd.EP(QPSK), scenario_a(12)) < 1e-4
    one_bit = scenario_a(4, 1, 1, 3.2, channels=120)
    assert ser(sd.SDEP(QPSK), one_bit) < min(0.008, ser(sd.EP(QPSK), one_bit))


def test_sdep_keeps_gaining_with_the_snr_behind_a_conventional_1_bit_adc():
    assert ser(sd.SDEP(QPSK), scenario_a(25, 0, 1, 2.4, channels=60)) < 0.003


@pytest.mark.slow
def test_ser_targets():
    def many(*settings, **changes):
        return scenario_a(*settings, **{"channels": 6000, "vectors": 8, **changes})

    kbest = ser(sd.KBest(QPSK, 256), many(2))
    assert kbest <= min(0.0015, 1.3 * ser(sd.KBest(QPSK, 256), many(2, None)))
    assert ser(sd.EP(QPSK), many(2)) <= 0.005
    assert ser(sd.EP(QPSK), many(12, vectors=32)) <= 1e-5
    assert ser(sd.SDEP(QPSK), many(4, 1, 1, 3.2, channels=2000)) <= 0.008
    assert ser(sd.SDEP(QPSK), many(4, 0, 1, 1.6, channels=2000)) <= 0.06


@pytest.mark.parametrize("constellation", [QPSK, sd.Constellation.qam(16), sd.Constellation.psk(8)])
def test_tempered_passes_are_alike_in_the_kernel_and_follow_their_definition(constellation):
    observation, _ = observe(1, constellation=constellation, snr_db=6, dtype=torch.complex128)
    options = {"iterations": 2, "damping": 1.0, "temper": 0.6, "start": 1.0}
    found = [sd.EP(constellation, backend=backend, **options)(observation) for backend in ("torch", "numba")]
    assert_same_posterior(*found, 1e-9)

    prior, (gram, matched) = constellation.like(observation.samples), observation.normal_equations()
    first = propagation.run(gram, matched, prior, SymbolSettings(1, 1.0, 1.0))
    weights = (0.6 * first.cavity.logits(prior)).softmax(-1)
    means = propagation.run(gram, matched, prior, SymbolSettings(1, 1.0, 1.0, temper=0.6)).tilted[0]
    torch.testing.assert_close(means, weights @ torch.view_as_real(prior.points))


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_vector_is_decided_at_the_first_check_that_finds_it_sure(backend):
    observation, _ = observe(None, channels=64, users=8, snr_db=3, dtype=torch.complex128)
    expected = last = sd.EP(QPSK, 24, 0.1, "torch", stop_llr=None)(observation).indices
    for passes in (20, 10, 5):
        found = sd.EP(QPSK, passes, 0.1, "torch", stop_llr=None)(observation)
        expected = found.indices.where(found.llrs.abs().amin((2, 3))[..., None] > 0.1, expected)
    assert not torch.equal(expected, last)
    assert torch.equal(sd.EP(QPSK, 24, 0.1, backend, stop_llr=0.1)(observation).indices, expected)


@pytest.mark.parametrize("subcarriers", [None, 8])
@pytest.mark.parametrize(("bits", "constellation"), [(1, QPSK), (3, sd.Constellation.qam(16))])
def test_pooled_variances_do_about_as_well_on_a_large_array(bits, constellation, subcarriers):
    sizes = {"antennas": 67, "users": 4, "spacing_wavelengths": 0.5, "subcarriers": subcarriers}
    problem = observe(0, bits, 24, snr_db=-4 + bits, constellation=constellation, **sizes)
    pooled = [sd.SDEP(constellation, backend=backend, variances="pooled") for backend in ("torch", "numba")]
    assert 0 < ser(pooled[1], problem) < 1.1 * ser(sd.SDEP(constellation), problem) + 0.002
    assert_same_posterior(*(detector(problem[0]) for detector in pooled), 2e-3)


@pytest.mark.parametrize(
    "changes", [{"order": 1}, {"order": 0, "coupling": sd.Coupling(noise_resistance_ohm=5)}]
)
def test_pooled_variances_are_refused_where_the_noise_is_not_white(changes):
    with pytest.raises(ValueError, match="needs a conventional ADC and white noise"):
        sd.SDEP(QPSK, variances="pooled")(observe(**changes)[0])


@pytest.mark.parametrize(
    "link", [{"snr_db": 3}, {"snr_db": 12}, {"subcarriers": 4, "snr_db": 3}, {"constellation": "8PSK"}]
)
def test_stopping_early_leaves_the_soft_outputs_whole(link):
    scenario = sd.Scenario(
        **{"antennas": 12, "users": 4, "vectors_per_channel": 9, "channel": "rayleigh"} | link
    )
    trials = scenario.draw(16)
    early, whole = (sd.Receiver(sd.EP(scenario.constellation, stop_llr=llr))(trials) for llr in (6, None))
    assert torch.equal(early.indices, whole.indices)
    torch.testing.assert_close(pickle.loads(pickle.dumps(early)).llrs, whole.llrs, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(early.scaled(0.5).log_probs, whole.scaled(0.5).log_probs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("estimator", [sd.LSEstimator, sd.LMMSEEstimator])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_sdep_takes_the_form_of_an_estimates_error_as_it_takes_its_covariance(estimator, backend):
    scenario = sd.Scenario(24, 3, 4, 8, pilots=3)
    adc = sd.SigmaDeltaADC(1, 2, 1.1 * scenario.input_deviation, scenario.steering)
    block = sd.Block.of(scenario.draw(6, dtype=torch.complex128), adc, scenario.column_cov)
    seen = block.observation(estimator()(block))
    dense = sd.Observation(seen.samples, seen.channel, adc, seen.noise_cov)
    found, expected = sd.SDEP(QPSK, backend=backend)(seen).llrs, sd.SDEP(QPSK)(dense).llrs
    assert (found - expected).norm() < 0.05 * expected.norm()
