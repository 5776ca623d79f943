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
    shared_lanes,
    shared_pairs,
    tile_width,
)
from sdvb_torch.kernels.cpu.compiling import allocating, as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.lanes import (
    Value,
    any_lane,
    fma,
    imag,
    join,
    lane_minimum,
    minimum,
    real,
    spliced,
    where,
)

NODES_PER_PART = 2**18  # a budget of less than this is not worth a thread
ROOT_COST = 1e-280  # so that a marked cost is never subnormal
RE, IM, NUMBER = range(3)  # in a group of `Stack.points`
REMAINDER = 1  # in a block of `Stack.rows`, after the column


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
    """Each layer of the current path has a row of blocks of layers, and some groups of children."""

    rows: Buffer  # pairs [K, blocks, 2]: the triangle's column, negated; the targets less the layers above
    entries: Buffer  # the same numbers, one by one
    gains: np.ndarray  # [K]: the triangle's diagonal, negated
    children: Buffer  # [K, groups]: their costs
    taken: np.ndarray  # [K]: the cost of the child on the path; cheaper ones have been visited
    forks: np.ndarray  # the layers that have another child within the radius
    siblings: Buffer  # for each fork, `_dearer`
    points: Buffer  # [groups, 3]
    point_costs: Buffer  # [K, groups]
    row_length: int
    groups: int
    number_mask: np.uint64


def run(tree: Tree, known: Paths, max_nodes: int) -> tuple[Paths, Tensor]:
    best = Paths(*(field.clone(memory_format=torch.contiguous_format) for field in known))
    exact = torch.empty_like(best.costs, dtype=torch.bool)
    outputs = best.choices.flatten(0, 1), best.costs.flatten(), exact.flatten()
    tensors = tree.targets.flatten(0, 1), tree.triangle, tree.points, tree.as_table(), *outputs
    parts = min(exact.numel(), exact.numel() * max_nodes // NODES_PER_PART)
    _search(parts, Job._make([*map(as_array, tensors), max_nodes]))
    return best, exact


@kernel
def _search(part: int, parts: int, job: Job) -> None:
    stack, loaded, per_channel = _new_stack(job), -1, len(job.targets) // len(job.triangles)
    for vector in share(part, parts, len(job.targets)):
        if loaded != vector // per_channel:
            loaded = vector // per_channel
            _read_triangle(stack, job.triangles[loaded])
        if len(job.point_costs) > 1:
            _read_costs(stack, job.point_costs[vector])
        for k in range(len(stack.taken)):
            _put(stack, REMAINDER, k, job.targets[vector, k, 0], job.targets[vector, k, 1])
        job.costs[vector], job.exact[vector] = _descend(job, stack, job.choices[vector], job.costs[vector])


@allocating
def _new_stack(job: Job) -> Stack:
    like, layers, size, width = job.targets, job.choices.shape[1], len(job.points), tile_width(job.targets)
    row_length, groups = 2 * -(-layers // width), -(-size // width)
    points, mask = new_lanes(like, (3 * groups,)), np.uint64(0)
    for m in range(groups * width):  # spare lanes repeat points
        group, lane = points.array[m // width * 3 :], m % width
        group[RE, lane], group[IM, lane] = job.points[m % size]
        group[NUMBER].view(np.uint64)[lane] = m % size
        mask |= np.uint64(m % size)
    rows, children = new_pairs(like, (layers * row_length,)), new_lanes(like, (layers * groups,))
    entries = shared_lanes(rows.array.reshape(-1, 1))
    gains, taken, forks = np.empty(layers), np.empty(layers), np.empty(layers, np.int64)
    siblings, costs = new_lanes(like, (layers,)), new_lanes(like, (layers * groups,))
    stack = Stack(
        rows, entries, gains, children, taken, forks, siblings, points, costs, row_length, groups, mask
    )
    _read_costs(stack, job.point_costs[0])
    return stack


@routine
def _read_costs(stack: Stack, costs: np.ndarray) -> None:
    width, size = tile_width(costs), costs.shape[1]
    for layer in range(len(stack.taken)):
        for m in range(stack.groups * width):
            cost = costs[min(layer, len(costs) - 1), m % size]
            stack.point_costs.array[layer * stack.groups + m // width, m % width] = cost


@inlined
def _place(stack: Stack, row: int, layer: int) -> tuple[np.int64, np.int64]:
    """The block and the lane of a layer, in the row that begins at `row`."""
    width = np.uint64(tile_width(stack.taken))
    return row + 2 * np.int64(np.uint64(layer) // width), np.int64(np.uint64(layer) % width)


@inlined
def _put(stack: Stack, row: int, layer: int, re: float, im: float) -> None:
    (block, lane), width = _place(stack, row, layer), tile_width(stack.taken)
    numbers = stack.rows.array[np.uint64(block)]
    numbers[np.uint64(lane)], numbers[np.uint64(lane + width)] = re, im


@inlined
def _entry(stack: Stack, block: int | np.int64, lane: int | np.int64) -> Value:
    width = tile_width(stack.taken)
    return join(stack.entries[2 * width * block + lane], stack.entries[2 * width * block + lane + width])


@routine
def _read_triangle(stack: Stack, triangle: np.ndarray) -> None:
    for k in range(len(triangle)):
        stack.gains[k] = -triangle[k, k, 0]
        for layer in range(k):
            _put(stack, layer * stack.row_length, k, -triangle[k, layer, 0], -triangle[k, layer, 1])


@inlined
def _descend(job: Job, stack: Stack, best: np.ndarray, radius: float) -> tuple[float, bool]:
    layer, forks, budget = 0, 0, job.max_nodes
    is_narrow = 2 * len(job.points) <= tile_width(job.targets)
    nearest = _expand(stack, layer, _entry(stack, REMAINDER, 0), ROOT_COST)
    while True:
        if any_lane(nearest < radius):
            cost = lane_minimum(real(nearest)) if is_narrow else lane_minimum(nearest)
            stack.taken[np.uint64(layer)], budget = cost, budget - 1
            if budget < 0:
                return radius, False
            if layer + 1 < len(best):
                remainder = _cancel(stack, layer, shared_pairs(job.points)[_number(stack, cost)])
                # Without a branch, which would often be mispredicted.
                stack.siblings[forks] = siblings = _dearer(stack, layer, cost)
                stack.forks[np.uint64(forks)], forks = layer, forks + any_lane(siblings < radius)
                layer += 1
                nearest = _expand(stack, layer, remainder, cost)
                continue
            radius = cost
            for k in range(len(best)):
                best[k] = _number(stack, stack.taken[k])
        if forks == 0:
            return radius, True
        forks -= 1
        layer, nearest = stack.forks[np.uint64(forks)], stack.siblings[forks]


@inlined
def _number(stack: Stack, cost: float) -> np.uint64:
    return np.float64(cost).view(np.uint64) & stack.number_mask


@inlined
def _dearer(stack: Stack, layer: int, cost: float) -> Value:
    """On each lane, the cheapest child that costs more."""
    first = layer * stack.groups
    nearest = where(stack.children[first] > cost, stack.children[first], np.inf)
    for group in range(first + 1, first + stack.groups):
        nearest = minimum(where(stack.children[group] > cost, stack.children[group], np.inf), nearest)
    return nearest


@inlined
def _expand(stack: Stack, layer: int, remainder: Value, cost: float) -> Value:
    """Costs the children, and returns the cheapest on each lane."""
    gain, first = stack.gains[np.uint64(layer)], layer * stack.groups
    nearest = stack.children[first] = _costs(stack, first, 0, remainder, gain, cost)
    for group in range(1, stack.groups):
        costs = stack.children[first + group] = _costs(stack, first, group, remainder, gain, cost)
        nearest = minimum(costs, nearest)
    return nearest


@inlined
def _costs(stack: Stack, first: int, group: int, remainder: Value, gain: float, cost: float) -> Value:
    points = stack.points
    a = fma(gain, points[3 * group + RE], real(remainder))
    b = fma(gain, points[3 * group + IM], imag(remainder))
    costs = fma(a, a, fma(b, b, stack.point_costs[first + group] + cost))
    return spliced(costs, np.uint64(stack.number_mask).view(np.float64), points[3 * group + NUMBER])


@inlined
def _cancel(stack: Stack, layer: int, sent: Value) -> Value:
    """Returns the next layer's remainder too, which would take longer to come back through memory."""
    row = layer * stack.row_length
    block, lane = _place(stack, row, layer + 1)
    remainder = add_product(_entry(stack, block + REMAINDER, lane), _entry(stack, block, lane), sent)
    if stack.row_length <= 4:  # a spare block costs less than a loop whose end is mispredicted
        block = row
    while block < row + stack.row_length:
        below = add_product(stack.rows[block + REMAINDER], stack.rows[block], sent)
        stack.rows[block + stack.row_length + REMAINDER], block = below, block + 2
    return remainder
