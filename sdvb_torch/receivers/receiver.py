"""The chain from the ADC to the bits. Nothing else knows the order of its stages."""

import copy
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.loop import warn_if_unstable
from sdvb_torch.core.checks import check_count, check_flag
from sdvb_torch.detectors.base import called, check_reads_priors
from sdvb_torch.detectors.detection import Detection, in_groups
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.estimators.base import is_joint
from sdvb_torch.estimators.block import Block, Estimate
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.caveats import warn_if_weak
from sdvb_torch.receivers.code import LDPCCode
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.isolation import copied, for_use_by
from sdvb_torch.receivers.own_adc import measured
from sdvb_torch.receivers.rounds import decoded

_PARTS = ("detector", "adc", "estimator", "code", "rounds", "knows_covariance")
MAX_ROUNDS = 1000


class Receiver(nn.Module):
    """ADC, FFT, estimator, detector and decoder, as one module from `Trials` to a `Detection`.

    A stage that is not ours gets copies of its inputs, so it may write into them.

    Args:
        detector: from an `Observation`, or if it is a `JointDetector` from a `Block`, to a `Detection`.
        adc: a `SigmaDeltaADC`, or any module from x to y, which must then be `fitted`. None leaves the
            samples unquantised.
        estimator: from a `Block` to an `Estimate`. Without one, a plain detector is given the channel.
        code: an `LDPCCode`; the result then has `information`.
        rounds: passes between the detector and the decoder, at most; a channel stops once every user's
            checks hold. `information` and `channel` are the last round's, and the rest is the first's.
        knows_covariance: whether an estimator or a joint detector is told the channels' covariance.
    """

    def __init__(
        self,
        detector: nn.Module,
        adc: nn.Module | None = None,
        estimator: nn.Module | None = None,
        code: LDPCCode | None = None,
        rounds: int = 1,
        *,
        knows_covariance: bool = True,
    ) -> None:
        super().__init__()
        self.detector, self.adc, self.estimator, self.code = detector, adc, estimator, code
        self.rounds, self.knows_covariance = rounds, knows_covariance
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
        if is_joint(self.detector) and self.estimator is not None:
            raise ValueError(f"the detector {self._name} is joint, and takes no estimator")
        if check_count("rounds", self.rounds, 1, MAX_ROUNDS) > 1:
            if self.code is None:
                raise ValueError("rounds pass beliefs to a decoder, so they need a code: scenario.code_rate")
            check_reads_priors(self.detector)
        if not isinstance(self.adc, nn.Module | None):
            raise TypeError(
                f"adc must be a SigmaDeltaADC, another module or None, got {type(self.adc).__name__}"
            )
        check_flag("knows_covariance", self.knows_covariance)

    @property
    def _name(self) -> str:
        return type(self.detector).__name__

    @property
    def needs_pilots(self) -> bool:
        """Whether it estimates the channel."""
        return self.estimator is not None or is_joint(self.detector)

    def replaced(self, **parts: Any) -> Self:
        """A receiver with other `parts`, named as the arguments are. It shares the rest."""
        if unknown := parts.keys() - set(_PARTS):
            raise TypeError(f"a receiver has no part {unknown.pop()}; it has {', '.join(_PARTS)}")
        twin = copy.copy(self)
        twin._modules = dict(self._modules)
        for name, part in parts.items():
            setattr(twin, name, part)
        twin._check()
        return twin

    def fitted(self, scenario: Scenario, *, device: torch.device | str = "cpu") -> Self:
        """A receiver that knows the gain and the distortion's covariance of your own ADC in `scenario`.

        They are measured on `device`, on a stream that no sweep evaluates on. The result's `adc` is your
        module followed by 1 / `gain`. A module with a method `for_scenario` is first replaced by what that
        returns, such as a copy scaled to the input. A `SigmaDeltaADC` needs no fit, and stays as it is.
        """
        if self.adc is None or isinstance(self.adc, SigmaDeltaADC):
            return self
        return self.replaced(adc=measured(self.adc, scenario, device))

    def uncoded(self) -> Self:
        # What calibration, step tuning and training fit: the first pass.
        return self.replaced(code=None, rounds=1)

    def forward(self, trials: Trials | Converted, **options: Any) -> Detection:
        """Converts `trials` and detects them. `options` go to the detector."""
        if not isinstance(trials, Trials | Converted):
            hint = "; its `detect` takes samples that are converted already"
            raise TypeError(f"a Receiver takes Trials, not {type(trials).__name__}{hint}")
        converted = trials if isinstance(trials, Converted) else Converted(trials, self.adc)
        is_new_filter = isinstance(self.adc, SigmaDeltaADC) and not self.adc.is_classic
        if is_new_filter and converted is not trials and converted.conversion is not None:
            warn_if_unstable(converted.conversion, "this receiver's ADC")
        is_genie = getattr(self.detector, "needs_sent", False)
        if not self.needs_pilots:
            return self.detect(converted.observation(is_genie), **options)
        trials, scenario = converted.trials, getattr(converted.trials, "scenario", None)

        def detect(covariance: Tensor | None, rows: Tensor | slice = slice(None)) -> Detection:
            sent = converted.trials.indices[rows] if is_genie else None
            return self.detect(converted.block(covariance, rows), sent, **options)

        if not self.knows_covariance or trials.pilots is None:
            return detect(None)
        if scenario is None:
            raise ValueError("these trials have no `scenario` to give the channels' covariance")
        if (folds := scenario.folds_of(trials.rows)) is None:
            return detect(scenario.column_cov)
        return in_groups(folds, lambda fold, rows: detect(scenario.held_out_covs[fold], rows))

    def shared(self, converted: Converted, **options: Any) -> Detection:
        # A subclass may add a stage in front of the ADC, so it converts for itself.
        is_plain = type(self).forward is Receiver.forward and not self._forward_pre_hooks
        return self(converted if is_plain else copied(converted.trials), **options)

    def detect(self, samples: Observation | Block, sent: Tensor | None = None, **options: Any) -> Detection:
        """From `samples` that are converted already: a `Block` if it needs pilots, else an `Observation`.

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
        warn_if_weak(self.detector, samples.adc, self.code is not None, self.rounds)
        if samples.prior_llrs is not None and self.code is not None:
            raise ValueError("a receiver with a code takes its priors from the decoder: leave prior_llrs out")
        seen: Any = samples
        if isinstance(samples, Block):
            seen = samples = samples.carrying(getattr(self.detector, "constellation", None))
            if self.estimator is not None:
                seen = samples.observation(self.estimated(samples))
                seen.sent = sent
        if self.rounds > 1 and isinstance(seen, Observation):
            seen = seen.keeping_equations()
        detection = self._detected(seen, **options)
        if self.estimator is not None:
            detection.channel = seen.channel
        if self.code is None:
            return detection
        if not detection.is_soft:
            raise ValueError(f"{self._name} gives hard decisions only, and a decoder needs LLRs: use KBest")
        feeds_posterior = getattr(self.detector, "takes_posterior", False)
        return decoded(
            detection, seen, partial(self._detected, **options), self.code, self.rounds, feeds_posterior
        )

    def estimated(self, block: Block) -> Estimate:
        assert self.estimator is not None
        return called(self.estimator, self.estimator, for_use_by(self.estimator, block))

    def _detected(self, seen: Observation | Block, **options: Any) -> Detection:
        if seen.prior_llrs is not None:
            check_reads_priors(self.detector)
        detection = called(self.detector, self.detector, for_use_by(self.detector, seen), **options)
        if not isinstance(detection, Detection) or detection.indices.shape != (
            *seen.vector_shape,
            seen.users,
        ):
            raise ValueError(f"{self._name} must return an sdvb_torch.Detection for [B, T, K] symbols")
        return detection


def as_receiver(module: nn.Module) -> Receiver:
    return module if isinstance(module, Receiver) else Receiver(module)
