"""`sdvb_torch.sweep`, `train`, `load_results` and `merge`. The commands call them too."""

import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from torch import nn
from torch.optim import Optimizer

from sdvb_torch.config.building import sharing_models
from sdvb_torch.config.composing import SWEEP, TRAIN
from sdvb_torch.config.dotted import escaped
from sdvb_torch.config.inputs.live import lent
from sdvb_torch.config.inputs.sources import own_modules_importable
from sdvb_torch.config.keys import plain_message, warn_of_idle
from sdvb_torch.config.overrides import Composed, Overrides, assign, composed
from sdvb_torch.experiments.sweep.run import run_sweep
from sdvb_torch.experiments.training.loop import Training, run_training
from sdvb_torch.experiments.training.losses import Loss
from sdvb_torch.results.counts.metric import Metric
from sdvb_torch.results.merging import merge_runs
from sdvb_torch.results.report.results import Results

Location = str | os.PathLike[str]


def sweep(
    conf: Location | Composed = "snr_sweep",
    overrides: Overrides = None,
    *,
    detectors: Mapping[str, nn.Module] | None = None,
    output_dir: Location | None = None,
    metrics: Sequence[Metric | type[Metric]] = (),
) -> Results:
    """Runs, continues or extends an experiment, as `sdvb sweep` does.

    Args:
        conf: a shipped experiment's name, or a YAML file.
        overrides: config keys with Python values, or the command line's `key=value` words.
            `scenario.channel` may be a callable.
        detectors: modules by name. Each is one more receiver, behind the run's `adc`, or takes the
            place of the detector of the receiver with that key. A `Receiver` brings its own stages, and
            is unquantised if it has no ADC. Their weights and code count as inputs.
        output_dir: by default `outputs/<name>-<digest of the config>`.
        metrics: your own, which join `sweep.metrics`.
    """
    with _session() as loans:
        config, chosen, _ = composed(SWEEP, conf, overrides, loans)
        keys = _receiver_keys(list(detectors or {}))
        for name, detector in (detectors or {}).items():
            description = loans.enter_context(lent(_checked_module(f"detectors[{name!r}]", detector)))
            key = keys[name]
            assign(config, f"receivers.{key}.detector", description)
            if f"receivers.{key}.label" not in chosen:
                assign(config, f"receivers.{key}.label", escaped(name))
        for metric in metrics:
            config.sweep.metrics.append(
                metric if isinstance(metric, str) else loans.enter_context(lent(metric))
            )
        return run_sweep(_placed(config, output_dir), chosen)


def train(
    conf: Location | Composed = "unfolded_sdvb2_qpsk",
    overrides: Overrides = None,
    *,
    detector: nn.Module | None = None,
    output_dir: Location | None = None,
    loss: Loss | None = None,
    optimizer: Callable[[list[nn.Parameter]], Optimizer] | None = None,
) -> Training:
    """Starts or continues a training run, as `sdvb train` does.

    The result has `folder`, `detector` and `receiver`.

    Args:
        conf, overrides, output_dir: as for `sweep`, but with a training config.
        detector: a module in place of the config's, or a `Receiver` with all its stages. A copy of it is
            trained, from its present weights.
        loss: from a `Reception` to a scalar tensor.
        optimizer: from the list of parameters to a torch optimiser.
    """
    with _session() as loans:
        config, chosen, origin = composed(TRAIN, conf, overrides, loans)
        if detector is not None:
            warn_of_idle(
                chosen, {key: "detector= gives the module" for key in chosen if key.startswith("detector.")}
            )
            assign(config, "detector", loans.enter_context(lent(_checked_module("detector", detector))))
        for name, function in (("loss", loss), ("optimizer", optimizer)):
            if function is not None:
                if not callable(function):
                    raise TypeError(
                        f"{name} must be a function, as the docstring of train says; got {function!r}"
                    )
                assign(config, f"train.{name}", loans.enter_context(lent(function)))
        return run_training(_placed(config, output_dir), chosen, origin)


def load_results(*folders: Location, labels: Sequence[str] | None = None) -> Results:
    """Reads run folders, or folders that hold some, such as a multirun's.

    Several runs are labelled by the settings that differ, unless `labels` names each.
    """
    if not folders:
        raise TypeError("load_results needs a folder")
    return Results.read(*map(Path, folders), labels=labels)


def merge(*folders: Location, output_dir: Location | None = None) -> Results:
    """Merges the shards of a sweep, or pools runs that differ only in the seed, as `sdvb merge` does.

    Args:
        folders: the runs or shards, or a folder that holds them.
        output_dir: by default the shards' folder, or `pooled` beside the runs.
    """
    if not folders:
        raise TypeError("merge needs a folder")
    output = None if output_dir is None else Path(output_dir).expanduser()
    return merge_runs([Path(folder).expanduser() for folder in folders], output)


@contextmanager
def _session() -> Iterator[ExitStack]:
    with own_modules_importable(), sharing_models(), ExitStack() as loans:
        try:
            yield loans
        except (HydraException, OmegaConfBaseException) as error:
            raise ValueError(plain_message(error)) from error


def _receiver_keys(names: list[str]) -> dict[str, str]:
    """Where names differ only in their signs, the first keeps the plain key."""
    keys: dict[str, str] = {}
    for name in names:
        key = re.sub(r"\W", "_", name)
        is_taken = key != name and key in (*names, *keys.values())
        keys[name] = f"{key}_{zlib.crc32(name.encode()):08x}" if is_taken else key
    return keys


def _checked_module(name: str, module: object) -> nn.Module:
    if not isinstance(module, nn.Module):
        raise TypeError(f"{name} must be an instance of torch.nn.Module, such as sd.EP(qpsk); got {module!r}")
    return module


def _placed(config: DictConfig, output_dir: Location | None) -> DictConfig:
    if output_dir is not None:
        config.output_dir = os.fspath(output_dir)
    return config
