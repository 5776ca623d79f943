"""state.json: all that a run continues from."""

import json
from pathlib import Path
from typing import Any

from sdvb_torch.core.migrations import STATE_VERSION, migrated_state

FORMAT, VERSION = "sdvb_torch.run", STATE_VERSION
STATE_FILE = "state.json"


def read_state(folder: Path) -> dict[str, Any]:
    path = folder / STATE_FILE
    damaged = ValueError(f"{path} is damaged, or was not written by sdvb_torch; it is left as it is")
    try:
        state = json.loads(path.read_bytes())
        recognised = state["format"] == FORMAT
    except (ValueError, KeyError, TypeError):
        recognised = False
    if not recognised:
        raise damaged
    if state.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {state.get('version')}; this release reads up to {VERSION}"
        )
    try:
        return migrated_state(state)
    except (ValueError, KeyError, TypeError):
        raise damaged from None
