"""Objects that a Python caller lends to a run. A config names one by its fingerprint."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from sdvb_torch.config.inputs.fingerprint import fingerprint
from sdvb_torch.receivers.building import LENT

# What a run itself changes in an object, such as a counter or a cache, is no new input.
_before_a_run: dict[str, str] = {}


@contextmanager
def lent(subject: Any) -> Iterator[dict[str, str]]:
    """Yields the config that stands for `subject`. A module gets its mode and its device back."""
    digest = fingerprint(subject)
    digest = _before_a_run.get(digest, digest)
    name = f"{getattr(subject, '__name__', type(subject).__name__)} with the code and weights {digest}"
    is_module = isinstance(subject, nn.Module)
    modes = {module: module.training for module in subject.modules()} if is_module else {}
    devices = (
        {tensor.device for tensor in (*subject.parameters(), *subject.buffers())} if is_module else set()
    )
    LENT.append(entry := (name, subject))
    try:
        yield {"live": name}
    finally:
        LENT[:] = [other for other in LENT if other is not entry]
        for module, mode in modes.items():
            module.training = mode
        if len(devices) == 1:
            subject.to(*devices)
        _before_a_run.setdefault(fingerprint(subject), digest)
