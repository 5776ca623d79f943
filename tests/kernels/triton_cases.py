"""Triton against torch. Run as a program, because Triton reads TRITON_INTERPRET when it is imported."""

import itertools
import json
import math
import sys
from functools import partial
from unittest import mock

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.inference import belief_propagation
from sdvb_torch.kernels.cuda import self_check
from tests.kernels import counting
from tests.kernels.gradient_cases import GRADIENT_CASES, assert_gradients_agree
from tests.support import OFF_CENTRE, ORDERS, QPSK, SHAPED, assert_same_posterior, observe

CASES = [
    (None, 3, sd.Constellation.psk(8), {}),
    (0, 1, QPSK, {"prior_shape": 0.5, "prior_rate": 0.1}),
    (0, 10, sd.Constellation.psk(2), {}),
    (1, 1, OFF_CENTRE, {"schedule": "sequential"}),
    (1, 3, sd.Constellation.qam(64), {"moments": "logistic"}),
    (2, 2, QPSK, {"tolerance": 0.03, "iterations": 4}),
]


def compare_sdvb(device):
    from sdvb_torch.kernels.cuda import sdvb

    for order, bits in itertools.product([0, 1, 2], [1, 4]):
        inputs = observe(None, channels=17, device=device, antennas=6)[0].samples
        fused, plain = (
            sd.SigmaDeltaADC(order, bits, 0.3, 0.4, backend=b).convert(inputs) for b in ("triton", "torch")
        )
        assert torch.equal(fused.samples, plain.samples) and torch.equal(fused.errors, plain.errors)

    faulty = sd.HardwareErrors(0.1, 5, 0.1)
    planar = sd.SigmaDeltaADC(1, 2, 0.3, 0.4, rows=2, along="both", elevation_steering=-0.2, hardware=faulty)
    for adc in (planar, sd.SigmaDeltaADC.from_taps([1, -0.8j, 0.3, 0.1], 1, 0.9, lags=[0, 1, 3, 7])):
        observation, _ = observe(None, antennas=6, users=2, device=device)
        results = []
        for adc.backend in ("triton", "torch"):
            results.append(adc.convert(observation.samples, torch.arange(3, device=device)))
        assert all(map(torch.equal, *results))
        observation.samples, observation.adc = results[0].samples, adc
        assert_same_posterior(*(sd.SDVB(QPSK, 2, backend=b)(observation) for b in ("triton", "torch")), 1e-3)

    for order, bits, constellation, options in CASES:
        sizes = {"antennas": 4, "users": 2 if order else 5, "constellation": constellation, "device": device}
        observation, _ = observe(order, bits, **sizes)
        options = {"iterations": 2, "tolerance": 0, **options}
        fused, plain = (
            sd.SDVB(constellation, backend=b, **options)(observation, trace=order == 2)
            for b in ("triton", "torch")
        )
        assert_same_posterior(fused, plain, 1e-3)
        if order == 2:
            assert 0 < (plain.trace.gamma[-1] == plain.trace.gamma[-2]).float().mean() < 1
            torch.testing.assert_close(fused.trace, plain.trace, rtol=1e-3, atol=1e-4)

    observation, _ = observe(1, antennas=4, users=2, device=device)
    observation.prior_llrs = 3 * torch.arange(96.0, device=device).cos().view(3, 8, 2, 2)
    assert_same_posterior(*(sd.SDVB(QPSK, 2, backend=b)(observation) for b in ("triton", "torch")), 1e-3)

    # A batch that 32-bit offsets cannot span is split; here with an early stop and no trace.
    observation, _ = observe(None, channels=1, vectors_per_channel=66, antennas=2, users=1, device=device)
    limit, sdvb.MAX_OFFSET = sdvb.MAX_OFFSET, 5000
    try:
        assert_same_posterior(
            *(sd.SDVB(QPSK, 9, 0.3, backend=b)(observation) for b in ("triton", "torch")), 1e-3
        )
    finally:
        sdvb.MAX_OFFSET = limit


def compare_searches(device):
    """The detectors and the decoder, whole."""
    psk, qam, shaped = sd.Constellation.psk(8), sd.Constellation.qam(16), SHAPED
    for points, has_llrs in ((QPSK, False), (psk, True), (qam, True), (OFF_CENTRE, False), (shaped, False)):
        observation, sent = observe(
            1, channels=2, vectors_per_channel=2, snr_db=6, constellation=points, device=device
        )
        if has_llrs:
            shape = (*sent.shape, points.bits_per_symbol)
            observation.prior_llrs = 3 * torch.arange(math.prod(shape), device=device).cos().view(shape)
        lists = partial(sd.KBest, paths=5, soft="sum" if has_llrs else "max")
        stopping = partial(sd.EP, iterations=7, damping=0.3, temper=0.7, start=0.5, stop_llr=20)
        for make in (partial(sd.EP, iterations=3, damping=0.5), stopping, lists):
            assert_same_posterior(*(make(points, backend=b)(observation) for b in ("triton", "torch")), 1e-3)
        fused, plain = (sd.ML(points, backend=b)(observation) for b in ("triton", "torch"))
        assert fused.exact.all() and torch.equal(fused.indices, plain.indices)

    # A list that covers the tree, and an unheard user, whose points all tie.
    observation, _ = observe(None, channels=1, vectors_per_channel=2, users=2, device=device)
    observation.channel = observation.channel * torch.tensor([1, 0], device=device)
    assert_same_posterior(
        *(sd.KBest(QPSK, 999, backend=b, soft="sum")(observation) for b in ("triton", "torch")), 1e-4
    )
    # A search that runs out takes K-best's decision.
    observation, _ = observe(None, channels=1, vectors_per_channel=2, users=4, snr_db=-5, device=device)
    limited = sd.ML(QPSK, 1, "triton")(observation)
    assert not limited.exact.all() and torch.equal(
        limited.indices, sd.ML(QPSK, backend="torch")(observation).indices
    )
    # Just below the level at which EP takes double precision, on close columns.
    observation, _ = observe(
        None,
        channels=1,
        vectors_per_channel=2,
        users=8,
        antennas=32,
        snr_db=28,
        spacing_wavelengths=0.15,
        constellation=sd.Constellation.qam(64),
        device=device,
    )
    fused, exact = (
        sd.EP(sd.Constellation.qam(64), 6, 0.3, b)(o)
        for b, o in (("triton", observation), ("torch", observation.in_double()))
    )
    torch.testing.assert_close(fused.log_probs.exp(), exact.log_probs.exp().float(), rtol=0, atol=5e-3)

    observation, _ = observe(None, channels=1, vectors_per_channel=1, users=33, device=device)
    with pytest.raises(ValueError, match="does not take this size"):
        sd.EP(QPSK, 1, backend="triton")(observation)


def compare_decoders(device):
    graph, _, llrs = self_check.DEFINITIONS["ldpc"].example({"BLOCK": 32}, torch.device(device))
    llrs = torch.stack([llrs[0], llrs[1] + 6, llrs[1].where(llrs[0] < 2, 0) * 4])  # soon done; with erasures
    for is_layered, rule in itertools.product([False, True], [(False,), (True,), (True, 0.9, 0.35)]):
        settings, messages = belief_propagation.Settings(2, is_layered, *rule), ()
        for _ in range(2):
            fused = self_check.run("ldpc", True, llrs.device, graph, settings, llrs, *messages)
            plain = belief_propagation.run(graph, settings, llrs, *messages)
            torch.testing.assert_close(fused, plain, rtol=1e-4, atol=1e-3)
            messages = (plain.messages,)
        assert plain.holds[1] and not plain.holds.all()


def compare_codes(device):
    llrs = 1.5 * sd.Streams(0, [0], 2).normal(120, dtype=torch.float32).to(device) - 2
    for schedule in ("flooding", "layered"):
        fused, plain = (
            sd.LDPCCode(60, 120, 2, 3, schedule, backend=b).soft_decode(llrs) for b in ("triton", "torch")
        )
        torch.testing.assert_close(fused, plain, rtol=1e-3, atol=1e-3)


def compare_gradients(device):
    """Against autograd on the torch path, in double precision."""
    from sdvb_torch.kernels.cuda import sdvb_gradient

    with torch.enable_grad():
        for order, (bits, points, changes) in itertools.product(ORDERS, GRADIENT_CASES):
            assert_gradients_agree("triton", 5e-3, order, bits, points, device=device, **changes)
        # A batch that memory or 32-bit offsets cannot span is split, by channels and then by vectors.
        with mock.patch.object(sdvb_gradient, "FLOATS_AN_ELEMENT", 0):
            assert_gradients_agree("triton", 5e-3, 2, device=device, vectors_per_channel=70, channels=2)


def check_variants(device):
    for name, definition in self_check.DEFINITIONS.items():
        for variant in definition.variants:
            self_check.check(name, variant, torch.device(device))


def count():
    small = "scenario.antennas=16", "scenario.users=4", "adc.step_sigmas=1", "sweep.block_channels=2"
    few, many = (
        counting.detector_counts(size + 1) | {"batch": counting.batch_counts(size, *small)} for size in (1, 4)
    )
    print(
        json.dumps(
            {
                name: [[each[name].launches, each[name].syncs, each[name].moved] for each in (few, many)]
                for name in few
            }
        )
    )


if __name__ == "__main__":
    with torch.no_grad():
        globals()[sys.argv[1]](*sys.argv[2:])
