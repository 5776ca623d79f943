"""What a GPU would be asked to do, counted on the CPU: launches, waits for the device, and bytes moved.

Every tensor counts as one on the device, so the few that stay on the host are counted too.
With Triton on the path, `python -m tests.kernels.counting` prints the counts of the manual.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sdvb_torch.config.composing import SWEEP
from sdvb_torch.core import backends, devices
from sdvb_torch.core.backends import find_kernel
from sdvb_torch.core.devices import gathered_reads
from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.kbest import KBest
from sdvb_torch.detectors.ml import ML
from sdvb_torch.detectors.sdvb import SDVB
from sdvb_torch.experiments.benchmark.problems import SCENARIO, backpropagating, observe
from sdvb_torch.experiments.benchmark.rows import CPU
from sdvb_torch.experiments.benchmark.table import TRAINING
from sdvb_torch.experiments.sweep.count import Batch, start_workers
from sdvb_torch.experiments.sweep.plan import plan
from sdvb_torch.experiments.sweep.prepare import Preparer, Stages
from sdvb_torch.experiments.sweep.source import by_source
from sdvb_torch.kernels.cuda import self_check

_FREE = ("empty", "new_empty", "lift_fresh", "_unsafe_view", "_local_scalar_dense", "_linalg_check_errors")
_WAITING = (
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "allclose",
    "_unique",
    "unique",
    "bincount",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
)
_GATHERS = ("index", "gather", "take", "index_select")


class Counts:
    """A kernel moves the tensors that it is given, once."""

    def __init__(self) -> None:
        self.operations, self.syncs, self.moved = Counter[str](), 0, 0
        self.kernels, self.is_paused = [], False

    @property
    def launches(self) -> int:
        return self.operations.total()

    def launched(self, launch: Any) -> None:
        self.kernels.append(launch)
        self.operations[launch.kernel.fn.__name__] += 1
        self.moved += _bytes(launch.arguments)

    def waited(self) -> None:
        self.syncs += not self.is_paused

    def stand_in(self, name, is_forced, device, *arguments):
        """Takes a kernel's launches, and gets its result from the CPU's kernel."""
        module, definition = self_check._module(name), self_check.DEFINITIONS[name].run
        if (variant := module.variant(*arguments)) is None:
            return definition(*arguments)
        module.run(variant, *arguments)
        self.is_paused = True
        try:
            return (find_kernel(name, "auto", *arguments) or definition)(*arguments)
        finally:
            self.is_paused = False


def _bytes(tensors: object) -> int:
    """An expanded axis is read once."""
    total = 0
    for tensor in (leaf for leaf in tree_leaves(tensors) if isinstance(leaf, Tensor)):
        stored = (
            length if stride or not length else 1
            for length, stride in zip(tensor.shape, tensor.stride(), strict=True)
        )
        total += tensor.element_size() * torch.Size(stored).numel()
    return total


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A mode's own call would otherwise ignore a lazy conjugate or sign.
        keys = torch._C.DispatchKey
        with (
            torch._C._SetExcludeDispatchKeyGuard(keys.Conjugate, False),
            torch._C._SetExcludeDispatchKeyGuard(keys.Negative, False),
        ):
            result = func(*args, **(kwargs or {}))
        name, counts = func._schema.name.partition("::")[2], self.counts
        if counts.is_paused:
            return result
        by_mask = name in ("index", "index_put_") and any(
            getattr(i, "dtype", None) == torch.bool for i in args[1]
        )
        counts.syncs += by_mask or name.startswith(_WAITING)
        if not (func.is_view or name.startswith(_FREE) or torch.Tag.inplace_view in func.tags):
            written, first = _bytes(result), _bytes(args[:1])
            if name in _GATHERS:
                first = min(first, written)
            is_unread = (
                name.endswith("_like")
                or name.startswith("new_")
                or name in ("copy_", "fill_", "normal_", "uniform_")
            )
            counts.operations[name] += 1
            counts.moved += written + first * (not is_unread) + _bytes((args[1:], kwargs))
        return result


class _Copies(TorchFunctionMode):
    """Between the host and the device. On the CPU they reach no dispatch mode."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if (
            name in ("tolist", "cpu", "new_tensor")
            or kwargs.get("non_blocking")
            or (name == "tensor" and kwargs.get("device") not in (None, "cpu"))
        ):
            self.counts.waited()
        return func(*args, **kwargs)


@contextmanager
def counted() -> Iterator[Counts]:
    """The CPU takes a GPU's paths meanwhile, so no other thread may run our code. Kernels need Triton."""
    counts = Counts()
    with ExitStack() as patches:
        if find_spec("triton"):
            launch = import_module("sdvb_torch.kernels.cuda.launching").Launch
            patches.enter_context(patch.object(launch, "start", lambda self, _: counts.launched(self)))
        run = counts.stand_in if find_spec("triton") else lambda name, *rest: _in_torch(name, *rest[2:])
        loaded = backends.load_kernel
        patches.enter_context(
            patch.object(
                backends, "load_kernel", lambda name, kind: run if kind == "triton" else loaded(name, kind)
            )
        )
        read = devices._read
        patches.enter_context(patch.object(devices, "_read", lambda values: counts.waited() or read(values)))
        for name, module in list(sys.modules.items()):
            if name.startswith("sdvb_torch.") and "is_host" in vars(module):
                patches.enter_context(patch.object(module, "is_host", lambda device: counts.is_paused))
        with torch.no_grad(), _Copies(counts), _Operations(counts):
            yield counts


def _in_torch(name, *arguments):
    return self_check.DEFINITIONS[name].run(*arguments)


FUSED, PLAIN_ML = ("EP", "KBest, 256 paths", "ML"), "ML, in torch alone"


def _second_call(call: Callable[[], object]) -> Counts:
    """The first fills the caches."""
    for _ in range(2):
        with counted() as counts:
            call()
    return counts


def detector_counts(channels: int) -> dict[str, Counts]:
    """For that many channels of the benchmark's problem."""
    observation, qpsk = observe(channels, CPU)[0], SCENARIO.constellation
    detectors = SDVB(qpsk, 20, 0), EP(qpsk), KBest(qpsk, 256), ML(qpsk), ML(qpsk, backend="torch")
    return {TRAINING: _second_call(gathered_reads()(backpropagating(True, channels, CPU).call))} | {
        name: _second_call(partial(gathered_reads()(detector), observation))
        for name, detector in zip(("SDVB", *FUSED, PLAIN_ML), detectors, strict=True)
    }


def batch_counts(blocks, *overrides):
    """Of all receivers of `snr_sweep`, from the draws to the sums."""
    planned = plan(SWEEP.compose(["conf=snr_sweep", "sweep.values=[5]", *overrides]))
    ((source, curves),) = by_source(planned.curves, planned.config, CPU)
    with start_workers(CPU) as workers:
        found = Preparer(Stages(), workers).receivers(source, curves, {})
    receivers = {curve.name: receiver for curve, receiver in zip(curves, found, strict=True)}
    return _second_call(lambda: list(Batch(source, range(blocks), receivers, guesses=True).finish()))


if __name__ == "__main__":
    for title, found in (detector_counts(128) | {"a batch of snr_sweep": batch_counts(8)}).items():
        print(
            f"{title}: {found.launches} launches, {found.syncs} waits, {found.moved / 12.8e6:.0f} kB a vector"
        )
