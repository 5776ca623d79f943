"""Triton against torch. Run as a program, because Triton reads TRITON_INTERPRET when it is imported."""

import itertools
import json
import re
import subprocess
import sys
import tempfile

import torch

import sdvb_torch as sd
from sdvb_torch.core.backends import is_trusted
from tests.support import OFF_CENTRE, QPSK, assert_same_posterior, observe

CASES = [
    (None, 3, sd.Constellation.psk(8), {}),
    (0, 1, QPSK, {"prior_shape": 0.5, "prior_rate": 0.1}),
    (0, 10, sd.Constellation.psk(2), {}),
    (1, 1, OFF_CENTRE, {"schedule": "sequential"}),
    (1, 3, sd.Constellation.qam(64), {"moments": "logistic"}),
    (2, 2, QPSK, {"tolerance": 0.1, "iterations": 4}),
]


def compare(device):
    from sdvb_torch.kernels.cuda import sdvb

    assert is_trusted("adc", torch.device(device)) and is_trusted("sdvb", torch.device(device))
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


def compile_for(architecture):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from sdvb_torch.inference.variational import Settings
    from sdvb_torch.kernels.cuda import adc, sdvb

    usage = {}
    for order, moments in [(2, "exact"), (2, "logistic")]:
        observation, _ = observe(None)
        observation.adc = sd.SigmaDeltaADC(order, 3, 0.3)
        problem = sd.SDVB(QPSK)._problem(observation)
        launches = {
            f"sdvb order {order} {moments}": sdvb.prepare(
                problem, Settings(QPSK, 0.0, "interleaved", moments, 0.0, 0.0, False)
            )
        }
        if moments == "exact":
            launches[f"adc order {order}"] = adc.prepare(
                problem.samples, problem.shaping, problem.samples[:, 0], problem.half_step, 3
            )[0]
        for name, launch in launches.items():
            kinds = {torch.Tensor: "*fp32", int: "i32", float: "fp32"}
            signature = {key: kinds[type(value)] for key, value in launch.arguments.items()} | {
                "lags": "*i32"
            }
            aligned = {
                (i,): [["tt.divisibility", 16]]
                for i, kind in enumerate(signature.values())
                if kind == "*fp32"
            }
            source = ASTSource(
                launch.kernel,
                signature | dict.fromkeys(launch.constants, "constexpr"),
                launch.constants,
                aligned,
            )
            compiled = triton.compile(
                source, target=GPUTarget("cuda", architecture, 32), options=launch.options
            )
            # A thread reads back its own stores with no barrier, which needs one element for each thread.
            assert set(re.findall(r"sizePerThread = (\[.*?\])", compiled.asm["ttgir"])) == {"[1]"}
            with tempfile.NamedTemporaryFile(suffix=".cubin") as binary:
                binary.write(compiled.asm["cubin"])
                binary.flush()
                report = subprocess.check_output(
                    [triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary.name], text=True
                )
            usage[name] = {k: int(v) for k, v in re.findall(r"(REG|STACK|LOCAL):(\d+)", report)}
    print(json.dumps({"triton": triton.__version__, "usage": usage}))


if __name__ == "__main__":
    compare("cpu") if sys.argv[1] == "interpret" else compile_for(int(sys.argv[2]))
