import numpy as np
import pytest
import torch
from scipy.special import entr, softmax
from scipy.stats import truncnorm

import sdvb_torch as sd
from sdvb_torch.core.backends import without_kernels
from sdvb_torch.estimators.jed import _left_out
from sdvb_torch.inference.joint_variational import Controls
from sdvb_torch.inference.truncated import MOMENTS
from tests.estimators.support import SCENARIO_A, block_of, nmse, ser
from tests.support import ORDERS, QPSK

POINTS = QPSK.to(dtype=torch.complex128).points.numpy()
# Full rank, so that the literal formulas can invert it.
CORRELATED = {
    "channel": "correlated",
    "antenna_correlation": 0.7,
    "normalization": "average",
    "user_gains_db": [0, 3, -3],
}


def cut(mean, deviation, low, high):
    return truncnorm((low - mean) / deviation, (high - mean) / deviation, mean, deviation)


def literal_mf_qvb_jed(block, iterations):
    """In the authors' variables, for the first channel; slots are columns."""
    y, S = torch.cat([block.pilot_samples, block.samples], 1)[0].numpy().T, block.pilots.numpy().T
    C, step, (N, slots), (K, P) = block.channel_cov.numpy(), block.adc.base_step, y.shape, S.shape
    s, d = np.hstack([S, np.zeros((K, slots - P))]), np.hstack([np.zeros((K, P)), np.ones((K, slots - P))])
    H, c = y[:, :P] @ S.conj().T / (abs(S) ** 2).sum(1), np.einsum("knn->k", C).real
    r, V, top = y.copy(), np.full(y.shape, step**2 / 6), (2 ** (block.adc.bits - 1) - 1) * step
    for _ in range(iterations):
        energy = (abs(H) ** 2).sum(0)
        eps = (abs(r - H @ s) ** 2).sum(0) + V.sum(0) + c @ (abs(s) ** 2 + d) + energy @ d
        gamma = np.r_[np.full(P, N / eps[:P].mean()), np.full(slots - P, N / eps[P:].mean())]
        for k in [*range(K)] * 3:
            p = energy[k] + c[k]
            z = (energy[k] * s[k] + H[:, k].conj() @ (r - H @ s))[P:] / p
            weights = softmax(-gamma[-1] * p * abs(z[:, None] - POINTS) ** 2, 1)
            s[k, P:], d[k, P:] = weights @ POINTS, 1 - abs(weights @ POINTS) ** 2
        parts = [
            cut(
                part(H @ s),
                (2 * gamma) ** -0.5,
                np.where(part(y) < -top, -np.inf, part(y) - step / 2),
                np.where(part(y) > top, np.inf, part(y) + step / 2),
            )
            for part in (np.real, np.imag)
        ]
        r, V = parts[0].mean() + 1j * parts[1].mean(), parts[0].var() + parts[1].var()
        for k in range(K):
            covariance = np.linalg.inv(gamma @ (abs(s[k]) ** 2 + d[k]) * np.eye(N) + np.linalg.inv(C[k]))
            H[:, k] = covariance @ (r - H @ s + np.outer(H[:, k], s[k])) @ (gamma * s[k].conj())
            c[k] = np.trace(covariance).real
    return H, weights


def test_order_0_is_mf_qvb_jed():
    block, _ = block_of(0, 2, dtype=torch.complex128, snr_db=8, **CORRELATED)
    detection, (channel, weights) = sd.SDVBJED(QPSK, 3, plain=True)(block), literal_mf_qvb_jed(block, 3)
    np.testing.assert_allclose(detection.channel[0], channel, atol=1e-7)
    np.testing.assert_allclose(detection.log_probs[0, :, -1].exp(), weights, atol=1e-7)


@pytest.mark.parametrize("order", ORDERS)
def test_the_elbo_never_falls_in_the_plain_form(order, monkeypatch):
    """Computed from its definition, with SciPy's truncated Gaussians for the bins."""
    block, _ = block_of(order, 2, 1, dtype=torch.complex128, snr_db=8, **CORRELATED)
    bins, exact = [], MOMENTS["exact"]
    monkeypatch.setitem(
        MOMENTS, "exact", lambda *arguments: bins.append([a.numpy() for a in arguments]) or exact(*arguments)
    )
    ascent = sd.SDVBJED(QPSK, plain=True).ascent(block)
    state, y, C, bounds = (
        ascent.start,
        torch.cat([block.pilot_samples, block.samples], 1)[0].numpy(),
        block.channel_cov.numpy(),
        [],
    )
    D = (
        np.linalg.matrix_power(np.eye(12) - np.exp(-1j * block.adc.steering.item()) * np.eye(12, k=-1), order)
        if block.adc
        else np.eye(12)
    )
    for _ in range(12):
        bins.clear()
        gamma = ascent.precisions(state)[0].numpy()
        with without_kernels():
            state = ascent.iterate(state, Controls())
        of_pilots, of_data = bins[: len(bins) // 2], bins[len(bins) // 2 :]
        bins[:] = [
            [np.concatenate(pair, 1) if pair[0].ndim else pair[0] for pair in zip(*both, strict=True)]
            for both in zip(of_pilots, of_data, strict=True)
        ]
        H, s, d = (tensor[0].numpy() for tensor in (state.channel, state.symbols, state.variances))
        e, V, bound = (
            np.zeros_like(y),
            np.zeros(y.shape),
            entr(state.evidence.logits(QPSK).softmax(-1).numpy()).sum(),
        )
        for first, (center, deviation, half, side) in enumerate(bins):
            factor = cut(
                center[0], deviation[0], np.where(side[0] < 0, -1e3, -half), np.where(side[0] > 0, 1e3, half)
            )
            e[:, first :: len(bins)], V[:, first :: len(bins)] = factor.mean() @ [1, 1j], factor.var().sum(-1)
            bound += factor.entropy().sum()
        misfit = (
            (abs(y - s @ H.T + e @ D.T) ** 2).sum(1) + V @ (abs(D) ** 2).sum(0) + d @ (abs(H) ** 2).sum(0)
        )
        for k, inverse in enumerate(np.linalg.inv(C)):
            covariance = np.linalg.inv(gamma @ (abs(s[:, k]) ** 2 + d[:, k]) * np.eye(12) + inverse)
            misfit += (abs(s[:, k]) ** 2 + d[:, k]) * np.trace(covariance).real
            bound += (
                np.linalg.slogdet(covariance)[1]
                - (np.trace(inverse @ covariance) + H[:, k].conj() @ inverse @ H[:, k]).real
            )
        bounds.append(bound + (12 * np.log(gamma) - gamma * misfit).sum())
    assert np.diff(bounds).min() > -1e-9 and bounds[-1] > bounds[0] + 1


@pytest.mark.parametrize(
    ("snr_db", "order", "bits", "step_sigmas"), [(12, 2, 3, 1.0), (2, 2, 3, 0.9), (4, 1, 1, 4.5)]
)
def test_by_default_it_ends_better_than_sd_vb_on_the_pilots_estimate(snr_db, order, bits, step_sigmas):
    block, trials = block_of(order, bits, 4, step_sigmas=step_sigmas, snr_db=snr_db, **SCENARIO_A)
    estimate, joint = sd.LMMSEEstimator()(block), sd.SDVBJED(QPSK)(block)
    assert ser(joint, trials) < ser(sd.SDVB(QPSK)(block.observation(estimate)), trials)
    assert nmse(joint.channel, trials) < nmse(estimate.channel, trials) / 2


def test_sdvb_jed_needs_neither_the_noise_nor_the_covariance():
    block, trials = block_of(
        antennas=32,
        vectors_per_channel=40,
        snr_db=15,
        channel="rayleigh",
        normalization="column",
        spacing_wavelengths=0.1,
        bits=4,
    )
    assert (
        ser(sd.SDVBJED(QPSK)(sd.Block(block.samples, block.pilot_samples, block.pilots, block.adc)), trials)
        < 0.01
    )


def test_leaving_a_vector_out_equals_estimating_without_it():
    generator = torch.Generator().manual_seed(0)
    symbols, samples = (
        torch.randn(1, 9, size, dtype=torch.complex128, generator=generator) for size in (3, 2)
    )

    def posterior(slots):
        covariance = torch.linalg.inv(symbols[0, slots].mH @ symbols[0, slots] + torch.eye(3))
        return (samples[:, slots].mT @ symbols[0, slots].conj()) @ covariance.mT, covariance.expand(
            1, 2, 3, 3
        )

    own = _left_out(samples, *posterior(slice(None)), symbols, torch.zeros(1, 9, 3))
    torch.testing.assert_close(own[:, 0], posterior(slice(1, None))[0])


@pytest.mark.parametrize("channels", [12, pytest.param(400, marks=pytest.mark.slow)])
def test_error_rates_in_scenario_a(channels):
    sizes = {**SCENARIO_A, "snr_db": 2, "channels": channels, "step_sigmas": 0.87}
    (known, trials), (unknown, _) = block_of(**sizes), block_of(**sizes, known=False)
    assert ser(sd.KBest(QPSK, 256)(known.observation(sd.LMMSEEstimator()(known))), trials) < 0.07
    joint = sd.JED(QPSK)(known)
    assert ser(joint, trials) < 0.008 and nmse(joint.channel, trials) < 10**-1.82
    assert ser(sd.JED(QPSK)(unknown), trials) < 0.013
