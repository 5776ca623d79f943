"""What is trained, on which data, and by which loss."""

import copy
import math
import statistics
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from sdvb_torch.converters.steering import check_steering
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.checks import check_count
from sdvb_torch.core.streams import Streams, stream_seed
from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.estimators.base import is_joint
from sdvb_torch.experiments.config.building import build_adc, build_scenario, file_channels, working_dtype
from sdvb_torch.experiments.inputs.live import live_object
from sdvb_torch.experiments.training.gradients import Evaluation, backpropagate, perturb
from sdvb_torch.files.channels import Channels
from sdvb_torch.link.scenario import warn_if_snr_is_shifted
from sdvb_torch.receivers.building import build_detector
from sdvb_torch.results.settings.schema import TrainConfig

# In nats. Below it, the logarithm of the loss stops rewarding a batch that has no errors anyway.
LOSS_FLOOR = 1e-3
MAX_BATCH_ELEMENTS = 2**28
VALIDATION_SHARE = 0.1


def detection_loss(detection: Detection, sent: Tensor, exponent: float = 0.0) -> Tensor:
    """The logarithm of the cross-entropy, so that every SNR counts by its relative gain.

    Layer l of a network that reports its layers has the weight ln(1 + l). An `exponent` q puts
    (1 - p^q) / q in place of -ln p. Hard decisions with an `estimate` give its squared error.
    """
    if not detection.is_soft and detection.estimate is not None:
        if exponent:
            raise ValueError("train.loss_exponent needs probabilities, and this detector gives none")
        return (power(detection.estimate - detection.constellation.points[sent]).mean() + LOSS_FLOOR).log()
    layers = [*(logits.movedim(-1, 0).log_softmax(0) for logits in detection.layer_logits)]
    layers.append(detection.log_probs.movedim(-1, 0))
    weights = [math.log(2 + depth) for depth in range(len(layers))]
    scores = (layer.gather(0, sent[None]) for layer in layers)
    bounded = ((exponent * score).expm1() / exponent if exponent else score for score in scores)
    entropies = torch.stack([-w * score.mean() for w, score in zip(weights, bounded, strict=True)])
    return (entropies.sum() / sum(weights) + LOSS_FLOOR).log()


class Task:
    """One scenario and ADC for each SNR; steps take the SNRs in turn, and every batch is fresh."""

    def __init__(self, config: TrainConfig, device: torch.device) -> None:
        self.seed, self.settings, self.device = check_count("seed", config.seed, 0), config.train, device
        if not config.train.snrs_db:
            raise ValueError("train.snrs_db is empty")
        self.dtype = working_dtype(config.precision)
        own = file_channels(config.scenario, self.seed)
        self.scenarios = [
            build_scenario(config.scenario.changed(snr_db=snr, ebn0_db=None, code_rate=None), own)
            for snr in config.train.snrs_db
        ]
        warn_if_snr_is_shifted((scenario.snr_db, scenario.true_snr_db) for scenario in self.scenarios)
        first = self.scenarios[0]
        check_count(
            "train.channels", config.train.channels, 1, MAX_BATCH_ELEMENTS // first.elements_per_channel
        )
        check_count("train.validation_channels", config.train.validation_channels)
        self.constellation = first.constellation
        with self._seeded("weights", 0):
            is_live = "live" in config.detector
            detector = (
                copy.deepcopy(live_object(config.detector))
                if is_live
                else build_detector(config.detector, self.constellation)
            )
        if is_joint(detector):
            raise ValueError(
                "training gives the detector the channel; train a joint detector in a loop of your own"
            )
        self.detector = detector.to(device)
        if is_live and not any(parameter.requires_grad for parameter in detector.parameters()):
            detector.requires_grad_()  # as `load_detector` gives it

        options = {"train_step": config.train.learn_step, "train_steering": config.train.learn_steering}
        rule = StepRule(first)
        self.adcs = [
            build_adc(config.adc, s, rule, **options).to(device) if config.quantized else None
            for s in self.scenarios
        ]
        first.check_model()
        if self.adcs[0] is not None and config.adc.order > 0 and not config.train.learn_steering:
            check_steering(first, float(self.adcs[0].steering))
        self.adc_parameters = dict(self.adcs[0].named_parameters()) if self.adcs[0] else {}
        for adc in self.adcs[1:]:
            for name, parameter in self.adc_parameters.items():
                setattr(adc, name, parameter)
        if not self.parameters():
            raise ValueError("nothing to train: the detector has no parameters, and the ADC learns none")
        self._rows = None if own is None else self._split(own)

    def parameters(self) -> dict[str, nn.Parameter]:
        everything = dict(self.detector.named_parameters()) | {
            f"adc.{k}": v for k, v in self.adc_parameters.items()
        }
        return {name: parameter for name, parameter in everything.items() if parameter.requires_grad}

    def learned_adc(self) -> dict[str, float]:
        """As the config keys that would set the same ADC."""
        learned = {}
        if "log_step_scale" in self.adc_parameters:
            learned["step_scale"] = math.exp(self.adc_parameters["log_step_scale"].item())
        if "steering" in self.adc_parameters:
            sine = self.adc_parameters["steering"].item() / (
                2 * math.pi * self.scenarios[0].spacing_wavelengths
            )
            learned["steering_deg"] = math.degrees(math.asin(max(-1.0, min(1.0, sine))))
        return learned

    def set_gradients(self, step: int) -> tuple[Tensor, Tensor]:
        """From this step's batch; returns its loss and SER."""
        self.detector.train()
        evaluate, settings = self._batch("training", step % len(self.scenarios), step), self.settings
        with self._seeded("step noise", step):
            if not settings.perturbations:
                return backpropagate(evaluate)
            parameters = list(self.parameters().values())
            return perturb(evaluate, parameters, settings.perturbations, settings.perturbation_size)

    @torch.no_grad()
    def validate(self) -> tuple[float, dict[float, float], float]:
        """The mean loss, the SER at each SNR, and their geometric mean, on the same trials each time."""
        self.detector.eval()
        batches = -(-self.settings.validation_channels // self.settings.channels)
        losses, sers = [], {}
        for level, scenario in enumerate(self.scenarios):
            results = [torch.stack(self._batch("validation", level, batch)()) for batch in range(batches)]
            loss, sers[scenario.snr_db] = torch.stack(results).mean(0).tolist()
            losses.append(loss)
        one_error = 1 / (batches * self.settings.channels * scenario.vectors_per_channel * scenario.users)
        return (
            statistics.fmean(losses),
            sers,
            statistics.geometric_mean(ser + one_error for ser in sers.values()),
        )

    def _batch(self, purpose: str, level: int, batch: int) -> Evaluation:
        streams = Streams(self.seed, [batch], self.settings.channels, self.device, purpose)
        rows = None
        if self._rows is not None:
            pool = self._rows[purpose]
            rows = pool[(streams.uniform(dtype=torch.float64).cpu() * len(pool)).long()]
        trials = self.scenarios[level].draw_from(streams, rows, self.dtype)
        fixed = None if self.adc_parameters else Observation.of(trials, self.adcs[level])

        def evaluate() -> tuple[Tensor, Tensor]:
            detection = self.detector(fixed or Observation.of(trials, self.adcs[level]))
            if not isinstance(detection, Detection):
                raise ValueError(
                    f"a detector must return an sdvb_torch.Detection, not {type(detection).__name__}"
                )
            loss = detection_loss(detection, trials.indices, self.settings.loss_exponent)
            return loss, (detection.indices != trials.indices).float().mean()

        return evaluate

    def _split(self, own: Channels) -> dict[str, Tensor]:
        """A file's channels, with some whole drops held out; a single drop has to serve both ends."""
        generator = torch.Generator().manual_seed(stream_seed(self.seed, "split"))
        drops = torch.randperm(own.drops, generator=generator)
        rows = (drops[:, None] * own.slices + torch.arange(own.slices)).flatten()
        held = math.ceil(VALIDATION_SHARE * own.drops) * own.slices
        return {"validation": rows[:held], "training": rows[held:] if own.drops > 1 else rows}

    @contextmanager
    def _seeded(self, purpose: str, step: int) -> Iterator[None]:
        """Modules draw from the global generator; this seeds it and puts it back."""
        with torch.random.fork_rng(devices=[self.device] if self.device.type == "cuda" else []):
            torch.manual_seed(stream_seed(self.seed, purpose, step))
            yield
