"""`inference.tree.build`, one channel at a time, with the users on the lanes."""

import math

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.inference.linalg import raise_if_failed
from sdvb_torch.inference.tree import TIE_BREAK, WHAT_FAILED
from sdvb_torch.inference.whitening import NormalEquations
from sdvb_torch.kernels.cpu.buffers import add_product, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.rows import Matrix, get_block, new_matrix, put_block, read_row, spread, write_row

PRODUCTS_PER_PART = 2**18  # less work than this is not worth a thread


def run(equations: NormalEquations, mean: complex, variance: float) -> tuple[Tensor, Tensor, Tensor]:
    gram, matched = equations
    batch, vectors, users = matched.shape
    targets, triangle = matched.new_empty(matched.shape), gram.new_empty(gram.shape)
    order, failed = gram.new_empty(batch, users, dtype=torch.long), gram.new_zeros(1, dtype=torch.bool)
    arrays = (as_array(tensor) for tensor in (gram, matched, targets, triangle, order, failed))
    _build(
        batch * (vectors + 2 * users) * users**2 // PRODUCTS_PER_PART, mean / variance, 1 / variance, *arrays
    )
    raise_if_failed(failed, WHAT_FAILED)
    return targets, triangle, order


@kernel
def _build(
    part: int,
    parts: int,
    prior_linear: complex,
    prior_precision: float,
    grams: np.ndarray,
    matched: np.ndarray,
    targets: np.ndarray,
    triangles: np.ndarray,
    orders: np.ndarray,
    failed: np.ndarray,
) -> None:
    users = grams.shape[1]
    matrix, weights, penalties = new_matrix(grams, users, users), np.empty((users, 2)), np.empty(users)
    for b in share(part, parts, len(grams)):
        for k in range(users):
            read_row(matrix, k, grams[b, k])
            matrix.entries[k, 0, k] += prior_precision
        _invert(matrix, weights)
        _sort(orders[b], matrix, weights, penalties)
        if not _factor(triangles[b], matrix, weights, grams[b], orders[b], prior_precision):
            failed[0] = True
            return
        _solve(targets[b], matched[b], triangles[b], orders[b], prior_linear)


@inlined
def _scale_row(matrix: Matrix, row: int, scale: float, columns: int) -> None:
    for block in range(-(-columns // tile_width(matrix.entries))):
        put_block(matrix, row, block, scale * get_block(matrix, row, block))


@inlined
def _eliminate(matrix: Matrix, pivot: int, weights: np.ndarray, size: int) -> None:
    """Adds multiples of the pivot's row to the first `size` rows, in their first `size` columns."""
    for block in range(-(-size // tile_width(weights))):
        x = get_block(matrix, pivot, block)
        for i in range(size):
            weight = spread(x, weights[i, 0], weights[i, 1])
            put_block(matrix, i, block, add_product(get_block(matrix, i, block), weight, x))


@routine
def _invert(matrix: Matrix, weights: np.ndarray) -> None:
    """Gauss-Jordan in place. Only the order rests on this inverse."""
    entries, users = matrix.entries, len(weights)
    for p in range(users):
        scale = 1 / entries[p, 0, p]
        for i in range(users):
            weights[i, 0], weights[i, 1] = -scale * entries[i, 0, p], -scale * entries[i, 1, p]
            entries[i, 0, p] = entries[i, 1, p] = 0
        entries[p, 0, p], weights[p, 0], weights[p, 1] = 1, 0, 0
        _eliminate(matrix, p, weights, users)
        _scale_row(matrix, p, scale, users)


@routine
def _sort(order: np.ndarray, covariance: Matrix, weights: np.ndarray, penalties: np.ndarray) -> None:
    entries, users = covariance.entries, len(order)
    for k in range(users):
        penalties[k] = 1 + TIE_BREAK * k  # 0 once the user is decided
    for layer in range(users):
        user, least = -1, np.inf
        for k in range(users):
            score = entries[k, 0, k] * penalties[k]
            if penalties[k] > 0 and (user < 0 or score < least):
                user, least = k, score
        order[layer], penalties[user], scale = user, 0, -1 / entries[user, 0, user]
        for i in range(users):
            weights[i, 0], weights[i, 1] = scale * entries[i, 0, user], scale * entries[i, 1, user]
        _eliminate(covariance, user, weights, users)


@routine
def _factor(
    triangle: np.ndarray,
    matrix: Matrix,
    weights: np.ndarray,
    gram: np.ndarray,
    order: np.ndarray,
    prior: float,
) -> bool:
    """The lower triangle with triangle^H triangle = the sorted posterior precision."""
    entries, users = matrix.entries, len(order)
    for j in range(users):
        for k in range(users):
            entries[j, 0, k], entries[j, 1, k] = gram[order[j], order[k], 0], gram[order[j], order[k], 1]
        entries[j, 0, j] += prior
    for layer in range(users - 1, -1, -1):
        if not entries[layer, 0, layer] > 0:
            return False
        _scale_row(matrix, layer, 1 / math.sqrt(entries[layer, 0, layer]), layer + 1)
        for i in range(layer):
            weights[i, 0], weights[i, 1] = -entries[layer, 0, i], entries[layer, 1, i]
        _eliminate(matrix, layer, weights, layer)
        write_row(triangle[layer], matrix, layer)
        triangle[layer, layer, 1] = 0
        for k in range(layer + 1, users):
            triangle[layer, k, 0] = triangle[layer, k, 1] = 0
    return True


@routine
def _solve(
    targets: np.ndarray, matched: np.ndarray, triangle: np.ndarray, order: np.ndarray, prior: complex
) -> None:
    """triangle^H targets = the sorted matched-filter outputs. Vectors go innermost, being independent."""
    for first in range(0, len(targets), 32):
        rows, source = targets[first : first + 32], matched[first : first + 32]
        for layer in range(len(order) - 1, -1, -1):
            user, scale, later = np.uint64(order[layer]), 1 / triangle[layer, layer, 0], triangle[layer + 1 :]
            for t in range(len(rows)):
                re, im = source[t, user, 0] + prior.real, source[t, user, 1] + prior.imag
                solved = rows[t, layer + 1 :]
                for j in range(len(later)):
                    a, b = later[j, layer, 0], later[j, layer, 1]
                    re -= a * solved[j, 0] + b * solved[j, 1]
                    im -= a * solved[j, 1] - b * solved[j, 0]
                rows[t, layer, 0], rows[t, layer, 1] = scale * re, scale * im
