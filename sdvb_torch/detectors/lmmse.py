"""The linear MMSE detector."""

import math
from typing import cast

import torch

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.converter import model_of
from sdvb_torch.core.backends import find_kernel
from sdvb_torch.core.checks import check_choice, check_flag
from sdvb_torch.core.devices import is_host
from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.ep import cavities
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.priors import Informed
from sdvb_torch.inference.propagation import LINEAR
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.whitening import LinearModel, NormalEquations, noise_diagonal
from sdvb_torch.link.constellation import Constellation

COUPLED_CORRECTION = 1.13  # the paper's zeta
FEW_VECTORS = 2  # of a channel; a pass of EP for each is then faster on the CPU than one inverse in torch


class LMMSE(Detector):
    """The linear minimum mean square error detector is the paper's baseline, in its equations (16), (17).

    It estimates s from y = H s + n - D e, and demaps user by user.

    With prior LLRs it is MMSE-PIC, which needs the unbiased estimate.

    Args:
        noise_model: "true" gives e the variance step^2 / 6 of the actual quantiser, or a conventional one
            its Bussgang gain and distortion. "paper" uses
            the paper's 1-bit formula at any resolution, and its coupled variant when `noise_cov`
            is a matrix. At order 2 it takes the 1st-order variances.
        unbiased: remove the estimate's shrinkage before demapping. The default is True, and False
            with the paper's noise model, since the paper names no such step.
    """

    takes_posterior = True
    reads_equations = of_our_forward(lambda detector: detector.noise_model == "true")
    reads_priors = of_our_forward(lambda detector: detector.unbiased)

    def __init__(
        self, constellation: Constellation, noise_model: str = "true", unbiased: bool | None = None
    ) -> None:
        super().__init__(constellation)
        # YAML and Hydra read a bare `true` as a boolean.
        model = "true" if noise_model in (True, "True") else noise_model
        self.noise_model = check_choice("noise_model", model, ("true", "paper"))
        self.unbiased = self.noise_model == "true" if unbiased is None else check_flag("unbiased", unbiased)

    @built_in
    def forward(self, observation: Observation) -> Detection:
        prior, is_paper = observation.prior(self.constellation), self.noise_model == "paper"
        equations = self._paper_model(observation).normal_equations() if is_paper else observation.equations()
        return Detection.of_evidence(linear_evidence(equations, prior, self.unbiased), prior)

    def _paper_model(self, observation: Observation) -> LinearModel:
        adc, noise = observation.adc, observation.known_noise()
        if model_of(adc).is_unquantised:
            return observation.linear_model()
        adc = cast(SigmaDeltaADC, adc)
        if not adc.is_classic:
            raise ValueError("LMMSE's paper model is for orders 0 to 2 along one line: take noise_model=true")
        input_power = self.constellation.energy * power(observation.channel).sum(-1)
        if stack := observation._stack:  # the ADC gets all subcarriers at once
            grid = stack.grid
            input_power = (input_power.unflatten(0, (grid.count, -1)).sum(0) / grid.size).repeat(
                grid.count, 1
            )
        input_power = input_power + observation.front_end.interferers_power
        if noise.ndim < 2:
            factor = math.pi / 2 - 1
            input_power = (input_power.mean(-1, keepdim=True) + noise_diagonal(noise)).expand_as(input_power)
        else:
            factor = COUPLED_CORRECTION * math.pi / 2 - 1
            input_power = input_power + noise_diagonal(noise)
        if adc.order > 0:
            # Each quantiser also sees the errors that were fed forward: the paper's matrix Pi.
            position = torch.arange(input_power.shape[-1], device=noise.device).to(input_power.dtype)
            input_power = input_power @ (factor ** (position - position[:, None]).abs()).triu()
        return observation.uniform_model()._replace(error_variances=factor * input_power)


def linear_evidence(equations: NormalEquations, prior: Constellation, unbiased: bool = True) -> Evidence:
    """In the precision of `prior`."""
    if isinstance(prior, Informed):
        return cavities(equations, prior, LINEAR, "auto")
    dtype, matched = prior.points.dtype, equations.matched
    is_few = unbiased and matched.shape[1] <= FEW_VECTORS and is_host(matched.device)
    if is_few and find_kernel("ep", "auto", *equations):
        exact = cavities(equations, prior.like(matched), LINEAR, "auto")
        return Evidence(*(part.to(dtype.to_real()) for part in exact))
    estimate, covariance = equations.gaussian_posterior(prior.mean, prior.variance)
    precision = 1 / covariance.diagonal(dim1=-2, dim2=-1).real[:, None]
    linear = estimate * precision
    if unbiased:
        # Dividing the Gaussian prior out of the posterior leaves the unbiased estimate.
        linear, precision = linear - prior.mean / prior.variance, precision - 1 / prior.variance
    return Evidence.circular(linear.to(dtype), precision.to(dtype.to_real()))
