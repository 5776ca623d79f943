"""Finding a built converter's taps from known symbols, without the channel.

Projecting the symbols out of a channel's samples leaves n - D e. The taps maximise its Gaussian likelihood.
Overloads break that model, so the fit must first prove itself on vectors that it has not seen.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.checks import check_count
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import from_parts, power
from sdvb_torch.detectors.arguments import checked_covariance, checked_signals
from sdvb_torch.inference.interference import LEAST_VECTORS, estimated_interference
from sdvb_torch.inference.linalg import checked_inverse_root
from sdvb_torch.inference.whitening import LinearModel, total_covariance
from sdvb_torch.link.constellation import draw_indices
from sdvb_torch.link.interferers import interfered
from sdvb_torch.link.scenario import Scenario

PRIOR_DEVIATION = 0.1  # of a tap's relative error
RUNAWAY = 2.0  # times the median energy of a vector's residual
HELD_OUT = 4  # one vector in so many judges the fit
LEAST_GAIN = 1.1  # by which the fit must lower the noise at the detector
ITERATIONS = 25
MOST_ANTENNAS = 2048  # the fit holds a dozen matrices of N x N
VECTORS_A_USER = 8  # that one channel carries in a sweep's fit


class _Residuals(NamedTuple):
    """The residuals are what the symbols leave of the samples."""

    covariance: Tensor  # [N, N]
    vectors: float  # the evidence in it
    interference: Tensor  # [N, r]


@plain_arithmetic()
@torch.inference_mode(False)
def fit_taps(
    adc: SigmaDeltaADC, samples: Tensor, symbols: Tensor, noise_cov: Tensor | float
) -> SigmaDeltaADC:
    """Returns a receiver's model of one built converter, with taps for each antenna.

    A quarter of the vectors checks the fit. If it would not clearly lower the noise that a detector meets,
    as behind a loop that runs away, the model keeps the nominal taps. Strong interferers are found and left
    out. The model comes frozen; after `requires_grad_()`, gradients reach its taps, `feedback`.

    Args:
        adc: the nominal converter.
        samples: what the built one gave, [B, T, N], for B unknown channels.
        symbols: the complex values that the users sent, [B, T, K], with T at least 2 K + 4.
        noise_cov: of the thermal noise, as a variance or [N, N].
    """
    if not isinstance(adc, SigmaDeltaADC) or not adc.order:
        raise ValueError("fit_taps needs a SigmaDeltaADC with feedback, whose taps can be wrong")
    if not isinstance(symbols, Tensor) or not (symbols.is_complex() or symbols.is_floating_point()):
        raise TypeError("symbols must be a tensor of the values that were sent, and not of their indices")
    samples = checked_signals(samples=samples)[0].detach().to(torch.complex128, copy=True)
    symbols = checked_signals(symbols=symbols)[0].detach().to(samples, copy=True)
    if samples.ndim != 3 or symbols.ndim != 3 or symbols.shape[:2] != samples.shape[:2]:
        raise ValueError(
            f"fit_taps takes samples [B, T, N] and symbols [B, T, K]; got {list(samples.shape)} and "
            f"{list(symbols.shape)}"
        )
    if samples.shape[1] < (least := 2 * symbols.shape[-1] + HELD_OUT):
        raise ValueError(f"fitting taps needs {least} known vectors a channel, and not {samples.shape[1]}")
    noise = checked_covariance("noise_cov", noise_cov, samples, [(), (samples.shape[-1],) * 2])
    antennas = samples.shape[-1]
    check_count("the number of antennas whose taps are fitted", antennas, 1, MOST_ANTENNAS)
    if noise is None:
        raise ValueError("fitting taps needs noise_cov")
    lags, taps = adc.shaping_like(samples)
    nominal = Shaping(lags, taps.detach().expand(antennas, -1).clone())
    model = LinearModel(
        samples, samples, noise.detach().clone(), nominal, adc.step_like(samples).detach() ** 2 / 6
    )
    is_fitted = _pays(model, symbols)
    found = _likeliest(model, _residuals(model, symbols)[0]) if is_fitted else nominal
    rounded = from_parts(torch.view_as_real(found.taps).round(decimals=6))  # so that runs agree
    fitted = SigmaDeltaADC.from_taps(
        rounded,
        adc.bits,
        adc.step.item(),
        lags=lags,
        train_taps=True,
        hardware=None if is_fitted else adc.hardware,
    )
    return fitted.to(samples.device).requires_grad_(False)


def _regressed(samples: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the least-squares channel [B, N, K], and the residuals."""
    channel = (torch.linalg.pinv(symbols) @ samples).mT
    return channel, samples - symbols @ channel.mT


def _residuals(model: LinearModel, symbols: Tensor) -> tuple[_Residuals, Tensor]:
    """Returns the residuals, and the channels' estimates. The loop's runaways take no part."""
    residuals = _regressed(model.samples, symbols)[1]
    root = (
        estimated_interference(residuals, model.noise_along) if residuals.shape[1] >= LEAST_VECTORS else None
    )
    if root is not None:  # its own scatter would hide the runaways
        residuals = residuals - residuals @ (root @ torch.linalg.pinv(root)).mT
    energies = power(residuals).sum(-1, keepdim=True)
    is_calm = energies < RUNAWAY * energies.median(1, keepdim=True).values
    channel, residuals = _regressed(model.samples * is_calm, symbols * is_calm)
    count, flat = float((is_calm.sum(1) - symbols.shape[-1]).clamp_min(1).sum()), residuals.flatten(0, 1)
    others = flat.new_zeros(flat.shape[1], 0) if root is None else root.transpose(0, 1).flatten(1)
    return _Residuals(flat.mT @ flat.conj() / count, count, others), channel


def _covariance(model: LinearModel, interference: Tensor) -> Tensor:
    return total_covariance(len(interference), *model[2:5]) + interference @ interference.mH


@torch.enable_grad()
def _likeliest(model: LinearModel, seen: _Residuals) -> Shaping:
    lags, taps = model.shaping
    errors = torch.zeros(
        len(taps), len(lags) - 1, 2, dtype=torch.float64, device=taps.device, requires_grad=True
    )
    log_excess = errors.new_zeros((), requires_grad=True)  # of the variance of e, over that in a bin
    optimizer = torch.optim.LBFGS([errors, log_excess], max_iter=ITERATIONS, line_search_fn="strong_wolfe")

    def built() -> Shaping:
        return Shaping(lags, taps * (1 + pad(from_parts(errors), (1, 0))))

    def loss() -> Tensor:
        optimizer.zero_grad()
        tried = model._replace(shaping=built(), error_variances=model.error_variances * log_excess.exp())
        root = torch.linalg.cholesky(_covariance(tried, seen.interference))
        misfit = (
            2 * root.diagonal().real.log().sum()
            + (torch.cholesky_inverse(root) * seen.covariance.mT).sum().real
        )
        total = misfit + errors.square().sum() / (2 * PRIOR_DEVIATION**2 * seen.vectors)
        total.backward()
        return total

    optimizer.step(loss)
    return Shaping(lags, built().taps.detach())


def _pays(model: LinearModel, symbols: Tensor) -> bool:
    """Says whether taps from most vectors lower the noise behind the users' filters on the others."""
    is_held = torch.arange(symbols.shape[1], device=symbols.device) % HELD_OUT == 0
    seen, channel = _residuals(model._replace(samples=model.samples[:, ~is_held]), symbols[:, ~is_held])
    residuals = model.samples[:, is_held] - symbols[:, is_held] @ channel.mT

    def noise_at_detector(shaping: Shaping) -> Tensor:
        root = checked_inverse_root(
            _covariance(model._replace(shaping=shaping), seen.interference), "the noise covariance"
        )
        white = root @ channel
        outputs = residuals @ root.mT @ white.conj() / power(white).sum(1, keepdim=True).clamp_min(1e-300)
        return power(outputs).mean()  # runaways count, as they do in the errors

    return bool(LEAST_GAIN * noise_at_detector(_likeliest(model, seen)) < noise_at_detector(model.shaping))


@plain_arithmetic()
def model_from_known_vectors(adc: SigmaDeltaADC, scenario: Scenario, vectors: int) -> SigmaDeltaADC:
    """Sends about that many known vectors, on a stream that no sweep evaluates on, and fits the taps.

    The converter has no memory in time, so under OFDM the channel of one subcarrier serves.
    """
    if vectors < (least := 2 * scenario.users + HELD_OUT):
        raise ValueError(f"adc.fit_vectors must be at least {least} for {scenario.users} users")
    channels = max(vectors // (VECTORS_A_USER * max(scenario.users, 8)), 1)
    streams, times = Streams(0, [0], channels, purpose="tap fit"), vectors // channels
    channel = scenario.channels.draw(streams, scenario.channels.source.pick(streams)).detach()
    if scenario.grid:
        channel = math.sqrt(scenario._occupancy) * channel[:, scenario.grid.spread(1)[0]]
    symbols = scenario.constellation.points[
        draw_indices(scenario.constellation, streams, times, scenario.users)
    ]
    inputs = symbols @ channel.mT + math.sqrt(scenario.noise_variance) * scenario.draw_noise(streams, times)
    inputs = interfered(inputs, scenario.draw_interferers(streams), streams)
    shape: Any = 1.0 if scenario._noise_shape is None else scenario._noise_shape[0]
    with torch.no_grad():
        samples = adc.convert(inputs).samples
    return fit_taps(adc, samples, symbols, scenario.noise_variance * shape).to(adc.steering.device)
