import importlib.util
import json
import os
import sys
from pathlib import Path

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.core import backends
from sdvb_torch.inference import variational
from tests.kernels.triton_cases import compare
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


def test_interpreted_kernels_equal_torch(environment):
    run(
        sys.executable,
        "-m",
        "tests.kernels.triton_cases",
        "interpret",
        cwd=ROOT,
        env=environment | {"TRITON_INTERPRET": "1"},
    )


@pytest.mark.parametrize("architecture", ["80", pytest.param("90", marks=pytest.mark.slow)])
def test_kernels_compile_without_spills(architecture, environment):
    report = json.loads(
        run(
            sys.executable,
            "-m",
            "tests.kernels.triton_cases",
            "compile",
            architecture,
            cwd=ROOT,
            env=environment,
        )
    )
    print(report)
    assert len(report["usage"]) == 3
    assert all(
        use["STACK"] == use["LOCAL"] == 0 and 0 < use["REG"] <= 128 for use in report["usage"].values()
    )


def wrong(problem, settings):
    history = variational.run(problem, settings)
    return history._replace(linear=history.linear.conj())


def broken(problem, settings):
    raise RuntimeError("no compiler")


@pytest.mark.parametrize("kernel", [wrong, broken])
def test_auto_falls_back_once_with_a_warning(kernel, monkeypatch):
    observation, _ = observe()
    monkeypatch.setattr(backends, "_trusted", {})
    monkeypatch.setattr(backends, "load_kernel", lambda name, backend: kernel)
    monkeypatch.setattr(backends, "_native_backend", lambda tensor: "triton")
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    backends._trusted["adc", torch.device("cpu")] = False
    with pytest.warns(RuntimeWarning, match="using torch instead") as caught:
        results = [sd.SDVB(QPSK, 3)(observation).log_probs for _ in range(2)]
    assert len(caught) == 1
    assert torch.equal(results[1], sd.SDVB(QPSK, 3, backend="torch")(observation).log_probs)


@pytest.mark.cuda
def test_kernels_equal_torch_on_the_gpu():
    compare("cuda")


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
