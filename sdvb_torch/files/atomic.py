"""Writes that leave either the old file or the new one."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Windows refuses to replace a file that is open. A reader or a virus scanner soon lets go.
RETRY_SECONDS = (0.02, 0.05, 0.1, 0.3, 1.0)


@contextmanager
def replacing(path: Path, *, is_derived: bool = False) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` once it is safely on disk.

    A derived file, which people open in a spreadsheet or a viewer, goes beside one that stays locked.
    """
    scratch = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        (_replace_or_stand_by if is_derived else _replace_patiently)(scratch, path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        scratch.unlink(missing_ok=True)


def _replace_patiently(scratch: Path, path: Path) -> None:
    for seconds in RETRY_SECONDS:
        with suppress(PermissionError):
            scratch.replace(path)
            return
        time.sleep(seconds)
    scratch.replace(path)


def _replace_or_stand_by(scratch: Path, path: Path) -> None:
    spare = _spare(path)
    try:
        scratch.replace(path)
    except PermissionError:
        warnings.warn(f"{path} is open in another program, so {spare.name} is written instead", stacklevel=1)
        with suppress(PermissionError):
            scratch.replace(spare)
    else:
        with suppress(PermissionError):
            spare.unlink(missing_ok=True)


def _spare(path: Path) -> Path:
    return path.with_suffix(f".new{path.suffix}")


def latest(path: Path) -> Path:
    """A derived file, or what was written beside it while it was locked."""
    spare = _spare(path)
    return (
        spare
        if spare.exists() and (not path.exists() or spare.stat().st_mtime >= path.stat().st_mtime)
        else path
    )


def write_text(path: Path, text: str, *, is_derived: bool = False) -> None:
    with replacing(path, is_derived=is_derived) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
