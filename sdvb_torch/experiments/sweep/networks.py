"""The networks that a sweep trains on its own link, before it counts them.

Each link gets a network of its own, for all its SNRs. Its training is an ordinary run, in a folder below the
sweep's, so it resumes. Shards meet there, and the first to come does the work.
"""

import copy
import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import filelock
from omegaconf import DictConfig, OmegaConf

from sdvb_torch.config.building import build_scenario, file_channels
from sdvb_torch.config.composing import TRAIN, plain
from sdvb_torch.config.dotted import flattened
from sdvb_torch.config.identity import digest
from sdvb_torch.config.overrides import assign, composed
from sdvb_torch.config.schema import SNR_KEYS, LoopConfig, ReceiverConfig, SweepConfig, TrainConfig
from sdvb_torch.core.advice import speaking_of
from sdvb_torch.core.settings import declared, values_of
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.training.loop import Training, run_training
from sdvb_torch.receivers.checkpoint import remembered_checkpoint
from sdvb_torch.results.folders.run_folder import slug

FOLDER, MOST_SNRS, LEAST_VALIDATIONS = "trained", 6, 4
_OF_THE_LINK = ("learn_step", "learn_steering", "learn_taps", "cases", "data_file")


def with_training(family: str, receiver: ReceiverConfig) -> tuple[ReceiverConfig, dict[str, Any] | None]:
    """Returns the receiver with the untrained network as its detector, and the keys of its training."""
    if receiver.train is None or receiver.train is False:
        return receiver, None
    given = {"conf": receiver.train} if isinstance(receiver.train, str) else receiver.train
    if not isinstance(given := {} if given is True else given, dict):
        raise ValueError(f"receivers.{family}.train takes true, a training config, or keys of one")
    keys = {
        f"train.{key}" if key.partition(".")[0] in declared(LoopConfig) else key: value
        for key, value in flattened(given).items()
    }
    detector, checkpoint = receiver.detector, receiver.detector.get("checkpoint")
    if "conf" not in keys and checkpoint in TRAIN.overlays():
        keys["conf"] = checkpoint
    if fixed := [name for name in _OF_THE_LINK if keys.get(f"train.{name}")]:
        raise ValueError(
            f"receivers.{family}.train keeps to the sweep's link and ADC, so it takes no {fixed[0]}"
        )
    if checkpoint or not detector:
        if "conf" in keys:
            detector = OmegaConf.to_container(_config(keys["conf"]).detector)  # type: ignore[assignment]
        elif checkpoint:
            detector = remembered_checkpoint(checkpoint)["detector"]
    own = {key.removeprefix("detector."): keys.pop(key) for key in list(keys) if key.startswith("detector.")}
    return replace(receiver, detector=detector | own), {"conf": None} | keys


def resolved(detector: dict[str, Any], config: SweepConfig) -> dict[str, Any]:
    """Fills in the references of a training config's detector, such as to the number of users."""
    whole = OmegaConf.create(
        {"scenario": {"users": config.scenario.users, "antennas": config.scenario.antennas}}
    )
    whole.detector = detector
    return plain(whole)["detector"]


def _config(name: str | None) -> DictConfig:
    if name is None:  # the keys' own defaults
        config = copy.deepcopy(_shipped("oampnet2_qpsk"))
        config.train = LoopConfig(learning_rate=0.01)
        return config
    return (
        copy.deepcopy(_shipped(name))
        if name in TRAIN.overlays()
        else composed(TRAIN, name, None, ExitStack()).config
    )


@cache
def _shipped(name: str) -> DictConfig:
    return TRAIN.compose([f"conf={name}"])


class Networks:
    """These are a plan's trainings, by `Curve.key_at_any_snr`."""

    def __init__(self, curves: Sequence[Curve], config: SweepConfig) -> None:
        self._config, by_link = config, defaultdict(list)
        for curve in (curve for curve in curves if curve.training):
            by_link[curve.key_at_any_snr].append(curve)
        self._trainings = {key: (own[0].family, self._described(own)) for key, own in by_link.items()}

    @property
    def inputs(self) -> dict[str, str]:
        """Further points would give another network, so such a run is no extension."""
        return {
            f"the training of {family} ({digest({}, {'link': key})[:6]})": json.dumps(plain(config.train))
            for key, (family, config) in self._trainings.items()
        }

    def _described(self, curves: list[Curve]) -> DictConfig:
        curve, sweep = curves[0], self._config
        keys = dict(curve.training or {})
        config = _config(keys.pop("conf"))
        if curve.keeps_adc:
            raise ValueError(f"receivers.{curve.family}.train takes a detector, and not a whole Receiver")
        if curve.scenario.channel_file and "scenario.channel_file" not in keys:
            raise ValueError(
                f"{curve.family} would be trained on the drops that it is counted on: give it a file of "
                "other "
                f"drops, as receivers.{curve.family}.train.scenario.channel_file"
            )
        if sweep.sweep.measure == "required_snr" and "train.snrs_db" not in keys:
            raise ValueError(f"a search has no SNRs to train at: set receivers.{curve.family}.train.snrs_db")
        own = file_channels(curve.scenario, sweep.seed)
        links = [build_scenario(each.scenario, own) for each in curves]
        snrs = sorted({link.snr_db for link in links})
        link = {
            key: value
            for key, value in values_of(curve.scenario).items()
            if f"scenario.{key}" not in SNR_KEYS
        }
        # A detector learns most from many short channels, unless it needs a whole one.
        is_whole = curve.estimates or curve.options["interference"] == "estimated"
        link["vectors_per_channel"] = (
            links[0].vectors_per_channel if is_whole else config.scenario.vectors_per_channel
        )
        link |= {f"circuit.{key}": value for key, value in link.pop("circuit").items()}
        settings = {f"scenario.{key}": value for key, value in link.items()}
        settings |= {
            f"adc.{key}": value for key, value in (values_of(curve.adc) if curve.adc else {}).items()
        }
        settings |= {name: value for name, value in curve.options.items() if name in declared(TrainConfig)}
        settings |= {f"train.{name}": getattr(LoopConfig(), name) for name in _OF_THE_LINK}
        settings |= {name: getattr(sweep, name) for name in ("seed", "device", "precision")}
        settings |= {"name": curve.family, "detector": curve.detector, "estimator": curve.estimator or {}}
        settings |= {"quantized": curve.adc is not None, "train.snrs_db": snrs[:: -(-len(snrs) // MOST_SNRS)]}
        for key, value in (settings | keys).items():
            assign(config, key, value)
        if "train.validate_every" not in keys:
            most = max(config.train.steps // LEAST_VALIDATIONS, 1)
            config.train.validate_every = min(config.train.validate_every, most)
        return config

    def trained(self, root: Path, inputs: dict[str, str], restart: bool) -> dict[str, Training]:
        """Trains what is left to train. `inputs` are the sweep's, which tell a user's changed code apart."""
        found = {}
        for key, (family, config) in self._trainings.items():
            folder = root / FOLDER / f"{slug(family)}-{digest(plain(config), inputs)[:8]}"
            folder.parent.mkdir(parents=True, exist_ok=True)
            config.output_dir, config.restart = str(folder), restart
            with filelock.FileLock(folder.with_suffix(".lock")), speaking_of(family):
                found[key] = run_training(config, command=f"receivers.{family}.train")
        return found
