import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.inference.marginals import gaussian_marginals
from tests.support import QPSK, SHAPED, assert_same_posterior, observe, scenario_a, ser


def shaken(constellation, backend):
    detector = sd.UnfoldedEP(constellation, 4, backend)
    generator = torch.Generator().manual_seed(0)
    for parameter in detector.parameters():
        parameter.data += 0.4 * torch.randn(parameter.shape, generator=generator)
    detector.confidence_logit.data -= 3  # so that the cap binds
    return detector.requires_grad_(False)


def literal(detector, gram, matched):
    """One vector of QPSK, in the real model with all real parts first."""
    gram = 2 * torch.cat([torch.cat([gram.real, -gram.imag], 1), torch.cat([gram.imag, gram.real], 1)])
    matched, level = 2 * torch.cat([matched.real, matched.imag]), 0.5**0.5
    linear, precision = torch.zeros_like(matched), torch.full_like(matched, 2 * detector.log_start.exp())
    for layer in range(detector.iterations):
        covariance = torch.linalg.inv(gram + precision.diag())
        sharpness = 1 / covariance.diagonal() - precision
        pull = covariance @ (matched + linear) / covariance.diagonal() - linear
        llrs = 2 * level * pull * detector.log_temper[layer].exp()
        if layer == detector.iterations - 1:
            return -llrs.view(2, -1).T
        mean = level * torch.tanh(llrs / 2)
        cap = 200 * detector.confidence_logit[layer].sigmoid() * (sharpness + 2)
        new = ((1 / (0.5 - mean**2)).minimum(cap) - sharpness).maximum(
            2 * (detector.log_least[layer].exp() + 1e-3)
        )
        weight = detector.damping_logit[layer].sigmoid()
        linear = (1 - weight) * linear + weight * detector.log_gain[layer].exp() * (
            mean * (new + sharpness) - pull
        )
        precision = (1 - weight) * precision + weight * new


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_it_is_its_transcription(backend):
    observation, detector = observe(snr_db=3, dtype=torch.complex128)[0], shaken(QPSK, backend)
    gram, matched = observation.normal_equations()
    wanted = [
        [literal(detector, g, vector) for vector in vectors] for g, vectors in zip(gram, matched, strict=True)
    ]
    torch.testing.assert_close(
        detector(observation).llrs, torch.stack([*map(torch.stack, wanted)]), rtol=1e-5, atol=1e-5
    )


def test_the_kernel_takes_priors_and_any_points():
    observation = observe(snr_db=8, constellation=SHAPED)[0]
    observation.prior_llrs = torch.randn(3, 8, 3, 4, generator=torch.Generator().manual_seed(1))
    assert_same_posterior(*(shaken(SHAPED, backend)(observation) for backend in ("torch", "numba")), 1e-4)


@pytest.mark.parametrize("outputs", [slice(2), slice(3), slice(1, 2)])
@pytest.mark.parametrize("is_gram_fixed", [False, True])
def test_the_closed_form_backward_pass_meets_finite_differences(outputs, is_gram_fixed):
    generator = torch.Generator().manual_seed(0)
    half, precision, linear = (
        torch.rand(size, generator=generator, dtype=torch.float64)
        for size in ((2, 1, 4, 4), (2, 3, 4), (2, 3, 4))
    )
    inputs = half.requires_grad_(not is_gram_fixed), precision.requires_grad_(), linear.requires_grad_()

    def marginals(half, precision, linear):
        return gaussian_marginals(half @ half.mT, precision + 0.1, linear)[outputs]

    assert "ClosedForm" in type(marginals(*inputs)[0].grad_fn).__name__
    assert torch.autograd.gradcheck(marginals, inputs) and torch.autograd.gradgradcheck(marginals, inputs)


@pytest.mark.parametrize(("name", "snr_db", "most"), [("qpsk", 2, 1.15), ("16qam", 14, 0.95)])
def test_the_shipped_weights_rival_thirty_passes(name, snr_db, most):
    problem = scenario_a(snr_db, channels=6000, constellation=name)
    detector = sd.load_detector(f"unfolded_ep_{name}")
    assert 0 < ser(detector, problem) < most * ser(sd.EP(detector.constellation), problem)


@pytest.mark.parametrize("name", ["QPSK", "16QAM", "8PSK"])
@pytest.mark.parametrize("snr_db", [3, 25])
def test_the_fused_backward_pass_gives_the_gradients_of_torch(name, snr_db):
    scenario = sd.Scenario(8, 5, 3, snr_db, name, "rayleigh")
    trials = scenario.draw(7, dtype=torch.complex128)
    seen, found = sd.Observation.of(trials), []
    for backend in ("numba", "torch"):
        detector = sd.UnfoldedEP(scenario.constellation, 4, backend).double()
        loss = detector(seen).log_probs.roll(1, 0).clamp_min(-50).gather(-1, trials.indices[..., None]).mean()
        found.append(
            torch.cat([each.flatten() for each in torch.autograd.grad(loss, [*detector.parameters()])])
        )
    assert found[1].count_nonzero() > 10
    torch.testing.assert_close(*found, rtol=1e-5, atol=1e-8)
