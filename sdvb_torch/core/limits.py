"""The values that a setting may take. Each kind checks a value, and says in words what it allows."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from sdvb_torch.core.checks import check_choice, check_count, check_flag, check_number


class Limits(Protocol):
    def check(self, name: str, value: Any) -> object: ...


class Count(NamedTuple):
    low: int = 1
    high: int | None = None

    def check(self, name: str, value: Any) -> int:
        return check_count(name, value, self.low, self.high)

    def __str__(self) -> str:
        return f"at least {self.low}" if self.high is None else f"{self.low} to {self.high:,}"


class Number(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    positive: bool = False

    def check(self, name: str, value: Any) -> float:
        return check_number(name, value, self.low, self.high, positive=self.positive)

    def __str__(self) -> str:
        if self.high == math.inf:
            return "above 0" * self.positive
        return f"{'above ' * self.positive}{self.low:g} to {self.high:g}"


POSITIVE = Number(positive=True)


class Choice(NamedTuple):
    names: Collection[str]

    def check(self, name: str, value: Any) -> str:
        return check_choice(name, value, self.names)

    def __str__(self) -> str:
        return ", ".join(f"`{name}`" for name in self.names)


class Flag:
    check = staticmethod(check_flag)

    def __str__(self) -> str:
        return ""


class EachUser(NamedTuple):
    """A list with an entry for each user."""

    entry: Limits

    def check(self, name: str, value: Any) -> object:
        return [self.entry.check(name, each) for each in value]

    def __str__(self) -> str:
        return f"{self.entry}, for each user"


class OneOrMore(NamedTuple):
    """One value, or a list of them."""

    entry: Limits
    most: int = 64

    def check(self, name: str, value: Any) -> object:
        if not (values := listed(value)):
            raise ValueError(f"{name} is an empty list")
        if text := next((each for each in values if isinstance(each, str)), None):
            raise ValueError(f"{name} must be a number, got {text!r}")
        check_count(f"the length of {name}", len(values), 1, self.most)
        return [self.entry.check(name, each) for each in values]

    def __str__(self) -> str:
        return f"{self.entry}, or a list of up to {self.most}"


def listed(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple) else [value]


class Numbers(NamedTuple):
    """A list of distinct numbers of antennas or subcarriers, or one of the `names` for such a list."""

    names: Collection[str] = ()

    def check(self, name: str, value: Any) -> object:
        if self.names and isinstance(value, str):
            return check_choice(name, value, self.names)
        if not isinstance(value, list | tuple) or len({check_count(name, n, 0) for n in value}) < len(value):
            raise ValueError(f"{name} must list distinct whole numbers, counted from 0; got {value!r}")
        return value

    def __str__(self) -> str:
        return ", ".join([*(f"`{name}`" for name in self.names), "a list"])


class OrOwn(NamedTuple):
    """A plain value, or a user's own array or model, which its owner checks."""

    plain: Limits

    def check(self, name: str, value: Any) -> object:
        return isinstance(value, Tensor) or callable(value) or self.plain.check(name, value)

    def __str__(self) -> str:
        return str(self.plain)
