"""Batched, differentiable massive-MIMO detection behind few-bit spatial Sigma-Delta ADCs.

The names in `__all__` are the public interface. Submodules are internal and may change.
"""

import ast
import importlib
import time
from pathlib import Path
from typing import Any

# Importing torch takes seconds, so each name is loaded on first use. The stub says from where.
_HOMES = {
    alias.name: str(node.module)
    for node in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
}
__all__ = sorted(_HOMES)
_IMPORTED = time.time()  # source that is edited later is not what runs


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
        return globals()[name]
    if name.isidentifier() and name[0] != "_" and Path(__file__).with_name(name).is_dir():
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
