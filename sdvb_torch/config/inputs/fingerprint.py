"""A digest of an object in memory: its weights, its settings, and the user's code that it can run."""

import dataclasses
import dis
import hashlib
import pickle
import types
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sdvb_torch.config.inputs.sources import is_library, source_digest
from sdvb_torch.core.remembering import without_caches
from sdvb_torch.link.constellation import Constellation

# Python's and torch's own bookkeeping.
_PASSED_OVER = {
    *(
        "__dict__",
        "__weakref__",
        "__module__",
        "__doc__",
        "__firstlineno__",
        "__slotnames__",
        "__annotations__",
    ),
    *("_abc_impl", "__dataclass_fields__", "__dataclass_params__", "training"),
}


def fingerprint(subject: object) -> str:
    return _Walk().digest(subject).hex()[:16]


class _Walk:
    def __init__(self) -> None:
        # An object is kept with its digest, so that its id is not given to another.
        self._met: dict[int, tuple[object, bytes]] = {}

    def digest(self, subject: object) -> bytes:
        if subject is None or isinstance(subject, bool | int | float | complex | str | bytes | np.generic):
            return hashlib.sha256(subject if isinstance(subject, bytes) else repr(subject).encode()).digest()
        if id(subject) not in self._met:
            self._met[id(subject)] = subject, b"a circle"
            parts = b"".join(self.digest(part) for part in self._parts(subject))
            self._met[id(subject)] = subject, hashlib.sha256(parts).digest()
        return self._met[id(subject)][1]

    def _parts(self, subject: Any) -> Iterator[object]:
        if isinstance(subject, Tensor):
            values = subject.detach().cpu().to_dense().resolve_conj().flatten().contiguous()
            yield from (str(subject.dtype), tuple(subject.shape), values.view(torch.uint8).numpy().tobytes())
        elif isinstance(subject, np.ndarray):
            yield from (str(subject.dtype), subject.shape)
            yield subject.tolist() if subject.dtype.hasobject else subject.tobytes()
        elif isinstance(subject, Constellation):
            exact = subject.to(dtype=torch.complex128)
            yield from (exact.points, exact.priors)
        elif isinstance(subject, list | tuple | deque):
            yield from subject
        elif isinstance(subject, set | frozenset):
            yield from sorted(map(self.digest, subject))
        elif isinstance(subject, Mapping):
            yield from subject.items()
        elif isinstance(subject, type):
            yield subject.__qualname__
            yield (
                subject.__module__
                if is_library(subject.__module__)
                else (subject.__bases__, _attributes(subject))
            )
        elif isinstance(subject, types.ModuleType):
            yield subject.__name__
        elif isinstance(subject, types.FunctionType):
            yield from _function_parts(subject)
        elif isinstance(subject, types.CodeType):
            yield from (subject.co_code, subject.co_consts, subject.co_names, subject.co_varnames)
        else:
            yield from _instance_parts(subject)


def _attributes(subject: object) -> dict[str, Any]:
    # A hook's key only counts the hooks that the process has made.
    return {
        name: list(value.values()) if "_hooks" in name and isinstance(value, dict) else value
        for name, value in without_caches(subject).items()
        if name not in _PASSED_OVER
    }


def _instance_parts(subject: Any) -> Iterator[object]:
    yield type(subject)
    if isinstance(
        subject, types.MethodType | staticmethod | classmethod | property | cached_property | partial
    ):
        names = ("__func__", "__self__", "fget", "func", "args", "keywords")
        yield [getattr(subject, name, None) for name in names]
    elif (wrapped := getattr(subject, "__wrapped__", None)) is not None:  # by lru_cache, numba and the like
        yield wrapped
    elif (
        isinstance(subject, nn.Module | types.SimpleNamespace)
        or dataclasses.is_dataclass(subject)
        or not is_library(type(subject).__module__)
    ):
        yield _attributes(subject)
        yield [getattr(subject, name, None) for name in getattr(subject, "__slots__", ())]
    else:
        with suppress(Exception):  # locks, files and the like hold nothing that results depend on
            yield pickle.dumps(subject)


def _function_parts(function: types.FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet filled
            yield cell.cell_contents
    if is_library(function.__globals__.get("__name__", "__main__")):
        yield function.__module__, function.__qualname__
        return
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    steps = list(_instructions(function.__code__))
    attributes = sorted({step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")})
    for step in steps:
        if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
            yield (value := function.__globals__[step.argval])
            if isinstance(value, types.ModuleType) and not is_library(value.__name__):
                yield source_digest(value.__name__), [vars(value).get(name) for name in attributes]
        elif step.opname == "IMPORT_NAME" and not is_library(step.argval):
            yield source_digest(step.argval)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
