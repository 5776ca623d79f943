"""Scenarios, ADCs and devices from their configs."""

from dataclasses import asdict, fields
from typing import Any

import torch

from sdvb_torch.core.checks import check_number
from sdvb_torch.experiments.config.schema import AdcConfig, ScenarioConfig
from sdvb_torch.experiments.files.channels import read_channels
from sdvb_torch.link.adc import SigmaDeltaADC
from sdvb_torch.link.channel import spatial_frequency
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.coupling import Coupling
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.link.step_rule import default_step


def choose_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name.partition(":")[0] not in ("cpu", "cuda"):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:<index>; got {name!r}")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"device={name} has no valid index") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device={name}, but torch finds {torch.cuda.device_count()} CUDA devices; use device=cpu"
        )
    return device


def _complex(name: str, text: str) -> complex:
    try:
        return complex(text.replace(" ", "").replace("i", "j"))
    except ValueError:
        raise ValueError(f"{name} takes complex numbers such as 1-0.5j, got {text!r}") from None


def build_scenario(config: ScenarioConfig) -> Scenario:
    settings = {field.name: getattr(config, field.name) for field in fields(Scenario)}
    if config.points is None:
        settings["constellation"] = Constellation.named(config.constellation, config.priors)
    else:
        settings["constellation"] = Constellation(
            [_complex("points", p) for p in config.points], config.priors
        )
    circuit = {**asdict(config.circuit), "correlation": _complex("correlation", config.circuit.correlation)}
    settings["coupling"] = Coupling(**circuit) if config.coupling else None
    settings["channel"] = config.channel.lower()
    settings["normalization"] = (config.normalization or "column").lower()
    if config.channel_file is not None:
        if config.normalization is None:
            raise ValueError(
                "path loss in a channel file would shift the SNR, so set scenario.normalization: column "
                "(unit-norm columns), average (one factor for the whole file) or none (values as they are)"
            )
        settings["channel"] = read_channels(
            config.channel_file, config.channel_variable, config.channel_axes, config.antennas, config.users
        )
    return Scenario(**settings)


def build_adc(
    config: AdcConfig, scenario: Scenario, *, calibrate: bool = True, **options: Any
) -> SigmaDeltaADC:
    """Without `calibrate`, a placeholder stands for the default step: enough to check the settings."""
    if config.step is not None and config.step_sigmas is not None:
        raise ValueError("set adc.step or adc.step_sigmas, not both")
    steering = scenario.steering
    if config.steering_deg is not None:
        angle = check_number("adc.steering_deg", config.steering_deg, -90, 90)
        steering = spatial_frequency(angle, scenario.spacing_wavelengths)
    if config.step is not None:
        step = config.step
    elif config.step_sigmas is not None:
        step = check_number("adc.step_sigmas", config.step_sigmas, positive=True) * scenario.input_deviation
    else:
        step = default_step(scenario, config.order, config.bits, steering) if calibrate else 1.0
    step *= check_number("adc.step_scale", config.step_scale, positive=True)
    return SigmaDeltaADC(config.order, config.bits, step, steering, **options)


def training_conditions(scenario: ScenarioConfig, adc: AdcConfig | None) -> dict[str, Any]:
    """What a checkpoint records, and a sweep compares: all that shapes the problem but the SNR."""
    unrelated = ("snr_db", "vectors_per_channel", "constellation", "points", "priors")
    conditions = {key: value for key, value in asdict(scenario).items() if key not in unrelated}
    conditions["normalization"] = scenario.normalization or "column"
    conditions["spacing_wavelengths"] = round(scenario.spacing_wavelengths, 4)
    return conditions | (asdict(adc) if adc else {"order": None, "bits": None})
