"""How blocks reach the hardware."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from sdvb_torch.core.precision import plain_arithmetic


@dataclass
class Workers:
    pool: ThreadPoolExecutor
    count: int


@contextmanager
def start_workers(device: torch.device) -> Iterator[Workers]:
    """On the CPU, a thread for each of torch's threads, each doing whole blocks alone.

    No sum is then split between threads, so no rounding, and no count, depends on their number.
    """
    threads = torch.get_num_threads()
    count = threads if device.type == "cpu" else 1
    # Once glibc has freed this much at once it keeps smaller pieces, so new tensors take no page faults.
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(count, initializer=_prepare_thread, initargs=(device,))
    try:
        with plain_arithmetic():
            yield Workers(pool, count)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def _prepare_thread(device: torch.device) -> None:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)
