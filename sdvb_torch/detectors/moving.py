"""What a detector is given if each vector has its own channel, and how it is lifted to them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from sdvb_torch.converters.converter import ADC, sampled
from sdvb_torch.core.tensors import as_complex
from sdvb_torch.detectors.arguments import check_adc
from sdvb_torch.detectors.detection import Detection, mapped
from sdvb_torch.detectors.observation import Observation, side_by_side
from sdvb_torch.detectors.wideband import WidebandObservation
from sdvb_torch.inference.whitening import LinearModel, NormalEquations
from sdvb_torch.link.ofdm import Grid
from sdvb_torch.link.scenario import Trials


class MovingObservation(Observation):
    """This observation has a channel for each vector, or for each OFDM symbol. Every detector takes it.

    Args:
        samples: [B, T, N], or under OFDM [B, T, F, N].
        channel: [B, T, N, K], or [B, T, F, N, K].
        adc, noise_cov, options: as for an `Observation`.
        occupied: as for a `WidebandObservation`.
    """

    # An estimate's error that changes with time: directions [B or 1, N, r], and deviations [B or 1, T, r].
    _error: tuple[Tensor, Tensor] | None = None

    def __init__(
        self,
        samples: Tensor,
        channel: Tensor,
        adc: ADC | None = None,
        noise_cov: Tensor | float | None = None,
        *,
        occupied: Sequence[int] | Tensor | None = None,
        **options: Any,
    ) -> None:
        y, h = as_complex("samples", samples).shape, as_complex("channel", channel).shape
        if len(y) not in (3, 4) or y != h[:-1] or 0 in h:
            raise ValueError(
                "the channel must have the samples' shape and one more axis for the users, and not be empty; "
                f"got samples {list(y)} and channel {list(h)}"
            )
        self.grid = Grid.of(y[2], occupied) if len(y) == 4 else None
        super().__init__(samples, channel, adc, noise_cov, **options)

    @classmethod
    def of(cls, trials: Trials, adc: ADC | None = None) -> "MovingObservation":
        """Returns simulated `trials` as seen through `adc`."""
        samples = sampled(check_adc(adc), trials.received, trials.keys)
        told: dict[str, Any] = {"occupied": trials.grid and trials.grid.occupied} | trials.about_interferers
        return cls(samples, trials.known_channel, adc, trials.noise_cov, **told)

    def of_channels(self, rows: Tensor | slice) -> Self:
        part = super().of_channels(rows)
        if self._error is not None:
            directions, deviations = (each if len(each) == 1 else each[rows] for each in self._error)
            part._error = directions, deviations
        return part

    def with_error(self, directions: Tensor, variances: Tensor) -> Self:
        deviations = variances.clamp_min(1e-300).sqrt().to(self.samples.real)
        return self.replaced(_error=(directions.to(self.samples), deviations))

    def still(self) -> Observation:
        """Returns each time as a channel with one vector or OFDM symbol: T B of them, with B fastest."""
        times, kind = self.samples.shape[1], WidebandObservation if self.grid else Observation

        def stacked(values: Tensor) -> Tensor:
            return values.transpose(0, 1).flatten(0, 1)

        alone = kind.__new__(kind)
        vars(alone).update(vars(self), samples=stacked(self.samples)[:, None], channel=stacked(self.channel))
        for name in ("sent", "prior_llrs"):
            if (values := getattr(self, name)) is not None:
                setattr(alone, name, stacked(values.unflatten(1, (times, -1))))
        told = self.front_end.mapped(lambda part: torch.cat([part] * times))
        if self._error is not None:
            directions, deviations = self._error
            root = stacked(
                (directions[:, None] * deviations[:, :, None]).expand(len(self.samples), -1, -1, -1)
            )
            told = replace(
                told, error_root=root if told.error_root is None else side_by_side(root, told.error_root)
            )
        alone.front_end = told
        return alone

    def linear_model(self) -> LinearModel:
        return self.still().linear_model()

    def equations(self, backend: str = "auto") -> NormalEquations:
        return self._equations or self.still().equations(backend)

    def lifted(self, detect: Callable[[Observation], Detection]) -> Detection:
        """Gives `detect` each time as a channel."""
        detection = copy.copy(detect(still := self.still()))
        if not isinstance(detection, Detection) or detection.indices.shape[:2] != still.vector_shape:
            raise ValueError("the detector must return an sdvb_torch.Detection for [B, T, K] symbols")
        detection.channel = detection.information = None

        def unstacked(axis: int, values: Tensor) -> Tensor:
            by_time = values.unflatten(axis, (-1, len(self.samples))).transpose(axis, axis + 1)
            return by_time.flatten(axis + 1, axis + 2)

        return mapped(unstacked, detection)

    def _check_shapes(self, sent: Tensor | None) -> None:
        if sent is not None and sent.shape != (shape := (*self.vector_shape, self.users)):
            raise ValueError(f"sent must have the shape {list(shape)}, not {list(sent.shape)}")
