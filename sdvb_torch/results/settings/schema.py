"""Every config key with its type and default. docs/experiments.md explains them.

A default never changes: a stored run that lacks a key is taken to have run with it.
"""

import difflib
import re
from collections.abc import Container, Iterable
from dataclasses import asdict, dataclass, field, fields, make_dataclass, replace
from typing import Any, get_type_hints

from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.link.scenario_settings import ScenarioSettings


@dataclass
class CircuitConfig:
    load_ohm: float = 50.0
    noise_resistance_ohm: float | None = None
    current_noise_factor: float = 1.0
    correlation: str = "0"
    temperature_kelvin: float = 290.0
    bandwidth_hz: float = 20e6


# The fields of a `Scenario` that a config holds as they are.
PLAIN_FIELDS = [
    entry.name
    for entry in fields(ScenarioSettings)
    if re.fullmatch(r"(int|float|Sequence\[float\])( \| None)?", str(entry.type))
]
_PlainFields: Any = make_dataclass(
    "_PlainFields",
    [
        (name, list[float] | None if "Sequence" in str(kind) else kind, getattr(ScenarioSettings, name))
        for name, kind in get_type_hints(ScenarioSettings).items()
        if name in PLAIN_FIELDS
    ],
)


@dataclass
class ScenarioConfig(_PlainFields):
    constellation: str = "QPSK"
    points: list[str] | None = None
    priors: list[float] | None = None
    ebn0_db: float | None = None
    channel: Any = "sector"  # a name, or `_target_` with its arguments
    normalization: str | None = None
    coupling: bool = False
    circuit: CircuitConfig = field(default_factory=CircuitConfig)
    channel_file: str | None = None
    channel_variable: str | None = None
    channel_axes: str | None = None
    skip_blocked: bool = False
    channel_cov_file: str | None = None
    code_rate: float | None = None
    code_length: int = 480
    decoder_iterations: int = 20
    decoder_schedule: str = "flooding"
    decoder_rule: str = "exact"
    pilots: int = 0
    pilot_file: str | None = None
    pilot_layout: str = "comb"
    subcarrier_order: str | None = None

    def changed(self, **changes: Any) -> "ScenarioConfig":
        return replace(self, **changes)


CODE_KEYS = ("code_rate", "code_length", "decoder_iterations", "decoder_schedule", "decoder_rule")


@dataclass
class VbConfig:
    iterations: int = 50
    tolerance: float = 1e-5
    schedule: str = "interleaved"
    moments: str = "exact"
    prior_shape: float = 0.0
    prior_rate: float = 0.0
    backend: str = "auto"


@dataclass
class ReceiverConfig:
    label: str | None = None
    quantized: bool = True
    adc: dict[str, Any] = field(default_factory=dict)
    detector: dict[str, Any] = field(default_factory=dict)
    color: str | None = None
    marker: str | None = None
    calibrate: bool | None = None
    estimator: dict[str, Any] | None = None
    knows_covariance: bool = True
    inherits: list[str] | None = None
    rounds: int | None = None  # by default a live receiver's own, or 1
    decoder_iterations: int | None = None


@dataclass
class AxisConfig:
    axis: str = "scenario.snr_db"
    values: list[Any] = field(default_factory=list)
    cases: list[Any] = field(default_factory=list)
    measure: str = "ser"
    block_channels: int | None = None
    trace_channels: int = 8
    metrics: list[Any] = field(default_factory=list)  # names, or `_target_` with its arguments


@dataclass
class StopConfig:
    min_errors: int = 100
    min_channels: int = 64
    max_channels: int = 1024
    metric: str = "ser"
    floor: float | None = None


@dataclass
class ShardConfig:
    index: int = 0
    count: int = 1


@dataclass
class PlotConfig:
    title: str = ""
    panels: bool = False
    log_axis: bool = False
    cost_at: float | None = None
    metric: str | None = None
    style: str = "screen"
    size: list[float] | None = None
    xlim: list[float] | None = None
    ylim: list[float] | None = None
    legend: str = "below"
    intervals: str = "bars"
    curves: list[str] | None = None
    hide: list[str] = field(default_factory=list)
    published: list[Any] = field(default_factory=list)
    own_metrics: list[Any] = field(default_factory=list)  # written by the sweep: name, label and falls


@dataclass
class ExportConfig:
    file: str | None = None
    receiver: str | None = None
    value: Any = None
    channels: int = 16


@dataclass
class RunConfig:
    name: str = "run"
    seed: int = 0
    device: str = "auto"
    output_dir: str | None = None
    precision: str = "single"
    restart: bool = False
    scenario: ScenarioConfig = field(default_factory=ScenarioConfig)
    adc: AdcConfig = field(default_factory=AdcConfig)


@dataclass
class SweepConfig(RunConfig):
    calibrate: bool = False
    vb: VbConfig = field(default_factory=VbConfig)
    # Of ReceiverConfig. Were that declared, the command line could not add a receiver.
    receivers: dict[str, Any] = field(default_factory=dict)
    sweep: AxisConfig = field(default_factory=AxisConfig)
    stop: StopConfig = field(default_factory=StopConfig)
    shard: ShardConfig = field(default_factory=ShardConfig)
    plot: PlotConfig = field(default_factory=PlotConfig)
    export: ExportConfig = field(default_factory=ExportConfig)


@dataclass
class LoopConfig:
    steps: int = 400
    channels: int = 128
    snrs_db: list[float] = field(default_factory=lambda: [0.0, 4.0, 8.0, 12.0, 16.0, 20.0])
    learning_rate: float = 0.03
    max_gradient_norm: float = 1.0
    perturbations: int = 0
    perturbation_size: float = 0.1
    validate_every: int = 25
    validation_channels: int = 512
    learn_step: bool = False
    learn_steering: bool = False
    learn_taps: bool = False
    loss_exponent: float = 0.0


@dataclass
class TrainConfig(RunConfig):
    quantized: bool = True
    detector: dict[str, Any] = field(default_factory=dict)
    estimator: dict[str, Any] = field(default_factory=dict)
    knows_covariance: bool = True
    train: LoopConfig = field(default_factory=LoopConfig)


def flattened(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one dict with dotted keys."""
    if not isinstance(tree, dict):
        return {prefix.removesuffix("."): tree}
    return {
        key: value
        for name, branch in tree.items()
        for key, value in flattened(branch, f"{prefix}{name}.").items()
    }


# Below these, the keys are whatever a class or function takes.
OPEN_SECTIONS = ("receivers.", "detector.", "estimator.", "scenario.channel.", "adc.module.")


def defaults(config: Container[str]) -> dict[str, Any]:
    """With dotted keys, for a sweep's config or a training run's."""
    return flattened(asdict(TrainConfig() if "train" in config else SweepConfig()))


def list_keys() -> set[str]:
    sections = ScenarioConfig, AdcConfig, AxisConfig, PlotConfig, LoopConfig
    return {entry.name for section in sections for entry in fields(section) if "list" in str(entry.type)}


_SYNONYMS = {"dtype": "precision", "snr": "scenario.snr_db", "overwrite": "restart", "_target_": "adc.module"}


def unknown_key(key: str, known: Iterable[str]) -> ValueError:
    name, known = key.rpartition(".")[2], list(known)
    elsewhere = [other for other in known if other.rpartition(".")[2] == name]
    nearest = difflib.get_close_matches(key, known, 1, 0.85) or elsewhere
    nearest = nearest or difflib.get_close_matches(_SYNONYMS.get(name, key), known, 1, 0.5)
    return ValueError(f"{key} is not a config key" + (f"; did you mean {nearest[0]}?" if nearest else ""))
