"""Threads for the kernels.

After each operation torch's OpenMP threads spin for milliseconds, and threads of our own would have
to share the cores with them. So we borrow torch's where its runtime allows it. numba's pool would
take twice as long to compile, change torch's thread count, and abort a process that forks.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_run_on_team = None
with suppress(OSError, AttributeError):
    _run_on_team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    _run_on_team.argtypes, _run_on_team.restype = (_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
_TEAM_PROCESS = os.getpid()  # a forked child has lost the team's threads


def run_together(work: Callable[[], None], threads: int) -> None:
    """Calls `work` on up to `threads` threads at once, this one among them."""
    errors: list[BaseException] = []

    def guarded(_: object) -> None:
        try:
            work()
        except BaseException as error:  # it cannot pass through C
            errors.append(error)

    if _run_on_team is not None and os.getpid() == _TEAM_PROCESS:
        _run_on_team(_Task(guarded), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            pool.map(guarded, range(threads - 1))
            guarded(None)
    if errors:
        raise errors[0]
