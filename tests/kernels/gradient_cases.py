"""A fused backward pass against autograd on the torch path, in double precision."""

import torch

import sdvb_torch as sd
from tests.support import OFF_CENTRE, QPSK, SHAPED, observe

GRADIENT_CASES = [
    (3, QPSK, {"antennas": 70, "users": 5, "vectors_per_channel": 15}),
    (1, SHAPED, {"options": {"schedule": "sequential"}, "antennas": 7}),
    (2, OFF_CENTRE, {"antennas": 2, "snr_db": 0}),
    (10, sd.Constellation.qam(64), {}),  # narrow bins
    (3, QPSK, {"step_sigmas": 0.1, "options": {"initial_gains": (3, 3)}, "antennas": 64}),  # far tails
    (3, QPSK, {"options": {"tolerance": 0.2}, "iterations": 12, "snr_db": 3}),  # lanes stop apart
]


def _gradients(backend, plain, dtype, constellation, iterations, options):
    samples, channel = (part.detach().to(dtype).requires_grad_() for part in (plain.samples, plain.channel))
    detector = sd.UnfoldedSDVB(constellation, iterations, backend=backend, prior_shape=0.5, **options)
    generator = torch.Generator().manual_seed(1)
    for parameter in detector.parameters():
        parameter.data += 0.2 * torch.randn(iterations, generator=generator)
    learned = {"train_step": True, "train_steering": True}
    adc = plain.adc and sd.SigmaDeltaADC(plain.adc.order, plain.adc.bits, plain.adc.base_step, 0.6, **learned)
    receiver = sd.Receiver(detector.to(dtype.to_real()), adc).to(samples.device)
    log_probs = detector(sd.Observation(samples, channel, adc)).log_probs
    loss = (log_probs * torch.randn(log_probs.shape, generator=generator).to(samples.device)).sum()
    return torch.autograd.grad(loss, [samples, channel, *receiver.parameters()], materialize_grads=True)


def assert_gradients_agree(
    backend, tolerance, order, bits=3, constellation=QPSK, options=None, iterations=5, **link
):
    plain, _ = observe(order, bits, constellation=constellation, **link)
    fused, exact = (
        _gradients(own, plain, dtype, constellation, iterations, options or {})
        for own, dtype in ((backend, plain.samples.dtype), ("torch", torch.complex128))
    )
    for number, (found, expected) in enumerate(zip(fused, exact, strict=True)):
        error = (found - expected).norm() / (expected.norm() + 1e-9 / tolerance)
        assert error <= tolerance, f"gradient {number} is off by {error:.2g}: {order, bits, link}"
