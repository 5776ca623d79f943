"""`LinearModel.normal_equations` for white noise, in double precision with the users on the lanes.

With the banded covariance L L^H, the Gram matrix is that of Z = L^-1 H, and the matched filter is
L^-H Z. So the samples themselves are never whitened.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from sdvb_torch.inference.linalg import raise_if_failed
from sdvb_torch.inference.whitening import WHAT_FAILED, LinearModel, NormalEquations
from sdvb_torch.kernels.cpu.buffers import (
    CACHE_LINE,
    add_conjugate_product,
    add_product,
    both,
    prefetch,
    shared_pairs,
    tile_width,
)
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.lanes import fma, imag, real, seldom, zero_like
from sdvb_torch.kernels.cpu.rows import (
    Matrix,
    get_block,
    new_matrix,
    put_block,
    read_block,
    spread,
    write_rows,
)

ROWS = 4  # complex rows of a product that stay in registers together
HELD = 2  # rows of the recursions that stay in registers
VECTORS_PER_TASK = 512  # so that threads can share one channel's vectors
PRODUCTS_PER_PART = 2**19  # less work than this is not worth a thread


class Job(NamedTuple):
    samples: np.ndarray  # [B, T, N, 2]
    channel: np.ndarray  # [B, N, K, 2]
    noise: np.ndarray  # [1 or B]
    shaping: np.ndarray  # complex [N, width]: D[j + lag, j], wider than HELD
    error_variances: np.ndarray  # [1 or B, N]
    gram: np.ndarray
    matched: np.ndarray
    failed: np.ndarray


def run(model: LinearModel) -> NormalEquations:
    (batch, vectors, antennas), users = model.samples.shape, model.channel.shape[-1]
    gram, matched = (
        torch.empty(batch, rows, users, dtype=torch.complex128, device="cpu") for rows in (users, vectors)
    )
    failed, (lags, taps) = torch.zeros(1, dtype=torch.bool, device="cpu"), model.shaping
    shaping = np.zeros((antennas, max(model.shaping.reach, HELD) + 1), np.complex128)
    shaping[:, list(lags)] = taps.numpy(force=True)
    variances, noise = torch.atleast_2d(model.error_variances.double()), model.noise_cov.double().reshape(-1)
    distinct = max(len(variances), len(noise))
    variances, noise = variances.expand(distinct, antennas), noise.expand(distinct)
    job = Job(
        as_array(model.samples),
        as_array(model.channel),
        as_array(noise),
        shaping,
        *(as_array(tensor) for tensor in (variances, gram, matched, failed)),
    )
    _project(batch * (vectors + users) * antennas * users // PRODUCTS_PER_PART, job)
    raise_if_failed(failed, WHAT_FAILED)
    return NormalEquations(gram, matched)


@kernel
def _project(part: int, parts: int, job: Job) -> None:
    (batch, vectors, antennas, _), users = job.samples.shape, job.channel.shape[2]
    like, stretches = job.gram, -(-vectors // VECTORS_PER_TASK)
    # The band's last rows stand for antennas after the last.
    columns, band = new_matrix(like, antennas, users), np.zeros((antennas + HELD, job.shaping.shape[1], 2))
    samples, products = np.zeros((ROWS, 2 * antennas)), new_matrix(like, users + 2 * ROWS, users)
    received = job.samples.reshape(batch, vectors, 2 * antennas)
    factored = loaded = -1
    for task in share(part, parts, batch * stretches):
        b, first = task // stretches, task % stretches * VECTORS_PER_TASK
        if factored != b % len(job.error_variances):
            factored = b % len(job.error_variances)
            if not _factor(
                band.view(np.complex128), job.shaping, job.noise[factored], job.error_variances[factored]
            ):
                job.failed[0] = True
                return
        if loaded != b:
            loaded = b
            _whiten(columns, job.channel[b], band)
            if first == 0:
                _gram(job.gram[b], columns, products, job.channel[min(b + 1, batch - 1)])
            _whiten_adjoint(columns, band, users)
        for t in range(first, min(first + VECTORS_PER_TASK, vectors), ROWS):
            _match(job.matched[b, t : t + ROWS], received[b, t : t + ROWS], columns, samples, products)


@routine
def _factor(band: np.ndarray, shaping: np.ndarray, noise: float, variances: np.ndarray) -> bool:
    """band[i, lag] = -L[i, i - lag], but 1 / L[i, i] at lag 0."""
    for i in range(len(variances)):
        reach = min(band.shape[1], i + 1)
        for lag in range(reach - 1, -1, -1):
            value = 0j if lag else complex(noise)
            for back in range(lag, reach):
                value += (
                    shaping[i - back, back] * shaping[i - back, back - lag].conjugate() * variances[i - back]
                )
                if back > lag:
                    value -= band[i, back, 0] * band[i - lag, back - lag, 0].conjugate()
            if lag == 0 and not value.real > 0:
                return False
            band[i, lag, 0] = -value * band[i - lag, 0, 0] if lag else 1 / math.sqrt(value.real)
    return True


@routine
def _whiten(columns: Matrix, channel: np.ndarray, band: np.ndarray) -> None:
    """The farther rows' products are formed apart, which shortens the chain of dependent steps."""
    factor, reach = shared_pairs(band), band.shape[1] - 1
    for block in range(-(-channel.shape[1] // tile_width(band))):
        near = far = zero_like(factor[0, 0])
        for i in range(len(channel)):
            value = read_block(columns, i, block, channel[i])
            if seldom(reach > HELD):
                for lag in range(min(reach, i), HELD, -1):
                    value += add_product(zero_like(far), factor[i, lag], get_block(columns, i - lag, block))
            value = add_product(value, factor[i, 2], far)
            near, far = real(factor[i, 0]) * add_product(value, factor[i, 1], near), near
            put_block(columns, i, block, near)


@routine
def _whiten_adjoint(columns: Matrix, band: np.ndarray, users: int) -> None:
    factor, reach, last = shared_pairs(band), band.shape[1] - 1, len(columns.entries) - 1
    for block in range(-(-users // tile_width(band))):
        near = far = zero_like(factor[0, 0])
        for i in range(last, -1, -1):
            value = get_block(columns, i, block)
            if seldom(reach > HELD):
                for lag in range(min(reach, last - i), HELD, -1):
                    later = get_block(columns, i + lag, block)
                    value += add_conjugate_product(zero_like(far), factor[i + lag, lag], later)
            value = add_conjugate_product(value, factor[i + 2, 2], far)
            near, far = real(factor[i, 0]) * add_conjugate_product(value, factor[i + 1, 1], near), near
            put_block(columns, i, block, near)


@routine
def _gram(gram: np.ndarray, columns: Matrix, products: Matrix, upcoming: np.ndarray) -> None:
    """Its real part is symmetric and its imaginary part antisymmetric, so their sum holds both."""
    users, sums, line = len(gram), products.entries, 0
    for first in range(0, users, 2 * ROWS):
        for block in range(-(-users // tile_width(gram))):
            line = _sum_of_parts(products, columns, first, block, upcoming, line)
    for j in range(users):
        for k in range(users):
            gram[j, k, 0] = 0.5 * (sums[j, 0, k] + sums[k, 0, j])
            gram[j, k, 1] = 0.5 * (sums[j, 0, k] - sums[k, 0, j])


@inlined
def _sum_of_parts(
    products: Matrix, columns: Matrix, first: int, block: int, upcoming: np.ndarray, line: int
) -> int:
    """Eight rows of Re + Im of Z^H Z, at two real products an entry.

    The next channel is fetched meanwhile, from that `line` on. Returns the line to go on with.
    """
    a = b = c = d = e = f = g = h = zero_like(columns.blocks[0, 0, 0])
    for i in range(len(columns.entries)):
        z, re, im = get_block(columns, i, block), columns.entries[i, 0, first:], columns.entries[i, 1, first:]
        prefetch(upcoming, line + i)
        p, q = both(z), imag(z) - real(z)
        a, b = fma(re[0], p, fma(im[0], q, a)), fma(re[1], p, fma(im[1], q, b))
        c, d = fma(re[2], p, fma(im[2], q, c)), fma(re[3], p, fma(im[3], q, d))
        e, f = fma(re[4], p, fma(im[4], q, e)), fma(re[5], p, fma(im[5], q, f))
        g, h = fma(re[6], p, fma(im[6], q, g)), fma(re[7], p, fma(im[7], q, h))
    for row, total in enumerate((a, b, c, d, e, f, g, h)):
        products.blocks[first + row, 0, block] = total
    return min(line + len(columns.entries), upcoming.nbytes // CACHE_LINE)


@routine
def _match(
    matched: np.ndarray, vectors: np.ndarray, columns: Matrix, samples: np.ndarray, products: Matrix
) -> None:
    for t in range(len(vectors)):
        for n in range(vectors.shape[1]):
            samples[t, n] = vectors[t, n]
    for block in range(-(-matched.shape[1] // tile_width(samples))):
        a = b = c = d = zero_like(get_block(columns, 0, 0))
        for i in range(len(columns.entries)):
            z = get_block(columns, i, block)
            a = add_conjugate_product(a, z, spread(z, samples[0, 2 * i], samples[0, 2 * i + 1]))
            if len(vectors) > 1:
                b = add_conjugate_product(b, z, spread(z, samples[1, 2 * i], samples[1, 2 * i + 1]))
                c = add_conjugate_product(c, z, spread(z, samples[2, 2 * i], samples[2, 2 * i + 1]))
                d = add_conjugate_product(d, z, spread(z, samples[3, 2 * i], samples[3, 2 * i + 1]))
        for t, total in enumerate((a, b, c, d)):
            put_block(products, t, block, total)
    write_rows(matched, products)
