"""`inference.sphere_search.run`, depth first: nearest child first, and the radius shrinks at each leaf."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.inference.sphere_search import Paths
from sdvb_torch.inference.tree import Tree
from sdvb_torch.kernels.cpu.buffers import add_product, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.rows import (
    Matrix,
    get_block,
    new_matrix,
    put_block,
    read_columns,
    read_row,
    spread,
)

NODES_PER_PART = 2**18  # a budget of less than this is not worth a thread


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
    """A row for each layer of the current path."""

    columns: Matrix  # the triangle's
    remainders: Matrix  # the targets, less the layers above
    children: np.ndarray  # [K, M]: their costs; infinite once visited
    runner_up: np.ndarray  # the least cost of a child not yet visited
    path: np.ndarray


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
    like, (vectors, layers) = job.targets, job.choices.shape
    stack = Stack(
        new_matrix(like, layers, layers),
        new_matrix(like, layers, layers),
        np.empty((layers, len(job.points)), like.dtype),
        np.empty(layers, like.dtype),
        np.empty(layers, np.uint64),
    )
    loaded, per_channel = -1, vectors // len(job.triangles)
    for vector in share(part, parts, vectors):
        if loaded != vector // per_channel:
            loaded = vector // per_channel
            read_columns(stack.columns, job.triangles[loaded])
        read_row(stack.remainders, 0, job.targets[vector])
        job.costs[vector], job.exact[vector] = _descend(job, stack, job.choices[vector], job.costs[vector])


@routine
def _descend(job: Job, stack: Stack, best: np.ndarray, radius: float) -> tuple[float, bool]:
    layers, nodes, one = np.uint64(len(best)), 0, np.uint64(1)
    layer = np.uint64(0)
    _expand(job, stack, layer, 0.0)
    while True:
        cost = _take_nearest(stack, layer)
        if cost < radius:
            nodes += 1
            if nodes > job.max_nodes:
                return radius, False
            if layer + one < layers:
                _cancel(job, stack, layer)
                layer += one
                _expand(job, stack, layer, cost)
                continue
            radius = cost
            for k in range(len(best)):
                best[k] = stack.path[k]
        while not stack.runner_up[layer] < radius:
            if layer == 0:
                return radius, True
            layer -= one


@inlined
def _expand(job: Job, stack: Stack, layer: int, cost: float) -> None:
    re, im = stack.remainders.entries[layer, 0, layer], stack.remainders.entries[layer, 1, layer]
    gain = stack.columns.entries[layer, 0, layer]
    for m in range(len(job.points)):
        a, b = re - gain * job.points[m, 0], im - gain * job.points[m, 1]
        stack.children[layer, m] = (cost + job.point_costs[m]) + (a * a + b * b)


@inlined
def _take_nearest(stack: Stack, layer: int) -> float:
    nearest, least, second = np.uint64(0), np.inf, np.inf
    for m in range(stack.children.shape[1]):
        cost = stack.children[layer, m]
        # Written so that it compiles without branches, which would be mispredicted half of the time.
        larger = cost if cost > least else least
        second = larger if larger < second else second
        nearest = np.uint64(m) if cost < least else nearest
        least = cost if cost < least else least
    stack.children[layer, nearest], stack.runner_up[layer], stack.path[layer] = np.inf, second, nearest
    return least


@inlined
def _cancel(job: Job, stack: Stack, layer: int) -> None:
    width, point = tile_width(job.targets), stack.path[layer]
    sent = spread(get_block(stack.columns, 0, 0), -job.points[point, 0], -job.points[point, 1])
    for block in range((np.int64(layer) + 1) // width, -(-len(stack.path) // width)):
        remainder = add_product(
            get_block(stack.remainders, layer, block), get_block(stack.columns, layer, block), sent
        )
        put_block(stack.remainders, np.int64(layer) + 1, block, remainder)
