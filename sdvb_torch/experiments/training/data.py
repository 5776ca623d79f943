"""What a receiver is trained on: simulated links, or a capture."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from sdvb_torch.config.building import (
    build_scenario,
    check_pilots,
    file_channels,
    training_conditions,
    working_dtype,
)
from sdvb_torch.config.inputs.digests import file_digest
from sdvb_torch.config.schema import TrainConfig
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.converters.steering import check_steering
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.checks import check_count
from sdvb_torch.core.streams import Streams, stream_seed
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.experiments.captures.capture import Capture, constellation_of
from sdvb_torch.experiments.captures.options import capture_options
from sdvb_torch.experiments.training.adcs import learning_keys, training_adcs
from sdvb_torch.files.arrays import ArrayFile
from sdvb_torch.files.captures import read_sent
from sdvb_torch.link.checks import warn_if_snr_is_shifted
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.description import Description
from sdvb_torch.receivers.receiver import Receiver

MAX_BATCH_ELEMENTS = 2**28


class Batch(NamedTuple):
    trials: Trials
    detect: Callable[[slice], tuple[Detection, Tensor]]  # some of its channels; with their samples


class Level(NamedTuple):
    """One case at one SNR, or a capture. The steps take the levels in turn."""

    name: str
    scenario: Scenario
    receiver: Receiver
    batch: Callable[[str, int], Batch]  # by its purpose and its number
    validation_batches: int


class Simulated:
    """Fresh trials of one case. Its `levels`, `adc_config` and `conditions` come with `equip`."""

    def __init__(self, label: str, config: TrainConfig, device: torch.device) -> None:
        if not config.train.snrs_db:
            raise ValueError("train.snrs_db is empty")
        self._label, self._config, self._device = label, config, device
        own = file_channels(config.scenario, config.seed)
        self._scenarios = [
            build_scenario(config.scenario.changed(snr_db=snr, ebn0_db=None, code_rate=None), own)
            for snr in config.train.snrs_db
        ]
        warn_if_snr_is_shifted((scenario.snr_db, scenario.true_snr_db) for scenario in self._scenarios)
        self.scenario = first = self._scenarios[0]
        check_count(
            "train.channels", config.train.channels, 1, MAX_BATCH_ELEMENTS // first.elements_per_channel
        )
        self._rows = None
        if own is not None:  # whole drops are held out
            self._rows = {
                purpose: (drops[:, None] * own.slices + torch.arange(own.slices)).flatten()
                for purpose, drops in _split(own.drops, config).items()
            }

    def equip(self, receiver: Receiver, whole: Description | None) -> None:
        """Gives the `receiver` an ADC for each SNR. A `whole` live one has its own."""
        config, settings = self._config, self._config.train
        check_pilots("this receiver", receiver, config.scenario)
        start = config.adc if config.quantized else None
        start, live = (whole.adc, receiver.adc) if whole else (start, None)
        if start and start.fits_taps and (keys := learning_keys(settings)):
            raise ValueError(f"{keys[0]} moves the converter, whose taps adc.fit_vectors fits only once")
        rule = StepRule(self.scenario)
        if self._rows is not None and start and start.needs_design:  # validation must not judge its own taps
            channels = cast(Tensor, self.scenario.channel)[self._rows["training"]]
            rule = StepRule(replace(self.scenario, channel=channels), is_held_out=True)
        self.adc_config, adcs = training_adcs(start, live, self._scenarios, rule, config, self._device)
        self.scenario.channels.check()
        first: Any = adcs[0]
        if first and first.stored() and not {"steering", "feedback"} & dict(first.named_parameters()).keys():
            check_steering(self.scenario, first)
        self.conditions = training_conditions(config.scenario, self.adc_config, receiver.needs_pilots)
        self.conditions["snrs_db"] = settings.snrs_db
        if file := config.scenario.channel_file:
            self.conditions["channel_digest"] = file_digest(Path(file).expanduser())
        self.levels, batches = [], -(-settings.validation_channels // settings.channels)
        for scenario, adc in zip(self._scenarios, adcs, strict=True):
            name, own = f"{self._label} at {scenario.snr_db:g} dB".strip(), receiver.replaced(adc=adc)
            if model := Description(detector={}, adc=self.adc_config).adc_model(adc, scenario):
                own = own.replaced(adc_model=model)
            self.levels.append(Level(name, scenario, own, partial(self._batch, scenario, own), batches))

    def _batch(self, scenario: Scenario, receiver: Receiver, purpose: str, number: int) -> Batch:
        config, rows = self._config, None
        streams = Streams(config.seed, [number], config.train.channels, self._device, purpose)
        if self._rows is not None:
            pool = self._rows[purpose]
            rows = pool[(streams.uniform(dtype=torch.float64).cpu() * len(pool)).long()]
        trials = scenario.draw_from(streams, rows, working_dtype(config.precision))
        is_fixed = receiver.adc is None or not any(p.requires_grad for p in receiver.adc.parameters())
        kept: list[Converted] = []

        def detect(share: slice) -> tuple[Detection, Tensor]:
            if not (kept and is_fixed):
                kept[:] = [Converted(trials.of_channels(share), receiver.adc)]
            return receiver.shared(kept[0]), kept[0].samples

        return Batch(trials, detect)


class Recorded:
    """A capture with its symbols. Whole channels are held out, or if it has only one, some of its vectors.

    Its `scenario` has the capture's sizes and constellation, and its trials have the samples as `received`.
    """

    def __init__(self, config: TrainConfig, device: torch.device) -> None:
        self._config, self._device = config, device
        self._options = capture_options("train.data_options", config.train.data_options)
        self._file = ArrayFile(str(config.train.data_file), raw=self._options.raw)
        self.scenario = Scenario(constellation=constellation_of(self._file, self._options.constellation))

    def equip(self, receiver: Receiver, whole: Description | None) -> None:
        """Reads the samples as this `receiver` needs them, and gives it the ADC that the file describes."""
        settings, constellation = self._config.train, self.scenario.constellation
        self._capture = capture = Capture(self._file, self._options, receiver, constellation, [])
        sent = read_sent(self._file, capture.symbol_shape, constellation.points)
        self._sent = capture.band.vectors_in("fft", sent) if capture.band else sent
        if capture.channels == 1 and (receiver.needs_whole_blocks or capture.times == 1):
            raise ValueError(f"{self._file.path} has a single block, so nothing can be held out")
        wide = {"subcarriers": capture.band.grid.size} if capture.band else {}
        sizes: dict[str, Any] = {
            "antennas": capture.antennas,
            "users": capture.users,
            "rows": capture.rows,
        } | wide
        empty = capture.band.grid.guards if capture.band else None
        self.scenario = replace(
            self.scenario, vectors_per_channel=1, empty_subcarriers=empty or None, **sizes
        )
        self.adc_config = capture.adc and AdcConfig.of(capture.adc, self.scenario)
        self.conditions = sizes | {name: getattr(capture.adc, name, None) for name in ("order", "bits")}
        self.conditions["data_digest"] = file_digest(self._file.path)
        self._pools = _split(capture.channels if capture.channels > 1 else capture.times, self._config)
        # A step has about as many vectors as a simulated one, however the capture groups them.
        vectors = settings.channels * self._config.scenario.vectors_per_channel
        channels = min(settings.channels, len(self._pools["training"])) if capture.channels > 1 else 1
        self._shape = channels, capture.times if receiver.needs_whole_blocks else -(-vectors // channels)
        held = self._pools["validation"]
        if capture.channels > 1:
            parts = held[: settings.validation_channels].split(settings.channels)
            times = torch.arange(capture.times).split(
                capture.times if receiver.needs_whole_blocks else self._shape[1]
            )
            self._validation = [(part, stretch) for part in parts for stretch in times]
        else:
            self._validation = [(torch.tensor([0]), part) for part in held.split(vectors)]
        own = capture.equipped(receiver).to(self._device)
        self.levels = [
            Level("held out", self.scenario, own, partial(self._batch, own), len(self._validation))
        ]

    def _picked(self, step: int) -> tuple[Tensor, Tensor]:
        capture, pool = self._capture, self._pools["training"]
        generator = torch.Generator().manual_seed(stream_seed(self._config.seed, "training", step))
        pools = (pool, torch.arange(capture.times)) if capture.channels > 1 else (torch.tensor([0]), pool)
        channels, times = (
            each[torch.randperm(len(each), generator=generator)[:size]].sort().values
            for each, size in zip(pools, self._shape, strict=True)
        )
        return channels, times

    def _batch(self, receiver: Receiver, purpose: str, number: int) -> Batch:
        channels, times = self._picked(number) if purpose == "training" else self._validation[number]
        capture, device = self._capture, self._device
        samples = capture.arrays["samples"][channels][:, times].to(device)
        unknown = samples.new_full((len(channels), *samples.shape[2:], capture.users), math.nan)
        channel = capture.arrays["channel"][channels].to(device) if "channel" in capture.arrays else unknown
        sent = capture.at_times(self._sent[channels], times).to(device)
        noise = torch.as_tensor(math.nan if capture.noise is None else capture.noise, device=device)

        def detect(share: slice) -> tuple[Detection, Tensor]:
            return receiver.detect(capture.seen(channels[share], times, device)), samples[share]

        return Batch(Trials(channel, channel, sent, samples, noise, scenario=self.scenario), detect)


def _split(count: int, config: TrainConfig) -> dict[str, Tensor]:
    """Shuffles that many things between training and validation."""
    if count < 2:
        raise ValueError("training needs two drops at least, since validation holds some out")
    order = torch.randperm(count, generator=torch.Generator().manual_seed(stream_seed(config.seed, "split")))
    held = min(math.ceil(config.train.held_out * count), count - 1)
    return {"validation": order[:held], "training": order[held:]}
