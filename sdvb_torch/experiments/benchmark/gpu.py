"""What can be said of a GPU without one, and the first check of the kernels on one."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

from sdvb_torch.core.devices import gathered_reads
from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.kbest import KBest
from sdvb_torch.detectors.ml import ML
from sdvb_torch.detectors.sdvb import SDVB
from sdvb_torch.experiments.benchmark.counting import Counts, counted
from sdvb_torch.experiments.benchmark.problems import SCENARIO, backpropagating, observe
from sdvb_torch.experiments.benchmark.rows import CPU, Bench, Figure, Measurement, Target
from sdvb_torch.experiments.benchmark.timing import seconds_of
from sdvb_torch.experiments.config.composing import SWEEP
from sdvb_torch.experiments.sweep.checking import by_scenario
from sdvb_torch.experiments.sweep.measuring import measure
from sdvb_torch.experiments.sweep.plan import plan_points, typed
from sdvb_torch.experiments.sweep.steps import Steps
from sdvb_torch.kernels.cuda import self_check

FUSED, PLAIN_ML = ("EP", "KBest, 256 paths", "ML"), "ML, in torch alone"
TRAINING = "UnfoldedSDVB, forward and backward"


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


def batch_counts(blocks: int, *overrides: str) -> Counts:
    """Of all receivers of `snr_sweep`, from the draws to the sums."""
    raw = SWEEP.compose(["conf=snr_sweep", "sweep.values=[5]", *overrides])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        ((source, runners),) = by_scenario(plan_points(raw)[0], typed(raw), CPU)
        Steps({}, None, {}).equip(runners, source)
        return _second_call(partial(measure, list(range(blocks)), runners, source))


def counted_work(bench: Bench) -> Iterator[Figure]:
    if not find_spec("triton"):
        yield Figure("the counts of a GPU's work, which need Triton", None)
        return
    channels = 2 if bench.quick else 128
    launches = dict.fromkeys(FUSED, Target(most=150, goal=20)) | {TRAINING: Target(most=300)}
    sizes = dict.fromkeys(FUSED, Target(most=100)) | {PLAIN_ML: Target(most=1000)}
    for name, counts in detector_counts(channels).items():
        vectors = channels * SCENARIO.symbol_vectors
        yield Figure(f"{name}: launches for {vectors:,} vectors", counts.launches, launches.get(name))
        yield Figure(f"{name}: waits for the device", counts.syncs)
        yield Figure(f"{name}: kB a vector in tensors", counts.moved / vectors / 1e3, sizes.get(name))
    yield Figure("waits in a batch of `snr_sweep`", batch_counts(1).syncs, Target(most=25))


def _kernel_check(name: str, variant: self_check.Variant) -> Measurement:
    title = f"{name}, " + ", ".join(f"{key}={value}" for key, value in variant.items())

    def figures(bench: Bench) -> Iterator[Figure]:
        seconds = seconds_of(partial(self_check.check, name, variant, bench.device), CPU)
        yield Figure(f"{title} equals torch; seconds to compile and check it", seconds)

    return Measurement(title, figures)


KERNEL_CHECKS = [
    _kernel_check(name, variant) for name, each in self_check.DEFINITIONS.items() for variant in each.variants
]
