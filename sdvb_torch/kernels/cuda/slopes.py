"""The derivatives of `kernels.cuda.moments`. A `pull` is the loss's gradient with respect to something."""

import numpy as np
import triton
import triton.language as tl

from sdvb_torch.kernels.cuda.moments import FARTHEST, REACH

# The quadrature ends where the density has fallen by exp(-DECAY). So many nodes then give single precision.
NODES, DECAY = tl.constexpr(20), tl.constexpr(18.0)
DEVIATIONS = tl.constexpr((2 * DECAY.value) ** 0.5)
# Each Gauss-Legendre node on (0, 1), followed by its weight.
RULE = tuple((np.stack(np.polynomial.legendre.leggauss(NODES.value), -1) / 2 + [0.5, 0]).ravel().tolist())


@triton.jit
def _effect(offset: tl.tensor, variance: tl.tensor, on_mean: tl.tensor, on_variance: tl.tensor) -> tl.tensor:
    """Says what a unit of mass at `offset` from the mean does to the loss."""
    return on_mean * offset + on_variance * (offset * offset - variance)


@triton.jit
def bin_pulls(
    center: tl.tensor,
    deviation: tl.tensor,
    half_width: tl.tensor,
    side: tl.tensor,
    on_mean: tl.tensor,
    on_variance: tl.tensor,
    rule: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """Returns the pulls on the centre, on ln(deviation) and on the half-width; and the variance.

    They are central moments up to the fourth. Their closed forms cancel in narrow bins and in far tails, and
    a warp would have to take every branch, so one quadrature serves all cases.
    """
    sign = tl.where(side != 0, side, tl.where(center > 0, -1.0, 1.0))
    near = tl.minimum(tl.maximum((-half_width - sign * center) / deviation, -REACH), FARTHEST)
    width = tl.where(side != 0, 2 * REACH, tl.minimum(2 * half_width / deviation, 2 * REACH))
    on_mean, on_variance = sign * on_mean, deviation * on_variance

    # Places are in deviations from `origin`, the densest point of the bin.
    origin, below = tl.maximum(near, 0.0), tl.minimum(near, 0.0)
    above, square = below + width, origin * origin + 2 * DECAY
    start = tl.maximum(below, -DEVIATIONS)
    span = tl.minimum(above, 2 * DECAY / (origin + square * tl.rsqrt(square))) - start
    zero = tl.zeros_like(span)
    mass, mean, second, third, fourth = zero, zero, zero, zero, zero
    for n in tl.static_range(NODES):
        x = start + span * tl.load(rule + 2 * n)
        term = tl.load(rule + 2 * n + 1) * tl.exp(-x * (origin + 0.5 * x))
        mass, mean, term = mass + term, mean + term * x, term * x * x
        second, third, fourth = second + term, third + term * x, fourth + term * x * x
    mean, second, third, fourth = mean / mass, second / mass, third / mass, fourth / mass
    fourth -= mean * (4 * third - mean * (6 * second - 3 * mean * mean))
    third -= mean * (3 * second - 2 * mean * mean)
    variance = second - mean * mean

    on_center = on_mean * variance + on_variance * third
    on_deviation = 2 * (origin + mean) * on_center + on_mean * third
    on_deviation += on_variance * (fourth - variance * variance)
    on_near = tl.exp(-0.5 * below * below) * _effect(below - mean, variance, on_mean, on_variance)
    on_far = tl.exp(-above * (origin + 0.5 * above)) * _effect(above - mean, variance, on_mean, on_variance)
    on_width = (on_near + on_far) / (mass * span)
    return sign * on_center, deviation * on_deviation, on_width, deviation * deviation * variance


@triton.jit
def symbol_pulls(
    alphabet: tl.tensor, size: tl.tensor, evidence: tl.tuple, moments: tl.tuple, pulls: tl.tuple
) -> tuple[tl.tensor, ...]:
    """Returns the pulls on the `evidence` of `symbol_moments`, from the `pulls` on its `moments`."""
    linear_re, linear_im, precision = evidence
    mean_re, mean_im, variance = moments
    on_mean_re, on_mean_im, on_variance = pulls
    zero = tl.zeros_like(precision)
    peak, mass, on_re, on_im, on_precision = zero - 1e35, zero, zero, zero, zero
    for m in range(size):
        re, im = tl.load(alphabet + 3 * m), tl.load(alphabet + 3 * m + 1)
        logit = tl.load(alphabet + 3 * m + 2) + 2 * (re * linear_re + im * linear_im)
        logit -= precision * (re * re + im * im)
        new_peak = tl.maximum(peak, logit)
        fade, weight = tl.exp(peak - new_peak), tl.exp(logit - new_peak)
        # About the mean, so that a symbol that is certain passes nothing on.
        gap_re, gap_im = re - mean_re, im - mean_im
        effect = _effect(gap_re, variance, on_mean_re, on_variance)
        effect = weight * (effect + _effect(gap_im, 0.0, on_mean_im, on_variance))
        peak, mass = new_peak, mass * fade + weight
        on_re, on_im = on_re * fade + effect * gap_re, on_im * fade + effect * gap_im
        on_precision = on_precision * fade - effect * (gap_re * (re + mean_re) + gap_im * (im + mean_im))
    return 2 * on_re / mass, 2 * on_im / mass, on_precision / mass
