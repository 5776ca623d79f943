"""The derivatives of `kernels.cpu.moments`. A `pull` is the loss's gradient with respect to something."""

import numpy as np

from sdvb_torch.inference.truncated import FARTHEST, REACH
from sdvb_torch.kernels.cpu.buffers import both, shared_pairs
from sdvb_torch.kernels.cpu.compiling import inlined, routine
from sdvb_torch.kernels.cpu.elementary import by_precision, exp
from sdvb_torch.kernels.cpu.lanes import (
    Triple,
    Value,
    absolute,
    any_lane,
    fma,
    fnma,
    join,
    maximum,
    minimum,
    seldom,
    sqrt,
    where,
    zero_like,
)
from sdvb_torch.kernels.cpu.moments import Alphabet, Cut, logit_of, mirror_sign, standard_moments

# Quadrature ends where the density has fallen by exp(-this).
_decay = by_precision(lambda bits: 22.0 if bits == 32 else 48.0)
_certain = by_precision(lambda bits: 1e-18 if bits == 32 else 1e-70)


def quadrature_rule(dtype: np.dtype) -> np.ndarray:
    """Gauss-Legendre nodes and weights on (0, 1), [2, count]."""
    nodes, weights = np.polynomial.legendre.leggauss(14 if dtype == np.float32 else 30)
    return np.stack([(nodes + 1) / 2, weights / 2]).astype(dtype)


@inlined
def cut_pulls(
    gaussian: tuple[Value, Value, float, Value], cut: Cut, pulls: tuple[Value, Value], rule: np.ndarray
) -> Triple:
    """On a cut Gaussian's centre, deviation and half-width.

    `gaussian` is its centre, 1 / deviation, half-width and side. `pulls` are on the mean, and on the
    variance times the deviation.
    """
    center, sharpness, half_width, side = gaussian
    sign = mirror_sign(center, side)
    on_mean, on_variance = sign * pulls[0], pulls[1]
    shift, variance, hard = standard_moments(cut)
    on_near = cut.near_density * _edge_term(cut.near - shift, variance, on_mean, on_variance)
    on_far = cut.far_density * _edge_term(cut.far - shift, variance, on_mean, on_variance)
    on_center, on_width = on_mean + on_near - on_far, on_near + on_far
    on_edges = fnma(cut.far, on_far, cut.near * on_near)
    on_deviation = fma(on_mean, shift, 2.0 * on_variance * variance) + on_edges
    if seldom(any_lane(hard)):
        edge = minimum(maximum(fnma(sign, center, -half_width) * sharpness, -REACH), FARTHEST)
        width = minimum(fma(absolute(side), 2 * REACH, (half_width + half_width) * sharpness), 2 * REACH)
        safe = _integrated_pulls(edge, width, on_mean, on_variance, rule)
        on_center, on_deviation = where(hard, safe[0], on_center), where(hard, safe[1], on_deviation)
        on_width = where(hard, safe[2], on_width)
    return sign * on_center, on_deviation, on_width


@inlined
def _edge_term(offset: Value, variance: Value, on_mean: Value, on_variance: Value) -> Value:
    """What a unit of mass at `offset` from the mean does to the loss."""
    return fma(on_mean, offset, on_variance * (offset * offset - variance))


@routine
def _integrated_pulls(
    near: Value, width: Value, on_mean: Value, on_variance: Value, rule: np.ndarray
) -> Triple:
    """By quadrature, for a narrow bin or a far tail, where the closed forms cancel."""
    tilt = maximum(near, -1.0)  # lower only in lanes that do not need this
    span = minimum(width, 2 * _decay(near) / (tilt + sqrt(fma(tilt, tilt, 2 * _decay(near)))))
    mass = first = second = third = fourth = zero_like(near)
    # In units of the span, and about a point near the mean.
    middle = 1.0 / (2.0 + maximum(tilt, 0.0) * span)
    for n in range(rule.shape[1]):
        x, offset = span * rule[0, n], rule[0, n] - middle
        weight = rule[1, n] * exp(fnma(x, fma(0.5, x, tilt), -0.5))
        square = weight * offset * offset
        mass, first, second = mass + weight, fma(weight, offset, first), second + square
        third, fourth = fma(square, offset, third), fma(square * offset, offset, fourth)
    first, second, third, fourth = first / mass, second / mass, third / mass, fourth / mass
    fourth = fourth - first * (4.0 * third - first * (6.0 * second - 3.0 * first * first))
    third = (third - first * (3.0 * second - 2.0 * first * first)) * span * span * span
    variance, mean = fnma(first, first, second) * span * span, (middle + first) * span
    excess = fnma(variance, variance, fourth * span * span * span * span)

    on_center = fma(on_mean, variance, on_variance * third)
    on_deviation = fma(2.0 * (near + mean), on_center, fma(on_mean, third, on_variance * excess))
    far_density = exp(fnma(width, fma(0.5, width, tilt), -0.5))
    on_width = fma(
        far_density,
        _edge_term(width - mean, variance, on_mean, on_variance),
        np.exp(-0.5) * _edge_term(0.0 - mean, variance, on_mean, on_variance),
    )
    return on_center, on_deviation, on_width / (mass * span)


@inlined
def symbol_pulls(
    alphabet: Alphabet,
    evidence: tuple[Value, Value],
    moments: tuple[Value, Value],
    pulls: tuple[Value, Value],
) -> tuple[Value, Value]:
    """On the linear term and the precision of `symbol_moments`, from those on its mean and variance."""
    levels, log_priors = shared_pairs(alphabet.levels), shared_pairs(alphabet.log_priors[0])
    (linear, precision), (mean, variance) = evidence, moments
    peak = logit_of(levels[0], log_priors[0], alphabet.on_grid, linear, precision)
    for m in range(1, len(alphabet.levels)):
        peak = maximum(peak, logit_of(levels[m], log_priors[m], alphabet.on_grid, linear, precision))
    mass = on_linear = on_precision = zero_like(peak)
    for m in range(len(alphabet.levels)):
        weight = exp(logit_of(levels[m], log_priors[m], alphabet.on_grid, linear, precision) - peak)
        offset = levels[m] - mean
        effect = _edge_term(offset, variance, pulls[0], pulls[1])
        effect = weight * offset * (effect if alphabet.on_grid else join(both(effect), both(effect)))
        mass, on_linear = mass + weight, on_linear + effect
        on_precision = fnma(effect, fma(0.5, offset, mean), on_precision)
    # Certain symbols pass nothing on. Their remnants would become slow subnormal numbers.
    scale = where(join(both(variance), both(variance)) > _certain(mass), 1.0 / mass, 0.0)
    return on_linear * scale, on_precision * scale
