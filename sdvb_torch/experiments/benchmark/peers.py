"""Sionna's detectors, given their best case.

Whitening and a QR reduction to the equivalent K x K problem are done beforehand, off the clock, and Sionna is
asked for hard decisions only. Our detectors do all of that on the clock.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec

import torch
from torch import Tensor

from sdvb_torch.detectors.observation import Observation
from sdvb_torch.experiments.benchmark.problems import SCENARIO, observe
from sdvb_torch.experiments.benchmark.rows import Bench
from sdvb_torch.experiments.benchmark.timing import Workload
from sdvb_torch.inference.linalg import orthonormal

LINEAR, EP, LONG_EP = "LMMSE", "EP, 10 iterations", "EP, 30 iterations"
CPU_CHANNELS = 2, 8  # its speed depends on the batch, so it gets the better of these


def kbest(paths: int, form: str = "complex") -> str:
    return f"K-best, {paths} paths, {form}"


@cache
def _detector(name: str, device: str, is_compiled: bool) -> Callable[..., Tensor]:
    from sionna.phy.mimo import EPDetector, KBestDetector, LinearDetector

    common, (kind, *details) = {"hard_out": True, "device": device}, name.split(", ")
    if is_compiled:
        return torch.compile(_detector(name, device, False), dynamic=False)
    if kind == LINEAR:
        return LinearDetector("lmmse", "symbol", "maxlog", "qam", 2, **common)
    count = int(details[0].split()[0])
    if kind == "EP":
        return EPDetector("symbol", 2, l=count, **common)
    return KBestDetector("symbol", SCENARIO.users, count, "qam", 2, use_real_rep="real" in details, **common)


def deciding(name: str, observation: Observation, is_compiled: bool = False) -> Callable[[], Tensor]:
    """Returns a call that gives QPSK decisions [B, T, K]."""
    model = observation.whitened()
    basis = orthonormal(model.channel)
    samples, triangle = model.samples @ basis.conj(), basis.mH @ model.channel
    channel = triangle[:, None].expand(-1, samples.shape[1], -1, -1).contiguous()
    identity = torch.eye(channel.shape[-1], dtype=samples.dtype, device=samples.device).expand_as(channel)
    # A tensor's device has the index that Sionna insists on.
    return partial(_detector(name, str(samples.device), is_compiled), samples, channel, identity.contiguous())


@cache
def _maker(name: str, is_compiled: bool) -> Callable[[int, torch.device], Workload]:
    def make(size: int, device: torch.device) -> Workload:
        return Workload(deciding(name, observe(size, device)[0], is_compiled), size * SCENARIO.symbol_vectors)

    return make


def workloads(name: str, compiles: bool, bench: Bench) -> dict[str, Workload]:
    """Returns the ways to run that detector; none without Sionna. Compiling needs a C++ compiler."""
    if not find_spec("sionna"):
        return {}
    sizes = sorted({bench.size(_maker(name, False), size) for size in CPU_CHANNELS})
    found = {f"{name}, {size} channels": _maker(name, False)(size, bench.device) for size in sizes}
    if compiles and not bench.quick:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                (faster := _maker(name, True)(sizes[-1], bench.device)).call()
            found[f"{name}, compiled"] = faster
        except Exception as error:  # the compiler's come in many kinds
            warnings.warn(f"Sionna's {name} could not be compiled: {str(error)[:200]}", stacklevel=1)
    return found
