"""From command-line words to a Hydra config."""

import operator
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.singleton import Singleton
from omegaconf import DictConfig, OmegaConf

from sdvb_torch.config.dotted import escaped, flattened
from sdvb_torch.config.schema import SweepConfig, TrainConfig
from sdvb_torch.config.shipped import CONF, overlays
from sdvb_torch.config.user_yaml import read_yaml
from sdvb_torch.config.words import for_hydra, key_of, listed_files
from sdvb_torch.core.migrations import is_config_of_a_run, migrated_config

ConfigStore.instance().store("sweep_schema", SweepConfig)
ConfigStore.instance().store("train_schema", TrainConfig)
OmegaConf.register_new_resolver("sdvb.div", operator.truediv, replace=True)
_composing = threading.Lock()


class Command(NamedTuple):
    words: list[str]  # for Hydra
    chosen: set[str]  # the keys that the user set, in words or in a YAML file
    files: dict[str, str]  # the user's YAML files, by their names in Hydra's store


@dataclass(frozen=True)
class Application:
    """A primary config, and the group from which `conf=` picks."""

    config_name: str
    group: str

    def overlays(self) -> dict[str, str]:
        return overlays(self.group)

    def compose(self, words: Sequence[str] | Command) -> DictConfig:
        command = words if isinstance(words, Command) else self.read(words)
        with _composing, _fresh_hydra(), hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            return hydra.compose(self.config_name, command.words)

    def launch(self, task: Callable[[DictConfig], Any], command: Command) -> None:
        """Run `task` under Hydra, which brings --multirun, its launchers and --cfg."""
        words = command.words
        if "hydra/launcher=local" in words and not hasattr(signal, "SIGUSR2"):
            warnings.warn("this system lacks the local launcher's signals: jobs run in turn", stacklevel=1)
            words = [
                word
                for word in words
                if not word.lstrip("+").startswith(("hydra/launcher", "hydra.launcher"))
            ]
        if {"hydra/launcher=slurm", "hydra/launcher=local"} & set(words) and not find_spec("submitit"):
            raise ValueError("this launcher needs the cluster extra (hydra-submitit-launcher)")
        if not OmegaConf.has_resolver("div"):  # for files that Hydra reads by itself
            OmegaConf.register_new_resolver("div", operator.truediv)
        original, sys.argv = sys.argv, ["sdvb", *words]
        try:
            with _fresh_hydra():
                hydra.main(str(CONF), self.config_name, version_base="1.3")(task)()
        finally:
            sys.argv = original

    def read(self, words: Sequence[str]) -> Command:
        command, folders = Command([], set(), {}), _config_folders(words)
        multirun = bool({"--multirun", "-m", "hydra.mode=MULTIRUN"} & set(words))
        for word in words:
            key, _, value = word.partition("=")
            if key in ("conf", self.group):
                names = (self._overlay(name, folders, command, key) for name in listed_files(value))
                command.words.append(f"{self.group}={','.join(names)}")
                continue
            if key == "receivers" and not folders and not any("searchpath" in other for other in words):
                _check_receivers(re.findall(r"[\w/.-]+", value))
            command.words.append(for_hydra(word, multirun))
            if "=" in word and not word.startswith(("-", "~")):
                command.chosen.add(key_of(word))
        return command

    def _overlay(self, name: str, folders: list[Path], command: Command, key: str) -> str:
        places = (
            folder / group / f"{name}{end}"
            for folder in folders
            for group in (self.group, "")
            for end in (".yaml", ".yml", "")
        )
        path = next((place for place in (*places, Path(name).expanduser()) if place.is_file()), None)
        if name in self.overlays():
            if path is not None and folders:
                warnings.warn(f"conf={name} is the shipped one; for your own, give conf={path}", stacklevel=1)
            return name
        if path is None and key == self.group:  # Hydra may find it on a search path
            return name
        if path is None:
            raise ValueError(f"conf={name} is neither a YAML file nor one of: {', '.join(self.overlays())}")
        stored = "own_" + re.sub(r"\W", "_", path.stem, flags=re.ASCII)
        while command.files.setdefault(stored, name) != name:
            stored += "_"
        own = migrated_config(read_yaml(path))
        if is_config_of_a_run(own):  # it is resolved, but for a link's settings that follow the axis
            own |= {key: escaped(value) for key, value in own.items() if key not in ("scenario", "adc")}
        else:
            command.chosen.update(flattened(own))
        content = {
            "name": "run" if path.parent in [folder / self.group for folder in folders] else path.stem,
            **own,
        }
        if isinstance(content.get("receivers"), list):  # as on the command line
            _check_receivers([] if folders else [str(name) for name in content["receivers"]])
            content["defaults"] = [
                *content.get("defaults", []),
                {"override /receivers": content.pop("receivers")},
            ]
        if isinstance(content.get("defaults"), list) and "_self_" not in content["defaults"]:
            # Hydra wants `override` entries last.
            plain = [entry for entry in content["defaults"] if not str(entry).startswith("{'override ")]
            content["defaults"] = [*plain, "_self_", *(e for e in content["defaults"] if e not in plain)]
        ConfigStore.instance().store(stored, content, group=self.group, package="_global_")
        return stored


SWEEP, TRAIN = Application("sweep", "experiment"), Application("train", "training")


def _check_receivers(names: list[str]) -> None:
    shipped = sorted(path.stem for path in (CONF / "receivers").glob("*.yaml"))
    stored = ConfigStore.instance().repo.get("receivers", {})
    for name in (name.removesuffix(".yaml") for name in names):
        if name not in (*shipped, "null") and f"{name}.yaml" not in stored:
            raise ValueError(f"receivers has {name}, which is not one of: {', '.join(shipped)}")


def _config_folders(words: Sequence[str]) -> list[Path]:
    split = [part for word in words for part in (word.split("=", 1) if word.startswith("-") else [word])]
    return [
        Path(value).expanduser() for option, value in pairwise(split) if option in ("--config-dir", "-cd")
    ]


@contextmanager
def _fresh_hydra() -> Iterator[None]:
    """The caller may be a Hydra application, whose state is set aside meanwhile."""
    instances = Singleton._instances

    def take_out() -> dict[type, Any]:
        names = ("GlobalHydra", "VersionBase", "JobRuntime")
        return {kind: instances.pop(kind) for kind in list(instances) if kind.__name__ in names}

    theirs = take_out()
    try:
        yield
    finally:
        take_out()
        instances.update(theirs)


def plain(config: DictConfig) -> dict[str, Any]:
    """Resolved, as dicts and lists."""
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)  # type: ignore[return-value]
