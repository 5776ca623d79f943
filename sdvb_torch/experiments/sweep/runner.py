"""The `Receiver` behind a curve, as a sweep builds and runs it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdvb_torch.converters.loop import warn_if_unstable
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.devices import gathered_reads, wait_for
from sdvb_torch.core.settings import part_of
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.experiments.config.building import training_conditions
from sdvb_torch.experiments.config.modules import check_pilots
from sdvb_torch.experiments.inputs.digests import file_digest
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.checkpoint import warn_if_different
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.results.settings.link_keys import ScenarioConfig

_STEP_AND_STEERING = (*part_of(AdcConfig, "step"), *part_of(AdcConfig, "steering"))
_CHANNEL_FILE_KEYS = ("channel_file", "channel_variable", "channel_axes")


@dataclass
class Runner:
    curve: Curve
    receiver: Receiver
    scenario: Scenario
    is_warm: bool = False

    @classmethod
    def checked(cls, curve: Curve, source: Source) -> "Runner":
        """Its ADC's settings are checked, but a default step, which takes a simulation, is still to come."""
        scenario, name = source.scenario, f"the receiver {curve.family}"
        try:
            receiver = curve.build(scenario.constellation, scenario, code=source.code, seed=source.seed)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
        if (code := receiver.code) is not None and not code.decodes(source.code):
            raise ValueError(
                f"{name} decodes a code that is not sent: set scenario.code_length={code.length} and "
                f"code_rate={code.information / code.length:.6g}, with {code.symbol_bits} bits a symbol and "
                f"codewords={code.codewords}"
            )
        check_pilots(name, receiver, curve.scenario)
        receiver = receiver.replaced(calibrates=False)  # the sweep does that, and records the scale
        return cls(curve, receiver.eval().to(source.device), scenario)

    def timed(self, converted: Converted, **options: Any) -> tuple[Detection, float]:
        if not self.is_warm:  # keeps compilation out of the timing
            try:
                with gathered_reads():
                    self.receiver.shared(Converted(converted.trials.of_channels(slice(1)), converted.adc))
            except ValueError as error:
                raise ValueError(f"the receiver {self.curve.family}: {error}") from error
            self.is_warm = True
            if converted.conversion is not None:
                warn_if_unstable(converted.conversion, f"the ADC of {self.curve.name}")
        started = time.perf_counter()
        detection = self.receiver.shared(converted, **options)
        wait_for(detection.indices.device)
        return detection, time.perf_counter() - started

    def check_training(self) -> None:
        if not (trained_for := getattr(self.receiver.detector, "trained_for", None)):
            return
        curve, name = self.curve, self.curve.detector.get("checkpoint", self.curve.family)
        idle = {key.partition(".")[2] for key in curve.idle(self.receiver.needs_pilots)}
        conditions = training_conditions(curve.scenario, curve.adc, self.receiver.needs_pilots)
        conditions = {"pilots": 0} | {key: value for key, value in conditions.items() if key not in idle}
        if curve.adc and curve.adc.instance is not None:  # its step and steering are given in other terms
            conditions = {key: value for key, value in conditions.items() if key not in _STEP_AND_STEERING}
        if curve.scenario.channel_file and trained_for.get("channel_file"):
            if _is_training_data(curve.scenario, trained_for):
                raise ValueError(
                    f"{name} was trained on the channels of {curve.scenario.channel_file}, so its results "
                    "on them would be too good: sweep a file of other drops"
                )
            conditions = {key: value for key, value in conditions.items() if key not in _CHANNEL_FILE_KEYS}
        # A key that an older checkpoint does not state had its default.
        warn_if_different(name, trained_for, conditions, training_conditions(ScenarioConfig(), AdcConfig()))


def _is_training_data(scenario: ScenarioConfig, trained_for: Mapping[str, Any]) -> bool:
    """Checkpoints of earlier releases have the file's name alone."""
    used, trained = (Path(str(n)).expanduser() for n in (scenario.channel_file, trained_for["channel_file"]))
    digest = trained_for.get("channel_digest") or (trained.is_file() and file_digest(trained))
    variables = {scenario.channel_variable, trained_for.get("channel_variable")} - {None}
    return digest == file_digest(used) and len(variables) < 2
