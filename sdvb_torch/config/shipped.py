"""Where the shipped configs are."""

from pathlib import Path

import yaml

_PACKAGE = Path(__file__).parents[1]
# Inside the package in a wheel, beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def overlays(group: str) -> dict[str, str]:
    """Each shipped overlay with its first comment."""
    paths = sorted((CONF / group).glob("*.yaml"))
    return {path.stem: path.read_text("utf-8").splitlines()[1].lstrip("# ") for path in paths}


def suites() -> dict[str, dict[str, list[str]]]:
    """Each suite's runs, as a folder name and the words of a sweep command."""
    listed = yaml.safe_load((CONF / "suites.yaml").read_bytes())
    return {
        suite: {name: (words or f"conf={name}").split() for name, words in runs.items()}
        for suite, runs in listed.items()
    }
