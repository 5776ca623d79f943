"""What differs on a GPU: the host must not wait for it, and its memory sets the size of the work."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.tensors import holds_data, is_transformed

Reader = Callable[[np.ndarray], object]
Verdict = TypeVar("Verdict")
SCRATCH_SHARE, BYTES_AN_ELEMENT = 0.1, 64  # of a GPU's free memory; with a search's temporaries
KEPT_BYTES = 2**22  # of one constant


def is_host(device: torch.device) -> bool:
    return device.type == "cpu"


class WrongGuess(Exception):
    """Work went on as if a rare case had not come up, but it had."""


class Reads:
    """These are the values that the host wants from a GPU, gathered so that one wait serves all.

    With `guesses`, nothing waits to ask for a rare case either. `finish` raises `WrongGuess` if one came up.
    """

    def __init__(self, guesses: bool = False) -> None:
        self.guesses, self.pending = guesses, list[tuple[Tensor, Reader]]()
        self._arrival: torch.cuda.Event | None = None

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """At its end the values set out for the host.

        An error reads them, since a check may name its cause.
        """
        token = _reads.set(self)
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except Exception:
            self._send()
            self.finish()
            raise
        finally:
            _reads.reset(token)
        self._send()

    def _send(self) -> None:
        if self.pending:
            packed = torch.cat([values.double() for values, _ in self.pending])
            self._values = packed.to("cpu", non_blocking=True)
            self._arrival = _mark(packed.device) if packed.is_cuda else None

    def finish(self) -> None:
        """Waits for the values, and for no later work, and hands them to their readers."""
        if self._arrival is not None:
            self._arrival.synchronize()
        first = 0
        for values, reader in self.pending:
            reader(self._values.numpy()[first : (first := first + len(values))])


_reads: ContextVar[Reads | None] = ContextVar("reads", default=None)


@contextmanager
def gathered_reads() -> Iterator[None]:
    """Inside, checks on a GPU are put off to the end."""
    with (reads := Reads()).gathering():
        yield
    reads.finish()


def when_read(values: Tensor, reader: Reader) -> None:
    """Hands `values` over as a flat array: at once, or on a GPU when the gathered reads finish."""
    if not holds_data(values):
        return
    if (reads := _reads.get()) is None or is_host(values.device):
        reader(_read(values))
    else:
        reads.pending.append((values.detach().flatten(), reader))


def _read(values: Tensor) -> np.ndarray:
    # NumPy cannot view a tensor inside `torch.func`'s transforms.
    return np.array(values.tolist()).ravel() if is_transformed(values) else values.numpy(force=True).ravel()


def refuse_if(faults: Tensor, error: Exception) -> None:
    def check(values: np.ndarray) -> None:
        if values[0]:
            raise error

    when_read(faults.any(), check)


def rarely(values: Tensor, judge: Callable[[np.ndarray], Verdict | None]) -> Verdict | None:
    """Returns the verdict on the flat `values`.

    Reads that guess take it to be None, as it nearly always is.
    """
    if (reads := _reads.get()) is None or not reads.guesses or is_host(values.device):
        return judge(_read(values))

    def confirm(numbers: np.ndarray) -> None:
        if judge(numbers) is not None:
            raise WrongGuess

    when_read(values, confirm)
    return None


def _mark(device: torch.device) -> torch.cuda.Event:
    event = torch.cuda.Event(enable_timing=True)
    with torch.cuda.device(device):
        event.record()
    return event


class Stopwatch:
    """A stopwatch times the work inside it. On a GPU the queue keeps the time, so nothing waits for it."""

    def __init__(self, device: torch.device) -> None:
        self._now: Any = partial(_mark, device) if device.type == "cuda" else time.perf_counter

    def __enter__(self) -> "Stopwatch":
        self._start = self._now()
        return self

    def __exit__(self, *_: object) -> None:
        self._end = self._now()

    @property
    def seconds(self) -> float:
        """On a GPU they are known once the host has waited for that work."""
        is_host_time = isinstance(self._end, float)
        return self._end - self._start if is_host_time else self._start.elapsed_time(self._end) / 1e3


def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Kept on the device, since a copy to it waits for all that is queued. Nobody may write into it."""
    if torch.compiler.is_compiling():
        return torch.tensor(values, dtype=dtype, device=device)
    is_real = holds_data(torch.empty(1, device=device))  # a fake tensor must not outlive its mode
    return (_constant if is_real else _constant.__wrapped__)(values, dtype, device)


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def placed(values: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`values.to(like)`, or to its device in `dtype`, for values that come again and again.

    They reach the device once, and are then known by their bytes.
    """
    dtype = dtype or like.dtype
    is_passing = not values.is_cpu or like.is_cpu or values.requires_grad or values.nbytes > KEPT_BYTES
    if is_passing or not (holds_data(values) and holds_data(like)):
        return values.to(like.device, dtype)
    content = values.to(dtype).numpy(force=True).tobytes()
    return _kept(content, dtype, like.device).view(values.shape).clone()


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _kept(content: bytes, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=dtype).to(device)


def gpu_model(device: torch.device) -> str | None:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else None


def free_bytes(device: torch.device) -> int:
    return (
        torch.cuda.mem_get_info(device)[0]
        + torch.cuda.memory_reserved(device)
        - torch.cuda.memory_allocated(device)
    )


def elements_at_once(device: torch.device, on_host: int) -> int:
    """For work that goes in groups."""
    if device.type != "cuda":
        return on_host
    return max(on_host, int(SCRATCH_SHARE * free_bytes(device)) // BYTES_AN_ELEMENT)
