"""`inference.truncated` and `inference.symbols` on lanes."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import erfcx

from sdvb_torch.inference.truncated import (
    FARTHEST,
    LOGISTIC_SLOPE,
    REACH,
    ROOT_TWO_PI,
    TAIL_SCALE,
    interpolating_polynomial,
    narrow_limit,
    tail_coefficients,
)
from sdvb_torch.kernels.cpu.buffers import both, shared_pairs
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, routine
from sdvb_torch.kernels.cpu.lanes import (
    Value,
    absolute,
    any_lane,
    bell,
    by_precision,
    copysign,
    exp,
    fma,
    fnma,
    imag,
    join,
    maximum,
    minimum,
    polynomial,
    real,
    where,
    zero_like,
)
from sdvb_torch.link.constellation import Constellation

# The textbook moments serve bins that begin within this many deviations and are at least this wide.
_PLAIN_NEAR, _PLAIN_WIDTH, _PLAIN_REACH = 3.5, 0.5, 10.0
# t = TAIL_SCALE / (x + TAIL_SCALE) runs from here to 1 as x runs from 6 to 0.
_LOWEST_T = 0.4

Triple = tuple[Value, Value, Value]


def _mills_coefficients(bits: int) -> tuple[float, ...]:
    def mills(nodes: np.ndarray) -> np.ndarray:
        t = _LOWEST_T + (1 - _LOWEST_T) * (nodes + 1) / 2
        return np.sqrt(np.pi / 2) * erfcx(TAIL_SCALE * (1 / t - 1) / np.sqrt(2))

    return interpolating_polynomial(mills, 7 if bits == 32 else 17)


_mills_polynomial = polynomial(_mills_coefficients)
_tail_polynomial = polynomial(tail_coefficients)
_narrow_limit = by_precision(narrow_limit)


@inlined
def bin_side(sample: Value, open_threshold: float) -> Value:
    return where(absolute(sample) > open_threshold, copysign(1.0, sample), 0.0)


@inlined
def mirror_sign(mean: Value, side: Value) -> Value:
    return copysign(1.0, side * 1e30 - mean)


@inlined
def _tail_integrals(x: Value) -> tuple[Value, Value, Value]:
    t = TAIL_SCALE / (x + TAIL_SCALE)
    ratio = t * _tail_polynomial(fma(t, 2.0, -1.0))
    first = 1.0 / fma(x, x + ratio, 1.0)
    return (x + ratio) * first, first, ratio * first


@inlined
def gaussian_moments(
    mean: Value, deviation: Value, sharpness: Value, half_width: float, side: Value
) -> tuple[Value, Value]:
    """`sharpness` is 1 / deviation. A loop over many bins is faster with the four steps apart."""
    standard = standard_moments(*edge_terms(*bin_edges(mean, sharpness, half_width, side)))
    return placed_moments(mean, deviation, sharpness, half_width, side, standard)


@inlined
def bin_edges(mean: Value, sharpness: Value, half_width: float, side: Value) -> tuple[Value, Value]:
    """The near and the far one, in deviations from the mean, mirrored so that the far one is positive."""
    near = maximum(fnma(mirror_sign(mean, side), mean, -half_width) * sharpness, -_PLAIN_REACH)
    width = fma(absolute(side), 2 * REACH, (half_width + half_width) * sharpness)
    return near, minimum(near + width, _PLAIN_REACH)


@inlined
def edge_terms(near: Value, far: Value) -> tuple[Triple, Triple]:
    """Each edge, the Gaussian's density there, and its mass beyond; the last two times sqrt(2 pi)."""
    stretch, edges = 2 / (1 - _LOWEST_T), join(near, far)
    # Divisions are slow, so one serves both edges.
    shifted = absolute(edges) + TAIL_SCALE
    inverse = stretch * TAIL_SCALE / (real(shifted) * imag(shifted))
    density = bell(edges)
    tail = density * _mills_polynomial(fma(inverse, join(imag(shifted), real(shifted)), 1 - stretch))
    return (near, real(density), real(tail)), (far, imag(density), imag(tail))


@inlined
def inverse_mass(near: Triple, far: Triple) -> Value:
    """Of a bin, from each edge with its `edge_terms`."""
    return 1.0 / (where(near[0] < 0.0, ROOT_TWO_PI - near[2], near[2]) - far[2])


@inlined
def standard_moments(near_edge: Triple, far_edge: Triple) -> tuple[Value, Value, Value]:
    """The cut unit Gaussian's mean and variance by the textbook, and a number above 0 where those fail."""
    (near, near_density, _), (far, far_density, _) = near_edge, far_edge
    scale = inverse_mass(near_edge, far_edge)
    shift = (near_density - far_density) * scale
    variance = fnma(shift, shift, fma(fnma(far, far_density, near * near_density), scale, 1.0))
    return shift, variance, maximum(near - _PLAIN_NEAR, _PLAIN_WIDTH - (far - near))


@inlined
def placed_moments(
    mean: Value, deviation: Value, sharpness: Value, half_width: float, side: Value, standard: Triple
) -> tuple[Value, Value]:
    location = fma(mirror_sign(mean, side) * deviation, standard[0], mean)
    variance, hard = deviation * deviation * standard[1], standard[2] > 0.0
    if any_lane(hard):
        safe_location, safe_variance = _stable_moments(mean, deviation, sharpness, half_width, side)
        return where(hard, safe_location, location), where(hard, safe_variance, variance)
    return location, variance


@routine
def _stable_moments(
    mean: Value, deviation: Value, sharpness: Value, half_width: float, side: Value
) -> tuple[Value, Value]:
    sign = mirror_sign(mean, side)
    mirrored = sign * mean
    near = minimum(maximum((-half_width - mirrored) * sharpness, -REACH), FARTHEST)
    inside = near < 0.0
    width = minimum(fma(absolute(side), 2 * REACH, (half_width + half_width) * sharpness), 2 * REACH)

    origin, below = maximum(near, 0.0), minimum(near, 0.0)
    above = below + width
    near_density = exp(-0.5 * below * below)
    far_density = exp(above * fnma(0.5, above, 0.0 - origin))
    near0, near1, near2 = _tail_integrals(absolute(near))
    far0, far1, far2 = _tail_integrals(origin + above)
    whole = fnma(near_density, near0, ROOT_TWO_PI)
    far_first = fma(above, far0, far1)
    scale = 1.0 / fnma(far_density, far0, where(inside, whole, near0))
    first = fnma(far_density, far_first, where(inside, near_density, near1))
    second = where(inside, fma(below, near_density, whole), near2)
    second = fnma(far_density, fma(above, far1 + far_first, far2), second)
    shift = first * scale
    location = fma(deviation, shift, maximum(mirrored, -half_width))
    variance = fnma(shift, shift, second * scale)

    center = fma(0.5, width, near)
    narrow = fma(width, absolute(center), width) < 2 * _narrow_limit(mean)
    if any_lane(narrow):
        flat_variance = width * width * (1 / 12)
        tilt = flat_variance * center * center
        base = fnma(0.4, flat_variance, 1.0)
        location = where(narrow, deviation * center * flat_variance * (0.2 * tilt - base), location)
        variance = where(narrow, flat_variance * fnma(0.6, tilt, base), variance)
    return sign * location, deviation * deviation * variance


@routine
def logistic_moments(
    mean: Value, deviation: Value, sharpness: Value, half_width: float, side: Value
) -> tuple[Value, Value]:
    sign = mirror_sign(mean, side)
    near = minimum(maximum((-half_width - sign * mean) * sharpness, -FARTHEST), FARTHEST)
    width = minimum(fma(absolute(side), 2 * FARTHEST, (half_width + half_width) * sharpness), 2 * FARTHEST)
    near_odds = exp(-LOGISTIC_SLOPE * absolute(near))
    far_odds = exp(-LOGISTIC_SLOPE * maximum(near + width, 0.0))
    far_cdf = 1.0 / (1.0 + far_odds)
    shift = LOGISTIC_SLOPE * (where(near < 0.0, near_odds, 1.0) / (1.0 + near_odds) + far_cdf - 1.0)
    span = LOGISTIC_SLOPE * width
    decay = exp(0.0 - span)
    series = fma(span, fma(span, fnma(span * span, 1 / 720, 1 / 12), 0.5), 1.0)
    far_term = where(span < _narrow_limit(mean), series, span / (1.0 - decay)) * far_cdf * (decay + far_odds)
    variance = maximum(fma(shift, near - shift, 1.0) - far_term, 0.0)
    return fma(sign * deviation, shift, mean), deviation * deviation * variance


class Alphabet(NamedTuple):
    """Candidates [count, 2] with their log-priors. On a grid each dimension decides alone."""

    levels: np.ndarray
    log_priors: np.ndarray
    on_grid: bool

    @classmethod
    def of(cls, constellation: Constellation) -> "Alphabet":
        if constellation.grid is not None:
            return cls(as_array(constellation.grid.levels.T), as_array(constellation.grid.log_priors.T), True)
        halves = torch.stack([constellation.log_priors / 2] * 2, dim=-1)
        return cls(as_array(constellation.points), as_array(halves), False)


@inlined
def logit_of(level: Value, log_prior: Value, on_grid: bool, linear: Value, precision: Value) -> Value:
    logit = fma(level, fnma(0.5 * level, precision, linear), log_prior)
    return logit if on_grid else join(both(logit), both(logit))


@inlined
def symbol_moments(alphabet: Alphabet, linear: Value, precision: Value) -> tuple[Value, Value]:
    """`Evidence.moments` for pairs."""
    levels, log_priors = shared_pairs(alphabet.levels), shared_pairs(alphabet.log_priors)
    best = levels[0]
    peak = logit_of(best, log_priors[0], alphabet.on_grid, linear, precision)
    for m in range(1, len(alphabet.levels)):
        logit = logit_of(levels[m], log_priors[m], alphabet.on_grid, linear, precision)
        best, peak = where(logit > peak, levels[m], best), maximum(logit, peak)
    # Moments about the best point keep a small variance accurate.
    mass = first = second = zero_like(best)
    for m in range(len(alphabet.levels)):
        weight = exp(logit_of(levels[m], log_priors[m], alphabet.on_grid, linear, precision) - peak)
        offset = levels[m] - best
        mass, first, second = mass + weight, fma(weight, offset, first), fma(weight * offset, offset, second)
    shift = first / mass
    return best + shift, fnma(shift, shift, second / mass)
