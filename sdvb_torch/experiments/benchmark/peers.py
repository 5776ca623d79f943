"""Sionna's detectors, given their best case."""

import warnings
from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from sdvb_torch.detectors.observation import Observation

COMPILED = ", compiled"


def sionna_detectors(
    observation: Observation, lists: Sequence[int], ep_iterations: int, compiled: bool = False
) -> dict[str, Callable[[], Tensor]]:
    """Calls that return QPSK decisions [B, T, K]; none if Sionna is not installed.

    Whitening and a QR reduction to the equivalent K x K problem are done beforehand, off the clock,
    and Sionna is asked for hard decisions only. Our detectors do all of that on the clock.
    With `compiled`, the fastest of each kind also run under `torch.compile`, which needs a C++ compiler.
    """
    try:
        from sionna.phy.mimo import EPDetector, KBestDetector
    except ImportError:
        return {}
    model = observation.whitened()
    basis, triangle = torch.linalg.qr(model.channel)
    samples, users = model.samples @ basis.conj(), triangle.shape[-1]
    channel = triangle[:, None].expand(-1, samples.shape[1], -1, -1).contiguous()
    identity = torch.eye(users, dtype=samples.dtype, device=samples.device).expand_as(channel).contiguous()
    device = str(samples.device)
    common = {"hard_out": True, "device": device}
    detectors = {
        "Sionna EP, 10 iterations": EPDetector("symbol", 2, l=10, **common),
        f"Sionna EP, {ep_iterations} iterations": EPDetector("symbol", 2, l=ep_iterations, **common),
    }
    for paths, form in product(lists, ("complex", "real")):
        detector = KBestDetector("symbol", users, paths, "qam", 2, use_real_rep=form == "real", **common)
        detectors[f"Sionna K-best, {paths} paths, {form}"] = detector

    def call(detector: Callable[..., Tensor]) -> Callable[[], Tensor]:
        return lambda: detector(samples, channel, identity)

    calls = {name: call(detector) for name, detector in detectors.items()}
    fastest = "Sionna EP, 10 iterations", *(f"Sionna K-best, {paths} paths, complex" for paths in lists)
    for name in fastest if compiled else ():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                (faster := call(torch.compile(detectors[name], dynamic=False)))()
            calls[name + COMPILED] = faster
        except Exception as error:  # the compiler's come in many kinds
            warnings.warn(f"{name} could not be compiled: {str(error)[:200]}", stacklevel=1)
    return calls
