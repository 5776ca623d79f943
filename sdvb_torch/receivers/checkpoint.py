"""Trained detectors on disk. A checkpoint holds tensors and plain values only."""

import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from sdvb_torch.detectors.observation import Observation
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.receivers.building import build_detector

FORMAT, VERSION = "sdvb_torch.checkpoint", 1
SHIPPED = Path(__file__).parent / "weights"
_REQUIRED = ("detector", "weights", "points", "priors", "trained_for")


class ScenarioWarning(UserWarning):
    """A trained detector is used away from the scenario it was trained for."""


def make_checkpoint(
    detector: nn.Module,
    description: Mapping[str, Any],
    constellation: Constellation,
    trained_for: Mapping[str, Any],
) -> dict[str, Any]:
    exact = constellation.to(dtype=torch.complex128)
    return {
        "format": FORMAT,
        "version": VERSION,
        "detector": dict(description),
        "weights": detector.state_dict(),
        "points": exact.points,
        "priors": exact.priors,
        "trained_for": dict(trained_for),
    }


def checkpoint_path(name_or_path: str | os.PathLike[str]) -> Path:
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.pt"))}
    path = shipped.get(str(name_or_path), Path(name_or_path).expanduser())
    if not path.is_file():
        raise FileNotFoundError(
            f"no checkpoint file {name_or_path}; the shipped ones are {', '.join(shipped)}"
        )
    return path


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        # torch.load does not verify the checksums, and would accept damaged weights.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception:  # damage surfaces as almost any kind of error
        raise ValueError(f"{path} is corrupt, or is not a checkpoint of tensors and plain values") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not an sdvb_torch checkpoint")
    if content.get("version") != VERSION:
        raise ValueError(f"{path} has format version {content.get('version')}; this release reads {VERSION}")
    if missing := [key for key in _REQUIRED if key not in content]:
        raise ValueError(f"{path} is corrupt: it lacks {', '.join(missing)}")
    return content


def restore_detector(path: Path, into: nn.Module | None = None, /, **options: Any) -> Any:
    """The frozen detector, with `trained_for` and `constellation` as attributes."""
    content = read_checkpoint(path)
    constellation = Constellation(content["points"], content["priors"])
    if into is not None and options:
        raise ValueError(f"{', '.join(options)} cannot act on a module that is built already")
    if into is None and "live" in content["detector"]:
        raise ValueError(f"{path} was trained from a live module; give one: load_detector(path, into=module)")
    with torch.random.fork_rng(devices=[]):  # building draws initial weights
        detector: Any = (
            into if into is not None else build_detector({**content["detector"], **options}, constellation)
        )
    try:
        detector.load_state_dict(content["weights"])
    except RuntimeError as error:
        raise ValueError(
            f"the weights in {path} do not fit the detector: {' '.join(str(error).split())}"
        ) from None
    if not all(parameter.isfinite().all() for parameter in detector.parameters()):
        raise ValueError(f"{path} is corrupt: its weights contain NaN or infinity")
    detector.trained_for, detector.constellation = content["trained_for"], constellation
    return detector.eval().requires_grad_(False)


def load_detector(
    name_or_path: str | os.PathLike[str], into: nn.Module | None = None, **options: Any
) -> nn.Module:
    """The detector that `name_or_path` gives: a shipped one's name, or a checkpoint file.

    It comes frozen, so that `backend="auto"` takes the fused kernel; `requires_grad_()` thaws it.
    `options` replace constructor arguments, for example `backend="torch"`. Calling it on other
    sizes or another ADC than `trained_for` records gives a `ScenarioWarning`. With `into`, that
    module gets the weights, and none is built.
    """
    detector = restore_detector(checkpoint_path(name_or_path), into, **options)
    detector.register_forward_pre_hook(_check_observation, with_kwargs=True)
    return detector


def check_constellation(name: str, detector: nn.Module, constellation: Constellation) -> None:
    if detector.constellation != constellation:
        raise ValueError(f"{name} was trained for another constellation")


def warn_if_different(name: str, trained_for: Mapping[str, Any], used_on: Mapping[str, Any]) -> None:
    changes = [
        f"{key} is {used_on[key]}, not {trained}"
        for key, trained in trained_for.items()
        if key in used_on and used_on[key] != trained
    ]
    if changes:
        warnings.warn(f"{name} was trained for another scenario: {'; '.join(changes)}", ScenarioWarning, 2)


def _check_observation(detector: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    observation: Observation = arguments[0] if arguments else next(iter(keywords.values()))
    adc, (antennas, users) = observation.adc, observation.channel.shape[1:]
    visible = {"antennas": antennas, "users": users, "order": adc and adc.order, "bits": adc and adc.bits}
    warn_if_different(type(detector).__name__, detector.trained_for, visible)
