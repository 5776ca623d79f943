"""A digest of this package's code. Counts that were made under another one are never continued."""

import hashlib
import sys
import time
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_COMPUTE_NOTHING = ("results/report/", "experiments/benchmark/", "cli.py", "commands.py", "version.py")


def code_digest() -> str:
    """Returns that of the source files that compute.

    If one was edited after the package was imported, nobody knows what runs, and the digest holds for this
    process alone.
    """
    names = sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))
    stamps = {
        name: (PACKAGE / name).stat().st_mtime for name in names if not name.startswith(_COMPUTE_NOTHING)
    }
    imported = sys.modules[PACKAGE.name]._IMPORTED
    is_edited = any(imported < stamp <= time.time() for stamp in stamps.values())
    return _digest(tuple(stamps.items())) + f", edited since {imported}" * is_edited


@cache
def _digest(stamps: tuple[tuple[str, float], ...]) -> str:
    # A checkout on Windows may have other line ends.
    texts = ((PACKAGE / name).read_bytes().replace(b"\r\n", b"\n") for name, _ in stamps)
    return hashlib.sha256(b"\0".join(texts)).hexdigest()[:16]
