"""Modules from a description: `_target_` names the class, and the other keys are its arguments."""

import inspect
import pkgutil
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from sdvb_torch.core.checks import FLAG_WORDS
from sdvb_torch.link.constellation import Constellation


def build_detector(description: Mapping[str, Any], constellation: Constellation) -> nn.Module:
    return _build("detector", description, constellation)


def build_estimator(description: Mapping[str, Any]) -> nn.Module:
    return _build("estimator", description)


def _build(role: str, description: Mapping[str, Any], *arguments: Any) -> nn.Module:
    """Only module classes are called, since a description may come from someone else's checkpoint."""
    options = dict(description)
    name = options.pop("_target_", None)
    if not isinstance(name, str):
        example = "EP" if role == "detector" else "LMMSEEstimator"
        raise ValueError(
            f"the {role} needs `_target_`, a class such as sdvb_torch.{example}; got {dict(description)}"
        )
    try:
        target = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot import the {role} {name}: {error}") from None
    if not (inspect.isclass(target) and issubclass(target, nn.Module)):
        raise ValueError(f"the {role} {name} is not a torch.nn.Module class")
    try:
        return target(*arguments, **typed_flags(target, options))
    except TypeError as error:
        raise ValueError(f"cannot build {name}({'constellation, ' * len(arguments)}...): {error}") from None


def typed_flags(target: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """A command line gives `no` as text, which counts as true, and YAML gives `off` as false."""
    typed, parameters = dict(options), inspect.signature(target).parameters
    for name in options.keys() & parameters.keys():
        value, default = options[name], parameters[name].default
        if isinstance(value, str) and (
            isinstance(default, bool) or "bool" in str(parameters[name].annotation)
        ):
            typed[name] = FLAG_WORDS.get(value.lower(), value)
        elif isinstance(value, bool) and isinstance(default, str) and default != str(value).lower():
            warnings.warn(f"{name} takes text, but was read as {value}: put it in quotes", stacklevel=1)
    return typed
