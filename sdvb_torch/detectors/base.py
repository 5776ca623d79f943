"""The interface that all detectors share."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from sdvb_torch.converters.converter import model_of
from sdvb_torch.core.backends import without_kernels
from sdvb_torch.core.devices import rarely
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import holds_data, power, real_parts, unrepeated
from sdvb_torch.detectors.abilities import Abilities, check_reads_priors, warn_if_ignoring
from sdvb_torch.detectors.detection import Detection, in_groups
from sdvb_torch.detectors.front_end import Samples
from sdvb_torch.detectors.moving import MovingObservation
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.detectors.wideband import WidebandObservation
from sdvb_torch.inference.whitening import noise_diagonal
from sdvb_torch.link.constellation import Constellation

Forward = TypeVar("Forward", bound=Callable[..., Detection])

# Double precision reaches this much further than single, and nothing is trusted beyond the second.
DOUBLE_GAIN_DB, MAX_LEVEL_DB = 87.0, 140.0
PROPAGATION_LIMIT_DB = 44.0  # for all that find cavities by subtraction


class Detector(nn.Module):
    """A detector is an `nn.Module` from an `Observation` to a `Detection`.

    It is built from a constellation and keywords. A call with `trace=True` records each iteration. Unless
    `forward` has that argument, the trace is made from the result's `layer_logits`.

    These attributes say what it can do, and any module may set them. A subclass inherits them, except that a
    shipped detector's `reads_priors` turns false when its `forward` is replaced.

    Attributes:
        reads_priors: whether its logits include `prior_llrs`.
        takes_posterior: whether rounds give it the decoder's posterior LLRs, and not the extrinsic ones.
        takes_wideband: whether `forward` gets OFDM as it is. Otherwise each subcarrier comes as a channel.
        takes_block: whether it gets a `Block` with pilots, as a `JointDetector` does.
        needs_sent: whether it is a genie, which gets the true symbols as `Observation.sent`.
        is_bound: whether it is a genie that also gets the samples in front of the ADC, and the true channels.
        takes_any_constellation: whether its weights serve whichever `constellation` it is given, so that
            it can be trained on several.
        ignores_interference: whether it cannot use what is known of interferers. It then warns when told.
    """

    reads_priors = takes_posterior = takes_wideband = takes_block = needs_sent = False
    is_bound = takes_any_constellation = ignores_interference = False

    # The level ||H||^2 / noise variance, the SNR times N, above which a shipped detector computes in
    # double precision. None if it does not read the noise.
    _single_limit_db: float | None = 90.0
    _limit_counts_interferers = False  # most take them out first, in double precision

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        if not isinstance(constellation, Constellation):
            raise TypeError(f"constellation must be a Constellation, got {type(constellation).__name__}")
        self.constellation = constellation

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if not arguments and isinstance(options.get("observation"), WidebandObservation | MovingObservation):
            arguments = (options.pop("observation"),)
        # A kernel takes a constructor's arguments as numbers, and would lose a gradient.
        with without_kernels() if _has_tensor_for_number(self) else nullcontext():
            return _called(self, super().__call__, *arguments, **options)

    def forward(self, observation: Any) -> Detection:
        raise NotImplementedError


@outside_graphs
def _has_tensor_for_number(detector: Any) -> bool:
    kind: type = type(detector)
    return any(isinstance(getattr(detector, name, None), Tensor) for name in _numbers_of(kind))


@cache
def _numbers_of(kind: type) -> list[str]:
    """The real arguments of a shipped detector."""
    ours = (base for base in kind.__mro__ if base.__module__.startswith("sdvb_torch."))
    arguments = (each for base in ours for each in inspect.signature(base).parameters.values())
    return [argument.name for argument in arguments if isinstance(argument.default, float)]


def called(module: nn.Module, *arguments: Any, **options: Any) -> Any:
    """Calls an estimator, or any module that detects, as a `Detector` calls its own `forward`."""
    return (
        module(*arguments, **options)
        if isinstance(module, Detector)
        else _called(module, module, *arguments, **options)
    )


def _called(module: nn.Module, call: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """This is the one place where a module is lifted to OFDM and to motion. A block cannot be."""
    seen = next(iter((*arguments, *options.values())), None)
    if not isinstance(seen, Samples):
        return call(*arguments, **options)
    if "trace" in options and not takes_trace(module):
        is_wanted = options.pop("trace")
        found = _called(module, call, *arguments, **options)
        return _from_layers(found) if is_wanted and isinstance(found, Detection) else found
    if seen.interference is not None:
        warn_if_ignoring(module)
    if seen.prior_llrs is not None and isinstance(module, Detector):
        check_reads_priors(module)
    if arguments and isinstance(seen, Observation):
        arguments = (seen := seen.carrying(getattr(module, "constellation", None)), *arguments[1:])
    if isinstance(seen, MovingObservation):
        return seen.lifted(lambda still: _called(module, call, still, *arguments[1:], **options))
    if isinstance(seen, WidebandObservation) and not Abilities.of(module).takes_wideband:
        return seen.lifted(lambda narrow: call(narrow, *arguments[1:], **options))
    check_takes_block(module, seen)
    return call(*arguments, **options)


def takes_trace(module: nn.Module) -> bool:
    arguments = inspect.signature(module.forward).parameters.values()
    return any(each.name == "trace" or each.kind is each.VAR_KEYWORD for each in arguments)


def _from_layers(detection: Detection) -> Detection:
    return detection.traced(logits.argmax(-1) for logits in detection.layer_logits)


def check_takes_block(module: nn.Module, block: Samples) -> None:
    if block.grid and not Abilities.of(module).takes_wideband:
        raise ValueError(
            f"{type(getattr(module, 'detector', module)).__name__} estimates one matrix a block, and OFDM "
            "has "
            "one for each subcarrier: take JED, or an estimator with a detector, or declare "
            "takes_wideband = True on a module of your own that reads a WidebandBlock"
        )


def built_in(forward: Forward) -> Forward:
    """What every shipped detector's `forward` does first.

    It sets torch's global settings aside, runs an expanded view of one channel as one channel, and
    takes double precision for the channels where single would not do.
    """

    @wraps(forward)
    @plain_arithmetic()
    def wrapped(self: Detector, observation: Observation, *arguments: Any, **options: Any) -> Detection:
        if not isinstance(observation, Observation):
            hint = "; block.observation(estimate) gives one" * hasattr(observation, "pilots")
            raise TypeError(
                f"{type(self).__name__} takes an Observation, not {type(observation).__name__}{hint}"
            )
        if observation.grid or isinstance(observation, MovingObservation):
            raise TypeError(
                "forward takes one still carrier: call the detector, or observation.lifted(forward)"
            )
        observation = observation.carrying(self.constellation)
        shape, dtype = observation.samples.shape[:2], observation.samples.dtype
        folded = _folded(observation)

        def detect(needs_double: int, rows: Tensor | slice) -> Detection:
            part = _prepared(self, folded, rows, bool(needs_double))
            detection = forward(self, part, *arguments, **options)
            return detection.as_for(part.samples.shape[:2], dtype) if needs_double else detection

        flags = _needs_double(self, folded)
        detection = detect(False, slice(None)) if flags is None else in_groups(flags, detect)
        return detection if folded is observation else detection.as_for(shape, dtype)

    return cast(Forward, wrapped)


@outside_graphs
def _prepared(
    detector: Detector, observation: Observation, rows: Tensor | slice, needs_double: bool
) -> Observation:
    part = observation.of_channels(rows)
    part = part.in_double() if needs_double else part
    for dtype in (part.samples.dtype, torch.complex128):  # filling this cache would break a compiled graph
        detector.constellation.to(part.samples.device, dtype)
    return part


@outside_graphs
def _folded(observation: Observation) -> Observation:
    channel, told = unrepeated(observation.channel), observation.front_end
    if observation._stack or len(channel) == len(observation.channel) or told.differs_by_channel:
        return observation
    by_vector = {name: getattr(observation, name) for name in ("samples", "sent", "prior_llrs")}
    flat = {name: values.flatten(0, 1)[None] for name, values in by_vector.items() if values is not None}
    return observation.replaced(channel=channel, _equations=None, **flat)


@outside_graphs
def _needs_double(detector: Detector, observation: Observation) -> Tensor | None:
    """For each channel, or None if none does."""
    limit, noise, adc = detector._single_limit_db, observation.front_end.noise_cov, observation.adc
    if limit is None or noise is None or not holds_data(observation.channel):
        return None
    limit = limit if observation.prior_llrs is None else min(limit, PROPAGATION_LIMIT_DB)
    norms = torch.linalg.vector_norm(real_parts(observation.channel.detach()).flatten(1), dim=1)
    parts = [norms, noise_diagonal(noise.detach()).amin(-1).expand_as(norms)]
    if detector._limit_counts_interferers and observation.interference is not None:
        parts.append(power(observation.interference.detach()).sum((-2, -1)).expand_as(norms))
    quietest = model_of(adc).least_noise(observation.channel.shape[1])
    subcarriers = observation._stack.grid.count if observation._stack else 1
    is_single, reach = observation.samples.dtype == torch.complex64, min(limit + DOUBLE_GAIN_DB, MAX_LEVEL_DB)

    def judge(values: np.ndarray) -> Tensor | None:
        norm, variance, *others = values.astype(float).reshape(len(parts), -1)
        signal, least = detector.constellation.energy * norm**2 + sum(others), variance + quietest
        if ((least > 0) & (least < signal * 10 ** (-reach / 10))).any():
            warnings.warn(
                f"noise_cov is more than {reach:.0f} dB below the signal of the whole array, which is beyond "
                f"the precision of {type(detector).__name__}: its results may be wrong",
                RuntimeWarning,
                stacklevel=1,
            )
        # A channel's subcarriers stay together.
        flags = (signal > variance * 10 ** (limit / 10)).reshape(subcarriers, -1).any(0)
        return torch.from_numpy(np.tile(flags, subcarriers)) if is_single and flags.any() else None

    return rarely(torch.stack(parts), judge)
