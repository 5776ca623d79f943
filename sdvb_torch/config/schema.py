"""The whole configs of a sweep and of a training run. `make docs` lists their keys in docs/keys.md."""

import re
from dataclasses import dataclass
from typing import Any

from sdvb_torch.config.link_keys import ScenarioConfig
from sdvb_torch.config.plot_keys import SEARCH, SPECTRUM, PlotConfig
from sdvb_torch.converters.settings import AdcConfig
from sdvb_torch.core.limits import POSITIVE, Choice, Count, Number
from sdvb_torch.core.settings import Idle, config_of, setting
from sdvb_torch.receivers.receiver import ReceiverSettings

_ReceiverKeys, _TrainedKeys = config_of(ReceiverSettings), config_of(ReceiverSettings, lambda s: s.trained)
SNR_KEYS = ("scenario.snr_db", "scenario.ebn0_db")
_NO_SEARCH = Idle(lambda use: use.config.sweep.measure != "required_snr", "sweep.measure is not required_snr")
_NO_ADC = Idle(lambda use: use.adc is None, "there is no ADC")
_NO_CAPTURE = Idle(lambda use: use.config.train.data_file is None, "train.data_file is not set")
_CAPTURE = Idle(lambda use: use.config.train.data_file is not None, "train.data_file has the samples")
_LIVE_ADC = Idle(lambda use: use.receiver.keeps_adc, "a Receiver brings its own stages")


@dataclass
class VbConfig:
    iterations: int = setting(50, label="Iterations")
    """The most iterations."""
    tolerance: float = setting(1e-5)
    """A vector stops once it changes by less than this."""
    schedule: str = setting("interleaved")
    """The order of the antennas' updates; `sequential` is the paper's."""
    moments: str = setting("exact")
    """`logistic` is the paper's approximation."""
    prior_shape: float = setting(0.0)
    """alpha of the Gamma prior on the noise precision."""
    prior_rate: float = setting(0.0)
    """beta of that prior."""
    backend: str = setting("auto")
    """`torch`, `numba` and `triton` force a path."""


@dataclass
class ReceiverConfig(_ReceiverKeys):  # type: ignore[misc, valid-type]
    detector: dict[str, Any] = setting(dict)
    """`_target_` and its arguments, or `checkpoint` with a shipped name or a path."""
    estimator: dict[str, Any] | None = setting(None)
    """Likewise. Without one, a plain detector is given the channel."""
    quantized: bool = setting(True)
    """False leaves the ADC out."""
    adc: dict[str, Any] = setting(dict)
    """The `adc` keys in which it departs from the run."""
    decoder_iterations: int | None = setting(None)
    """By default the scenario's, or a live receiver's own."""
    calibrate: bool | None = setting(None)
    """By default the run's."""
    inherits: list[str] | None = setting(None)
    """What it takes from its checkpoint or live receiver; by default all that you leave unset. The parts are
    `order`, `bits`, `step`, `steering`, `filter`, `adc`, `estimator` and `knows_covariance`."""
    train: Any = setting(None)
    """Trains its network on the sweep's own link first. It is `true`, a training config's name or file, or
    keys of one, perhaps with `conf`: `{conf: detnet_qpsk, steps: 500}`."""
    label: str | None = setting(None)
    """Its name in tables and plots, which may hold placeholders."""
    color: str | None = setting(None)
    """A matplotlib colour."""
    marker: str | None = setting(None)
    """A matplotlib marker."""


@dataclass
class AxisConfig:
    axis: str = setting("scenario.snr_db", None, SPECTRUM)
    """Any key under `scenario`, `adc`, `vb` or `receivers`, or `calibrate`."""
    values: list[Any] = setting(list)
    """Its points, as numbers or names."""
    cases: list[Any] = setting(list)
    """Each has a `label` and settings, and repeats the curves. `+cases=variations` gives half, double and
    fourfold step, and logistic moments."""
    measure: str = setting("ser", Choice(("ser", "spectrum", "required_snr")))
    """`spectrum` measures the quantisation noise at the angles `sweep.values`. `required_snr` searches at
    each point for the SNR at which `stop.metric` reaches `sweep.target`."""
    target: float | None = setting(None, Number(), _NO_SEARCH)
    """The value that `stop.metric` must reach, such as 0.01."""
    block_channels: int | None = setting(None)
    """The channels that a thread takes at once, and after which the stopping rule is asked; by default those
    of up to 8,192 vectors, or 2,048 with pilots or a code."""
    trace_channels: int = setting(8, Count(0), SPECTRUM, SEARCH)
    """The convergence curves rest on twice so many channels with errors, and up to 8 times so many without.
    Short channels are taken in larger numbers. 0 turns the curves off."""
    against: str | None = setting(None, None, SPECTRUM)
    """A receiver's key. Each curve then gets the ratio of its `stop.metric` to that receiver's, on the same
    trials."""
    metrics: list[Any] = setting(list, None, SPECTRUM)
    """`rate`, `throughput`, `user_<metric>` and your own, by `_target_`, are counted only if listed here."""


@dataclass
class StopConfig:
    min_errors: int = setting(100, Count(0), SPECTRUM)
    """A point needs this many effective errors."""
    min_channels: int = setting(64, Count(0), SPECTRUM)
    """It needs this many channels too."""
    max_channels: int = setting(1024, Count())
    """It stops at this many in any case."""
    metric: str = setting("ser", None, SPECTRUM)
    """The metric whose errors count."""
    floor: float | None = setting(None, POSITIVE, SPECTRUM, SEARCH)
    """Along the SNR, Eb/N0 or `adc.bits`, a curve skips the points after one below this, and says so."""


@dataclass
class ShardConfig:
    index: int = setting(0, Count(0))
    """Which share of the channels this process takes, counted from 0."""
    count: int = setting(1, Count())
    """The number of shares."""


@dataclass
class ExportConfig:
    file: str | None = setting(None)
    """The .npz or .mat file to write."""
    receiver: str | None = setting(None)
    """The key or label of the receiver whose samples are written, if there are several."""
    value: Any = setting(None)
    """The point of the axis, if there are several."""
    channels: int = setting(16)
    """How many of the sweep's first channels are written."""


@dataclass
class RunConfig:
    name: str = setting("run")
    """It starts the name of the default folder."""
    seed: int = setting(0, Count(0))
    """All random numbers follow from it."""
    device: str = setting("auto")
    """`cpu`, `cuda` or `cuda:<index>`. `auto` takes CUDA where there is one."""
    output_dir: str | None = setting(None)
    """By default `outputs/<name>-<hash of the config>`, so that the same command continues."""
    precision: str = setting("single", Choice(("single", "double")))
    """`double` computes the same trials in complex128."""
    restart: bool = setting(False)
    """Moves the folder's results to `set-aside/`, and starts again."""
    scenario: ScenarioConfig = setting(ScenarioConfig)
    adc: AdcConfig = setting(AdcConfig, None, _NO_ADC, _LIVE_ADC)


@dataclass
class SweepConfig(RunConfig):
    imports: list[str] = setting(list)
    """Your modules that a checkpoint may name. It imports none by itself."""
    calibrate: bool | None = setting(None)
    """Scales each detector's log-probabilities so that they mean what they say; by default wherever there is
    a code or the metric `rate`."""
    vb: VbConfig = setting(VbConfig)
    # Of ReceiverConfig. Were that declared, the command line could not add a receiver.
    receivers: dict[str, Any] = setting(dict)
    """The receivers by their keys. A list such as `[sdvb2,ep2]` names shipped ones."""
    sweep: AxisConfig = setting(AxisConfig)
    stop: StopConfig = setting(StopConfig)
    shard: ShardConfig = setting(ShardConfig)
    plot: PlotConfig = setting(PlotConfig)
    export: ExportConfig = setting(ExportConfig, None, Idle(lambda use: True, "only sdvb export reads it"))

    @property
    def named_metrics(self) -> set[str]:
        """The metrics that the config names, be it for all users or for each."""
        names = (self.stop.metric, self.plot.metric, *self.sweep.metrics)
        return {re.sub(r"^user_|_user\d+$", "", name) for name in names if isinstance(name, str)}


@dataclass
class LoopConfig:
    steps: int = setting(400, Count())
    """The steps of the optimiser."""
    channels: int = setting(128, Count())
    """The fresh channels in each step. Several processes share them."""
    snrs_db: list[float] = setting(lambda: [0.0, 4.0, 8.0, 12.0, 16.0, 20.0], None, _CAPTURE)
    """The steps take these SNRs in turn, in place of `scenario.snr_db`."""
    learning_rate: float = setting(0.03, POSITIVE)
    """The first one. It decays along a cosine."""
    max_gradient_norm: float = setting(1.0, POSITIVE)
    """Longer gradients are clipped."""
    perturbations: int = setting(0, Count(0))
    """The pairs of random perturbations from which a gradient is estimated. 0 backpropagates."""
    perturbation_size: float = setting(
        0.1, POSITIVE, Idle(lambda use: not use.config.train.perturbations, "train.perturbations is 0")
    )
    """The deviation of a perturbation."""
    validate_every: int = setting(25, Count())
    """The steps between two validations."""
    validation_channels: int = setting(512, Count())
    """The channels of a validation, at each SNR."""
    learn_step: bool = setting(False, None, _NO_ADC)
    """Trains a factor on the ADC's step."""
    learn_steering: bool = setting(False, None, _NO_ADC)
    """Trains its steering."""
    learn_taps: bool = setting(False, None, _NO_ADC)
    """Trains its taps, from the first SNR's filter. The step then keeps its multiple of sigma."""
    loss_exponent: float = setting(
        0.0, Number(0, 1), Idle(lambda use: use.config.train.loss, "train.loss is set")
    )
    """In the default loss, a value q above 0 puts the bounded `(1 - p^q) / q` in place of `-ln p`."""
    loss: Any = setting(None)
    """`_target_` and its arguments, for a class or a function from a `Reception` to a scalar. `+loss=<name>`
    takes a shipped one."""
    optimizer: Any = setting(None)
    """Likewise, from the parameters to a torch optimiser; by default Adam."""
    select_by: Any = setting("ser")
    """The validation metric that picks best.pt: a name, `loss`, or `_target_` and its arguments."""
    start_from: str | None = setting(None)
    """A checkpoint's path or shipped name, whose weights training starts from."""
    cases: list[Any] = setting(list)
    """A mixture, which the steps take in turn. Each has a `label`, and may set keys of `scenario` and `adc`,
    `quantized` and `train.snrs_db`."""
    data_file: str | None = setting(None)
    """A capture with its `symbols` or `indices`, in place of simulated trials."""
    data_options: list[str] = setting(list, None, _NO_CAPTURE)
    """The options with which `sdvb detect` would read it, such as `["--bits 3"]`."""
    held_out: float = setting(
        0.1,
        Number(0.001, 0.9),
        Idle(
            lambda use: not (use.config.train.data_file or use.config.scenario.channel_file),
            "there is neither train.data_file nor scenario.channel_file",
        ),
    )
    """The share of a file that serves validation alone."""


@dataclass
class TrainConfig(_TrainedKeys, RunConfig):  # type: ignore[misc, valid-type]
    detector: dict[str, Any] = setting(dict)
    """`_target_` and its arguments."""
    estimator: dict[str, Any] = setting(dict)
    """Likewise. It needs `scenario.pilots`."""
    quantized: bool = setting(True, None, _CAPTURE)
    """False leaves the ADC out."""
    train: LoopConfig = setting(LoopConfig)
