"""Taps for a scenario's channels, from a linear model of the loop, and a step for them.

Bussgang's theorem holds at each quantiser's own input. With the later taps f, the power p at an antenna, and
the relative distortion kappa at a gain of 1, the errors have the variance v = kappa (p + v ||f||^2). So the
receiver meets the noise R + v D D^H. At f = 0 that is the conventional ADC's model.

The design starts there. Each pass finds the users' whitened filters, and then the taps that send those
filters the least noise. Weak users get the most weight, since they lose nearly all codewords that are lost.

The model knows no overloads, so the step comes from running the loop on a probe.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.converters.adc import MAX_BITS
from sdvb_torch.converters.bussgang import gain_and_distortion
from sdvb_torch.converters.prediction import Predictor, check_room
from sdvb_torch.converters.probe import Probe, noise_share
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.checks import check_count
from sdvb_torch.core.tensors import power
from sdvb_torch.link.scenario import Scenario

PASSES, MOST_COLUMNS = 24, 1024
FAIRNESS = 20.0  # a user's block error rate falls about as its SNR to this power
# An interferer is a tone along the array, and no Gaussian input: it may distort less, or overload more. So
# beside one, the probe also picks among the taps for these multiples of kappa.
_BESIDE_INTERFERERS = 0.6, 0.75, 1.0, 1.4, 2.0
_ON_PANELS = 0.6, 1.0  # likewise: a loop along two directions may bear stronger taps than the model says
_OCTAVES = np.arange(36) / 8  # of the steps tried: full scale from one deviation to twenty
_PROBE_ROUNDS, _SOFTNESS = 8, 0.01
_MARGIN = 6.0  # a decision's squared distance to its border, over the noise: an SER of about 1e-3


class Design(NamedTuple):
    shaping: Shaping
    step: float


class _Rated(NamedTuple):
    loss: float  # the logarithm of the summed error rates
    shaping: Shaping


def best_design(probe: Probe, scenario: Scenario, order: int, bits: int) -> Design:
    """Designs `order` taps and a step on the probe's channels. Every user counts alike, however far away."""
    order = check_room(order, scenario.antennas)
    kappa = _least_distortion(check_count("bits", bits, 1, MAX_BITS))
    factors = _BESIDE_INTERFERERS if scenario.interferers else _ON_PANELS if scenario.rows > 1 else (1.0,)
    kappas = [kappa * factor for factor in factors]
    shapings = [_best_taps(probe.columns, scenario, order, each) for each in kappas]
    probe, octaves = probe.mixed(noise_share(scenario)), 1 - bits + _OCTAVES
    noises = torch.stack(
        [_noise(probe, scenario, *each, 2**octaves, bits) for each in zip(shapings, kappas, strict=True)]
    )
    # An error rate, and not the mean noise, since a runaway costs no more than its own vector.
    losses = (-_MARGIN * noises.mean(-1).min() / noises).logsumexp(-1)
    best = int(losses.amin(1).argmin())
    octave = round(float((-losses[best] / _SOFTNESS).softmax(0).double() @ torch.from_numpy(octaves)), 2)
    return Design(shapings[best], 2**octave * scenario.input_deviation)


def _noise(
    probe: Probe, scenario: Scenario, shaping: Shaping, kappa: float, steps: np.ndarray, bits: int
) -> Tensor:
    """Returns what unbiased whitened filters hear of each vector, at each of the steps: [steps, vectors]."""
    channels = probe.listeners(_PROBE_ROUNDS * len(probe.noise)).to(torch.complex128)
    columns = torch.nn.functional.normalize(channels.transpose(0, 1).flatten(1), dim=0)
    filters = whitened_filters(columns, scenario, shaping, kappa)
    filters = filters / (columns.conj() * filters).real.sum(0).clamp_min(1e-300)
    filters = filters.unflatten(1, (-1, 2)).transpose(0, 1).to(torch.complex64).contiguous()
    heard = probe.heard(filters, shaping.to(filters.dtype), np.tile(steps, (len(filters), 1)), bits)
    thermal = 2 * noise_share(scenario) ** 2 * power(filters).sum((1, 2))
    return (torch.from_numpy(heard) + thermal[:, None, None]).transpose(0, 1).flatten(1).clamp_min(1e-30)


def _best_taps(channels: Tensor, scenario: Scenario, order: int, kappa: float) -> Shaping:
    columns = channels[:MOST_COLUMNS].transpose(0, 1).flatten(1)[:, :MOST_COLUMNS].to(torch.complex128)
    columns = torch.nn.functional.normalize(columns[:, columns.any(0)], dim=0)

    def designed(rows: int) -> _Rated:
        predictor, weights, met = Predictor(columns, rows, order), columns.new_zeros(()), []
        shaping = predictor.without_feedback()
        for done in range(PASSES):
            filters = whitened_filters(columns, scenario, shaping, kappa)
            snrs = (columns.conj() * filters).real.sum(0)
            losses = -FAIRNESS * snrs.log()
            met.append(_Rated(float(losses.logsumexp(0)), shaping))
            # The loss's slope in the noise's covariance. Its running mean keeps the passes from swinging.
            slope = predictor.covariances(filters * (losses.softmax(0) / snrs).sqrt())
            weights = weights + 2 / (done + 2) * (slope - weights)
            shaping = predictor.quietest(weights, kappa)
        return min(met, key=lambda design: design.loss)

    # Where the taps of a line reach into the next row, they suit a planar array too.
    is_narrow = scenario.rows > 1 and scenario.antennas // scenario.rows <= order
    return min(map(designed, (scenario.rows, *[1] * is_narrow)), key=lambda design: design.loss).shaping


@cache
def _least_distortion(bits: int) -> float:
    """Returns kappa, at the best step for a Gaussian input."""
    steps = torch.logspace(1, 4.2, 200, 2, dtype=torch.float64, device="cpu") / 2**bits
    return float(gain_and_distortion(steps.new_full((), 2.0), steps, bits)[1].min()) / 2


def whitened_filters(columns: Tensor, scenario: Scenario, shaping: Shaping, kappa: float) -> Tensor:
    """Returns C^-1 `columns`, for the covariance C of all noise behind these taps. R is taken to be white."""
    from scipy import sparse
    from scipy.linalg import solveh_banded

    antennas, taps = len(columns), shaping.columns(len(columns))
    variance = kappa * 2 * scenario.input_deviation**2 / (1 - kappa * float(power(taps[:, 1:]).sum(1).mean()))
    matrix = sparse.dia_matrix((taps.T.numpy(), -np.array(shaping.lags)), (antennas, antennas)).tocsr()
    covariance = variance * (matrix @ matrix.conj().T) + scenario.noise_variance * sparse.identity(antennas)
    bands = np.stack([np.pad(covariance.diagonal(-lag), (0, lag)) for lag in range(shaping.reach + 1)])
    root = columns[:, :0] if scenario.interference is None else scenario.interference
    solved = torch.from_numpy(solveh_banded(bands, torch.cat([root, columns], 1).numpy(), lower=True))
    of_root, of_columns = solved.tensor_split([root.shape[1]], 1)
    # The interferers have a low rank, so they join by Woodbury's identity.
    core = torch.eye(root.shape[1]) + root.mH @ of_root
    return of_columns - of_root @ torch.linalg.solve(core, root.mH @ of_columns)
