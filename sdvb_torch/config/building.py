"""Scenarios, codes and devices from their configs."""

import inspect
import math
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, replace
from functools import partial, update_wrapper
from typing import Any

import torch

from sdvb_torch.config.link_keys import ScenarioConfig
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.checks import check_complex, check_count
from sdvb_torch.core.settings import Use, check_limits, declared, part_of, trained_settings
from sdvb_torch.files.channels import ChannelFile, Channels, read_channels, read_only_array
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.coupling import Coupling
from sdvb_torch.link.ofdm import check_order, in_fft_order
from sdvb_torch.link.own_model import OwnModel
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.link.settings import default_normalization
from sdvb_torch.receivers.building import live_object, typed_flags
from sdvb_torch.receivers.code import LDPCCode
from sdvb_torch.receivers.receiver import Receiver

_models: ContextVar[dict[str, OwnModel]] = ContextVar("models")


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


def working_dtype(precision: str) -> torch.dtype:
    return torch.complex128 if precision == "double" else torch.complex64


def file_channels(config: ScenarioConfig, seed: int) -> Channels | None:
    if config.channel_file is None:
        return None
    if config.normalization is None:
        raise ValueError(
            "path loss in a channel file would shift the SNR, so set scenario.normalization: column "
            "(unit-norm columns), average (one factor for the whole file) or none (values as they are)"
        )
    layout = config.channel_variable, config.channel_axes, config.skip_blocked
    band = config.subcarriers, config.subcarrier_order
    return read_channels(
        ChannelFile(config.channel_file, config.antennas, config.users, *layout, *band), seed
    )


def build_scenario(config: ScenarioConfig, channels: Channels | None) -> Scenario:
    """`channels` are those of the config's file, if it names one."""
    check_limits(config, "scenario.", but=[*declared(Scenario), "circuit"])
    # What Python refuses as idle is left out: a case may turn OFDM off, and the sweep warns if none has it.
    settings = {
        name: getattr(config, name)
        for name, entry in declared(Scenario).items()
        if entry.config != () and not entry.why_idle(Use(config), "in Python")
    }
    if config.points is None:
        settings["constellation"] = Constellation.named(config.constellation, config.priors)
    else:
        settings["constellation"] = Constellation(
            [check_complex("points", p) for p in config.points], config.priors
        )
    circuit = asdict(config.circuit)
    circuit["correlation"] = check_complex("correlation", circuit["correlation"])
    settings["coupling"] = Coupling(**circuit) if config.coupling else None
    settings["channel"] = _channel(config.channel)
    if settings.pop("normalization") is not None:
        settings["normalization"] = config.normalization.lower()
    if config.channel_cov_file is not None:
        settings["channel_cov"] = read_only_array(config.channel_cov_file)
    if config.pilot_file is not None:
        settings["pilots"] = read_only_array(config.pilot_file)
        if config.subcarriers is not None and settings["pilots"].ndim == 3:
            order = check_order("scenario.subcarrier_order", config.subcarrier_order)
            settings["pilots"] = in_fft_order(settings["pilots"], 1, order)
        if settings["pilots"].shape[1:] == (2 * config.users,) and not settings["pilots"].imag.any():
            raise ValueError(
                f"{config.pilot_file} has two real columns for each user: name them in a header row, "
                "such as re1,im1,re2,im2 or re1,re2,im1,im2"
            )
        if config.pilots not in (0, len(settings["pilots"])):
            raise ValueError(
                f"{config.pilot_file} does not have scenario.pilots={config.pilots} rows; 0 takes all"
            )
    bits = settings["constellation"].entropy  # of information, in a symbol
    if config.code_rate is not None:
        bits = settings["constellation"].bits_per_symbol
        settings["vectors_per_channel"] = 1  # until it is known which subcarriers carry symbols
        bits *= config.information_bits / config.code_length
    if config.ebn0_db is not None:
        load = check_count("users", config.users) / check_count("antennas", config.antennas)
        settings["snr_db"] = config.ebn0_db + 10 * math.log10(bits * load)
    if channels is not None:
        settings["channel"] = channels.matrices
    scenario = Scenario(**settings)
    if config.code_rate is None:
        return scenario
    # A user's codewords reach into so many vectors, or OFDM symbols.
    symbols, rest = divmod(config.code_length, bits := scenario.constellation.bits_per_symbol)
    if rest:
        raise ValueError(f"scenario.code_length must be a multiple of the {bits} bits of a symbol")
    vectors = -(-config.codewords * symbols // scenario.occupied_subcarriers)
    try:
        return replace(scenario, vectors_per_channel=vectors)
    except ValueError as error:
        raise ValueError(
            f"scenario.codewords and code_length take {vectors:,} vectors a channel: {error}"
        ) from None


def code_for(config: ScenarioConfig, constellation: Constellation) -> LDPCCode | None:
    if config.code_rate is None:
        return None
    if config.priors is not None:
        raise ValueError(
            "coded bits are equally likely, so scenario.priors cannot go with scenario.code_rate"
        )
    keys = (key for key in part_of(config, "code") if key.startswith("decoder_"))
    decoder = {key.removeprefix("decoder_"): getattr(config, key) for key in keys}
    return LDPCCode(
        config.information_bits,
        config.code_length,
        constellation.bits_per_symbol,
        codewords=config.codewords,
        **decoder,
    )


@contextmanager
def sharing_models() -> Iterator[None]:
    """The scenarios of one run share a user's model, and so its sample. The next run may find it changed."""
    token = _models.set({})
    try:
        yield
    finally:
        _models.reset(token)


def _channel(described: Any) -> str | OwnModel:
    if not isinstance(described, dict):
        return str(described).lower()
    models, key = _models.get({}), repr(described)
    if key not in models:
        models[key] = OwnModel(own_callable("scenario.channel", described, "streams", "antennas", "users"))
    return models[key]


def own_callable(key: str, described: Any, *parameters: str) -> Any:
    """What a config's `key` names, as a callable of those `parameters`. A class is built first."""
    if not isinstance(described, dict):
        raise ValueError(f"{key} takes `_target_` with its arguments; got {described!r}")
    if "live" in described:
        return live_object(described)
    options = dict(described)
    name = options.pop("_target_", None)
    try:
        target = pkgutil.resolve_name(name)
        options = typed_flags(target, options)
        is_built = inspect.isclass(target) and not issubclass(target, torch.optim.Optimizer)
        found: Any = target(**options) if is_built else partial(target, **options)
        if not inspect.isclass(target):
            update_wrapper(found, target)
        inspect.signature(found, follow_wrapped=False).bind(*parameters)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{key} needs a `_target_` that takes ({', '.join(parameters)}); {name}: {error}"
        ) from None
    return found


def training_conditions(
    scenario: ScenarioConfig, adc: AdcConfig | None, uses_pilots: bool = False
) -> dict[str, Any]:
    """What a checkpoint records, and a sweep compares: all that shapes the problem but the SNR."""
    use = Use(scenario, adc, estimates=uses_pilots)
    conditions = trained_settings(scenario, use)
    conditions["normalization"] = scenario.normalization or default_normalization(scenario.channel_kind)
    conditions["delay_taps"] = scenario.delay_taps or 1
    conditions["spacing_wavelengths"] = round(scenario.spacing_wavelengths, 4)
    if adc is None or adc.module is not None:
        return conditions | {"order": None, "bits": None} | ({"module": adc.module} if adc else {})
    return conditions | trained_settings(adc, use)


def check_pilots(name: str, receiver: Receiver, scenario: ScenarioConfig) -> None:
    if receiver.needs_pilots and not (scenario.pilots or scenario.pilot_file):
        raise ValueError(f"{name} estimates the channel: set scenario.pilots")
    if receiver.needs_pilots and scenario.channel_error_db is not None:
        raise ValueError(f"{name} estimates the channel: leave scenario.channel_error_db out")
