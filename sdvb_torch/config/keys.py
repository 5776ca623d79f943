"""Keys that are unknown or ignored, and the references from one key to another."""

import copy
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from sdvb_torch.config.dotted import OPEN_SECTIONS, defaults, escaped, flattened, unknown_key


def refuse_unknown(config: DictConfig) -> None:
    """A key of the user's own may stay if another setting refers to it."""
    written, known = flattened(OmegaConf.to_container(config)), defaults(config)
    referred = [target for key, value in written.items() for target in _references(key, str(value))]
    for key in written:
        is_used = any(
            f"{key}.".startswith(f"{target}.") or target.startswith(f"{key}.") for target in referred
        )
        if key not in known and not key.startswith(OPEN_SECTIONS) and not is_used:
            raise unknown_key(key, known)


def _references(key: str, text: str) -> Iterator[str]:
    for dots, path in re.findall(r"\$\{(?:oc\.select:)? *(\.*)([\w.]+)", text):
        yield ".".join([*key.split(".")[: -len(dots)], path]) if dots else path


class References:
    """The `${...}` in a config as it was written."""

    def __init__(self, config: DictConfig) -> None:
        written = flattened(OmegaConf.to_container(config))
        self._targets = {key: list(_references(key, str(value))) for key, value in written.items()}

    def behind(self, keys: Iterable[str], replaced: Collection[str] = ()) -> set[str]:
        """The `keys`, and all that their values refer to. `replaced` keys have lost their values."""
        found, pending = set(), list(keys)
        while pending:
            if (key := pending.pop()) in found:
                continue
            found.add(key)
            parts = [] if key in replaced else key.split(".")
            for head in (".".join(parts[:depth]) for depth in range(1, len(parts) + 1)):
                pending += [target + key.removeprefix(head) for target in self._targets.get(head, ())]
        return found


def warn_of_idle(chosen: Collection[str], reasons: Mapping[str, str]) -> None:
    for key in sorted(set(chosen) & set(reasons)):
        warnings.warn(f"{key} is ignored: {reasons[key]}", stacklevel=2)


def plain_message(error: BaseException) -> str:
    """In one line, and for Hydra's and OmegaConf's errors without their boilerplate."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    cause = error.__cause__ if isinstance(error, HydraException) else None
    if unknown := re.search(
        r"^Could not override '([\w.]+)'|Key '\w+' not in .*full_key: ([\w.]+)", str(error), re.S
    ):
        key = unknown[1] or unknown[2]
        if key.startswith(OPEN_SECTIONS):
            return f"{key} is not yet in the config: add it as +{key}=..."
        if "." in key or "defaults list" not in str(error):
            known = defaults(()) | defaults(["train"])
            return (
                f"{key} is a key of the other command, sweep or train"
                if key in known
                else str(unknown_key(key, known))
            )
    noise = ("object_type", "reference_type", "To append", "Config search path", "provider=", "See http")
    text = "; ".join(line for line in lines if not line.startswith(noise))
    return f"{text}: {plain_message(cause)}" if cause and plain_message(cause) not in text else text


def case_settings(name: str, listed: list[Any]) -> dict[str, dict[str, Any]]:
    """The cases of the key `name` by their labels, each with dotted keys."""
    cases: dict[str, dict[str, Any]] = {}
    for case in listed or [{"label": ""}]:
        if not isinstance(case, dict) or "label" not in case or str(case["label"]) in cases:
            raise ValueError(f"each of {name} needs a label of its own, and settings; got {case}")
        cases[str(case["label"])] = {key: value for key, value in flattened(case).items() if key != "label"}
    return cases


def with_settings(raw: DictConfig, settings: Mapping[str, Any], allowed: tuple[str, ...]) -> DictConfig:
    """A copy with the `settings` of a case or a point, whose keys must start in an `allowed` way."""
    config, known = copy.deepcopy(raw), defaults(raw)
    for key, value in settings.items():
        if not key.startswith(allowed):
            sections = ", ".join(start.rstrip(".") for start in allowed)
            raise ValueError(f"a case can set keys under {sections}; got {key}")
        if (
            key not in known
            and not key.startswith(OPEN_SECTIONS)
            and key not in flattened(OmegaConf.to_container(raw))
        ):
            raise unknown_key(key, known)
        OmegaConf.update(config, key, escaped(value), merge=False, force_add=key.startswith(OPEN_SECTIONS))
    return config
