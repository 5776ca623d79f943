"""Finished runs, read from their files; and those of a multirun, gathered."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdvb_torch.config.dotted import flattened
from sdvb_torch.config.identity import identity
from sdvb_torch.config.user_yaml import read_yaml
from sdvb_torch.core.checks import is_number
from sdvb_torch.core.migrations import migrated_config
from sdvb_torch.files.atomic import latest
from sdvb_torch.results.counts.metric import Metric
from sdvb_torch.results.counts.metrics import EACH_USER, SHIPPED, Described, metric_named, split_user
from sdvb_torch.results.counts.pairing import RATIO
from sdvb_torch.results.folders.run_folder import SET_ASIDE
from sdvb_torch.results.folders.tables import (
    CONVERGENCE_FILE,
    POINTS_FILE,
    RESULTS_FILE,
    SPECTRUM_FILE,
    TIMING_FILE,
    Row,
    read_table,
)

SPECTRUM, REQUIRED = "power_db", "required_snr_db"
JOB_SUFFIX = ".job"  # a file in a launch folder that holds the path of one job's run
_UNLABELLED = ("shard.index", "shard.count", "sweep.values")


class _Spectrum(Metric):
    name, short, label, falls = SPECTRUM, "dB", "Quantisation noise / input power (dB)", False


@dataclass
class Run:
    folder: Path
    config: dict[str, Any]
    rows: list[Row]
    label: str = ""

    @classmethod
    def read(cls, path: Path) -> "Run":
        """From a folder, or from its table."""
        folder = path.parent if path.is_file() else path
        measure, name = (
            (SPECTRUM, SPECTRUM_FILE) if (folder / SPECTRUM_FILE).exists() else ("ser", RESULTS_FILE)
        )
        config = read_yaml(latest(folder / "config.yaml")) if (folder / "config.yaml").exists() else {}
        config = migrated_config(config)
        table = path if path.is_file() else folder / name
        numbers = [] if (folder / POINTS_FILE).exists() else [measure, f"{measure}_low", f"{measure}_high"]
        return cls(folder, config, read_table(table, numbers))

    def metric(self, name: str) -> Metric:
        """How it is shown. A table that lost its config still has an own metric's name."""
        if name == REQUIRED:
            return self._requirement()
        if name == RATIO:
            short = self.metric(self.config.get("stop", {}).get("metric", "ser")).short
            key = self.config.get("sweep", {}).get("against")
            names = (
                row["receiver"].removesuffix(f", {row['case']}") for row in self.rows if row["family"] == key
            )
            return Described(RATIO, f"{short} over that of {next(names, 'the reference')}")
        name = name.removeprefix(EACH_USER)
        own = [Described(**entry) for entry in self.config.get("plot", {}).get("own_metrics", ())]
        whole = split_user(name)[0]
        return metric_named(name, [Described(whole, whole)] * (whole not in SHIPPED) + own + [_Spectrum()])

    def _requirement(self) -> Metric:
        if not self.config:
            return Described(REQUIRED, "Required SNR (dB)", False)
        sweep, metric = self.config["sweep"], self.metric(self.config["stop"]["metric"])
        given = [self.config, *sweep["cases"], {sweep["axis"]: True}]
        is_per_bit = any(flattened(each).get("scenario.ebn0_db") is not None for each in given)
        quantity = "Eb/N0" if is_per_bit else "SNR"
        return Described(REQUIRED, f"{quantity} (dB) for {metric.short} {sweep['target']:g}", False)

    def rates(self) -> dict[tuple[str, Any], float]:
        """Vectors a second, by receiver and point."""
        return {place: row["vectors_per_second"] for place, row in self._timing().items()}

    def costs(self) -> dict[tuple[str, Any], Row]:
        """The rows of timing.csv that have the fields of a `Cost`, by receiver and point."""
        return {place: row for place, row in self._timing().items() if row.get("flops") is not None}

    def courses(self) -> list[Row]:
        """The rows of convergence.csv."""
        return read_table(path, []) if (path := self.folder / CONVERGENCE_FILE).exists() else []

    def _timing(self) -> dict[tuple[str, Any], Row]:
        path = self.folder / TIMING_FILE
        rows = read_table(path, ["vectors_per_second"]) if path.exists() else []
        return {(row["receiver"], row["value"]): row for row in rows}


def gather(paths: Sequence[Path], labels: Sequence[str] | None = None) -> list[Run]:
    runs: list[Run] = []
    for path in (path.expanduser() for path in paths):
        if not (found := _run_paths(path)):
            has_shards = any(path.glob("shard-*"))
            raise ValueError(f"{path} holds no {RESULTS_FILE}" + f"; first: sdvb merge {path}" * has_shards)
        runs += _in_order([*map(Run.read, found)]) if labels is None else map(Run.read, found)
    if len(axes := {row["axis"] for run in runs for row in run.rows}) > 1:
        raise ValueError(f"runs over different axes cannot be overlaid: {', '.join(sorted(axes))}")
    labels = _labels(runs) if labels is None else labels
    if len(set(labels)) != len(runs) or len(labels) != len(runs):
        raise ValueError(f"{len(runs)} runs need {len(runs)} different labels")
    for run, label in zip(runs, labels, strict=True):
        run.label = label
    return runs


def _in_order(runs: list[Run]) -> list[Run]:
    """By the numbers in which their settings differ. Others keep the order in which they were found."""
    numbers = [
        [value if is_number(value) else 0 for value in found.values()] for found in differing_settings(runs)
    ]
    return [run for _, run in sorted(zip(numbers, runs, strict=True), key=lambda pair: pair[0])]


def _run_paths(path: Path, depth: int = 3) -> list[Path]:
    if path.is_file() or any((path / name).exists() for name in (RESULTS_FILE, SPECTRUM_FILE)):
        return [path]
    if jobs := sorted(path.glob(f"*{JOB_SUFFIX}")):
        folders = dict.fromkeys(path / job.read_text("utf-8") for job in jobs)
        return [found for folder in folders for found in _run_paths(folder, 0)]
    passed_over = (SET_ASIDE, "launches", "shard-", ".", "pooled")
    inside = (
        sorted(p for p in path.glob("*") if p.is_dir() and not p.name.startswith(passed_over))
        if depth
        else []
    )
    return [found for folder in inside for found in _run_paths(folder, depth - 1)]


def differing_settings(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Those of the receivers count only where no other setting tells the runs apart."""
    settings = [identity(run.config) for run in runs]
    keys = dict.fromkeys(key for found in settings for key in found if key not in _UNLABELLED)
    keys = dict.fromkeys(
        key for key in keys if len({repr(found[key]) for found in settings if key in found}) > 1
    )
    general = [key for key in keys if not key.startswith("receivers.")]
    suffices = len({repr([found.get(key) for key in general]) for found in settings}) == len(runs)
    return [{key: found.get(key) for key in (general if suffices else keys)} for found in settings]


def _labels(runs: Sequence[Run]) -> list[str]:
    if len(runs) == 1:
        return [""]

    def phrase(key: str, value: Any) -> str:
        return f"{key.rpartition('.')[2]} = {f'{value:.4g}' if isinstance(value, float) else value}"

    by_settings = [", ".join(phrase(*item) for item in found.items()) for found in differing_settings(runs)]
    by_name = [run.folder.resolve().name for run in runs]
    for labels in (by_settings if max(map(len, by_settings)) <= 80 else [], by_name):
        if len(set(labels)) == len(runs):
            return labels
    return [str(run.folder) for run in runs]
