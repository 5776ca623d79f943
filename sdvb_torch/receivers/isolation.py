"""Receivers share their inputs, and a user's code may write into its own. So that code gets copies."""

import copy
from typing import TypeVar

from torch import Tensor, nn

from sdvb_torch.detectors.front_end import Samples

Inputs = TypeVar("Inputs")


def is_ours(code: object) -> bool:
    """Says whether a class, a function, or an instance's class belongs to this package."""
    return str(getattr(code, "__module__", None)).startswith(("sdvb_torch.", "torch.nn."))


def is_shipped(module: nn.Module) -> bool:
    """Says whether a call runs no code of a user's, be it in a submodule or in a hook."""
    return all(
        is_ours(type(part))
        and "forward" not in vars(part)
        and all(map(is_ours, (*part._forward_pre_hooks.values(), *part._forward_hooks.values())))
        for part in module.modules()
    )


def copied(inputs: Inputs) -> Inputs:
    """Returns an object with copies of its tensors."""
    twin = copy.copy(inputs)
    vars(twin).update({name: part.clone() for name, part in vars(inputs).items() if isinstance(part, Tensor)})
    if isinstance(twin, Samples):
        twin.front_end = twin.front_end.mapped(Tensor.clone, shared_too=True)
        vars(twin).pop("_equations", None)  # they were computed from the originals
    return twin


def for_use_by(module: nn.Module, inputs: Inputs) -> Inputs:
    return inputs if is_shipped(module) else copied(inputs)
