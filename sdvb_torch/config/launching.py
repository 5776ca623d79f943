"""One job of a command that Hydra launched."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from sdvb_torch.config.composing import Command
from sdvb_torch.config.keys import warn_of_idle
from sdvb_torch.config.words import key_of

# Jobs that differ only in these belong in one folder.
_SAME_FOLDER = (
    "shard.index",
    "output_dir",
    "stop.min_errors",
    "stop.min_channels",
    "stop.max_channels",
    "sweep.values",
    "train.steps",
)


@dataclass(frozen=True)
class Job:
    command: Command

    @property
    def is_one_of_many(self) -> bool:
        return HydraConfig.get().mode == RunMode.MULTIRUN

    @property
    def words(self) -> list[str]:
        """This job's own, with the user's YAML files under their names again."""
        pairs = (word.partition("=") for word in HydraConfig.get().overrides.task)
        return [
            f"conf={self.command.files.get(value, value)}"
            if key in ("experiment", "training")
            else key + sign + value
            for key, sign, value in pairs
        ]

    def prepare(self, config: DictConfig) -> None:
        """Warns of Hydra's settings that do nothing, and gives each job of a multirun a folder of its own."""
        reasons = {"hydra.run.dir": "results go to output_dir"}
        if not self.is_one_of_many:
            launching = (
                key
                for key in self.command.chosen
                if key.startswith(("hydra/launcher", "hydra.launcher", "hydra.sweep"))
            )
            reasons |= dict.fromkeys(launching, "it needs --multirun")
        warn_of_idle(self.command.chosen, reasons)
        if (
            not self.is_one_of_many
            or config.output_dir is None
            or OmegaConf.is_interpolation(config, "output_dir")
        ):
            return
        settings = [
            word for word in self.command.words if "=" in word and not word.startswith(("-", "hydra"))
        ]
        swept = {
            o.key_or_group
            for o in OverridesParser.create().parse_overrides(settings)
            if o.is_sweep_override()
        }
        if "output_dir" not in swept and (apart := swept - set(_SAME_FOLDER)):
            own = [word.lstrip("+") for word in HydraConfig.get().overrides.task if key_of(word) in apart]
            config.output_dir = str(Path(config.output_dir, _folder_name(own)))

    def note_folder(self, folder: Path, suffix: str) -> None:
        """In the launch's folder, from which `sdvb plot` then gathers the jobs."""
        if self.is_one_of_many:
            launch = Path(HydraConfig.get().runtime.output_dir)
            try:
                path = os.path.relpath(folder, launch)
            except ValueError:  # on another drive
                path = str(folder.resolve())
            (launch / f"{HydraConfig.get().job.num:05}{suffix}").write_text(path, "utf-8")


def _folder_name(words: list[str]) -> str:
    text = ",".join(words)
    safe = re.sub(r"[^\w.=,+-]", "", text)[:120]
    return safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:4]}"
