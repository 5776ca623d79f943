import importlib.util
import json
import os
import re
import shutil
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.core import backends
from sdvb_torch.inference import propagation
from sdvb_torch.kernels.cuda import self_check
from tests.kernels import triton_cases
from tests.kernels.ptx import cases
from tests.support import QPSK, ROOT, observe, run

SLOW = pytest.mark.slow
COMPARISONS = (
    "compare_sdvb",
    "compare_gradients",
    "compare_searches",
    "compare_decoders",
    "compare_codes",
    "check_variants",
)


def with_triton(name):
    """An environment. The Makefile installs the Tritons that torch's CUDA builds bring into these folders."""
    if name == "installed":
        if importlib.util.find_spec("triton") is None:
            pytest.skip("Triton is not installed")
        return dict(os.environ)
    if not (folder := Path(sys.prefix, name)).exists():
        pytest.skip("make test and make test-slow install it")
    return {**os.environ, "PYTHONPATH": str(folder)}


def case(environment, *words):
    return run(sys.executable, "-m", "tests.kernels.triton_cases", *words, cwd=ROOT, env=environment)


def compiled(triton, architecture, *parts):
    if not shutil.which("g++"):
        pytest.skip("the PTX executor needs g++")
    return run(
        sys.executable, "-m", "tests.kernels.ptx", architecture, *parts, cwd=ROOT, env=with_triton(triton)
    )


@SLOW
@pytest.mark.parametrize("name", COMPARISONS)
def test_interpreted_kernels_equal_torch(name):
    case(with_triton("cuda-triton") | {"TRITON_INTERPRET": "1"}, name, "cpu")


def test_the_executor_finds_planted_faults():
    compiled("cuda-triton", 80, "planted")


def test_the_usual_compiled_kernels_equal_torch_and_do_the_work_that_the_manual_says():
    printed = compiled("cuda-triton", 80, "usual_variants", "features", "offsets", "counts")
    manual = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8").partition("A GPU's work")[2]
    for label, found in json.loads(printed[printed.index("{\n") :]).items():
        row = re.search(rf"^\| {re.escape(label)} \| ([\d,]+) \| ([\d,]+) \|", manual, re.MULTILINE)
        stated = [float(number.replace(",", "")) for number in row.groups()]
        assert [found["instructions"], found["kB"]] == pytest.approx(stated, rel=0.05), label


@SLOW
@pytest.mark.parametrize("triton", ["cuda-triton", "oldest-triton", "installed"])
@pytest.mark.parametrize("architecture", [80, 90])
def test_all_compiled_kernels_equal_torch(architecture, triton):
    compiled(triton, architecture, "planted", "variants", "features", "awkward", "offsets", "counts")


@SLOW
def test_the_oldest_triton_does_no_more_work_than_the_pinned_one():
    pinned, oldest = (compiled(triton, 90, "counts") for triton in ("cuda-triton", "oldest-triton"))
    pinned, oldest = (json.loads(printed[printed.index("{\n") :]) for printed in (pinned, oldest))
    for label, found in oldest.items():
        assert found["instructions"] < 1.2 * pinned[label]["instructions"], label


@SLOW
def test_compiled_decoders_take_every_code_size():
    pytest.importorskip("sionna")
    compiled("cuda-triton", 80, "codes")


def test_launches_and_syncs_do_not_grow_with_the_batch():
    counts = json.loads(case(with_triton("cuda-triton"), "count"))
    for name in ("SDVB", "KBest, 256 paths", "ML"):
        few, many = counts[name]
        assert few[:2] == many[:2] and 0 < many[0] <= 150 and many[1] <= 5 and many[2] < 400 * 100e3
    assert all(launches < 250 and waits <= 5 for launches, waits, _ in counts["EP"])  # some for each stretch
    few, many = counts["UnfoldedSDVB, forward and backward"]
    assert few[:2] == many[:2] and 0 < many[0] < 300 and many[1] == 0
    assert counts["ML, in torch alone"][1][2] < 400 * 1000e3
    (launches, syncs, _), (more_launches, more_syncs, _) = counts["batch"]
    assert syncs == more_syncs <= 2 and more_launches == launches


@pytest.mark.parametrize("fault", ["wrong", "broken", "missing"])
@torch.no_grad()
def test_each_variant_is_checked_and_falls_back_once_with_a_warning(fault, monkeypatch):
    ran = []

    def kernel(variant, *arguments):
        ran.append(variant["SIZE"])
        if variant["SIZE"] == 32 and fault == "broken":
            raise RuntimeError("no compiler")
        found = propagation.run(*arguments)
        return found._replace(cavity=found.sites) if variant["SIZE"] == 32 else found

    def module(name):
        if fault == "missing":
            raise ImportError("no module named triton")
        return SimpleNamespace(run=kernel, variant=lambda gram, *_: {"SIZE": 16 if len(gram[0]) <= 8 else 32})

    small, large = (observe(None, users=users)[0] for users in (3, 9))
    monkeypatch.setattr(backends, "TRITON_KERNELS", ("ep",))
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
@pytest.mark.parametrize("name", COMPARISONS)
@torch.no_grad()
def test_kernels_equal_torch_on_the_gpu(name):
    if name == "compare_codes":
        pytest.importorskip("sionna")
    getattr(triton_cases, name)("cuda")


@pytest.mark.cuda
@pytest.mark.parametrize(
    "problems", [cases.awkward, partial(cases.usual, times=512)], ids=["awkward", "large"]
)
@torch.no_grad()
def test_kernels_equal_torch_in_double_precision_on_the_gpu(problems):
    faults = {}
    for label, compare in problems(torch.device("cuda")):
        try:
            compare()
        except AssertionError as fault:  # a GPU's minutes are few, so one run must show them all
            faults[label] = str(fault)
    assert not faults


def test_the_tests_of_a_gpu_need_no_extras():
    extras = "hypothesis", "nbformat", "nbclient", "sionna", "h5py", "pandas", "submitit", "xdist", "triton"
    program = (
        f"import sys, pytest; sys.modules |= dict.fromkeys({extras}); sys.exit(pytest.main(sys.argv[1:]))"
    )
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    listed = run(
        sys.executable, "-c", program, "-m", "cuda", "--collect-only", "-q", cwd=ROOT, env=environment
    )
    assert all(
        f"{name}.py::" in listed for name in ("test_triton", "test_features", "test_loop", "test_survival")
    )
