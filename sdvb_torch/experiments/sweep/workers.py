"""How blocks reach the hardware."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from sdvb_torch.core.precision import plain_arithmetic

MEMORY_SHARE = 0.6
MAX_BATCH_BLOCKS = 1024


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


class BatchSizer:
    """How many blocks go through at once: on a GPU what its free memory holds. For the CPU see `grouping`.

    Batches start at one block and double, which measures their memory and wastes little at a
    point that stops early.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.blocks, self._ceiling = device, 1, MAX_BATCH_BLOCKS
        if device.type == "cuda":
            torch.cuda.init()  # the statistics of a named device do not start it
            torch.cuda.reset_peak_memory_stats(device)

    def completed(self, blocks: int) -> None:
        if self.device.type != "cuda":
            return
        held = torch.cuda.memory_allocated(self.device)
        per_block = max(torch.cuda.max_memory_allocated(self.device) - held, 1) / blocks
        free = torch.cuda.mem_get_info(self.device)[0] + torch.cuda.memory_reserved(self.device) - held
        self.blocks = max(1, min(2 * self.blocks, self._ceiling, int(MEMORY_SHARE * free / per_block)))
        torch.cuda.reset_peak_memory_stats(self.device)

    def ran_out(self, blocks: int) -> None:
        if blocks == 1:
            raise ValueError(
                f"one block does not fit into the memory of {self.device}: lower sweep.block_channels"
            )
        self.blocks = self._ceiling = min(self._ceiling, blocks // 2)
