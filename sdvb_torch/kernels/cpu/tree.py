"""`inference.tree.build`, with the channels on the lanes. Hermitian matrices keep their lower triangle."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.inference.linalg import raise_if_failed
from sdvb_torch.inference.tree import TIE_BREAK, WHAT_FAILED
from sdvb_torch.inference.whitening import NormalEquations
from sdvb_torch.kernels.cpu.buffers import (
    Buffer,
    add_conjugate_product,
    new_lanes,
    new_pairs,
    splat,
    tile_width,
)
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.lanes import Value, all_lanes, filled, imag, join, minimum, real, sqrt, where
from sdvb_torch.kernels.cpu.transposing import read_pairs, write_pairs

PRODUCTS_PER_PART = 2**19  # less work than this is not worth a thread


class Job(NamedTuple):
    grams: np.ndarray  # [B, K K, 2]
    matched: np.ndarray  # [B, T, K, 2]
    targets: np.ndarray
    triangles: np.ndarray  # [B, K K, 2]
    orders: np.ndarray
    failed: np.ndarray
    prior_linear: complex
    prior_precision: float


def run(equations: NormalEquations, mean: complex, variance: float) -> tuple[Tensor, Tensor, Tensor]:
    gram, matched = equations
    batch, vectors, users = matched.shape
    targets, triangle = matched.new_empty(matched.shape), gram.new_empty(gram.shape)
    order, failed = gram.new_empty(batch, users, dtype=torch.long), np.zeros(1, bool)
    grams, triangles = (as_array(tensor).reshape(batch, -1, 2) for tensor in (gram, triangle))
    outputs = as_array(targets), triangles, as_array(order), failed
    job = Job(grams, as_array(matched), *outputs, mean / variance, 1 / variance)
    _build(batch * (vectors + 2 * users) * users**2 // PRODUCTS_PER_PART, job)
    raise_if_failed(torch.from_numpy(failed), WHAT_FAILED)
    return targets, triangle, order


@kernel
def _build(part: int, parts: int, job: Job) -> None:
    like, width, (batch, users) = job.grams, tile_width(job.grams), job.orders.shape
    matrix, column = new_pairs(like, (users * users,)), new_pairs(like, (users,))
    taken, chosen = new_lanes(like, (users,)), new_lanes(like, (1,))
    for tile in share(part, parts, -(-batch // width)):
        first, count = tile * width, min(width, batch - tile * width)
        orders = job.orders[first : first + count]
        read_pairs(matrix, job.grams, first, count, np.int64(1))
        _add_to_diagonal(matrix, users, job.prior_precision)
        _negated_inverse(matrix, column, users)
        _sort(orders, matrix, column, taken, chosen)
        _read_sorted(matrix, job.grams[first:], orders)
        _add_to_diagonal(matrix, users, job.prior_precision)
        if not _factor(matrix, column, users):
            job.failed[0] = True
            return
        write_pairs(job.triangles, matrix, first, count)
        _solve(job.targets[first:], job.matched[first:], matrix, column, orders, job.prior_linear)


@inlined
def _conjugate(pair: Value) -> Value:
    return join(real(pair), 0.0 - imag(pair))


@inlined
def _add_to_diagonal(matrix: Buffer, users: int, value: float) -> None:
    for k in range(0, users * users, users + 1):
        matrix[k] = join(real(matrix[k]) + value, filled(real(matrix[k]), 0.0))


@routine
def _add_outer_product(matrix: Buffer, row: Buffer, scale: Value, size: int, users: int) -> None:
    """scale row^H row, in the first `size` rows."""
    for i in range(size):
        weight = scale * row[i]
        for j in range(i + 1):
            matrix[i * users + j] = add_conjugate_product(matrix[i * users + j], weight, row[j])


@routine
def _negated_inverse(matrix: Buffer, row: Buffer, users: int) -> None:
    """In place, by the sweep operator, which keeps the symmetry. Only the order rests on this inverse."""
    for p in range(users):
        for k in range(users):
            row[k] = matrix[p * users + k] if k <= p else _conjugate(matrix[k * users + p])
        scale = 1.0 / real(row[p])
        _add_outer_product(matrix, row, 0.0 - scale, users, users)
        for k in range(p):
            matrix[p * users + k] = scale * row[k]
        for k in range(p + 1, users):
            matrix[k * users + p] = scale * _conjugate(row[k])
        matrix[p * users + p] = join(0.0 - scale, filled(scale, 0.0))


@routine
def _sort(orders: np.ndarray, negated: Buffer, row: Buffer, taken: Buffer, chosen: Buffer) -> None:
    """From the negated covariance, which is conditioned on each user in turn."""
    users, zero = orders.shape[1], splat(row.array, 0.0)
    for k in range(users):
        taken[k] = zero
    for layer in range(users):
        user, least, pivot = zero, zero + np.inf, zero
        for k in range(users):
            diagonal = real(negated[k * users + k])
            # The cap turns NaN into a number, so that the order is always a permutation.
            score = minimum(diagonal * -(1 + TIE_BREAK * k), 1e300) + taken[k]
            user, pivot = where(score < least, k, user), where(score < least, diagonal, pivot)
            least = minimum(score, least)
        chosen[0] = user
        for lane in range(tile_width(row.array)):
            picked = np.int64(chosen.array[0, lane])
            taken.array[picked, lane], orders[min(lane, len(orders) - 1), layer] = np.inf, picked
            _read_row(row.array, negated.array, picked, lane)
        _add_outer_product(negated, row, -1.0 / pivot, users, users)


@inlined
def _read_row(row: np.ndarray, matrix: np.ndarray, index: int, lane: int) -> None:
    users, re, im = len(row), np.uint64(lane), np.uint64(lane + tile_width(row))
    for k in range(users):
        entry = np.uint64(max(index, k) * users + min(index, k))
        row[k, re], row[k, im] = matrix[entry, re], matrix[entry, im] * (1.0 - 2.0 * (k > index))


@routine
def _read_sorted(matrix: Buffer, grams: np.ndarray, orders: np.ndarray) -> None:
    """Idle lanes copy the last channel."""
    users, width = orders.shape[1], tile_width(grams)
    for lane in range(width):
        gram, order = grams[min(lane, len(orders) - 1)], orders[min(lane, len(orders) - 1)]
        for i in range(users):
            target = matrix.array[i * users :]
            for j in range(i + 1):
                entry = np.uint64(order[i] * users + order[j])
                target[j, lane], target[j, width + lane] = gram[entry, 0], gram[entry, 1]


@routine
def _factor(matrix: Buffer, row: Buffer, users: int) -> bool:
    """In place, the lower triangle with triangle^H triangle = matrix."""
    for layer in range(users - 1, -1, -1):
        diagonal = real(matrix[layer * users + layer])
        if not all_lanes(diagonal > 0.0):
            return False
        scale = 1.0 / sqrt(diagonal)
        for k in range(layer):
            row[k] = matrix[layer * users + k] = scale * matrix[layer * users + k]
        matrix[layer * users + layer] = join(scale * diagonal, filled(scale, 0.0))
        for k in range(layer + 1, users):
            matrix[layer * users + k] = 0.0
        _add_outer_product(matrix, row, filled(scale, -1.0), layer, users)
    return True


@routine
def _solve(
    targets: np.ndarray,
    matched: np.ndarray,
    triangle: Buffer,
    row: Buffer,
    orders: np.ndarray,
    prior: complex,
) -> None:
    """triangle^H targets = the sorted matched-filter outputs."""
    (count, users), width, entries = orders.shape, tile_width(targets), row.array
    for layer in range(users):
        row[layer] = 0.0  # or idle lanes would decay into subnormal numbers, which are slow
    for t in range(targets.shape[1]):
        for lane in range(count):
            for layer in range(users):
                user = np.uint64(orders[lane, layer])
                entries[layer, lane] = matched[lane, t, user, 0] + prior.real
                entries[layer, width + lane] = matched[lane, t, user, 1] + prior.imag
        for layer in range(users - 1, -1, -1):
            solved = row[layer] = row[layer] * (1.0 / real(triangle[layer * users + layer]))
            for k in range(layer):
                row[k] = add_conjugate_product(row[k], triangle[layer * users + k], 0.0 - solved)
        for lane in range(count):
            for layer in range(users):
                targets[lane, t, layer, 0] = entries[layer, lane]
                targets[lane, t, layer, 1] = entries[layer, width + lane]
