"""A converter that has a level at zero, as many built ones do. Only captures come from it."""

import copy
import math

import torch
from torch import Tensor

from sdvb_torch.converters.adc import BinModel, SigmaDeltaADC
from sdvb_torch.converters.converter import Model
from sdvb_torch.converters.loop import Conversion, torch_loop

MOST_BITS = 5  # with more, half a step changes neither the gain nor the distortion


class RoundingADC(SigmaDeltaADC):
    """Its levels are the multiples of the step up to 2^(bits - 1) - 1, so at 2 bits it has three.

    Two's complement has one more at the negative end. The last two bins there then both count as open.
    """

    @classmethod
    def like(cls, adc: SigmaDeltaADC) -> "RoundingADC":
        twin = cls.__new__(cls)
        vars(twin).update(vars(copy.deepcopy(adc)))
        return twin

    def open_threshold(self, signal: Tensor) -> Tensor:
        return super().open_threshold(signal) - self.step_like(signal).detach() / 2

    def receiver_model(self) -> Model:
        return _RoundingModel(self)

    @torch.no_grad()
    def convert(self, inputs: Tensor, keys: Tensor | None = None) -> Conversion:
        (shaping, offsets), step = self._as_built(inputs, keys), self.step_like(inputs)
        grouped = inputs.reshape(len(offsets), -1, inputs.shape[-1])
        samples, errors = torch_loop(grouped, shaping, offsets, step, self.bits, has_zero=True)
        return Conversion(samples.view(inputs.shape), errors.view(inputs.shape), step)


class _RoundingModel(BinModel):
    def linearised(self, power: Tensor) -> tuple[Tensor, Tensor]:
        if self._adc.bits > MOST_BITS:
            return super().linearised(power)
        step = (
            self._adc.step.to(power.device) * (2 / power.double().clamp_min(1e-200)).sqrt()
        )  # in deviations
        edges = step[..., None] * (torch.arange(2 ** (self._adc.bits - 1) - 1, device=power.device) + 0.5)
        gain = (step * (-edges.square() / 2).exp().sum(-1) * math.sqrt(2 / math.pi)).clamp_min(1e-6)
        square = 2 * step * (edges * torch.special.erfc(edges / math.sqrt(2))).sum(-1)
        return gain.to(power), (power * (square / gain**2 - 1).clamp_min(0)).to(power)
