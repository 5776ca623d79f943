"""A user's own converter, known by a linear model that is measured."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from sdvb_torch.converters.converter import ADC, Model
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.tensors import holds_data, power

WINDOW = 128  # antennas whose distortions are measured together


class DistortionModel(Model):
    """In this model, all that the converter does is to add noise.

    Unless it has a `name`, that passes for thermal noise.
    """

    def __init__(self, covariance: Tensor, name: str | None) -> None:
        self._covariance, self._name, self.is_unquantised = covariance, name, name is None

    def added_noise(self, signal: Tensor) -> Tensor:
        return self._covariance.to(signal.device)

    def bins(self, signal: Tensor) -> tuple[Shaping, Tensor, Tensor]:
        if self._name is not None:
            raise ValueError(
                f"this detector needs the quantiser's bins, and your ADC {self._name} has none that it knows "
                "of: take one that whitens, such as LMMSE, EP, KBest, ML or JED"
            )
        return super().bins(signal)


class StatedDistortion(ADC):
    """This is the converter behind a file's samples. Only the covariance of its distortion is known."""

    def __init__(self, covariance: Tensor) -> None:
        super().__init__()
        self.distortion_cov = covariance

    def receiver_model(self) -> Model:
        return DistortionModel(self.distortion_cov, None)


class MeasuredADC(ADC):
    """This converter is `module` followed by 1 / gain, so that y = x + d.

    The distortion d has the covariance `distortion_cov`.
    """

    gain: Tensor
    distortion_cov: Tensor

    def __init__(self, module: nn.Module, inputs: Iterable[Tensor]) -> None:
        """Measures on batches of `inputs` [..., N]."""
        super().__init__()
        self.module, count = module, 0
        xx = xd = dd = torch.zeros(())
        for batch in inputs:
            # Of y - x, which is far smaller than either for a fine converter.
            x, d = (part.flatten(0, -2).to(torch.complex128) for part in (batch, self._raw(batch) - batch))
            xx = xx + x.mT @ x.conj()
            xd = xd + x.mT @ d.conj()
            dd = dd + d.mT @ d.conj()
            count = count + len(x)
        excess = xd.trace().conj() / xx.trace()
        covariance = (dd - excess * xd - (excess * xd).mH + power(excess) * xx) / count
        gain = 1 + excess
        if not power(gain) * xx.trace().real / count > 1e-3 * covariance.trace().real:
            raise ValueError(f"the output of the ADC {self.name} does not follow its input: its gain is zero")
        self.register_buffer("gain", gain)
        self.register_buffer("distortion_cov", _completed(covariance) / power(gain))

    @property
    def name(self) -> str:
        return type(self.module).__name__

    def receiver_model(self) -> Model:
        return DistortionModel(self.distortion_cov, self.name)

    def recorded(self, input_deviation: float) -> dict[str, Any]:
        return {"adc_gain": float(f"{self.gain.abs():.5g}")}

    def forward(self, inputs: Tensor) -> Tensor:
        if inputs.shape[-1] != len(self.distortion_cov):
            raise ValueError(f"{self.name} was fitted to {len(self.distortion_cov)} antennas: fit it again")
        return self._raw(inputs) / self.gain.to(inputs)

    def _raw(self, inputs: Tensor) -> Tensor:
        samples = self.module(inputs.clone())
        if not isinstance(samples, Tensor) or samples.shape != inputs.shape or not samples.is_complex():
            found = f"{samples.dtype} {list(samples.shape)}" if isinstance(samples, Tensor) else type(samples)
            raise ValueError(f"the ADC {self.name} must return complex {list(inputs.shape)}, not {found}")
        if holds_data(samples) and not samples.isfinite().all():
            raise ValueError(f"the ADC {self.name} returned NaN or infinity")
        return samples.to(inputs)


def _completed(covariance: Tensor) -> Tensor:
    """Keeps the entries of near antennas. Distant ones are correlated only through the `WINDOW` between them.

    Measuring all N^2 entries well enough would take vectors in proportion to N, and so a time cubic in N.
    """
    for first in range(WINDOW + WINDOW // 4, len(covariance), WINDOW // 4):
        new, near = slice(first, first + WINDOW // 4), slice(first - WINDOW, first)
        far = slice(first - WINDOW)
        weights = covariance[new, near] @ torch.linalg.pinv(covariance[near, near], hermitian=True)
        covariance[new, far] = weights @ covariance[near, far]
        covariance[far, new] = covariance[new, far].mH
    return covariance
