"""What a detector is given under OFDM, and how it is lifted to the subcarriers."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from sdvb_torch.converters.converter import ADC, sampled
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import as_complex
from sdvb_torch.detectors.arguments import check_adc
from sdvb_torch.detectors.detection import Detection, mapped
from sdvb_torch.detectors.front_end import behind_fft
from sdvb_torch.detectors.observation import Observation, Stack
from sdvb_torch.inference.whitening import LinearModel, NormalEquations
from sdvb_torch.link.ofdm import Grid, spectrum, taken
from sdvb_torch.link.scenario import Trials


class WidebandObservation(Observation):
    """This observation holds OFDM symbols behind an ADC that converts time samples. Every detector takes it.

    After the unitary FFT, y = H s + n - D e holds on each subcarrier. The `Detection` has [B, T A, K]
    symbols for the A occupied subcarriers, which run fastest.

    Args:
        samples: [B, T, F, N], T symbols of F time samples with the cyclic prefix removed.
        channel: [B, F, N, K], in the order of `numpy.fft`.
        adc, noise_cov, symbol_energy, options: as for an `Observation`.
        sent, prior_llrs: likewise, with T A in place of T.
        occupied: the rising numbers of the subcarriers that carry symbols; by default all.
    """

    def __init__(
        self,
        samples: Tensor,
        channel: Tensor,
        adc: ADC | None = None,
        noise_cov: Tensor | float | None = None,
        *,
        sent: Tensor | None = None,
        prior_llrs: Tensor | None = None,
        occupied: Sequence[int] | Tensor | None = None,
        symbol_energy: float | None = None,
        **options: Any,
    ) -> None:
        y, h = as_complex("samples", samples).shape, as_complex("channel", channel).shape
        if len(y) != 4 or len(h) != 4 or (y[0], *y[2:]) != h[:3] or 0 in (*y, *h):
            raise ValueError(
                "samples must be [B, T, F, N] and channel [B, F, N, K], and not empty; "
                f"got samples {list(y)} and channel {list(h)}"
            )
        self.grid = Grid.of(y[2], occupied)
        known: dict[str, Any] = {"sent": sent, "prior_llrs": prior_llrs}
        super().__init__(samples, channel, adc, noise_cov, symbol_energy=symbol_energy, **known, **options)

    @classmethod
    def of(cls, trials: Trials, adc: ADC | None = None) -> "WidebandObservation":
        """Returns simulated `trials` as seen through `adc`."""
        if trials.grid is None:
            raise ValueError("these trials have no subcarriers: take Observation.of")
        if trials.moves:
            raise ValueError("the channels of these trials move: take MovingObservation.of")
        samples = sampled(check_adc(adc), trials.received, trials.keys)
        told: dict[str, Any] = {"occupied": trials.grid.occupied} | trials.about_interferers
        return cls(samples, trials.known_channel, adc, trials.noise_cov, **told)

    @plain_arithmetic()
    def on_subcarriers(self) -> Observation:
        """Returns each occupied subcarrier as a channel: [A B, T, N] and [A B, N, K], with B fastest."""
        grid, narrow = self.grid, Observation.__new__(Observation)
        values = spectrum(self.samples.movedim(2, 0), 0)
        narrow.samples = grid.picked(values, 0).flatten(0, 1).contiguous()
        narrow.channel = grid.picked(self.channel.transpose(0, 1), 0).flatten(0, 1)
        narrow.sent = None if self.sent is None else grid.stacked(self.sent)
        narrow.prior_llrs = None if self.prior_llrs is None else grid.stacked(self.prior_llrs)
        narrow.front_end = self.front_end.mapped(lambda part: torch.cat([part] * grid.count))
        narrow._equations, narrow.needs_soft = self._equations, self.needs_soft
        if grid.size > 1:
            narrow.adc, narrow._stack = behind_fft(self.adc), Stack(grid, taken(values, 0, grid.guards))
        return narrow

    def linear_model(self) -> LinearModel:
        return self.on_subcarriers().linear_model()

    def _apart(self) -> list[Self]:
        """Returns each channel alone if it has its own covariance, which its subcarriers then share."""
        told = self.front_end
        noises = told.formless_noise
        is_own = told.model.is_conventional and len(self.samples) > 1
        if noises is None or not (noises.ndim == 3 or (noises.ndim == 2 and is_own)):
            return []
        parts = (self.of_channels(slice(row, row + 1)) for row in range(len(self.samples)))
        return [part.replaced(front_end=part.front_end.mapped(lambda own: own[0])) for part in parts]

    def equations(self, backend: str = "auto") -> NormalEquations:
        if self._equations or not (parts := [part.equations(backend) for part in self._apart()]):
            return super().equations(backend)
        return NormalEquations(*(torch.stack(each, 1).flatten(0, 1) for each in zip(*parts, strict=True)))

    def lifted(self, detect: Callable[[Observation], Detection]) -> Detection:
        """Gives `detect`, such as a narrowband `forward`, each subcarrier as a channel."""
        if parts := self._apart():
            return mapped(lambda axis, *each: torch.cat(each, axis), *(part.lifted(detect) for part in parts))
        narrow = self.on_subcarriers()
        detection = copy.copy(detect(narrow))
        if not isinstance(detection, Detection) or detection.indices.shape[:2] != narrow.vector_shape:
            raise ValueError("the detector must return an sdvb_torch.Detection for [B, T, K] symbols")
        detection.channel = detection.information = None
        return mapped(self.grid.unstacked, detection)

    def _check_shapes(self, sent: Tensor | None) -> None:
        if sent is not None and sent.shape != (shape := (*self.vector_shape, self.users)):
            raise ValueError(f"sent must have shape [B, T A, K] = {list(shape)}, not {list(sent.shape)}")
