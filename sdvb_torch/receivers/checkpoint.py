"""Trained receivers on disk. A checkpoint holds tensors and plain values only."""

import os
import re
import sys
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import nn

from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.advice import AdviceWarning
from sdvb_torch.core.migrations import CHECKPOINT_VERSION, migrated_checkpoint
from sdvb_torch.core.settings import Use, declared, trained_settings
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.receivers.building import build_detector, build_estimator
from sdvb_torch.receivers.receiver import Receiver

FORMAT, VERSION = "sdvb_torch.checkpoint", CHECKPOINT_VERSION
SHIPPED = Path(__file__).parent / "weights"
_APART = ("detector.", "adc.")  # their weights have keys of their own
_REQUIRED = ("detector", "weights", "points", "priors", "trained_for")


class ScenarioWarning(AdviceWarning):
    """A trained detector is used away from the scenario it was trained for."""


def make_checkpoint(
    receiver: Receiver,
    detector: Mapping[str, Any],
    estimator: Mapping[str, Any],
    cases: Sequence[dict[str, Any]],
) -> dict[str, Any]:
    """Makes a checkpoint's content. `detector` and `estimator` describe how to build them."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "detector": dict(detector),
        "weights": receiver.detector.state_dict(),
        "estimator": dict(estimator),
        "stage_weights": stage_weights(receiver),
        **trained_settings(receiver, Use(None)),
        **cases[0],
        "further_cases": list(cases[1:]),
    }


def stored_case(conditions: Mapping[str, Any], constellation: Constellation) -> dict[str, Any]:
    """Describes one link that a receiver was trained on."""
    exact = constellation.to(dtype=torch.complex128)
    return {"trained_for": dict(conditions), "points": exact.points, "priors": exact.priors}


def stage_weights(receiver: Receiver) -> dict[str, Any]:
    """Returns the estimator's weights, and those of any stage that a subclass adds."""
    return {name: value for name, value in receiver.state_dict().items() if not name.startswith(_APART)}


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
    if content.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {content.get('version')}; this release reads up to {VERSION}"
        )
    if missing := [key for key in _REQUIRED if key not in content]:
        raise ValueError(f"{path} is corrupt: it lacks {', '.join(missing)}")
    return migrated_checkpoint(content)


def remembered_checkpoint(name: str) -> Mapping[str, Any]:
    """Reads a checkpoint once, however many curves of a plan ask about it."""
    return _read_at(path := checkpoint_path(name).resolve(), path.stat().st_mtime_ns)


@lru_cache(maxsize=32)
def _read_at(path: Path, stamp: int) -> Mapping[str, Any]:
    return read_checkpoint(path)


def named_in(path: Path | str, description: Mapping[str, Any]) -> Mapping[str, Any]:
    """Returns a checkpoint's `description` of a module, unless building it would import foreign code."""
    target = str(description.get("_target_", "sdvb_torch.EP"))
    module = target.partition(":")[0] if ":" in target else target.rpartition(".")[0]
    if module not in sys.modules and not re.fullmatch(r"sdvb_torch(\.[a-z]\w*)*", module):
        raise ValueError(
            f"{path} names {target}, and a checkpoint may not run code. If you trust that module, import it "
            f"first: in a sweep with imports=[{module}], and in sdvb detect with --import {module}"
        )
    return description


def restore_detector(
    path: Path, into: nn.Module | None = None, wanted: Constellation | None = None, /, **options: Any
) -> Any:
    """Builds the frozen detector, with `trained_for` and `constellation` as attributes.

    It has the `wanted` constellation if it was trained on that. Its further cases with that constellation are
    in `trained_for["cases"]`.
    """
    content = read_checkpoint(path)
    cases = [content, *content["further_cases"]]
    sent = [Constellation(case["points"], case["priors"]) for case in cases]
    constellation = sent[sent.index(wanted) if wanted is not None and wanted in sent else 0]
    first, *further = (
        trained_for(case) for case, own in zip(cases, sent, strict=True) if own == constellation
    )
    if into is not None and options:
        raise ValueError(f"{', '.join(options)} cannot act on a module that is built already")
    if into is None and "live" in content["detector"]:
        raise ValueError(f"{path} was trained from a live module; give one: load_detector(path, into=module)")
    with torch.random.fork_rng(devices=[]):  # building draws initial weights
        detector: Any = (
            into
            if into is not None
            else build_detector({**named_in(path, content["detector"]), **options}, constellation)
        )
    load_weights(detector, content["weights"], path)
    detector.trained_for = first | ({"cases": further} if further else {})
    detector.constellation = constellation
    return detector.eval().requires_grad_(False)


def restore_estimator(path: Path) -> nn.Module:
    content = read_checkpoint(path)
    if not content["estimator"]:
        raise ValueError(f"{path} holds no estimator")
    if "live" in content["estimator"]:
        raise ValueError(f"{path} was trained with a live estimator: load_receiver(path, into=receiver)")
    with torch.random.fork_rng(devices=[]):
        estimator = build_estimator(named_in(path, content["estimator"]))
    weights = {name.removeprefix("estimator."): value for name, value in content["stage_weights"].items()}
    load_weights(estimator, weights, path)
    return estimator.eval().requires_grad_(False)


def restore_stages(receiver: Receiver, content: Mapping[str, Any], path: Path) -> None:
    apart = {name: value for name, value in receiver.state_dict().items() if name.startswith(_APART)}
    load_weights(receiver, apart | content["stage_weights"], path)


def load_weights(module: nn.Module, weights: Mapping[str, Any], path: Path) -> None:
    try:
        module.load_state_dict(weights)
    except RuntimeError as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"the weights in {path} do not fit {type(module).__name__}: {cause}") from None
    if not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise ValueError(f"{path} is corrupt: its weights contain NaN or infinity")


def trained_for(content: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the conditions of training, with the ADC as it was left, and `learned_adc` if it changed."""
    start, learned = content["trained_for"], content.get("learned_adc")
    if not learned:
        return start
    scale = start["step_scale"] * learned.get("step_scale", 1.0)
    found = start | learned | {"step_scale": scale, "learned_adc": True}
    if "steering_deg" in learned and start["step"] is None and start["step_sigmas"] is None:
        angles = start.get("step_steering_deg"), start["steering_deg"], start["center_deg"]
        found["step_steering_deg"] = next(angle for angle in angles if angle is not None)
    return found


def load_detector(
    name_or_path: str | os.PathLike[str],
    into: nn.Module | None = None,
    *,
    constellation: Constellation | None = None,
    **options: Any,
) -> nn.Module:
    """Loads the detector that `name_or_path` gives: a shipped one's name, or a checkpoint file.

    It comes frozen, so that `backend="auto"` takes the fused kernel; `requires_grad_()` thaws it.
    `options` replace constructor arguments, for example `backend="torch"`. Calling it on other
    sizes or another ADC than `trained_for` records gives a `ScenarioWarning`. With `into`, that
    module gets the weights, and none is built. `load_receiver` gives its ADC and estimator too.
    `constellation` picks among those of a mixture; the default is the first.
    """
    detector = restore_detector(checkpoint_path(name_or_path), into, constellation, **options)
    if constellation is not None:
        check_constellation(str(name_or_path), detector, constellation)
    return watched(detector)


def watched(detector: nn.Module) -> nn.Module:
    """Makes a restored detector warn of inputs that it was not trained for. A sweep compares more itself."""
    detector.register_forward_pre_hook(_check_observation, with_kwargs=True)
    return detector


def check_constellation(name: str, detector: nn.Module, constellation: Constellation) -> None:
    if detector.constellation != constellation:
        raise ValueError(f"{name} was trained for another constellation")


def warn_if_different(
    name: str,
    trained_for: Mapping[str, Any],
    used_on: Mapping[str, Any],
    unstated: Mapping[str, Any] | None = None,
) -> None:
    """Compares with the nearest case of training. A simulated one had `unstated` for the keys it lacks."""

    def changes_from(case: Mapping[str, Any]) -> dict[str, str]:
        stated = {**({} if "data_digest" in case else unstated or {}), **case}
        return {
            key: f"{key} is {used_on[key]}, not {trained}"
            for key, trained in stated.items()
            if key in used_on and used_on[key] != trained
        }

    changes = min(map(changes_from, (trained_for, *trained_for.get("cases", ()))), key=len)
    learned = declared(AdcConfig) if trained_for.get("learned_adc") else ()
    if of_adc := [changes.pop(key) for key in learned if key in changes]:
        warnings.warn(
            f"{name} has learned another ADC than the one set: {'; '.join(of_adc)}", ScenarioWarning, 2
        )
    if changes:
        warnings.warn(
            f"{name} was trained for another scenario: {'; '.join(changes.values())}", ScenarioWarning, 2
        )


def _check_observation(detector: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    seen = arguments[0] if arguments else next(iter(keywords.values()))
    adc, antennas, users = seen.adc, seen.samples.shape[-1], seen.users
    visible = {
        "antennas": antennas,
        "users": users,
        **{key: getattr(adc, key, None) for key in ("order", "bits")},
    }
    warn_if_different(type(detector).__name__, detector.trained_for, visible)
