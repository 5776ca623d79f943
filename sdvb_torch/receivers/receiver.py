"""The chain from the ADC to the bits. Nothing else knows the order of its stages."""

import copy
import inspect
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.converter import ADC
from sdvb_torch.converters.loop import warn_if_unstable
from sdvb_torch.core.checks import check_count
from sdvb_torch.core.limits import Choice, Count, Flag
from sdvb_torch.core.settings import Idle, check_limits, declared, documented, setting
from sdvb_torch.core.tensors import from_parts, holds_data
from sdvb_torch.detectors.abilities import Abilities, check_reads_priors
from sdvb_torch.detectors.base import called
from sdvb_torch.detectors.detection import Detection, in_groups
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.estimate import Estimate, Learned
from sdvb_torch.estimators.folds import Carried, detected_in_folds
from sdvb_torch.inference.priors import Informed
from sdvb_torch.inference.symbols import prior_moments
from sdvb_torch.link.conditions import STILL, has_interferers
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.calibration import TUNING_VECTORS, Calibrated, fitted_scale, remembered_scale
from sdvb_torch.receivers.code import LDPCCode
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.interference import MODES, Seen, with_interference
from sdvb_torch.receivers.isolation import copied, for_use_by
from sdvb_torch.receivers.own_adc import fitted_adc
from sdvb_torch.receivers.rounds import decoded

_NO_INTERFERENCE = Idle(
    lambda use: not has_interferers(use) and use.receiver.options.get("interference") != "estimated",
    "there is no scenario.interferer_db",
)
_STAGES = ("detector", "adc", "estimator", "code", "adc_model")
_TORCH_ATTRIBUTES = vars(nn.Module()).keys()


@dataclass(eq=False, repr=False)
class ReceiverSettings:
    """These settings say how a receiver joins its stages.

    Each setting is an argument of `Receiver`, and a key of a config.
    """

    rounds: int = setting(1, Count(1, 1000), label="Rounds", trained=False, config=(int | None, None))
    """The passes between the detector and the decoder, at most; by default 1, or a live receiver's own. A
    channel stops once every user's checks hold. A detection's `information` and `channel` are the last
    round's, and the rest is the first's."""
    knows_covariance: bool = setting(
        True, Flag(), Idle(lambda use: not use.estimates, "the detector is given the channel")
    )
    """Whether an estimator or a joint detector is told the channels' covariance."""
    interference: str = setting("known", Choice(MODES), _NO_INTERFERENCE, label="Interference")
    """`known` gives it the interferers' long-term covariance. With `estimated` it finds up to six strong ones
    in each channel's samples, and no gradient passes through that. With `ignored` it meets them unawares."""
    reestimates: bool = setting(False, Flag(), trained=False)
    """Whether each round estimates the channel again, with the decoder's beliefs as further pilots. It needs
    an estimator and rounds."""
    tracks: bool = setting(
        True, Flag(), STILL, Idle(lambda use: not use.estimates, "the detector is given the channel")
    )
    """Whether an estimate follows a channel that moves. Else one estimate serves the whole block, and the
    detector is told how it ages."""


@documented("")
class Receiver(nn.Module, ReceiverSettings):
    """A receiver is one module from `Trials` to a `Detection`: ADC, FFT, estimator, detector and decoder.

    A stage that is not ours gets copies of its inputs, so it may write into them.

    Args:
        detector: from an `Observation`, or if it is a `JointDetector` from a `Block`, to a `Detection`.
        adc: a `SigmaDeltaADC`, or any module from x to y, which must then be `fitted`. None leaves the
            samples unquantised.
        estimator: from a `Block` to an `Estimate`. Without one, a plain detector is given the channel.
        code: an `LDPCCode`; the result then has `information`.
        adc_model: the `SigmaDeltaADC` that the later stages take `adc` for, such as `fit_taps` gives.
        calibrates: whether a receiver with a code first fits the scale of its LLRs, as `calibrate` does. It
            does so once for each scenario whose trials it gets, unless the detector is `Calibrated` already.
    """

    def __init__(
        self,
        detector: nn.Module,
        adc: nn.Module | None = None,
        estimator: nn.Module | None = None,
        code: LDPCCode | None = None,
        rounds: int = ReceiverSettings.rounds,
        *,
        adc_model: SigmaDeltaADC | None = None,
        calibrates: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.detector, self.adc, self.estimator, self.code = detector, adc, estimator, code
        ReceiverSettings.__init__(self, rounds=rounds, **settings)
        self.adc_model, self.calibrates = adc_model, calibrates
        self._check()

    def _check(self) -> None:
        if not isinstance(self.detector, nn.Module) or isinstance(self.detector, Receiver):
            raise TypeError(
                f"detector must be a module such as sd.EP(qpsk), got {type(self.detector).__name__}"
            )
        if not isinstance(self.estimator, nn.Module | None):
            raise TypeError(f"estimator must be a module or None, got {type(self.estimator).__name__}")
        if not isinstance(self.code, LDPCCode | None):
            raise TypeError(f"code must be an LDPCCode or None, got {type(self.code).__name__}")
        if Abilities.of(self.detector).takes_block and self.estimator is not None:
            raise ValueError(f"the detector {self._name} is joint, and takes no estimator")
        if Abilities.of(self.detector).is_bound and self.estimator is not None:
            raise ValueError(
                f"behind an estimator {self._name} would be no bound, so it is given the channel"
            )
        if self.adc_model is not None and not isinstance(self.adc_model, SigmaDeltaADC):
            raise TypeError(f"adc_model must be a SigmaDeltaADC or None, got {type(self.adc_model).__name__}")
        check_limits(self)
        Flag().check("calibrates", self.calibrates)
        if self.rounds > 1:
            if self.code is None:
                raise ValueError("rounds pass beliefs to a decoder, so they need a code: scenario.code_rate")
            check_reads_priors(self.detector)
        if self.reestimates:
            self._check_reestimating()
        if not isinstance(self.adc, nn.Module | None):
            raise TypeError(
                f"adc must be a SigmaDeltaADC, another module or None, got {type(self.adc).__name__}"
            )

    def _check_reestimating(self) -> None:
        if self.estimator is None or self.rounds == 1:
            raise ValueError(
                "reestimates needs an estimator and more than one round; a joint detector estimates again "
                "by itself"
            )
        if not Abilities.of(self.estimator).reads_beliefs:
            raise ValueError(
                f"{type(self.estimator).__name__} does not read beliefs, as reestimates needs: an estimator "
                "of "
                "your own that fits block.regression() declares reads_beliefs = True"
            )

    @property
    def _name(self) -> str:
        return type(self.detector).__name__

    @property
    def needs_pilots(self) -> bool:
        """This says whether the receiver estimates the channel."""
        return self.estimator is not None or Abilities.of(self.detector).takes_block

    @property
    def needs_whole_blocks(self) -> bool:
        # Whether it learns from all of a channel's vectors together.
        return self.needs_pilots or self.interference == "estimated"

    @property
    def is_told_covariance(self) -> bool:
        reader = self.detector if self.estimator is None else self.estimator
        return self.needs_pilots and self.knows_covariance and not Abilities.of(reader).ignores_covariance

    def replaced(self, **parts: Any) -> Self:
        """Returns a receiver with other `parts`, which are named as the arguments are. It shares the rest."""
        known = (*_STAGES, "calibrates", *declared(ReceiverSettings))
        if unknown := parts.keys() - set(known):
            raise TypeError(f"a receiver has no part {unknown.pop()}; it has {', '.join(known)}")
        twin = copy.copy(self)
        # torch keeps submodules and hooks in containers, which the two must not share.
        vars(twin).update(
            {name: copy.copy(vars(self)[name]) for name in _TORCH_ATTRIBUTES & vars(self).keys()}
        )
        for name, part in parts.items():
            setattr(twin, name, part)
        twin._check()
        return twin

    def fitted(self, scenario: Scenario, *, device: torch.device | str = "cpu") -> Self:
        """Returns a receiver that knows the gain and the distortion of your own ADC in `scenario`.

        They are measured on `device`, on a stream that no sweep evaluates on. The result's `adc` is your
        module followed by 1 / `gain`. A module with a method `for_scenario` is first replaced by what that
        returns, such as a copy scaled to the input. A `SigmaDeltaADC` needs no fit, and stays as it is.
        """
        adc = None if self.adc is None else fitted_adc(self.adc, scenario, device)
        return self if adc is self.adc else self.replaced(adc=adc)

    def scaled(self, scale: float) -> Self:
        # With that factor on the detector's log-probabilities.
        return self.replaced(detector=Calibrated(self.detector, scale))

    def uncoded(self) -> Self:
        # What calibration, step tuning and training fit: the first pass.
        return self.replaced(code=None, rounds=1, reestimates=False)

    def forward(self, trials: Trials | Converted, **options: Any) -> Detection:
        """Converts `trials` and detects them. `options` go to the detector."""
        if not isinstance(trials, Trials | Converted):
            hint = "; its `detect` takes samples that are converted already"
            raise TypeError(f"a Receiver takes Trials, not {type(trials).__name__}{hint}")
        converted = trials if isinstance(trials, Converted) else Converted(trials, self.adc)
        if converted is not trials and converted.conversion and not cast(ADC, self.adc).is_classic:
            warn_if_unstable(converted.conversion, "this receiver's ADC")
        return self._calibrated(converted.trials)._received(converted, **options)

    def _calibrated(self, trials: Trials) -> Self:
        scenario = trials.scenario
        is_wanted = self.calibrates and self.code is not None and not isinstance(self.detector, Calibrated)
        if not (is_wanted and scenario and holds_data(trials.received)):
            return self
        scale = remembered_scale(self, scenario, trials.received)
        return self if scale is None else self.scaled(scale)

    def _received(self, converted: Converted, **options: Any) -> Detection:
        if Abilities.of(self.detector).is_bound:
            return self.replaced(adc=None, adc_model=None, interference="known").detect(
                converted.for_a_bound()
            )
        is_genie = Abilities.of(self.detector).needs_sent
        if not self.needs_pilots:
            return self.detect(converted.observation(is_genie), **options)
        trials, scenario = converted.trials, converted.trials.scenario

        def detect(covariance: Tensor | None, rows: Tensor | slice = slice(None)) -> Detection:
            sent = converted.trials.indices[rows] if is_genie else None
            return self.detect(converted.block(covariance, rows), sent, **options)

        if not self.is_told_covariance or trials.pilots is None:
            return detect(None)
        if scenario is None:
            raise ValueError("these trials have no `scenario` to give the channels' covariance")
        if (folds := scenario.channels.folds_of(trials.rows)) is None:
            return detect(scenario.column_cov)
        return in_groups(folds, lambda fold, rows: detect(scenario.channels.held_out_covs[fold], rows))

    def shared(self, converted: Converted, **options: Any) -> Detection:
        # A subclass may add a stage in front of the ADC, so it converts for itself.
        is_plain = type(self).forward is Receiver.forward and not self._forward_pre_hooks
        return self(converted if is_plain else copied(converted.trials), **options)

    def detect(self, samples: Observation | Block, sent: Tensor | None = None, **options: Any) -> Detection:
        """Detects `samples` that are converted already: a `Block` if it needs pilots, else an `Observation`.

        Either names the ADC that made it. `sent` is for a genie behind an estimator, and `options` go
        to the detector.
        """
        if not isinstance(samples, Block if self.needs_pilots else Observation):
            need = "pilots, in a Block" if self.needs_pilots else "the channel, or an estimator"
            raise ValueError(f"this receiver with {self._name} needs {need}; got {type(samples).__name__}")
        if samples.adc is None and self.adc is not None:
            raise ValueError(
                "this receiver has an ADC, but the samples name none: give them adc=receiver.adc"
            )
        samples = self.as_told(samples)
        if samples.prior_llrs is not None and self.code is not None:
            raise ValueError("a receiver with a code takes its priors from the decoder: leave prior_llrs out")
        seen: Any = samples.carrying(getattr(self.detector, "constellation", None))
        seen = seen if self.code is None else seen.replaced(needs_soft=True)
        if isinstance(seen, Block):
            reader = self.detector if self.estimator is None else self.estimator
            seen = seen.replaced(is_tracked=self.tracks and Abilities.of(reader).tracks)
        block, carried = seen, None
        if self.estimator is not None:
            estimate = self.estimated(block.replaced(learned=Learned()) if self.reestimates else block)
            seen = block.observation(estimate).replaced(sent=sent)
        if self.rounds > 1 and Abilities.of(self.detector).reads_equations:
            seen = seen.with_equations()
        detection = self._detected(seen, **options)
        if self.estimator is not None:
            detection.channel = seen.channel
        if self.code is None:
            return detection
        if not detection.is_soft:
            raise ValueError(f"{self._name} gives hard decisions only, and a decoder needs LLRs: use KBest")
        feeds_posterior = Abilities.of(self.detector).takes_posterior
        if self.reestimates:
            seen, carried = block, Carried.of_first_round(estimate, seen)
        later = {name: value for name, value in options.items() if name != "trace"}
        again = partial(self._detected_again, detection.constellation, later)
        return decoded(detection, seen, carried, again, self.code, self.rounds, feeds_posterior)

    def _detected_again(
        self,
        alphabet: Constellation,
        options: dict[str, Any],
        seen: Any,
        carried: Carried | None,
        posteriors: Any,
    ) -> tuple[Detection, Carried | None]:
        if carried is None:
            return self._detected(seen, **options), None

        (means, variances), (_, before) = (
            prior_moments(Informed(alphabet, llrs)) for llrs in (posteriors, seen.prior_llrs)
        )
        return detected_in_folds(
            seen,
            carried,
            (from_parts(means), variances.sum(-1)),
            self.estimated,
            partial(self._detected, **options),
            before.sum(-1),
        )

    def as_told(self, samples: Seen) -> Seen:
        # With this receiver's own view of the ADC and of the interference.
        if self.adc_model is not None:
            if samples.adc is None:
                raise ValueError("adc_model stands for the samples' ADC, but they passed none")
            samples = cast(Seen, samples.replaced(adc=self.adc_model))
        return with_interference(samples, self.interference, getattr(self.detector, "constellation", None))

    def estimated(self, block: Block) -> Estimate:
        assert self.estimator is not None
        return called(self.estimator, for_use_by(self.estimator, block))

    def _detected(self, seen: Observation | Block, **options: Any) -> Detection:
        if seen.prior_llrs is not None:
            check_reads_priors(self.detector)
        detection = called(self.detector, for_use_by(self.detector, seen), **options)
        if not isinstance(detection, Detection) or detection.indices.shape != (
            *seen.vector_shape,
            seen.users,
        ):
            raise ValueError(f"{self._name} must return an sdvb_torch.Detection for [B, T, K] symbols")
        return detection


def _with_settings(signature: inspect.Signature) -> inspect.Signature:
    """Shows the constructor's signature with each setting in place of `**settings`."""
    *named, adc_model, calibrates, _ = signature.parameters.values()
    settings = inspect.signature(ReceiverSettings).parameters.values()
    later = [
        each.replace(kind=each.KEYWORD_ONLY) for each in settings if each.name not in signature.parameters
    ]
    return signature.replace(parameters=[*named, *later, adc_model, calibrates])


vars(Receiver.__init__)["__signature__"] = _with_settings(inspect.signature(Receiver.__init__))


def as_receiver(module: nn.Module) -> Receiver:
    return module if isinstance(module, Receiver) else Receiver(module)


def calibrate(
    detector: nn.Module,
    scenario: Scenario,
    adc: SigmaDeltaADC | None = None,
    *,
    vectors: int = TUNING_VECTORS,
    device: torch.device | str = "cpu",
) -> Any:
    """Gives `detector` the scale of least cross-entropy, over about `vectors` vectors of `scenario`.

    They come from a stream that no sweep evaluates on. They are drawn on `device`, and the
    scale holds for that SNR and `adc`. A detector gives a `Calibrated`. A `Receiver` gives a
    receiver whose detector is one; it keeps its own ADC unless `adc` is another. With a code,
    rare sure errors count less, since the decoder corrects them.
    """
    receiver = as_receiver(detector)
    receiver = receiver if adc is None else receiver.replaced(adc=adc)
    scale = fitted_scale(receiver, scenario, check_count("vectors", vectors), device, torch.complex64)
    if scale is None:
        raise ValueError("this detector gives hard decisions only, so there is nothing to calibrate")
    return receiver.scaled(scale) if isinstance(detector, Receiver) else Calibrated(detector, scale)
