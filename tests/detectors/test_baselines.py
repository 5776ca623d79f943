"""Each baseline against its equations, written out for one vector in the stacked real model."""

import numpy as np
import pytest
import torch
from scipy.special import expit, log_softmax, softmax
from scipy.stats import truncnorm

import sdvb_torch as sd
from tests.support import OFF_CENTRE, ORDERS, QPSK, observe, ser

QAM16 = sd.Constellation.qam(16)
LEVELS = np.array([-3, -1, 1, 3]) / 10**0.5


def one_vector(order=2, bits=3, constellation=QAM16, **scenario):
    sizes = {"antennas": 7, "vectors_per_channel": 1, "snr_db": 8, **scenario}
    return observe(order, bits, 1, dtype=torch.complex128, constellation=constellation, **sizes)[0]


def stacked(samples, channel):
    y, H = samples[0, 0].numpy(), channel[0].numpy()
    return np.concatenate([y.real, y.imag]), np.block([[H.real, -H.imag], [H.imag, H.real]])


def whitened_to_unit_columns(observation):
    b, A = stacked(*observation.whitened())
    energy = (A**2).sum(0).mean()
    return b / energy**0.5, A / energy**0.5, 0.5 / energy


def point_log_probs(by_level):
    """From [2 K, levels], real parts first."""
    points = QAM16.to(dtype=torch.complex128).points.numpy()
    rows, columns = (abs(part[:, None] - LEVELS).argmin(1) for part in (points.real, points.imag))
    real, imag = np.split(by_level, 2)
    return log_softmax(real[:, rows] + imag[:, columns], axis=1)


def shaken(network, size):
    generator = torch.Generator().manual_seed(0)
    for parameter in network.double().eval().requires_grad_(False).parameters():
        parameter += size * torch.randn(parameter.shape, generator=generator)
    return {name: value.numpy() for name, value in network.state_dict().items()}


def test_gepnet_is_its_equations():
    observation, network = one_vector(), sd.GEPNet(QAM16, 3)
    weights, (b, A, nu) = shaken(network, 0.1), whitened_to_unit_columns(observation)
    assert sum(value.size for value in weights.values()) == 21_492

    def layer(name, x):
        return weights[f"{name}.weight"] @ x + weights[f"{name}.bias"]

    def message(x):
        for name in ("first", "second", "third"):
            x = np.maximum(layer(f"graph.{name}", x), 0)
        return x

    def gru(x, g):
        (r1, z1, n1), (r2, z2, n2) = (
            np.split(weights[f"graph.remember.weight_{k}"] @ v + weights[f"graph.remember.bias_{k}"], 3)
            for k, v in (("ih", x), ("hh", g))
        )
        return (1 - expit(z1 + z2)) * np.tanh(n1 + expit(r1 + r2) * n2) + expit(z1 + z2) * g

    G, m, nodes = A.T @ A, A.T @ b, range(6)
    lam, eta, g = np.full(6, 2.0), np.zeros(6), np.zeros((6, 64))
    u = [layer("graph.embed", [m[i], -G[i, i], nu]) for i in nodes]
    for _ in range(3):
        C = np.linalg.inv(G / nu + np.diag(lam))
        t = 1 / (1 / C.diagonal() - lam)
        z = t * (C @ (m / nu + eta) / C.diagonal() - eta)
        for _ in range(2):
            f = [sum(message([*u[i], *u[j], -G[i, j], nu]) for j in nodes if j != i) for i in nodes]
            g = [gru([*f[i], z[i], t[i]], g[i]) for i in nodes]
            u = [layer("graph.update", g[i]) for i in nodes]
        logits = np.array([layer("readout.2", layer("readout.1", layer("readout.0", u[i]))) for i in nodes])
        x = softmax(logits, 1) @ LEVELS
        d = softmax(logits, 1) @ LEVELS**2 - x**2
        keep = 1 / d - 1 / t < 0
        lam = np.where(keep, lam, 0.7 * lam + 0.3 * (1 / d - 1 / t))
        eta = np.where(keep, eta, 0.7 * eta + 0.3 * (x / d - z / t))
    np.testing.assert_allclose(network(observation).log_probs[0, 0], point_log_probs(logits), atol=1e-8)


def literal_mmnet(b, A, nu, filters, gains, omegas):
    """The last logits, and each layer's estimate."""
    x, estimates = np.zeros(A.shape[1]), []
    for W, c, omega in zip(filters, gains, omegas, strict=True):
        rho = b - A @ x
        z = x + c * W @ rho
        v = max((rho @ rho - len(b) * nu) / (A**2).sum(), 1e-9)
        tau = (v * ((np.eye(len(x)) - W @ A) ** 2).sum() + nu * (W**2).sum()) / len(x)
        logits = -((z[:, None] - LEVELS) ** 2) * omega.T.reshape(-1, 1) / (2 * tau)
        x = softmax(logits, 1) @ LEVELS
        estimates.append(x)
    return logits, estimates


def test_mmnet_iid_is_its_equations():
    observation, network = one_vector(), sd.MMNet(QAM16, 3, 4)
    weights, (b, A, nu) = shaken(network, 0.1), whitened_to_unit_columns(observation)
    logits, _ = literal_mmnet(b, A, nu, [A.T] * 4, weights["theta"] ** 2, weights["omega"])
    np.testing.assert_allclose(network(observation).log_probs[0, 0], point_log_probs(logits), atol=1e-8)


@pytest.mark.parametrize("start", ["random", "lmmse"])
def test_mmnet_for_each_channel_is_its_equations(start):
    observation = one_vector()
    network = sd.MMNet(QAM16, layers=3, form="channel", steps=5, vectors=20, start=start)
    b, A, nu = whitened_to_unit_columns(observation)
    channel = torch.from_numpy(A[:7, :3] + 1j * A[7:, :3])[None]
    filters, omega = network._fit(channel, torch.tensor([[[2 * nu]]]))
    filters = [stacked(observation.samples, W)[1] for W in filters]
    logits, _ = literal_mmnet(b, A, nu, filters, [1] * 3, omega[:, 0].numpy())
    np.testing.assert_allclose(network(observation).log_probs[0, 0], point_log_probs(logits), atol=1e-6)


def test_mmnet_learns_each_channel_even_in_inference_mode():
    problem = observe(None, channels=4, antennas=8, users=4, vectors_per_channel=200, snr_db=12)
    before, after = (
        sd.MMNet(QPSK, layers=3, form="channel", steps=steps, vectors=100, learning_rate=0.02)
        for steps in (0, 100)
    )
    with torch.inference_mode():
        assert ser(after, problem) < 1.2 * ser(sd.LMMSE(QPSK), problem) < ser(before, problem) / 3


@pytest.mark.parametrize("bits", [1, 3])
def test_fbm_detnet_is_its_equations(bits):
    observation, network = one_vector(0, bits), sd.FBMDetNet(QAM16, 5, snrs_db=[0, 7, 20])
    network.log_alpha.data += 2
    alphas, beta, ramps = (np.exp(value[1]) for value in shaken(network, 0.2).values())
    b, A = stacked(observation.samples, observation.channel)
    scale = (2 * (A**2).mean()) ** -0.5
    b, A, step = b * scale, A * scale, observation.adc.base_step * scale
    top = (2 ** (bits - 1) - 1) * step
    lo, hi, x = (
        np.where(b < -top, -np.inf, b - step / 2),
        np.where(b > top, np.inf, b + step / 2),
        np.zeros(6),
    )
    for alpha, t in zip(alphas, ramps, strict=True):
        z = x + alpha * A.T @ (1 - expit(beta * (A @ x - hi)) - expit(beta * (A @ x - lo)))
        x = LEVELS[0] + 2 / 10**0.5 * sum(
            np.clip((z - q + t) / (2 * t), 0, 1) for q in LEVELS[1:] - 1 / 10**0.5
        )
    detection, nearest = network(observation), LEVELS[abs(x[:, None] - LEVELS).argmin(1)]
    np.testing.assert_allclose(detection.estimate[0, 0], x[:3] + 1j * x[3:], atol=1e-10)
    np.testing.assert_allclose(detection.symbols[0, 0], nearest[:3] + 1j * nearest[3:])
    assert x.any() and not detection.is_soft


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("bits", "antennas", "constellation"), [(1, 7, QAM16), (3, 2, OFF_CENTRE)])
def test_lmmse_vb_is_its_equations(order, bits, antennas, constellation):
    observation = one_vector(order, bits, constellation, antennas=antennas)
    y, H, adc = observation.samples[0, 0].numpy(), observation.channel[0].numpy(), observation.adc
    prior = constellation.to(dtype=torch.complex128)
    points, step = prior.points.numpy(), adc.base_step if adc else 0
    D = adc.matrix(antennas).numpy() if adc else np.eye(antennas)

    def cut(mean, variance, sample):
        top = (2 ** (bits - 1) - 1) * step
        edges = np.array([-np.inf if sample < -top else -step / 2, np.inf if sample > top else step / 2])
        return truncnorm.stats(*(edges - mean) / variance**0.5, loc=mean, scale=variance**0.5)

    s, d = np.full(3, prior.mean), np.full(3, prior.variance)
    e, V, log_probs = np.zeros(antennas, complex), np.full(antennas, step**2 / 12), [None] * 3
    for _ in range(3):
        u = y - H @ s + D @ e
        W = np.linalg.inv(np.mean(abs(u) ** 2) * np.eye(antennas) + D * V @ D.conj().T + H * d @ H.conj().T)
        for i in range(antennas if adc else 0):
            q = (D[:, i].conj() @ W @ D[:, i]).real
            mean = e[i] - D[:, i].conj() @ W @ (y - H @ s + D @ e) / q
            (re, re_variance), (im, im_variance) = (
                cut(mean.real, 0.5 / q, y[i].real),
                cut(mean.imag, 0.5 / q, y[i].imag),
            )
            e[i], V[i] = re + 1j * im, re_variance + im_variance
        for k in range(3):
            p = (H[:, k].conj() @ W @ H[:, k]).real
            z = s[k] + H[:, k].conj() @ W @ (y - H @ s + D @ e) / p
            log_probs[k] = log_softmax(prior.log_priors.numpy() - p * abs(z - points) ** 2)
            s[k] = np.exp(log_probs[k]) @ points
            d[k] = np.exp(log_probs[k]) @ abs(points - s[k]) ** 2
    np.testing.assert_allclose(
        sd.LMMSEVB(constellation, 3, 0)(observation).log_probs[0, 0], log_probs, atol=1e-7
    )


def test_detnet_takes_its_authors_widths():
    for constellation, hidden, memory in (QPSK, 40, 10), (QAM16, 80, 40):
        network = sd.DetNet(constellation, 5, 1, widths="authors")
        assert network.layers[0].hidden.weight.shape == (hidden, 10 + memory)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sd.GEPNet(sd.Constellation.psk(8)), "square QAM"),
        (lambda: sd.FBMDetNet(OFF_CENTRE), "square QAM"),
        (lambda: sd.FBMDetNet(QPSK)(observe(2)[0]), "conventional ADC"),
        (lambda: sd.MMNet(QPSK), "needs `users`"),
        (lambda: sd.MMNet(QPSK, 3, steps=5), "steps would have no effect"),
        (lambda: sd.MMNet(QPSK, 4)(observe()[0]), "4 users"),
        (lambda: sd.DetNet(QPSK, 4, hidden=8, widths="authors"), "not both"),
    ],
)
def test_bad_settings_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_gepnet_with_the_cavitys_logits_starts_as_ep():
    observation, _ = observe(dtype=torch.complex128, constellation=QAM16, users=6)
    untrained = sd.GEPNet(QAM16, 12, damping=0.05, cavity_logits=True, training_iterations=6)
    torch.testing.assert_close(
        untrained.eval()(observation).log_probs, sd.EP(QAM16, 12, 0.05, "torch")(observation).log_probs
    )
    untrained.train()
    torch.testing.assert_close(
        untrained(observation).log_probs, sd.EP(QAM16, 6, 0.1, "torch")(observation).log_probs
    )
