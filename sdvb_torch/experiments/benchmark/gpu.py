"""The first check of the Triton kernels on a GPU."""

from collections.abc import Iterator
from functools import partial

from sdvb_torch.experiments.benchmark.rows import CPU, Bench, Figure, Measurement
from sdvb_torch.experiments.benchmark.timing import seconds_of
from sdvb_torch.kernels.cuda import self_check


def _kernel_check(name: str, variant: self_check.Variant) -> Measurement:
    title = f"{name}, " + ", ".join(f"{key}={value}" for key, value in variant.items())

    def figures(bench: Bench) -> Iterator[Figure]:
        seconds = seconds_of(partial(self_check.check, name, variant, bench.device), CPU)
        yield Figure(f"{title} equals torch; seconds to compile and check it", seconds)

    return Measurement(title, figures)


KERNEL_CHECKS = [
    _kernel_check(name, variant) for name, each in self_check.DEFINITIONS.items() for variant in each.variants
]
