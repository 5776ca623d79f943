"""Runs the compiled kernels. It is a program of its own, so that it can take any of several Tritons.

PYTHONPATH=.venv/cuda-triton python -m tests.kernels.ptx 80 counts
"""

import argparse
import hashlib
import json
from unittest import mock

import torch

from sdvb_torch.kernels.cuda import launching, sdvb, self_check
from tests.kernels.ptx import cases
from tests.kernels.ptx.cases import CPU
from tests.kernels.ptx.device import emulated
from tests.kernels.ptx.planted import planted_faults

THREAD_FOR_EACH_VECTOR = ("_convert", "_detect", "_reverse")


def assert_sound(label, launches):
    assert launches, f"{label} launched nothing"
    for launched in launches:
        assert not launched.faults, f"{label}: {launched.faults}"


def compare(gpu, problems):
    """Plainly; with other garbage and order of warps, which must change no bit; and off by 2 ulp."""
    run, digests = gpu.run, []

    def recorded(program, metadata, blocks, arguments):
        run(program, metadata, blocks, arguments)
        for tensor in (value for value in arguments if isinstance(value, torch.Tensor)):
            digests[-1].update(tensor.numpy().tobytes())

    for label, case in problems:
        print(label, flush=True)
        gpu.launches.clear()
        for gpu.seed, gpu.ulps in ((0, 0), (1, 0), (2, 2)):
            digests.append(hashlib.sha256())
            with mock.patch.object(gpu, "run", recorded):
                case()
        assert_sound(label, gpu.launches)
        assert digests[-3].digest() == digests[-2].digest(), f"{label} depends on the order of the warps"
        for launched in {each.metadata.hash: each for each in gpu.launches}.values():
            assert_fits(label, launched)


def assert_fits(label, launched, spilled=256):
    """Only the largest variants may spill a few bytes of registers."""
    use, metadata = launched.resources(), launched.metadata
    assert 0 < use["REG"] * 32 * metadata.num_warps <= 2**16 and metadata.shared <= 96 * 1024, label
    assert use["STACK"] + use["LOCAL"] <= spilled, f"{label} spills: {use}"


def offsets(gpu):
    """SD-VB's last block, in batches near the limit of its 32-bit offsets.

    The launch code sees tensors without data, and the kernel gets pages that exist only once touched.
    """
    start = launching.Launch.start

    def with_memory(launch, _):
        arguments = {
            name: torch.empty_like(value, device=CPU) if isinstance(value, torch.Tensor) else value
            for name, value in launch.arguments.items()
        }
        arguments["lags"].copy_(torch.tensor([0, 1, 2, 0]))
        start(launch._replace(arguments=arguments), CPU)

    def without_data(value):
        return value.to("meta") if isinstance(value, torch.Tensor) else value

    problem, settings = self_check.DEFINITIONS["sdvb"].example({"LOGISTIC": False}, CPU)
    prior = settings.constellation.to(torch.device("meta"), torch.complex64)
    for users, channels in ((16, 500_000), (5, 1_040_000), (5, 1_060_000), (13, 530_000)):
        shapes = {"samples": (channels, 1, 128), "channel": (channels, 128, users)}
        large = problem._make(map(without_data, problem))._replace(
            shaping=problem.shaping._make(map(without_data, problem.shaping)),
            **{
                name: torch.empty(shape, dtype=torch.complex64, device="meta")
                for name, shape in shapes.items()
            },
        )
        gpu.launches.clear()
        with mock.patch.object(launching.Launch, "start", with_memory), mock.patch.object(gpu, "only", [-1]):
            untraced = settings._replace(constellation=prior, trace=False)
            sdvb.run(sdvb.variant(large, settings), large, untraced)
        assert_sound(f"{channels} channels of {users} users", gpu.launches)


def run_once(gpu, problems):
    """Gives the last launch of each."""
    last = {}
    for label, case in problems:
        gpu.launches.clear()
        case()
        assert_sound(label, gpu.launches)
        last[label] = gpu.launches[-1]
    return last


def counts(gpu):
    """Prints what the last launch of each usual problem does for a vector or a codeword."""
    found = {}
    for label, launched in run_once(gpu, cases.usual()).items():
        assert_fits(label, launched, spilled=0)
        threads = 32 * launched.metadata.num_warps
        units = launched.blocks * (threads if launched.metadata.name in THREAD_FOR_EACH_VECTOR else 1)
        found[label] = {
            "instructions": round(launched.runs.sum() / units),
            "kB": round(launched.requested / 1e3 / units, 1),
            "registers": launched.resources()["REG"],
            "busiest": {place: round(runs / units) for place, runs in launched.by_place().most_common(8)},
        }
    print(json.dumps(found, indent=1))


PARTS = {
    "planted": planted_faults,
    "usual_variants": lambda gpu: compare(gpu, cases.variants(1)),
    "variants": lambda gpu: compare(gpu, cases.variants()),
    "features": lambda gpu: compare(gpu, cases.features()),
    "awkward": lambda gpu: compare(gpu, cases.awkward()),
    "codes": lambda gpu: run_once(gpu, cases.codes()),
    "offsets": offsets,
    "counts": counts,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("architecture", type=int, choices=(80, 90))
    parser.add_argument("parts", nargs="+", choices=PARTS)
    options = parser.parse_args()
    for part in options.parts:
        with torch.no_grad(), emulated(architecture=options.architecture) as device:
            PARTS[part](device)
