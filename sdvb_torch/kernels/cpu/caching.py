"""Compiled kernels on disk. The cache may be shared, full or damaged, and never fails a run."""

import hashlib
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


def cache_folder(lane_bits: int) -> Path:
    """Named after the sources: numba alone would miss a change in a function that a kernel calls."""
    package = Path(__file__).parents[2]
    sources = [*sorted(Path(__file__).parent.glob("*.py")), *sorted((package / "inference").glob("*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "sdvb_torch", f"{digest}-{lane_bits}")


class _FilesByKey(IndexDataCacheFile):
    """A file is named after its signature and processor.

    numba numbers them in an index instead, and two writers can then take the same number.
    """

    def _name(self, key: Any) -> str:
        digest = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:24]
        return self._data_name_pattern.replace("{number:d}", digest)

    def save(self, key: Any, data: Any) -> None:
        Path(self._cache_path).mkdir(parents=True, exist_ok=True)
        try:
            self._save_data(self._name(key), data)
        except OSError:
            for partial in Path(self._cache_path).glob(f"{self._name(key)}.tmp.*"):
                partial.unlink(missing_ok=True)
            raise

    def load(self, key: Any) -> Any:
        return self._load_data(self._name(key))


class _ForgivingCache(FunctionCache):
    def __init__(self, function: Any, folder: Path) -> None:
        super().__init__(function)
        self._cache_file = _FilesByKey(str(folder), self._impl.filename_base, None)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # absent or damaged; damage surfaces as almost any kind of error
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            warnings.warn(f"compiled kernels cannot be cached ({cause}); see NUMBA_CACHE_DIR", stacklevel=1)


def enable_caching(dispatcher: Any, lane_bits: int) -> None:
    """If no folder can be written, every process compiles."""
    default = numba.config.CACHE_DIR
    with suppress(Exception):
        numba.config.CACHE_DIR = str(cache_folder(lane_bits))
        dispatcher._cache = _ForgivingCache(dispatcher.py_func, Path(numba.config.CACHE_DIR))
    numba.config.CACHE_DIR = default
