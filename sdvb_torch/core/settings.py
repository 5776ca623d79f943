"""A setting is one field of a dataclass, made by `setting`, with its meaning in the docstring below it.

Its check, its config key, the warning that it is ignored, its axis label, its place in digests and
checkpoints, and its row in the manual are all derived from that field.
"""

import ast
import inspect
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass, make_dataclass, replace
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeVar, get_type_hints

from sdvb_torch.core.limits import Limits

Owner = TypeVar("Owner", bound=type)


class Use(NamedTuple):
    """The circumstances that decide whether a setting acts: one receiver on one link."""

    scenario: Any  # a `Scenario`, or its config
    adc: Any = None  # its description
    receiver: Any = None  # likewise
    estimates: bool = False  # whether the receiver estimates the channel
    metrics: Collection[str] = ()
    config: Any = None  # of the whole run


class Harmless(str):
    """This is a reason why a link's key does nothing, although the link is the one that the user meant."""


class Idle(NamedTuple):
    """A condition under which a setting does nothing, and the reason that a user is given.

    A sweep refuses a link's key that no curve uses, unless the reason is `Harmless`, and warns of any other.
    Python may refuse what a config only leaves out, since a sweep's other cases may need the value.
    """

    when: Callable[[Use], object]
    reason: str
    refused: Literal["never", "in Python", "always"] = "never"


@dataclass(frozen=True)
class Setting:
    """All that is declared of a setting.

    Attributes:
        default: a value, or what makes one. One that changes gets a line in `migrations`.
        limits, idle: the values that it may take, and when it does nothing.
        label: of an axis along it, as matplotlib reads text.
        trained: whether, or in which use, a trained network depends on it.
        part: the name of its group. A sweep inherits the ADC of a checkpoint part by part.
        config: its type and default in a config, where text cannot hold Python's; () if it has no key.
    """

    default: Any
    limits: Limits | None = None
    idle: Sequence[Idle] = ()
    label: str | None = None
    trained: bool | Callable[[Use], bool] = True
    part: str | None = None
    config: tuple[Any, ...] | None = None

    def as_field(self) -> Any:
        if callable(self.default):
            return field(default_factory=self.default, metadata={"setting": self})
        return field(default=self.default, metadata={"setting": self})

    def check(self, name: str, value: object) -> None:
        if self.limits and not (value is self.default is None):
            self.limits.check(name, value)

    def why_idle(self, use: Use, *refused: str) -> str | None:
        """The reason of the first rule that holds; with `refused`, among the rules of those kinds."""
        rules = (rule for rule in self.idle if not refused or rule.refused in refused)
        return next((rule.reason for rule in rules if rule.when(use)), None)

    def is_default(self, value: object) -> bool:
        return value is self.default or (self.default is not None and value == self.default)


def setting(default: Any, limits: Limits | None = None, *idle: Idle, **more: Any) -> Any:
    """Makes the field of a setting. The arguments are those of `Setting`."""
    return Setting(default, limits, idle, **more).as_field()


def declared(owner: Any) -> dict[str, Setting]:
    """The settings of a dataclass or of an instance, by name."""
    return {entry.name: entry.metadata["setting"] for entry in fields(owner) if "setting" in entry.metadata}


def values_of(owner: Any) -> dict[str, Any]:
    """The values of an object's settings, with a dict for each section of settings in it."""
    values = {name: getattr(owner, name) for name in declared(owner)}
    return {name: values_of(value) if is_dataclass(value) else value for name, value in values.items()}


def part_of(owner: Any, part: str) -> list[str]:
    return [name for name, entry in declared(owner).items() if entry.part == part]


def walk(owner: Any, but: Collection[str] = ()) -> Iterator[tuple[str, Setting, Any]]:
    """Each setting with its dotted key and its value, apart from the settings and sections in `but`.

    One in a section is idle whenever the section is.
    """
    for name, entry in ((name, entry) for name, entry in declared(owner).items() if name not in but):
        if not is_dataclass(entry.default):
            yield name, entry, getattr(owner, name)
            continue
        for key, inner, value in walk(getattr(owner, name)):
            yield f"{name}.{key}", replace(inner, idle=(*entry.idle, *inner.idle)), value


def check_limits(owner: Any, prefix: str = "", but: Collection[str] = ()) -> None:
    for key, entry, value in walk(owner, but):
        entry.check(prefix + key, value)


def idle_settings(owner: Any, use: Use, prefix: str = "", but: Collection[str] = ()) -> dict[str, str]:
    """The reason for each setting that does nothing in this `use`."""
    reasons = {key: entry.why_idle(use) for key, entry, _ in walk(owner, but)}
    return {prefix + key: reason for key, reason in reasons.items() if reason}


def trained_settings(owner: Any, use: Use) -> dict[str, Any]:
    """The values on which a network depends that is trained in this `use`."""
    wanted = {name: entry.trained for name, entry in declared(owner).items()}
    return {
        name: value
        for name, value in values_of(owner).items()
        if (trained(use) if callable(trained := wanted[name]) else trained)
    }


def config_of(owner: type, wanted: Callable[[Setting], object] = lambda entry: True) -> Any:
    """A dataclass with the `wanted` settings of `owner`, in the types that a config can hold."""
    keys, hints = [], get_type_hints(owner)
    for name, entry in declared(owner).items():
        if entry.config != () and wanted(entry):
            kind, default = entry.config or (hints[name], entry.default)
            listed = list[float] | None if kind == Sequence[float] | None else kind
            keys.append((name, listed, replace(entry, default=default).as_field()))
    return make_dataclass(f"{owner.__name__}Keys", keys, namespace={"_made_from": owner})


def meanings(owner: type) -> dict[str, str]:
    """The docstring below each field, in one line."""
    found: dict[str, str] = {}
    for base in (base for base in reversed(owner.__mro__) if "__dataclass_fields__" in vars(base)):
        if declaring := vars(base).get("_made_from"):
            found |= meanings(declaring)
            continue
        source: Any = ast.parse(inspect.getsource(base)).body[0]
        for first, second in pairwise(source.body):
            match first, second:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    found[name] = " ".join(text.split())
    return found


def documented(title: str = "\n    Attributes:\n") -> Callable[[Owner], Owner]:
    """A class decorator that lists the meanings at the end of the docstring, where `help` finds them."""

    def decorate(owner: Owner) -> Owner:
        with suppress(OSError):  # an installation without the source
            listed = "".join(f"        {name}: {text}\n" for name, text in meanings(owner).items())
            owner.__doc__ = f"{(owner.__doc__ or '').rstrip()}\n{title}{listed}"
        return owner

    return decorate
