"""`inference.sphere_search.run`, depth first: nearest child first, and the radius shrinks at each leaf.

A node's children lie on the lanes. Each cost carries the number of its point in its last bits, so one
minimum finds both, and no two costs tie.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.inference.sphere_search import Paths
from sdvb_torch.inference.tree import Tree
from sdvb_torch.kernels.cpu.buffers import (
    Buffer,
    add_product,
    new_lanes,
    new_pairs,
    shared_pairs,
    splat,
    tile_width,
)
from sdvb_torch.kernels.cpu.compiling import allocating, as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.lanes import Value, any_lane, fma, lane_minimum, minimum, spliced, where

NODES_PER_PART = 2**18  # a budget of less than this is not worth a thread
ROOT_COST, PADDING_COST = 1e-280, 1e300  # so that a marked cost is neither subnormal nor NaN
RE, IM, COST, NUMBER = range(4)  # the rows of `Stack.points` for each group


class Job(NamedTuple):
    targets: np.ndarray  # [B T, K, 2]
    triangles: np.ndarray  # [B, K, K, 2]
    points: np.ndarray
    point_costs: np.ndarray
    choices: np.ndarray  # [B T, K]
    costs: np.ndarray
    exact: np.ndarray
    max_nodes: int


class Stack(NamedTuple):
    """For each layer of the current path, some blocks of layers or some groups of points."""

    columns: Buffer  # pairs [K blocks]: the triangle's, negated
    remainders: Buffer  # pairs [K blocks]: the targets, less the layers above
    children: Buffer  # [K groups]: their costs
    taken: np.ndarray  # [K]: the cost of the child on the path; cheaper ones have been visited
    points: Buffer  # [4 groups]
    number_mask: int


def run(tree: Tree, known: Paths, max_nodes: int) -> tuple[Paths, Tensor]:
    best = Paths(*(field.clone(memory_format=torch.contiguous_format) for field in known))
    exact = torch.empty_like(best.costs, dtype=torch.bool)
    outputs = best.choices.flatten(0, 1), best.costs.flatten(), exact.flatten()
    tensors = tree.targets.flatten(0, 1), tree.triangle, tree.points, tree.point_costs, *outputs
    parts = min(exact.numel(), exact.numel() * max_nodes // NODES_PER_PART)
    _search(parts, Job._make([*map(as_array, tensors), max_nodes]))
    return best, exact


@kernel
def _search(part: int, parts: int, job: Job) -> None:
    stack, loaded, per_channel = _new_stack(job), -1, len(job.targets) // len(job.triangles)
    for vector in share(part, parts, len(job.targets)):
        if loaded != vector // per_channel:
            loaded = vector // per_channel
            _read_triangle(stack.columns.array, job.triangles[loaded])
        job.costs[vector], job.exact[vector] = _descend(job, stack, vector)


@allocating
def _new_stack(job: Job) -> Stack:
    like, layers, size, width = job.targets, job.choices.shape[1], len(job.points), tile_width(job.targets)
    blocks, groups = -(-layers // width), -(-size // width)
    points, mask = new_lanes(like, (4 * groups,)), np.uint64(0)
    for m in range(groups * width):
        rows, lane = points.array[m // width * 4 :], m % width
        rows[RE, lane], rows[IM, lane] = job.points[m % size]
        rows[COST, lane] = job.point_costs[m] if m < size else PADDING_COST
        rows[NUMBER].view(np.uint64)[lane] = m % size
        mask |= np.uint64(m % size)
    columns, remainders = new_pairs(like, (layers * blocks,)), new_pairs(like, (layers * blocks,))
    return Stack(columns, remainders, new_lanes(like, (layers * groups,)), np.empty(layers), points, mask)


@routine
def _read_triangle(columns: np.ndarray, triangle: np.ndarray) -> None:
    width, blocks = tile_width(columns), len(columns) // len(triangle)
    for row in range(len(triangle)):
        block, lane = row // width, np.uint64(row % width)
        for layer in range(row + 1):
            at = np.uint64(layer * blocks + block)
            columns[at, lane], columns[at, lane + np.uint64(width)] = (
                -triangle[row, layer, 0],
                -triangle[row, layer, 1],
            )


@inlined
def _descend(job: Job, stack: Stack, vector: int) -> tuple[float, bool]:
    layers, width, radius = (
        len(stack.taken),
        tile_width(job.targets),
        min(job.costs[vector], PADDING_COST / 2),
    )
    groups, nodes, layer = len(stack.points.array) // 4, 0, 0
    for k in range(layers):
        stack.remainders.array[k // width, k % width] = job.targets[vector, k, 0]
        stack.remainders.array[k // width, k % width + width] = job.targets[vector, k, 1]
    nearest = _expand(stack, layer, ROOT_COST)
    while True:
        if any_lane(nearest < radius):
            cost = stack.taken[np.uint64(layer)] = lane_minimum(nearest)
            nodes += 1
            if nodes > job.max_nodes:
                return radius, False
            if layer + 1 < layers:
                _cancel(job, stack, layer, _number(stack, cost))
                layer += 1
                nearest = _expand(stack, layer, cost)
                continue
            radius = cost
            for k in range(layers):
                job.choices[vector, k] = _number(stack, stack.taken[k])
        if layer == 0:
            return radius, True
        layer -= 1
        nearest = splat(job.targets, np.inf)
        for group in range(groups):
            costs = stack.children[layer * groups + group]
            nearest = minimum(where(costs > stack.taken[np.uint64(layer)], costs, np.inf), nearest)


@inlined
def _number(stack: Stack, cost: float) -> int:
    return np.float64(cost).view(np.uint64) & stack.number_mask


@inlined
def _expand(stack: Stack, layer: int, cost: float) -> Value:
    """Costs the children, and returns the least on each lane."""
    points, width = stack.points, tile_width(stack.taken)
    groups, blocks = len(points.array) // 4, -(-len(stack.taken) // width)
    at, lane = np.uint64(layer * blocks) + np.uint64(layer) // np.uint64(width), np.uint64(layer % width)
    re, im = stack.remainders.array[at, lane], stack.remainders.array[at, lane + np.uint64(width)]
    gain, nearest = stack.columns.array[at, lane], splat(stack.taken, np.inf)
    for group in range(groups):
        a, b = fma(gain, points[4 * group + RE], re), fma(gain, points[4 * group + IM], im)
        costs = fma(a, a, fma(b, b, points[4 * group + COST] + cost))
        costs = spliced(costs, np.uint64(stack.number_mask).view(np.float64), points[4 * group + NUMBER])
        stack.children[layer * groups + group], nearest = costs, minimum(costs, nearest)
    return nearest


@inlined
def _cancel(job: Job, stack: Stack, layer: int, point: int) -> None:
    width, sent = tile_width(job.targets), shared_pairs(job.points)[point]
    blocks = -(-len(stack.taken) // width)
    for at in range(layer * blocks + (layer + 1) // width, (layer + 1) * blocks):
        stack.remainders[at + blocks] = add_product(stack.remainders[at], stack.columns[at], sent)
