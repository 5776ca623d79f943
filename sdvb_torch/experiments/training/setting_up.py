"""What a training config amounts to: its cases, its inputs, and the keys that do nothing."""

from pathlib import Path
from typing import cast

from omegaconf import DictConfig, OmegaConf

from sdvb_torch.config.composing import plain
from sdvb_torch.config.inputs.digests import file_digest, input_digests
from sdvb_torch.config.keys import case_settings, with_settings
from sdvb_torch.config.schema import TrainConfig
from sdvb_torch.core.settings import Use, check_limits, idle_settings, part_of, walk
from sdvb_torch.experiments.training.descent import takes_our_rate
from sdvb_torch.experiments.training.task import Task
from sdvb_torch.receivers.building import live_object
from sdvb_torch.receivers.checkpoint import checkpoint_path
from sdvb_torch.receivers.receiver import Receiver

_KEYS_OF_A_CASE = ("scenario.", "adc.", "quantized", "train.snrs_db")


def cases_of(raw: DictConfig) -> dict[str, TrainConfig]:
    """A whole config for each of `train.cases`, or one for all of training."""
    listed = case_settings("train.cases", plain(raw.train)["cases"])
    is_whole = "live" in raw.detector and isinstance(live_object(plain(raw.detector)), Receiver)
    if is_whole and any(key.startswith(("adc.", "quantized")) for case in listed.values() for key in case):
        raise ValueError(
            "a Receiver brings its own ADC, so train.cases cannot set one: give its detector alone"
        )
    configs = {label: with_settings(raw, settings, _KEYS_OF_A_CASE) for label, settings in listed.items()}
    cases = {label: cast(TrainConfig, OmegaConf.to_object(config)) for label, config in configs.items()}
    for config in cases.values():
        check_limits(config, but=("scenario", "adc"))  # those are checked as they are built
    return cases


def inputs_of(cases: list[TrainConfig]) -> dict[str, str]:
    config, settings = cases[0], cases[0].train
    named = settings.loss, settings.optimizer, settings.select_by, *(case.adc.module for case in cases)
    modules = [config.detector, config.estimator, *(each for each in named if isinstance(each, dict))]
    inputs = input_digests([case.scenario for case in cases], modules)
    if settings.start_from:
        inputs["the digest of train.start_from"] = file_digest(checkpoint_path(settings.start_from))
    if settings.data_file:
        inputs["the digest of train.data_file"] = file_digest(Path(settings.data_file).expanduser())
    return inputs


def idle_keys(cases: dict[str, TrainConfig], task: Task) -> dict[str, str]:
    """Those that act in no case."""
    by_case = []
    for config, data in zip(cases.values(), task.data, strict=True):
        scenario = config.scenario.changed(ebn0_db=None, code_rate=None)
        use = Use(scenario, data.adc_config, task.described, task.receiver.needs_pilots, config=config)
        by_case.append(idle_settings(config, use))
    idle = {key: reason for key, reason in by_case[0].items() if all(key in each for each in by_case)}
    idle |= dict.fromkeys(("scenario.snr_db", "scenario.ebn0_db"), "train.snrs_db sets the SNR")
    idle |= {f"scenario.{key}": "training sends uncoded symbols" for key in part_of(scenario, "code")}
    if config.train.data_file:
        link = [
            key for key, *_ in walk(config) if key.startswith(("scenario.", "adc.")) or key == "precision"
        ]
        link.remove("scenario.vectors_per_channel")
        idle |= dict.fromkeys(link, "train.data_file has the samples; train.data_options describes them")
    if not takes_our_rate(config.train):
        idle["train.learning_rate"] = "the optimiser has its own"
    own = ("quantized", *task.described.options) if task.is_whole else ()
    return idle | dict.fromkeys(own, "a Receiver brings its own stages")
