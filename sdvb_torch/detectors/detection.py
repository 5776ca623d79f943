"""What a detector returns."""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import from_parts, holds_data, needs_gradient, power, real_parts
from sdvb_torch.inference.demapping import decisions, label_llrs, labelled_levels, level_llrs
from sdvb_torch.inference.priors import Informed, informed
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.link.constellation import LOG_ZERO, Constellation


class Trace(NamedTuple):
    """A trace records the course of I iterations. A vector that stopped early repeats its last entry.

    Attributes:
        indices: the decisions after each iteration, [I, B, T, K].
        gamma: of `SDVB`, the precision estimate that each iteration used, [I, B, T].
        residual: of `SDVB`, ||u||^2 after each iteration, [I, B, T].
        information: of a receiver with a code, the decoded bits after each round, [rounds, B, K, k]. The
            other fields are then those of the first round.
    """

    indices: Tensor
    gamma: Tensor | None = None
    residual: Tensor | None = None
    information: Tensor | None = None


class Detection:
    """A detection holds soft and hard decisions, from logits [B, T, K, M] that need not be normalised.

    Attributes:
        indices: [B, T, K] into `constellation.points`.
        exact: [B, T], true where a search proved its decision the best; None without such a search.
        channel: [B, N, K], the estimate of a joint detector or of a receiver's estimator; else None.
        estimate: [B, T, K], the values that hard decisions were rounded from, if there are any.
            Training takes their squared error.
        information: [B, K, k] of bool, from a receiver with a code; for several codewords
            [B, K, codewords, k].
        trace: set by detectors that were asked for one.
        layer_logits: a network's earlier layers, for training to supervise as well, and for a trace.
    """

    exact: Tensor | None = None
    channel: Tensor | None = None
    estimate: Tensor | None = None
    information: Tensor | None = None
    # A QAM's few levels tell all about its many points. So where these are set, `log_probs` wait until they
    # are asked for: both parts of the evidence, [B, T, 2 K, 2], and any prior LLRs.
    _evidence: Tensor | None = None
    _prior_llrs: Tensor | None = None
    _finished: Callable[[], Tensor] | None = None  # gives the evidence, if that above served decisions alone

    def __init__(
        self,
        logits: Tensor,
        constellation: Constellation,
        *,
        trace: Trace | None = None,
        layer_logits: Sequence[Tensor] = (),
    ) -> None:
        if logits.ndim != 4 or logits.shape[-1] != len(constellation):
            raise ValueError(f"logits must be [B, T, K, {len(constellation)}], got {list(logits.shape)}")
        self.constellation = constellation.like(logits)
        self._log_probs: Tensor | None = normalised(logits)
        self.indices = logits.detach().max(-1).indices
        self.trace = trace
        self.layer_logits = tuple(layer_logits)

    @classmethod
    def hard(
        cls,
        indices: Tensor,
        constellation: Constellation,
        *,
        exact: Tensor | None = None,
        estimate: Tensor | None = None,
    ) -> "Detection":
        """Wraps `indices` [B, T, K] into the `constellation`, perhaps with `exact` and `estimate`.

        Asking for their `log_probs` or `llrs` is an error.
        """
        if indices.ndim != 3 or indices.dtype != torch.long:
            raise ValueError(
                f"indices must be [B, T, K] of int64, got {list(indices.shape)} of {indices.dtype}"
            )
        detection = cls.__new__(cls)
        detection.constellation = constellation.to(indices.device, constellation.points.dtype)
        detection.indices, detection.exact, detection.estimate = indices, exact, estimate
        detection._log_probs, detection.trace, detection.layer_logits = None, None, ()
        return detection

    @classmethod
    @outside_graphs
    def of_evidence(cls, evidence: Evidence, prior: Constellation) -> "Detection":
        # From Gaussian evidence about each symbol, [B, T, K, 2], and priors that may hold LLRs.
        plain, llrs = (prior.plain, prior.llrs) if isinstance(prior, Informed) else (prior, None)
        if (
            needs_gradient(evidence, llrs)
            or not holds_data(evidence.linear)
            or labelled_levels(plain) is None
        ):
            return cls(evidence.logits(prior), plain)
        detection = cls.hard(decisions(evidence, prior), plain.like(evidence.linear))
        detection._evidence = torch.cat([evidence.linear, evidence.precision.expand_as(evidence.linear)], -2)
        detection._prior_llrs = llrs
        return detection

    @classmethod
    def of_decided(cls, early: Tensor, finished: Callable[[], Tensor], prior: Constellation) -> "Detection":
        # From evidence [B, T, 2 K, 2] that is good for decisions, and what gives that for soft outputs.
        indices = cls.of_evidence(Evidence(*early.chunk(2, -2)), prior).indices
        detection = cls.hard(indices, prior.like(early))
        detection._evidence, detection._finished = early, cache(finished)
        return detection

    def __copy__(self) -> "Detection":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        self._unpacked()
        return vars(self)

    @property
    def _is_lazy(self) -> bool:
        return self._evidence is not None and self._log_probs is None

    def _whole_evidence(self) -> Tensor:
        if self._finished is not None:
            self._evidence, self._finished = self._finished(), None
        return cast(Tensor, self._evidence)

    def _unpacked(self) -> tuple[Evidence, Constellation] | None:
        if not self._is_lazy:
            return None
        return Evidence(*self._whole_evidence().chunk(2, -2)), informed(self.constellation, self._prior_llrs)

    def extrinsic_llrs(self, prior_llrs: Tensor) -> Tensor:
        # What the samples add to the LLRs that the detector was given.
        is_binary = (
            (found := self._unpacked())
            and len(self.constellation) == 4
            and labelled_levels(self.constellation)
        )
        # No other bit's prior bears on a bit of QPSK.
        return level_llrs(found[0], self.constellation) if found and is_binary else self.llrs - prior_llrs

    @property
    def is_soft(self) -> bool:
        """This says whether there are `log_probs` and `llrs`."""
        return self._log_probs is not None or self._evidence is not None

    @property
    def has_nan(self) -> Tensor:
        found = self._evidence if self._is_lazy else self.log_probs
        return cast(Tensor, found).sum().isnan()

    @property
    def log_probs(self) -> Tensor:
        """These are the normalised log-probabilities, [B, T, K, M]."""
        if found := self._unpacked():
            with plain_arithmetic():
                self._log_probs = normalised(Evidence.logits(*found))
        if self._log_probs is None:
            raise ValueError("this detector gives hard decisions only; for probabilities and LLRs use KBest")
        return self._log_probs

    @log_probs.setter
    def log_probs(self, log_probs: Tensor) -> None:
        self._log_probs, self._finished = log_probs, None

    def scaled(self, scale: float, prior_llrs: Tensor | None = None) -> "Detection":
        """Returns the log-probabilities times `scale`, and normalised again.

        The part that comes from any `prior_llrs` is not scaled. Without them, the decisions stay.
        """
        found, result = self._unpacked(), copy.copy(self)
        if found and (prior_llrs is None) == (self._prior_llrs is None):
            result._evidence = scale * cast(Tensor, self._evidence)
            if prior_llrs is not None:
                result.indices = decisions(found[0].scaled(scale), found[1])
        elif prior_llrs is None:
            result.log_probs = normalised(self.log_probs * scale)
        else:
            priors = Informed(self.constellation, prior_llrs).point_logs.movedim(0, -1)
            result.log_probs = normalised(priors.lerp(self.log_probs, scale))
            result.indices = result.log_probs.detach().max(-1).indices
        return result

    def of_user(self, user: int) -> "Detection":
        result, whole = copy.copy(self), copy.copy(self)
        axes = dict.fromkeys(("indices", "estimate", "_log_probs", "_prior_llrs"), 2) | {
            "channel": -1,
            "information": 1,
        }
        for name, axis in axes.items():
            if (tensor := getattr(self, name)) is not None:
                setattr(result, name, tensor.narrow(axis, user, 1))
        if self._evidence is not None:
            own = slice(None), slice(None), slice(user, None, self.indices.shape[2])
            result._evidence, result._finished = self._evidence[own], lambda: whole._whole_evidence()[own]
        return result

    def traced(self, earlier: Iterable[Tensor]) -> "Detection":
        # With a trace, from the decisions of the iterations before the last.
        self.trace = Trace(torch.stack([*earlier, self.indices]))
        return self

    def moments(self) -> tuple[Tensor, Tensor]:
        # The symbols' means and variances, [B, T, K].
        points, weights = self.constellation.points, self.log_probs.exp()
        mean = from_parts(weights @ real_parts(points))
        return mean, (weights @ power(points) - power(mean)).relu()

    def as_for(self, shape: Sequence[int], dtype: torch.dtype) -> "Detection":
        """The same vectors as `shape` = (B, T), in the precision of `dtype`."""

        def adapted(axis: int, tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                tensor = tensor.clamp_min(LOG_ZERO).to(dtype.to_real())
            tensor = tensor.to(dtype) if tensor.is_complex() else tensor
            return tensor.flatten(axis, axis + 1).unflatten(axis, shape)

        if self._evidence is not None and self._evidence.dtype != dtype.to_real():
            self._log_probs = self.log_probs  # the evidence might overflow, and only they can be clamped
        result = mapped(adapted, self)
        result.constellation = self.constellation.to(self.indices.device, dtype)
        return result

    @property
    def llrs(self) -> Tensor:
        """These are ln P(1) / P(0), [B, T, K, bits], computed on each access."""
        if (found := self._unpacked()) and labelled_levels(self.constellation):
            return level_llrs(*found)
        by_point = self.log_probs.movedim(-1, 0).contiguous()
        return torch.stack(label_llrs(by_point, self.constellation.bits_per_symbol), -1)

    @property
    def symbols(self) -> Tensor:
        """These are the decided points, [B, T, K]."""
        return self.constellation.points[self.indices]


def mapped(function: Callable[..., Tensor], *detections: Detection) -> Detection:
    """`function` gets the axis of the channels, and the detections' tensors of one kind."""
    result = copy.copy(detections[0])
    is_lazy = all(detection._is_lazy for detection in detections)
    soft = ("_evidence", "_prior_llrs") if is_lazy else ("log_probs",) if result.is_soft else ()
    for name in ("indices", *soft, "exact", "estimate", "channel", "information"):
        if getattr(detections[0], name) is not None:
            setattr(result, name, function(0, *(getattr(detection, name) for detection in detections)))
    if is_lazy and any(detection._finished for detection in detections):
        parts = [copy.copy(detection) for detection in detections]
        result._finished = cache(lambda: function(0, *(part._whole_evidence() for part in parts)))
    layers = zip(*(detection.layer_logits for detection in detections), strict=True)
    result.layer_logits = tuple(function(0, *layer) for layer in layers)
    if traces := [detection.trace for detection in detections if detection.trace]:
        by_field = zip(*traces, strict=True)
        result.trace = Trace._make(None if series[0] is None else function(1, *series) for series in by_field)
    return result


def in_groups(groups: Tensor, detect: Callable[[int, Tensor | slice], Detection]) -> Detection:
    """`detect` gets each number in `groups` [B], and the channels that have it."""
    numbers = groups.unique().tolist()
    if len(numbers) == 1:
        return detect(numbers[0], slice(None))
    rows = [(groups == number).nonzero()[:, 0] for number in numbers]
    order = torch.cat(rows).argsort()
    return mapped(
        lambda axis, *parts: torch.cat(parts, axis).index_select(axis, order.to(parts[0].device)),
        *map(detect, numbers, rows),
    )


def normalised(logits: Tensor) -> Tensor:
    # torch's softmax along a short last axis is several times slower than along the first.
    return logits.movedim(-1, 0).log_softmax(0).movedim(0, -1).contiguous()
