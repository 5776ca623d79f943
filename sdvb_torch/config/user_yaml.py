"""A user's own YAML, however an editor saved it."""

import math
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

import yaml

PATH_KEYS = {"checkpoint", "channel_file", "channel_cov_file", "pilot_file", "channel_variable"}
TEXT_KEYS = {*PATH_KEYS, "label", "name", "title", "output_dir", "file", "receiver", "marker", "color"}
FRACTION_KEYS = {"code_rate", "spacing_wavelengths", "values"}
FRACTION = r"(\d+) */ *([1-9]\d*)"
MAX_RANGE = 10_000
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
RANGE = rf"{NUMBER}(?: *: *{NUMBER}){{1,2}}"


def spelled(text: str, key: str, is_typed: bool = False) -> Any:
    """Returns what `text` means as a value of `key`, in a file, on the command line or from Python.

    Text that `is_typed` was put in quotes or given as a `str`, so it is no plain number.
    """
    found = (
        () if key in TEXT_KEYS else (_fraction(text, key), None if is_typed else _number(text), _range(text))
    )
    values = [value for value in found if value is not None]
    return values[0] if values else with_own_resolvers(text)


def _number(text: str) -> int | float | None:
    """A decimal number, as an int where it is whole, so that `1e5` serves as a count."""
    if not re.fullmatch(NUMBER, text):
        return None
    if text.isdigit():  # a seed may have more digits than a float
        return int(text)
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _range(text: str) -> list[Any] | None:
    """MATLAB's a:b and a:step:b, which include b. Decimal arithmetic keeps 0:0.1:1 exact."""
    if not re.fullmatch(RANGE, text):
        return None
    first, *middle, last = map(Decimal, text.split(":"))
    step = middle[0] if middle else Decimal(1)
    count = math.floor((last - first) / step) + 1 if step else 0
    if not 1 <= count <= MAX_RANGE:
        raise ValueError(f"the range {text}, as first:step:last, must have 1 to {MAX_RANGE:,} points")
    return [_number(str(first + index * step)) for index in range(count)]


def _fraction(text: str, key: str) -> float | None:
    """Only for some keys: elsewhere 1/2 may be a path, or an argument of a user's class."""
    match = re.fullmatch(FRACTION, text) if key in FRACTION_KEYS else None
    return None if match is None else int(match[1]) / int(match[2])


def with_own_resolvers(text: str) -> str:
    """Ours is registered as sdvb.div, since a user's Hydra application may have a `div` of its own."""
    return text.replace("${div:", "${sdvb.div:")


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        # Given bytes, PyYAML reads the byte-order mark and decodes UTF-8 or UTF-16.
        loader = yaml.SafeLoader(path.read_bytes())
        root = loader.get_single_node()
        content = root and _construct(loader, root, path, "")
    except yaml.reader.ReaderError:
        raise ValueError(f"{path} is not text in UTF-8, or in UTF-16 with a byte-order mark") from None
    except yaml.MarkedYAMLError as error:
        raise ValueError(f"{path}, line {error.problem_mark.line + 1}: {error.problem}") from None
    except RecursionError:
        raise ValueError(f"{path} nests too deeply, or an alias refers to itself") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold keys and values, such as `seed: 1`")
    return content


def read_value(text: str, key: str = "") -> Any:
    """One value, as it would be read from a file."""
    if key in TEXT_KEYS:
        return text
    try:
        loader = yaml.SafeLoader(text)
        node = loader.get_single_node()
    except yaml.YAMLError:
        raise ValueError(f"cannot read the value {text!r}") from None
    return node and _construct(loader, node, Path("the command line"), key)


def _construct(loader: Any, node: Any, path: Path, key: str) -> Any:
    if not node.tag.removeprefix("tag:yaml.org,2002:").isalpha():
        raise ValueError(f"{path}, line {node.start_mark.line + 1}: the tag {node.tag} is not read")
    if isinstance(node, yaml.MappingNode):
        seen = set()
        for name, _ in node.value:
            if str(name.value) in seen:
                raise ValueError(
                    f"{path}, line {name.start_mark.line + 1}: the key {name.value} appears twice"
                )
            seen.add(str(name.value))
        loader.flatten_mapping(node)
        return {
            str(name.value): _construct(loader, value, path, str(name.value)) for name, value in node.value
        }
    if isinstance(node, yaml.SequenceNode):
        items = [_construct(loader, item, path, key) for item in node.value]
        ranges = [
            isinstance(item, yaml.ScalarNode) and isinstance(value, list)
            for item, value in zip(node.value, items, strict=True)
        ]
        return [
            x for value, is_range in zip(items, ranges, strict=True) for x in (value if is_range else [value])
        ]
    if node.tag.endswith(":null"):
        return None
    # YAML 1.1 would read the label `007` as 7, `no` as false, the count `010` as 8, and `1:20` as 80.
    is_text = key in (*TEXT_KEYS, "time") or node.style or node.tag.endswith(":timestamp")
    value = spelled(node.value, "label" if is_text and key not in FRACTION_KEYS else key, bool(is_text))
    if is_text or not isinstance(value, str):
        return value
    if node.tag.endswith((":int", ":float")) and ":" in node.value:
        raise ValueError(f"{path}, line {node.start_mark.line + 1}: {node.value} is no range a:b or a:step:b")
    return value if node.tag.endswith(":str") else loader.construct_object(node)
