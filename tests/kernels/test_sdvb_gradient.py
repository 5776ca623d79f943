"""The fused backward pass against autograd on the torch path."""

import pytest
import torch

import sdvb_torch as sd
from tests.kernels.gradient_cases import GRADIENT_CASES, assert_gradients_agree
from tests.support import ORDERS, QPSK, observe


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("bits", "constellation", "changes"), GRADIENT_CASES)
def test_it_equals_autograd_in_double_precision(order, bits, constellation, changes):
    # In narrow bins the torch path differentiates a truncated series.
    tolerance = 1e-5 if bits == 10 else 1e-7
    assert_gradients_agree("numba", tolerance, order, bits, constellation, dtype=torch.complex128, **changes)


@pytest.mark.parametrize(("order", "bits"), [(0, 1), (1, 8), (2, 3)])
def test_it_equals_autograd_in_single_precision_with_a_channel_on_each_lane(order, bits):
    assert_gradients_agree("numba", 5e-3, order, bits, vectors_per_channel=3, channels=7, snr_db=5)


def through(detector, plain):
    def outputs(samples, channel):
        return detector(sd.Observation(samples, channel, plain.adc)).log_probs

    return outputs, (plain.samples.requires_grad_(), plain.channel.requires_grad_())


def test_gradcheck_and_second_derivatives():
    plain, _ = observe(channels=1, dtype=torch.complex128, antennas=5, users=2, snr_db=3)
    outputs, inputs = through(sd.SDVB(QPSK, 2, 0, backend="numba"), plain)
    assert torch.autograd.gradcheck(outputs, inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


def test_gradients_for_a_second_derivative_are_the_same_when_the_samples_come_from_the_channel():
    plain, sent = observe(None, dtype=torch.complex128)
    channel = plain.channel.requires_grad_()
    samples = plain.samples + 0.1 * QPSK.like(channel).points[sent] @ channel.mT
    loss = sd.SDVB(QPSK, 3, 0)(sd.Observation(samples, channel)).log_probs.sum()
    torch.testing.assert_close(*(torch.autograd.grad(loss, channel, None, True, g) for g in (False, True)))


def test_a_tangent_takes_the_torch_path():
    plain, _ = observe(dtype=torch.complex128)
    outputs, (samples, channel) = through(sd.SDVB(QPSK, 2, 0), plain)
    (gradient,) = torch.autograd.grad(outputs(samples, channel).sum(), samples)
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(samples.detach(), gradient)
        slope = torch.autograd.forward_ad.unpack_dual(outputs(dual, channel.detach()).sum()).tangent
    torch.testing.assert_close(slope, gradient.norm() ** 2)


def test_it_stores_no_more_for_more_iterations():
    def stored(iterations):
        kept = []
        outputs, inputs = through(sd.SDVB(QPSK, iterations, 0), observe()[0])
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (kept.append(t.nbytes), t)[1], lambda t: t):
            outputs(*inputs)
        return sum(kept) - iterations * 4 * 4  # but for the controls

    assert stored(50) == stored(2)
