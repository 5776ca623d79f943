"""The warnings of a run."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_subject: ContextVar[str] = ContextVar("subject", default="")


class AdviceWarning(UserWarning):
    """A receiver is used where it is known to be weak."""


@contextmanager
def speaking_of(name: str) -> Iterator[None]:
    """Inside, this thread's warnings are about the receiver of that `name`."""
    token = _subject.set(name)
    try:
        yield
    finally:
        _subject.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Shows a warning once for each receiver and with its name, even if its figures vary."""
    show, seen = warnings.showwarning, set[tuple[str, str]]()

    def show_once(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        name, text = _subject.get(), str(message)
        if (key := (name, re.sub(r"[\d.]+", "", text) if name else text)) not in seen:
            seen.add(key)
            show(message if name in text else category(f"{name}: {text}"), category, *place, **more)

    warnings.showwarning = show_once
    try:
        yield
    finally:
        warnings.showwarning = show
