"""A whole sweep, from its config to its folder and its results."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import torch
from omegaconf import DictConfig

from sdvb_torch.config.building import choose_device
from sdvb_torch.config.composing import SWEEP, plain
from sdvb_torch.config.identity import EXTENDING_KEYS, KIND, identity
from sdvb_torch.config.inputs.digests import input_digests
from sdvb_torch.core.advice import AdviceWarning, each_warning_once
from sdvb_torch.core.devices import gpu_model
from sdvb_torch.experiments.sweep.checking import check_plan
from sdvb_torch.experiments.sweep.count import start_workers
from sdvb_torch.experiments.sweep.grid import run_grid
from sdvb_torch.experiments.sweep.ignored import check_keys
from sdvb_torch.experiments.sweep.ledger import Ledger, Simulation
from sdvb_torch.experiments.sweep.networks import Networks
from sdvb_torch.experiments.sweep.plan import Plan, plan
from sdvb_torch.experiments.sweep.prepare import Preparer, SharedADCs, Stages
from sdvb_torch.experiments.sweep.search import run_searches, stored_probes
from sdvb_torch.experiments.sweep.spectrum import measure_spectrum
from sdvb_torch.results.folders.run_folder import RunFolder, folder_for, set_aside
from sdvb_torch.results.folders.state import STATE_FILE, read_state
from sdvb_torch.results.report.board import Board
from sdvb_torch.results.report.results import Results
from sdvb_torch.results.report.summary import publish

_HOW_MUCH = ("seed", "stop.", "shard.")  # these keys leave the link and the receivers alone


def run_sweep(raw: DictConfig, chosen: Collection[str] = ()) -> Results:
    """Runs, continues or extends the sweep. Of the `chosen` keys, those that do nothing get a warning."""
    planned = plan(raw, chosen)
    device = choose_device(planned.config.device)
    with _quiet_if_as_shipped(plain(raw)), each_warning_once():
        if planned.config.sweep.measure == "spectrum":
            check_keys(planned, {curve.key: curve.idle(False) for curve in planned.curves})
            return measure_spectrum(planned, device)
        return _run(planned, device)


def _run(planned: Plan, device: torch.device) -> Results:
    config, curves = planned.config, planned.curves
    link_inputs = input_digests(curve.scenario for curve in curves)
    inputs = {
        "device type": device.type,  # the timings are those of one kind of device
        **link_inputs,
        **input_digests((), (part for curve in curves for part in curve.modules)),
        **input_digests((), (entry for entry in config.sweep.metrics if isinstance(entry, dict))),
        "curves": str(len(planned.points[0].curves)),
    }
    networks, of_code = Networks(curves, config), {k: v for k, v in inputs.items() if k != "curves"}
    inputs |= networks.inputs
    check_plan(planned, stages := Stages())
    settings, is_shard = planned.settings, config.shard.count > 1
    root = folder_for(settings, inputs)
    path = root / f"shard-{config.shard.index:03}" if is_shard else root
    folder = RunFolder(path, settings, inputs, planned.links, gpu_model(device))
    with folder.claimed(free=EXTENDING_KEYS), Board(path, settings) as board:
        if folder.earlier_config is not None and (loss := _what_is_lost(folder.earlier_config, settings)):
            raise ValueError(f"{path} {loss}")
        folder.start_from_shorter_run(lambda earlier: not _what_is_lost(earlier, settings))
        if is_shard and config.restart:
            _set_merger_aside(root)
        ledger = Ledger(folder, planned.points, stored_probes(planned, folder))
        with start_workers(device) as workers:
            stages.take(networks.trained(root, of_code, config.restart and not is_shard))
            prepare = Preparer(stages, workers, SharedADCs(root, link_inputs) if is_shard else None)
            _simulate(Simulation(planned, ledger, prepare, workers, device), board)
        if not is_shard:
            return publish(path, settings, list(ledger), board)
    print(f"shard {config.shard.index} is done; once all are: sdvb merge {root}")
    return Results.read(path) if any(record.channels for record in ledger) else Results([], path)


def _simulate(simulation: Simulation, board: Board) -> None:
    ledger = simulation.ledger
    ledger.drop_stale(simulation.changed())
    if reused := sum(record.channels > 0 for record in ledger):
        print(
            f"reusing the counts of {reused} of {max(reused, len(simulation.plan.curves))} curve points in "
            f"{ledger.folder.path}; restart=true sets them aside and starts again",
            flush=True,
        )
    ledger.folder.describe(ledger.progress)
    board.clear()
    try:
        if simulation.plan.config.sweep.measure == "required_snr":
            run_searches(simulation)
        else:
            run_grid(simulation, board)
    finally:
        ledger.save()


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


@contextmanager
def _quiet_if_as_shipped(config: Mapping[str, Any]) -> Iterator[None]:
    """A shipped experiment shows weak receivers on purpose, so it gives no advice until it is changed."""
    if config["name"] not in SWEEP.overlays() or _experiment(config) != _shipped(config["name"]):
        yield
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AdviceWarning)
        yield


def _experiment(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in identity(config).items() if not key.startswith(_HOW_MUCH)}


@cache
def _shipped(name: str) -> dict[str, Any]:
    return _experiment(plain(SWEEP.compose([f"conf={name}"])))
