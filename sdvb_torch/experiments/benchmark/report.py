"""Running the benchmark's sections. The report is Markdown, and each row is written as it comes."""

import platform
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from sdvb_torch.config.building import choose_device
from sdvb_torch.core.checks import check_choice
from sdvb_torch.core.devices import gpu_model
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.experiments.benchmark.rows import PEAK, Bench, cause_of, shown
from sdvb_torch.experiments.benchmark.table import SECTIONS, WHOLE_SWEEPS
from sdvb_torch.files.atomic import write_text


@torch.no_grad()
@plain_arithmetic()
def run_benchmark(
    device_name: str, sections: Sequence[str], quick: bool, output: Path | None, seed: int = 0
) -> None:
    """Runs those `sections`, or else all that suit the device. A row that fails does not stop the others."""
    bench, lines = Bench(choose_device(device_name), quick, seed), []
    has_gpu = bench.device.type == "cuda"
    for name in sections:
        check_choice("--sections", name, SECTIONS)
    if "kernels" in sections and not has_gpu:
        raise ValueError("the section kernels checks the Triton kernels, so it needs --device cuda")
    left_out = [*WHOLE_SWEEPS * quick, *["kernels"] * (not has_gpu)]
    for line in _report(bench, sections or [name for name in SECTIONS if name not in left_out]):
        print(line, flush=True)
        lines.append(line)
        if output:
            write_text(output, "\n".join(lines) + "\n")
    if failed := sum("FAILED" in line for line in lines):
        raise ValueError(f"{failed} of the benchmark's rows failed; each says why")


def _report(bench: Bench, sections: Sequence[str]) -> Iterator[str]:
    peak = bench.rates({PEAK: bench.peak()}).median(PEAK)
    yield (
        f"{gpu_model(bench.device) or platform.machine()}, {torch.get_num_threads()} threads, "
        f"torch {torch.__version__}, and a float32 peak of {shown(peak / 1e9)} GFLOP/s"
    )
    for name in sections:
        started, head = time.monotonic(), SECTIONS[name][0].head
        yield from ("", f"## {name}", "", _line(head), _line(["---"] * len(head)))
        for row in SECTIONS[name]:
            try:
                yield from map(_line, row.lines(bench))
            except Exception as error:
                yield _line([row.name, *[""] * (len(head) - 2), cause_of(error)])
        yield from ("", f"This section took {time.monotonic() - started:.0f} s.")


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"
