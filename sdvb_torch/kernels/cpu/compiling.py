"""How the CPU kernels are compiled, cached and spread over threads."""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.tensors import real_parts

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

allocating = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
# These two borrow their arrays: counting references in the inner loops would halve their speed.
routine = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
inlined = numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)

# More parts than threads, so that a thread that is held up leaves its share to the others.
PARTS_PER_THREAD = 8


def cache_folder() -> Path:
    """Named after the sources: numba alone would miss a change in a function that a kernel calls."""
    package = Path(__file__).parents[2]
    sources = [*sorted(Path(__file__).parent.glob("*.py")), *sorted((package / "inference").glob("*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "sdvb_torch", digest)


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile `function(part, parts, ...)`, cached on disk, as `launch(most_parts, ...)`.

    Plain threads run the parts. numba's own pool would take twice as long to compile, change
    torch's thread count, and abort a process that forks, as a DataLoader does.
    """
    default, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        compiled = numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # no folder can be written: compile in every process
        compiled = numba.njit(function, nogil=True, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = default

    def launch(most_parts: int, *arguments: Any) -> None:
        threads = min(torch.get_num_threads(), most_parts)
        parts = min(most_parts, PARTS_PER_THREAD * threads) if threads > 1 else 1
        waiting = iter(range(parts))

        def drain() -> None:
            for part in waiting:
                compiled(part, parts, *arguments)

        with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
            helpers = [pool.submit(drain) for _ in range(threads - 1)]
            drain()
        for helper in helpers:
            helper.result()

    return launch


@inlined
def share(part: int, parts: int, tasks: int) -> range:
    """The tasks of one part."""
    return range(tasks * part // parts, tasks * (part + 1) // parts)


def as_array(tensor: Tensor) -> np.ndarray:
    """A contiguous NumPy view, with a last axis of 2 for complex values."""
    tensor = tensor.detach()
    return (real_parts(tensor) if tensor.is_complex() else tensor).contiguous().numpy()
