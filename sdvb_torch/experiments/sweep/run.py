"""A whole sweep, from its config to its folder and its results."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import filelock
from omegaconf import DictConfig

from sdvb_torch.core.devices import gpu_model
from sdvb_torch.experiments.config.building import choose_device
from sdvb_torch.experiments.config.composing import plain
from sdvb_torch.experiments.inputs.digests import input_digests
from sdvb_torch.experiments.sweep.as_shipped import quiet_if_as_shipped
from sdvb_torch.experiments.sweep.checking import check_points
from sdvb_torch.experiments.sweep.curve import Point
from sdvb_torch.experiments.sweep.grid import Grid
from sdvb_torch.experiments.sweep.ignored import warn_of_ignored
from sdvb_torch.experiments.sweep.labels import filled
from sdvb_torch.experiments.sweep.plan import plan_curves, plan_points, typed, varying_links
from sdvb_torch.experiments.sweep.search import Search, prober
from sdvb_torch.experiments.sweep.spectrum import measure_spectrum
from sdvb_torch.experiments.sweep.steps import Steps
from sdvb_torch.results.folders.run_folder import RunFolder, folder_for, set_aside
from sdvb_torch.results.folders.state import STATE_FILE, read_state
from sdvb_torch.results.report.board import Board
from sdvb_torch.results.report.results import Results
from sdvb_torch.results.report.summary import publish
from sdvb_torch.results.settings.identity import EXTENDING_KEYS, KIND, added_receivers, first_difference
from sdvb_torch.results.settings.schema import SNR_KEYS, SweepConfig


def run_sweep(raw: DictConfig, chosen: Collection[str] = ()) -> Results:
    """Runs, continues or extends the sweep. Of the `chosen` keys, those that do nothing get a warning."""
    config = typed(raw)
    with quiet_if_as_shipped(plain(raw)):
        return _run(raw, config, chosen)


def _run(raw: DictConfig, config: SweepConfig, chosen: Collection[str]) -> Results:
    device = choose_device(config.device)
    if config.sweep.measure == "spectrum":
        curves = plan_curves(raw, {}, chosen)
        warn_of_ignored(raw, config, [Point(None, curves)], chosen, {c.key: c.idle(False) for c in curves})
        return measure_spectrum(raw, config, device)
    if config.sweep.measure == "required_snr" and config.sweep.axis in SNR_KEYS:
        values = [point.value for point in plan_points(raw, chosen)]
        raw.sweep["values"] = [values[len(values) // 2]]  # where the search starts
    points = plan_points(raw, chosen)
    curves = [curve for point in points for curve in point.curves]
    link_inputs = input_digests(curve.scenario for curve in curves)
    # CPU and CUDA generators give different numbers for one seed.
    inputs = {
        "device type": device.type,
        **link_inputs,
        **input_digests((), (part for curve in curves for part in curve.modules)),
        **input_digests((), (entry for entry in config.sweep.metrics if isinstance(entry, dict))),
    }
    inputs["curves"] = str(len(points[0].curves))
    warn_of_ignored(raw, config, points, chosen, check_points(points, config))
    settings = plain(raw)
    settings["sweep"]["values"] = [point.value for point in points]
    settings["plot"]["title"] = filled(settings["plot"]["title"], curves)
    root, is_shard = folder_for(settings, inputs), config.shard.count > 1
    path = root / f"shard-{config.shard.index:03}" if is_shard else root
    with (
        RunFolder(path, settings, inputs, varying_links(raw, curves), gpu_model(device)).claimed(
            free=EXTENDING_KEYS
        ) as folder,
        Board(path, settings) as board,
    ):
        if folder.earlier_config is not None and (loss := _what_is_lost(folder.earlier_config, settings)):
            raise ValueError(f"{path} {loss}")
        folder.start_from_shorter_run(lambda earlier: not _what_is_lost(earlier, settings))
        if is_shard and config.restart:
            _set_merger_aside(root)
        others = _records_of_other_shards(folder) if is_shard else []
        kind = partial(Search, prober(raw, chosen)) if config.sweep.measure == "required_snr" else Grid
        sweep = kind(
            config, points, folder, Steps({}, root if is_shard else None, link_inputs), device, others
        )
        sweep.run(board)
        if not is_shard:
            return publish(path, settings, sweep.ordered_records(), board)
    print(f"shard {config.shard.index} is done; once all are: sdvb merge {root}")
    return (
        Results.read(path) if any(record.channels for record in sweep.records.values()) else Results([], path)
    )


def _what_is_lost(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """None if the one config extends the other."""
    for key in ("min_errors", "min_channels", "max_channels"):
        if now["stop"][key] < (value := earlier["stop"][key]):
            return f"ran with stop.{key}={value}; it can be raised, but not lowered"
    if dropped := [value for value in earlier["sweep"]["values"] if value not in now["sweep"]["values"]]:
        return f"has results at {dropped}; sweep.values can gain points, but not lose them"
    return None


def _set_merger_aside(root: Path) -> None:
    with filelock.FileLock(root / ".lock", timeout=60):
        if (root / STATE_FILE).exists() and KIND in read_state(root)["inputs"]:
            set_aside(root)


def _records_of_other_shards(folder: RunFolder) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = []
    for path in sorted(folder.path.parent.glob(f"shard-*/{STATE_FILE}")):
        with suppress(ValueError, OSError):
            state = read_state(path.parent)
            free = ["shard.index", *EXTENDING_KEYS, *added_receivers(state, folder.state)]
            if state["code"] == folder.state["code"] and not first_difference(state, folder.state, free):
                records += state["progress"] or []
    return records
