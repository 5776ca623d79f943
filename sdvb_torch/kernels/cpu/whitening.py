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
from sdvb_torch.kernels.cpu.buffers import add_conjugate_product, add_product, shared_pairs, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.lanes import imag, join, real, zero_like
from sdvb_torch.kernels.cpu.rows import Matrix, get_block, new_matrix, put_block, read_row, spread, write_row

ROWS = 4  # rows of a product that stay in registers together
TAPS = 3
VECTORS_PER_TASK = 512  # so that threads can share one channel's vectors
PRODUCTS_PER_PART = 2**19  # less work than this is not worth a thread


class Job(NamedTuple):
    samples: np.ndarray  # [B, T, N, 2]
    channel: np.ndarray  # [B, N, K, 2]
    noise: np.ndarray  # [1 or B]
    taps: np.ndarray  # complex [TAPS]
    error_variances: np.ndarray  # [1 or B, N]
    gram: np.ndarray
    matched: np.ndarray
    failed: np.ndarray


def run(model: LinearModel) -> NormalEquations:
    (batch, vectors, antennas), users = model.samples.shape, model.channel.shape[-1]
    gram, matched = (
        torch.empty(batch, rows, users, dtype=torch.complex128, device="cpu") for rows in (users, vectors)
    )
    failed, taps = torch.zeros(1, dtype=torch.bool, device="cpu"), np.zeros(TAPS, np.complex128)
    taps[: len(model.taps)] = model.taps.tolist()
    variances, noise = torch.atleast_2d(model.error_variances.double()), model.noise_cov.double().reshape(-1)
    distinct = max(len(variances), len(noise))
    variances, noise = variances.expand(distinct, antennas), noise.expand(distinct)
    job = Job(
        as_array(model.samples),
        as_array(model.channel),
        as_array(noise),
        taps,
        *(as_array(tensor) for tensor in (variances, gram, matched, failed)),
    )
    _project(batch * (vectors + users) * antennas * users // PRODUCTS_PER_PART, job)
    raise_if_failed(failed, WHAT_FAILED)
    return NormalEquations(gram, matched)


@kernel
def _project(part: int, parts: int, job: Job) -> None:
    (batch, vectors, antennas, _), users = job.samples.shape, job.channel.shape[2]
    like, stretches = job.gram, -(-vectors // VECTORS_PER_TASK)
    # Rows of zeros stand for the antennas before the first and after the last.
    columns, band = new_matrix(like, antennas + 2 * (TAPS - 1), users), np.zeros((antennas + TAPS, TAPS, 2))
    samples, products = new_matrix(like, antennas, ROWS), new_matrix(like, ROWS, users)
    factored = loaded = -1
    for task in share(part, parts, batch * stretches):
        b, first = task // stretches, task % stretches * VECTORS_PER_TASK
        if factored != b % len(job.error_variances):
            factored = b % len(job.error_variances)
            if not _factor(
                band.view(np.complex128), job.taps, job.noise[factored], job.error_variances[factored]
            ):
                job.failed[0] = True
                return
        if loaded != b:
            loaded = b
            _whiten(columns, job.channel[b], band)
            if first == 0:
                _gram(job.gram[b], columns, products)
            _whiten_adjoint(columns, band, users)
        for t in range(first, min(first + VECTORS_PER_TASK, vectors), ROWS):
            _match(job.matched[b, t : t + ROWS], job.samples[b, t : t + ROWS], columns, samples, products)


@routine
def _factor(band: np.ndarray, taps: np.ndarray, noise: float, variances: np.ndarray) -> bool:
    """band[i, lag] = -L[i, i - lag], but 1 / L[i, i] at lag 0."""
    for i in range(len(variances)):
        reach = min(TAPS, i + 1)
        for lag in range(reach - 1, -1, -1):
            value = 0j if lag else complex(noise)
            for back in range(lag, reach):
                value += taps[back] * taps[back - lag].conjugate() * variances[i - back]
                if back > lag:
                    value -= band[i, back, 0] * band[i - lag, back - lag, 0].conjugate()
            if lag == 0 and not value.real > 0:
                return False
            band[i, lag, 0] = -value * band[i - lag, 0, 0] if lag else 1 / math.sqrt(value.real)
    return True


@routine
def _whiten(columns: Matrix, channel: np.ndarray, band: np.ndarray) -> None:
    factor = shared_pairs(band)
    for i in range(len(channel)):
        read_row(columns, i + 2, channel[i])
    for i in range(len(channel)):
        near, far, scale = factor[i, 1], factor[i, 2], real(factor[i, 0])
        for block in range(-(-channel.shape[1] // tile_width(band))):
            value = add_product(get_block(columns, i + 2, block), far, get_block(columns, i, block))
            put_block(
                columns, i + 2, block, scale * add_product(value, near, get_block(columns, i + 1, block))
            )


@routine
def _whiten_adjoint(columns: Matrix, band: np.ndarray, users: int) -> None:
    factor = shared_pairs(band)
    for i in range(len(band) - TAPS - 1, -1, -1):
        near, far, scale = factor[i + 1, 1], factor[i + 2, 2], real(factor[i, 0])
        for block in range(-(-users // tile_width(band))):
            value = get_block(columns, i + 2, block)
            value = add_conjugate_product(value, far, get_block(columns, i + 4, block))
            value = add_conjugate_product(value, near, get_block(columns, i + 3, block))
            put_block(columns, i + 2, block, scale * value)


@routine
def _gram(gram: np.ndarray, columns: Matrix, products: Matrix) -> None:
    users = len(gram)
    for j in range(0, users, ROWS):
        stop = min(j + ROWS, users)
        _multiply(products, columns.entries[2:-2], j, columns, stop, 1.0)
        for row in range(j, stop):
            write_row(gram[row, :stop], products, row - j)
            for k in range(row):
                gram[k, row, 0], gram[k, row, 1] = gram[row, k, 0], -gram[row, k, 1]
            gram[row, row, 1] = 0


@routine
def _match(
    matched: np.ndarray, vectors: np.ndarray, columns: Matrix, samples: Matrix, products: Matrix
) -> None:
    for t in range(len(vectors)):
        for i in range(vectors.shape[1]):
            samples.entries[i, 0, t], samples.entries[i, 1, t] = vectors[t, i, 0], vectors[t, i, 1]
    _multiply(products, samples.entries, 0, columns, matched.shape[1], -1.0)
    for t in range(len(vectors)):
        write_row(matched[t], products, t)


@inlined
def _multiply(products: Matrix, left: np.ndarray, first: int, right: Matrix, stop: int, sign: float) -> None:
    """Four rows, from `first`, and `stop` columns of left^H right; conjugated if `sign` is -1."""
    j = np.uint64(first)
    k, m, n = j + np.uint64(1), j + np.uint64(2), j + np.uint64(3)
    for block in range(-(-stop // tile_width(left))):
        a = b = c = d = zero_like(get_block(right, 0, 0))
        for i in range(len(left)):
            x = get_block(right, i + 2, block)
            a = add_conjugate_product(a, spread(x, left[i, 0, j], left[i, 1, j]), x)
            b = add_conjugate_product(b, spread(x, left[i, 0, k], left[i, 1, k]), x)
            c = add_conjugate_product(c, spread(x, left[i, 0, m], left[i, 1, m]), x)
            d = add_conjugate_product(d, spread(x, left[i, 0, n], left[i, 1, n]), x)
        for row, total in enumerate((a, b, c, d)):
            put_block(products, row, block, join(real(total), sign * imag(total)))
