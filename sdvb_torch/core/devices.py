"""What differs on a GPU: the host must not wait for it, and its memory sets the size of the work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, Protocol

import torch
from torch import Tensor

from sdvb_torch.core.tensors import holds_data

Reader = Callable[[list[float]], object]
SCRATCH_SHARE, BYTES_AN_ELEMENT = 0.1, 64  # of a GPU's free memory; with a search's temporaries
KEPT_BYTES = 2**22  # of one constant


class Rehearsal(Protocol):
    """Lets the CPU take the paths of a GPU, so that they can be counted. No Triton kernel runs."""

    def launched(self, launch: Any) -> None: ...
    def waited(self) -> None: ...
    def stand_in(self, name: str, definition: Callable[..., Any], *arguments: Any) -> Any: ...


rehearsals: list[Rehearsal] = []
_pending: ContextVar[list[tuple[Tensor, Reader]] | None] = ContextVar("pending", default=None)


def is_host(device: torch.device) -> bool:
    return device.type == "cpu" and not rehearsals


def wait_for(device: torch.device) -> None:
    for rehearsal in rehearsals:
        rehearsal.waited()
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def when_read(values: Tensor, reader: Reader) -> None:
    """Hands `values` over as a flat list: at once, or on a GPU at the end of `gathered_reads`."""
    if not holds_data(values):
        return
    if (pending := _pending.get()) is None or is_host(values.device):
        reader(values.detach().flatten().tolist())
    else:
        pending.append((values.detach().flatten(), reader))


def refuse_if(faults: Tensor, error: Exception) -> None:
    def check(values: list[float]) -> None:
        if values[0]:
            raise error

    when_read(faults.any(), check)


@contextmanager
def gathered_reads() -> Iterator[None]:
    """One read serves all. It also follows an error, whose cause a pending check may name."""
    pending: list[tuple[Tensor, Reader]] = []
    token = _pending.set(pending)
    try:
        yield
    except torch.OutOfMemoryError:
        pending.clear()
        raise
    finally:
        _pending.reset(token)
        if pending:
            read = iter(torch.cat([values.double() for values, _ in pending]).tolist())
            for values, reader in pending:
                reader([next(read) for _ in range(len(values))])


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
