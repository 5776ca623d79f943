"""What the `sdvb` command does, once its words are known to ask for work."""

import argparse
import os
import re
import shlex
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from sdvb_torch.config.composing import SWEEP, TRAIN
from sdvb_torch.config.inputs.sources import own_modules_importable
from sdvb_torch.config.keys import plain_message
from sdvb_torch.config.launching import Job
from sdvb_torch.config.overrides import Composed
from sdvb_torch.config.user_yaml import read_value
from sdvb_torch.experiments.export import export_trials
from sdvb_torch.experiments.study import load_results, merge, sweep, train
from sdvb_torch.files.inspection import inspect_file
from sdvb_torch.results.report.runs import JOB_SUFFIX
from sdvb_torch.results.report.summary import closing_words

_USER_ERRORS = (ValueError, OSError, HydraException, OmegaConfBaseException, torch.linalg.LinAlgError)


def _sweep(config: DictConfig, job: Job) -> None:
    results = sweep(Composed(config, job.command.chosen, ""))
    if config.shard.count == 1:
        print(closing_words(results))
    job.note_folder(results.folder if config.shard.count == 1 else results.folder.parent, JOB_SUFFIX)


def _train(config: DictConfig, job: Job) -> None:
    words = [word for word in job.words if not word.startswith("output_dir=")]
    train(Composed(config, job.command.chosen, shlex.join(["sdvb", "train", *words])))


def _export(config: DictConfig, job: Job) -> None:
    with own_modules_importable():
        export_trials(config, job.command.chosen)


_HYDRA_COMMANDS = {"sweep": (SWEEP, _sweep), "train": (TRAIN, _train), "export": (SWEEP, _export)}


def run(words: Sequence[str], options: argparse.Namespace | None) -> None:
    """Without `options` the words are Hydra's."""
    try:
        with _plain_messages():
            if options is None:
                application, task = _HYDRA_COMMANDS[words[0]]
                command = application.read(words[1:])
                application.launch(_as_job(task, Job(command)), command)
            else:
                with own_modules_importable():
                    _run_plain(options)
    except _USER_ERRORS as error:
        if _wants_traceback() or isinstance(error, BrokenPipeError):
            raise
        sys.exit(f"error: {plain_message(error)}")


def _run_plain(options: argparse.Namespace) -> None:
    if options.command == "reproduce":
        from sdvb_torch.experiments.reproduce import run_suite

        run_suite(options.suite, options.output or Path("outputs", options.suite), options.overrides)
    elif options.command == "plot":
        pairs = [word[5:].split("=", 1) for word in options.runs if re.match(r"plot\.\w+=", word)]
        settings = {key: read_value(text, key) for key, text in pairs}
        folders = [word for word in options.runs if not re.match(r"plot\.\w+=", word)] or ["."]
        results = load_results(*folders, labels=options.labels)
        print(results.save(options.output, **{"metric": options.metric, **settings}))
    elif options.command == "table":
        results = load_results(*options.runs, labels=options.labels)
        print(results.table(options.metric, snr_at=options.snr_at, latex=options.latex, cost=options.cost))
    elif options.command == "merge":
        results = merge(*options.folders, output_dir=options.output)
        print(closing_words(results))
    elif options.command == "inspect":
        print(inspect_file(options.file))
    elif options.command == "detect":
        from sdvb_torch.experiments.detect import detect_file

        detect_file(options)
    else:
        from sdvb_torch.experiments.benchmark.report import run_benchmark

        run_benchmark(options.device, options.sections, options.quick, options.output, options.seed)


def _as_job(task: Callable[[DictConfig, Job], None], job: Job) -> Callable[[DictConfig], None]:
    """Hydra adds a line of its own to a failure, which only helps to tell the jobs of a multirun apart."""

    def guarded(config: DictConfig) -> None:
        try:
            job.prepare(config)
            task(config, job)
        except _USER_ERRORS as error:
            if _wants_traceback() or job.is_one_of_many or isinstance(error, BrokenPipeError):
                raise
            sys.exit(f"error: {plain_message(error)}")

    return guarded


def _wants_traceback() -> bool:
    return os.environ.get("SDVB_TRACEBACK") == "1"


@contextmanager
def _plain_messages() -> Iterator[None]:
    """One-line warnings, Hydra's errors passed up to us, and SIGTERM as an orderly exit that saves."""
    environment, format_warning = dict(os.environ), warnings.formatwarning
    os.environ["HYDRA_FULL_ERROR"] = "1"
    said: set[str] = set()

    def once(message: object, *_: object, **__: object) -> str:
        is_new = str(message) not in said
        said.add(str(message))
        return f"warning: {message}\n" * is_new

    warnings.formatwarning = once
    handler = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)
        warnings.formatwarning = format_warning
        if "HYDRA_FULL_ERROR" not in environment:
            del os.environ["HYDRA_FULL_ERROR"]
