"""What is trained, on which data, and by which loss."""

import copy
import math
import statistics
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.settings import AdcConfig, steering_angle
from sdvb_torch.converters.steering import check_steering
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.checks import check_count
from sdvb_torch.core.streams import Streams, stream_seed
from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.experiments.config.building import build_scenario, file_channels, working_dtype
from sdvb_torch.experiments.config.modules import check_pilots, is_live_receiver, make_receiver, seeded
from sdvb_torch.experiments.training.gradients import Evaluation, backpropagate, perturb
from sdvb_torch.files.channels import Channels
from sdvb_torch.link.scenario import warn_if_snr_is_shifted
from sdvb_torch.receivers.converted import Converted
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
    """One scenario and receiver for each SNR; steps take the SNRs in turn, and every batch is fresh."""

    def __init__(self, config: TrainConfig, device: torch.device) -> None:
        self.seed, self.settings, self.device = check_count("seed", config.seed, 0), config.train, device
        if not config.train.snrs_db:
            raise ValueError("train.snrs_db is empty")
        if "checkpoint" in {*config.detector, *config.estimator}:
            raise ValueError(
                "training starts from `_target_`, or from Python: sd.train(detector=sd.load_receiver(...))"
            )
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
        receiver = make_receiver(
            "the detector", config.detector, config.estimator, first.constellation, self.seed
        )
        self.is_whole = is_live_receiver(config.detector)
        receiver = copy.deepcopy(receiver).uncoded().to(device)
        if not self.is_whole:
            receiver = receiver.replaced(knows_covariance=config.knows_covariance)
        check_pilots("this receiver", receiver, config.scenario)
        if not any(parameter.requires_grad for parameter in receiver.parameters()):
            receiver.requires_grad_()  # as `load_detector` gives it
        self.adc_config, self.adcs = self._adcs(config, receiver.adc)
        self.receivers = [receiver.replaced(adc=adc and adc.to(device)) for adc in self.adcs]
        self.receiver, adc = self.receivers[0], self.adcs[0]
        self.adc_parameters = dict(adc.named_parameters()) if adc else {}
        for other in (other for other in self.adcs if other is not adc):
            for name, parameter in self.adc_parameters.items():
                setattr(other, name, parameter)
        first.check_model()
        if adc is not None and not self.adc_parameters.keys() & {"steering", "feedback"}:
            check_steering(first, adc)
        if not self.parameters():
            raise ValueError("nothing to train: the receiver has no parameters, and the ADC learns none")
        self._rows = None if own is None else self._split(own)

    def _adcs(
        self, config: TrainConfig, own: nn.Module | None
    ) -> tuple[AdcConfig | None, list[SigmaDeltaADC | None]]:
        """Their description, and one for each SNR. A live receiver's `own` serves all."""
        first, settings = self.scenarios[0], config.train
        if own is None and (self.is_whole or not config.quantized):
            return None, [None] * len(self.scenarios)
        rule, described = StepRule(first), config.adc
        adc = described.build(first, rule) if own is None else own
        if not isinstance(adc, SigmaDeltaADC):
            raise ValueError("training needs a SigmaDeltaADC or none: a checkpoint cannot hold your own ADC")
        if settings.learn_steering and (adc.lags is not None or settings.learn_taps):
            raise ValueError(
                "train.learn_steering is for a binomial filter: train.learn_taps turns any other"
            )
        learns_taps = settings.learn_taps or "feedback" in dict(adc.named_parameters())
        if learns_taps and (
            first.rows > 1 or not adc.order or adc.taps.ndim > 1 or (adc.lags or [0])[-1] > adc.order
        ):
            raise ValueError("training can learn the taps of one line alone, at the lags 1, 2 and so on")
        adcs = [adc] * len(self.scenarios)
        if own is not None:
            if settings.learn_taps and adc.lags is None:
                raise ValueError("train.learn_taps needs a receiver whose ADC is made by from_taps")
            described = AdcConfig.describing(adc, first.spacing_wavelengths, first.elevation_deg)
        else:
            if settings.learn_taps:  # one filter serves all SNRs, and its step must not follow it by a rule
                sigmas = (
                    None if described.step else adc.base_step / described.step_scale / first.input_deviation
                )
                taps = [str(tap) for tap in adc.taps.tolist()]
                described = replace(described, shaping="binomial", taps=taps, step_sigmas=sigmas)
            adcs = [described.build(scenario, rule) for scenario in self.scenarios]
        learned = {
            "log_step_scale": settings.learn_step,
            "steering": settings.learn_steering,
            "feedback": settings.learn_taps,
        }
        for name in filter(learned.get, learned):
            setattr(adcs[0], name, nn.Parameter(getattr(adcs[0], name).detach()))
        return described, [*adcs]

    def parameters(self) -> list[nn.Parameter]:
        """The ADC's come last, as in stored optimisers."""
        named = sorted(self.receiver.named_parameters(), key=lambda item: item[0].startswith("adc."))
        return [parameter for _, parameter in named if parameter.requires_grad]

    def learned_adc(self) -> dict[str, Any]:
        """As config keys. The scale is on the step that training began with."""
        learned, adc, first = dict[str, Any](), self.adcs[0], self.scenarios[0]
        if "log_step_scale" in self.adc_parameters:
            learned["step_scale"] = math.exp(self.adc_parameters["log_step_scale"].item())
        if adc is not None and "steering" in self.adc_parameters:
            learned["steering_deg"] = steering_angle(adc, first.spacing_wavelengths, first.elevation_deg)
        if adc is not None and "feedback" in self.adc_parameters:
            learned["taps"] = [str(tap) for tap in adc.taps.tolist()]
        return learned

    def set_gradients(self, step: int) -> tuple[Tensor, Tensor]:
        """From this step's batch; returns its loss and SER."""
        evaluate, settings = self._batch("training", step % len(self.scenarios), step), self.settings
        with seeded(self.seed, "step noise", step, self.device):
            if not settings.perturbations:
                return backpropagate(evaluate)
            return perturb(evaluate, self.parameters(), settings.perturbations, settings.perturbation_size)

    @torch.no_grad()
    def validate(self) -> tuple[float, dict[float, float], float]:
        """The mean loss, the SER at each SNR, and their geometric mean, on the same trials each time."""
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
        receiver = self.receivers[level].train(purpose == "training")
        fixed = None if self.adc_parameters else Converted(trials, receiver.adc)

        def evaluate() -> tuple[Tensor, Tensor]:
            detection = receiver.shared(fixed or Converted(trials, receiver.adc))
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
