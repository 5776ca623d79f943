"""Digests of the inputs that a config names. If one changes, a run must not continue."""

import hashlib
import pkgutil
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdvb_torch.config.identity import SOURCE
from sdvb_torch.config.inputs.fingerprint import fingerprint
from sdvb_torch.config.inputs.sources import refresh, source_digest
from sdvb_torch.config.link_keys import ScenarioConfig
from sdvb_torch.receivers.checkpoint import checkpoint_path, named_in, read_checkpoint


def file_digest(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"no such file: {path}")
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def input_digests(
    scenarios: Iterable[ScenarioConfig], detectors: Iterable[Mapping[str, Any]] = ()
) -> dict[str, str]:
    files, targets = dict[str, Path](), list[Mapping[str, Any]]()
    for scenario in scenarios:
        files |= {
            name: Path(name).expanduser()
            for name in (scenario.channel_file, scenario.channel_cov_file, scenario.pilot_file)
            if name
        }
        targets += [scenario.channel] if isinstance(scenario.channel, dict) else []
    for detector in detectors:
        if not (name := detector.get("checkpoint")):
            targets.append(detector)
        elif name not in files:
            files[name] = checkpoint_path(name)
            content = read_checkpoint(files[name])
            targets += [named_in(name, content[part]) for part in ("detector", "estimator")]
    digests = {f"the digest of {name}": file_digest(path)[:16] for name, path in files.items()}
    for target in dict.fromkeys(str(description.get("_target_", "sdvb_torch.")) for description in targets):
        if not target.startswith(("sdvb_torch.", "sdvb_torch:", "torch.", "torch:")):
            with suppress(ImportError, AttributeError, ValueError):  # building it gives the better message
                digests[SOURCE + target] = _code_digest(target)
    return digests


def _code_digest(target: str) -> str:
    with suppress(AttributeError):  # the name may be new since its module was imported
        pkgutil.resolve_name(target)
    parts = target.replace(":", ".").split(".")
    module = next(
        name for depth in range(len(parts), 0, -1) if (name := ".".join(parts[:depth])) in sys.modules
    )
    if module == "__main__" or source_digest(module) is None:  # a script's or a notebook's own class
        return fingerprint(pkgutil.resolve_name(target))
    refresh(module)
    return str(source_digest(module))
