"""A run's folder: one process at a time, one config for good, and a state that survives being killed."""

import copy
import hashlib
import json
import os
import platform
import re
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import reduce
from importlib import metadata
from itertools import count
from operator import getitem
from pathlib import Path
from typing import Any

import filelock
import yaml

from sdvb_torch.config.identity import EXTENDING_KEYS, added_receivers, digest, first_difference
from sdvb_torch.core.migrations import CONFIG_VERSION
from sdvb_torch.core.own_code import code_digest
from sdvb_torch.files.atomic import write_text
from sdvb_torch.results.counts.metrics import EACH_USER, SHIPPED
from sdvb_torch.results.folders.state import FORMAT, STATE_FILE, VERSION, read_state
from sdvb_torch.version import __version__

SET_ASIDE = "set-aside"
_OUR_FILES = (
    "config.yaml",
    "versions.json",
    "results.csv",
    "spectrum.csv",
    "points.csv",
    "tensorboard",
    "best.pt",
    "last.pt",
)
_PICTURES = "cost(_flops)?|ratio|convergence|rounds|spectrum|required_snr_db"
_PLOTS = rf"({EACH_USER})?({{}}|{_PICTURES})(_user\d+)?(\.new)?\.(png|pdf|svg|dat)"
_TABLES = r"((results|points)\.new|(timing|convergence)(\.new)?)\.csv"


def slug(text: str) -> str:
    """A safe folder name; distinct texts stay distinct, also where letter case is ignored."""
    safe = re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")[:60]
    return (
        safe
        if safe and safe == text
        else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:4]}".lstrip("-")
    )


def folder_for(config: Mapping[str, Any], inputs: Mapping[str, Any]) -> Path:
    """By default named after the config, so that the same command, requeued or typed again, continues."""
    if config["output_dir"] is not None:
        return Path(config["output_dir"]).expanduser()
    return Path("outputs", f"{slug(config['name'])}-{digest(config, inputs, ['shard.index'])[:8]}")


class RunFolder:
    """`progress` is the caller's JSON data, and `inputs` names what else the results depend on.

    `links` has the settings that follow others from point to point, as they were written.
    `gpu` is the model that this process runs on, if any.
    """

    def __init__(
        self,
        path: Path,
        config: Mapping[str, Any],
        inputs: Mapping[str, Any],
        links: Mapping[str, str] | None = None,
        gpu: str | None = None,
    ) -> None:
        self.path, self._restart = path, config.get("restart", False)
        # The stored config must not start again when it is given as conf=.
        self.state: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "config": {**config, "restart": False},
            "inputs": inputs,
            "code": code_digest(),
            "links": dict(links or {}),
        }
        self.state |= {"gpu": gpu} if gpu else {}
        self.progress: Any = None
        self.earlier_config: dict[str, Any] | None = None

    @contextmanager
    def claimed(self, free: Collection[str] = ()) -> Iterator["RunFolder"]:
        """Lock the folder and read the earlier run, which may lack receivers and differ in `free`."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.path / ".lock", timeout=1).acquire()
        except filelock.Timeout:
            raise ValueError(f"{self.path} is in use by another process") from None
        with lock:
            if self._restart and not self._was_restarted_by_this_job():
                set_aside(self.path)
            self._read_earlier(free)
            for leftover in self.path.glob(".partial-*"):
                leftover.unlink()
            yield self

    def _was_restarted_by_this_job(self) -> bool:
        """Slurm requeues a job with the same words, restart=true among them."""
        self.state["restarted_by"] = os.environ.get("SLURM_JOB_ID")
        with suppress(ValueError, OSError):
            is_requeued = int(os.environ.get("SLURM_RESTART_COUNT", "0")) > 0
            return is_requeued and read_state(self.path).get("restarted_by") == self.state["restarted_by"]
        return False

    def _read_earlier(self, free: Collection[str]) -> None:
        if not (self.path / STATE_FILE).exists():
            if foreign := [name for name in _OUR_FILES if (self.path / name).exists()]:
                raise ValueError(
                    f"{self.path} has {foreign[0]} but no {STATE_FILE}: choose another output_dir"
                )
            return
        earlier = read_state(self.path)
        if not earlier["progress"]:
            return
        lost = earlier.get("links", {}).items() - self.state["links"].items()
        difference = first_difference(earlier, self.state, [*free, *added_receivers(earlier, self.state)])
        difference = difference or next((f"{key} is {link} there" for key, link in sorted(lost)), None)
        is_other_code = earlier["code"] != self.state["code"]
        # Under another release, the same command may have another config.
        if difference and not (is_other_code and earlier["config"]["name"] == self.state["config"]["name"]):
            raise ValueError(
                f"{self.path} holds a different run: {difference}. Choose another output_dir, "
                "or set the old results aside with restart=true"
            )
        if is_other_code:
            print(f"{self.path} was made by other code of sdvb_torch, so it starts again")
            set_aside(self.path)
            return
        self.progress, self.earlier_config = earlier["progress"], earlier["config"]

    def start_from_shorter_run(self, extends: Callable[[Mapping[str, Any]], bool]) -> None:
        """A new default folder takes over the counts of a run in another one that it `extends`."""
        if self.progress or self._restart or self.state["config"]["output_dir"] is not None:
            return
        root, shorter = Path("outputs"), []
        inner = self.path.relative_to(root).parts[1:]  # a shard's
        for folder in sorted(root.glob(f"{slug(self.state['config']['name'])}-{'?' * 8}")):
            with suppress(ValueError, OSError, KeyError):
                state = read_state(path := folder.joinpath(*inner))
                free = [*EXTENDING_KEYS, *added_receivers(state, self.state)]
                if first_difference(state, self.state, free) or not extends(state["config"]):
                    continue
                if all(state.get(key) == self.state.get(key) for key in ("links", "code")):
                    counts = (record["tallies"].get("ser", {}) for record in state["progress"] or ())
                    shorter.append((sum(tally.get("channels", 0) for tally in counts), path, state))
        if shorter and (longest := max(shorter, key=lambda found: found[0]))[0]:
            print(f"this run extends {longest[1]}, so it starts from the counts there")
            self.progress = longest[2]["progress"]

    def save(self, progress: Any) -> None:
        self.progress = progress
        write_text(self.path / STATE_FILE, json.dumps({**self.state, "progress": progress}))

    def describe(self, progress: Any) -> None:
        """Save, along with the resolved config and the versions."""
        self.save(progress)
        linked = copy.deepcopy(self.state["config"])
        for key, link in self.state["links"].items():
            *sections, name = key.split(".")
            reduce(getitem, sections, linked)[name] = link
        config = yaml.safe_dump(
            linked | {"format_version": CONFIG_VERSION}, sort_keys=False, allow_unicode=True
        )
        write_text(self.path / "config.yaml", config, is_derived=True)
        versions = {"sdvb_torch": __version__, "python": platform.python_version()}
        versions |= {
            name: metadata.version(name) for name in ("torch", "numpy", "scipy", "numba", "hydra-core")
        }
        versions |= {"gpu": self.state["gpu"]} if "gpu" in self.state else {}
        write_text(self.path / "versions.json", json.dumps(versions, indent=2) + "\n", is_derived=True)


def set_aside(folder: Path) -> None:
    """Moves a run's files into a folder below, where they still open as a run."""
    if not (folder / STATE_FILE).exists():  # then they are someone else's
        return
    metrics = list(SHIPPED)
    with suppress(ValueError, KeyError):
        metrics += [own["name"] for own in read_state(folder)["config"]["plot"]["own_metrics"]]
    derived = re.compile(f"{_PLOTS.format('|'.join(metrics))}|{_TABLES}")
    ours = [path for path in folder.iterdir() if path.name in _OUR_FILES or derived.fullmatch(path.name)]
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    target = next(path for n in count(1) if not (path := folder / SET_ASIDE / f"{stamp}_{n}").exists())
    target.mkdir(parents=True)
    for path in (*ours, folder / STATE_FILE):  # the state last: without it the rest would look foreign
        path.rename(target / path.name)
    print(f"the old results are in {target}")
