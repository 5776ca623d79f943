"""Command-line words as people type them, in the grammar that Hydra reads."""

import re
from pathlib import Path

from sdvb_torch.config.dotted import list_keys
from sdvb_torch.config.user_yaml import (
    FRACTION,
    FRACTION_KEYS,
    NUMBER,
    PATH_KEYS,
    RANGE,
    TEXT_KEYS,
    spelled,
    with_own_resolvers,
)
from sdvb_torch.core.checks import FLAG_WORDS
from sdvb_torch.core.limits import listed

# Text in quotes is matched first, so that it is passed over.
_ITEM = re.compile(rf"""'[^']*'|"[^"]*"|(?<=[\[,]) *({RANGE}|{NUMBER}) *(?=[\],])""")
_PATH_IN_BRACES = re.compile(rf"""(?<=[{{,]) *({"|".join(PATH_KEYS)}) *: *([^'"$ ][^,}}]*)""")


def key_of(word: str) -> str:
    return word.partition("=")[0].lstrip("+~")


def for_hydra(word: str, multirun: bool = False) -> str:
    key, equals, value = with_own_resolvers(word).partition("=")
    name = key_of(word).rpartition(".")[2]
    if not equals or key.startswith(("-", "hydra")):
        return word
    if name in TEXT_KEYS:
        if value == "null" or value.startswith(("'", '"')) or "${" in value:
            return f"{key}={value}"
        choices = listed_files(value) if multirun and name in PATH_KEYS else [value]
        return f"{key}={','.join(map(_quoted, choices))}"
    if value.startswith("${") and value.count("${") > 1:  # Hydra's grammar does not nest them
        return f"{key}={_quoted(value)}"
    named = "" if name in FRACTION_KEYS else f"(?:{'|'.join(FRACTION_KEYS)}) *: *"
    value = re.sub(
        rf"({named})(?<![\w./]){FRACTION}(?![\w./])", lambda m: m[1] + _spelled_out(f"{m[2]}/{m[3]}"), value
    )
    if re.fullmatch(rf"{RANGE}|{NUMBER}", value):
        value = f"[{_spelled_out(value)}]" if name in list_keys() else _spelled_out(value)
    value = _ITEM.sub(lambda match: _spelled_out(match[1]) if match[1] else match[0], value)
    value = _PATH_IN_BRACES.sub(lambda match: f"{match[1]}:{_quoted(match[2].strip())}", value)
    # An argument of the user's own class may be the text "off"; `build_detector` goes by its type.
    is_argument = re.search(r"(detector|estimator|scenario\.channel|loss|optimizer)\.", key)
    return f"{key}={value if is_argument else FLAG_WORDS.get(value.lower(), value)}"


def listed_files(text: str) -> list[str]:
    """Commas separate files, unless they are part of one file's name."""
    return [text] if Path(text).expanduser().is_file() else text.split(",")


def _spelled_out(text: str) -> str:
    return ",".join(map(str, listed(spelled(text, "values"))))


def _quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda match: match[1] * 2 + ("\\'" if match[2] else ""), text)
    return f"'{escaped}'"
