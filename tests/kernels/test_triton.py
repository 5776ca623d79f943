import importlib.util
import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.core import backends
from sdvb_torch.inference import propagation
from sdvb_torch.kernels.cuda import self_check
from tests.kernels import triton_cases
from tests.support import QPSK, ROOT, observe, run, sweep

# `make test` puts the Triton of torch's CUDA build here.
CUDA_TRITON = Path(sys.prefix, "cuda-triton")


@pytest.fixture(params=[pytest.param("installed", marks=pytest.mark.slow), "that of torch for CUDA"])
def environment(request):
    if request.param == "installed":
        if importlib.util.find_spec("triton") is None:
            pytest.skip("Triton is not installed")
        return dict(os.environ)
    if not CUDA_TRITON.exists():
        pytest.skip("run make test to install it")
    return {**os.environ, "PYTHONPATH": str(CUDA_TRITON)}


def case(environment, *words):
    return run(sys.executable, "-m", "tests.kernels.triton_cases", *words, cwd=ROOT, env=environment)


QUICK, SLOW = ("compare_sdvb", "compare_searches", "compare_decoders"), ("compare_codes", "check_variants")


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_interpreted_kernels_equal_torch(environment, name):
    case(environment | {"TRITON_INTERPRET": "1"}, name, "cpu")


@pytest.mark.parametrize(
    ("architecture", "which"),
    [(80, "first"), *(pytest.param(sm, "all", marks=pytest.mark.slow) for sm in (80, 90))],
)
def test_kernels_compile_without_spills(architecture, which, environment):
    usage = json.loads(case(environment, "compile_for", architecture, which))
    print(*usage.items(), sep="\n")
    assert len(usage) >= 7
    for name, use in usage.items():
        assert 0 < use["REG"] * use["THREADS"] <= 2**16 and use["SHARED"] <= 96 * 1024, name
        is_usual = not (name.startswith("kbest") and "'LAYERS': 32" in name)
        assert use["STACK"] + use["LOCAL"] <= (0 if is_usual else 256), name


def test_launches_and_syncs_do_not_grow_with_the_batch(environment):
    counts = json.loads(case(environment, "count"))
    for name in ("SDVB", "EP", "KBest, 256 paths", "ML"):
        few, many = counts[name]
        assert few[:2] == many[:2] and 0 < many[0] <= 150 and many[1] <= 5 and many[2] < 400 * 100e3
    assert counts["ML, in torch alone"][1][2] < 400 * 1000e3
    (launches, syncs, _), (more_launches, more_syncs, _) = counts["batch"]
    assert 11 < syncs == more_syncs <= 25 and more_launches - launches == 3 * 4  # each block has four draws


@pytest.mark.parametrize("fault", ["wrong", "broken", "missing"])
@torch.no_grad()
def test_each_variant_is_checked_and_falls_back_once_with_a_warning(fault, monkeypatch):
    ran = []

    def kernel(variant, *arguments):
        ran.append(variant["SIZE"])
        if variant["SIZE"] == 32 and fault == "broken":
            raise RuntimeError("no compiler")
        evidence = propagation.run(*arguments)
        return evidence._replace(linear=-evidence.linear) if variant["SIZE"] == 32 else evidence

    def module(name):
        if fault == "missing":
            raise ImportError("no module named triton")
        return SimpleNamespace(run=kernel, variant=lambda gram, *_: {"SIZE": 16 if len(gram[0]) <= 8 else 32})

    small, large = (observe(None, users=users)[0] for users in (3, 9))
    expected = [sd.EP(QPSK, 3, backend="torch")(each).log_probs for each in (small, large, large, small)]
    monkeypatch.setattr(self_check, "_trusted", {})
    monkeypatch.setattr(self_check, "_module", module)
    monkeypatch.setattr(backends, "is_host", lambda device: False)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    with pytest.warns(RuntimeWarning, match="using torch instead") as caught:
        found = [sd.EP(QPSK, 3)(each).log_probs for each in (small, large, large, small)]
    assert len(caught) == 1 and all(map(torch.equal, found, expected))
    assert ran == ([] if fault == "missing" else [16, 16, 32, 16])


@pytest.mark.cuda
@pytest.mark.parametrize("name", [*QUICK, *SLOW])
@torch.no_grad()
def test_kernels_equal_torch_on_the_gpu(name):
    getattr(triton_cases, name)("cuda")


@pytest.mark.cuda
@pytest.mark.parametrize("make", [sd.SDVB, sd.LMMSE, sd.EP, sd.SDEP, sd.KBest, sd.OAMPNet2])
def test_the_gpu_agrees_with_the_cpu(make):
    host, _ = observe(snr_db=3)
    moved = sd.Observation(host.samples.cuda(), host.channel.cuda(), host.adc, host.noise_cov)
    with torch.no_grad():
        on_gpu = make(QPSK).cuda()(moved).log_probs.exp().cpu()
        torch.testing.assert_close(on_gpu, make(QPSK)(host).log_probs.exp(), rtol=0, atol=5e-3)


@pytest.mark.cuda
def test_a_sweep_on_the_gpu_agrees_with_the_cpu(tmp_path):
    fixed = "stop.min_channels=2000", "stop.max_channels=2000"
    for gpu, cpu in zip(
        sweep(tmp_path / "gpu", *fixed, "device=cuda"), sweep(tmp_path / "cpu", *fixed), strict=True
    ):
        assert float(gpu["ser"]) == pytest.approx(float(cpu["ser"]), rel=0.15)
