"""Where the shipped configs are."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# Inside the package in a wheel, beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def overlays(group: str) -> dict[str, str]:
    """Each shipped overlay with its first comment."""
    paths = sorted((CONF / group).glob("*.yaml"))
    return {path.stem: path.read_text("utf-8").splitlines()[1].lstrip("# ") for path in paths}
