"""A user's own converter, known by a linear model that is measured."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.core.tensors import holds_data, power


class MeasuredADC(nn.Module):
    """`module` and then 1 / gain, so that y = x + d. The distortion d has the covariance `distortion_cov`."""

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
            xx, xd, dd, count = (
                xx + x.mT @ x.conj(),
                xd + x.mT @ d.conj(),
                dd + d.mT @ d.conj(),
                count + len(x),
            )
        excess = xd.trace().conj() / xx.trace()
        covariance = (dd - excess * xd - (excess * xd).mH + power(excess) * xx) / count
        gain = 1 + excess
        if not power(gain) * xx.trace().real / count > 1e-3 * covariance.trace().real:
            raise ValueError(f"the output of the ADC {self.name} does not follow its input: its gain is zero")
        self.register_buffer("gain", gain)
        self.register_buffer("distortion_cov", covariance / power(gain))

    @property
    def name(self) -> str:
        return type(self.module).__name__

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


ADC = SigmaDeltaADC | MeasuredADC


def sampled(adc: ADC | None, inputs: Tensor, keys: Tensor | None) -> Tensor:
    """y. Only an ADC that needs the channels' `keys` gets them, since a subclass may take none."""
    if adc is None:
        return inputs
    flat = in_sequence(inputs)
    samples = adc(flat, keys) if isinstance(adc, SigmaDeltaADC) and adc.hardware else adc(flat)
    return samples if flat is inputs else samples.reshape(inputs.shape)


def in_sequence(inputs: Tensor) -> Tensor:
    """OFDM symbols [B, T, F, N] as an ADC gets them, [B, T F, N]."""
    return inputs.flatten(1, 2) if inputs.ndim == 4 else inputs


def gives_signs_alone(adc: ADC | None) -> bool:
    return isinstance(adc, SigmaDeltaADC) and (adc.order, adc.bits) == (0, 1)
