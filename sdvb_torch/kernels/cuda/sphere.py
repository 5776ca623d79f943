"""`inference.sphere_search.run`, depth first: nearest child first, and the radius shrinks at each leaf.

A warp searches one vector, and its threads share the layers of the path and the children of a node.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from sdvb_torch.inference.sphere_search import Paths
from sdvb_torch.inference.tree import Tree
from sdvb_torch.kernels.cuda.launching import WARP, Launch, Variant, launchable, padded, tree_arguments

MAX_LAYERS, MAX_POINTS, MAX_NODES = 64, 256, 2**31 - 2


def variant(tree: Tree, known: Paths, max_nodes: int) -> Variant | None:
    layers, size = tree.targets.shape[-1], len(tree.points)
    fits = tree.targets.dtype == torch.complex128 and layers <= MAX_LAYERS and size <= MAX_POINTS
    return (
        {"LAYERS": padded(layers, WARP), "POINTS": padded(size, WARP)}
        if fits and max_nodes <= MAX_NODES
        else None
    )


def run(constants: Variant, tree: Tree, known: Paths, max_nodes: int) -> tuple[Paths, Tensor]:
    best = Paths(*(field.clone(memory_format=torch.contiguous_format) for field in known))
    exact = torch.ones_like(best.costs, dtype=torch.int32)
    own = {"choices": best.choices, "radii": best.costs, "exact": exact, "max_nodes": max_nodes}
    Launch(
        _search, exact.numel(), tree_arguments(tree) | own, constants, {"num_warps": 1, "maxnreg": 168}
    ).start(exact.device)
    return best, exact.bool()


@triton.jit
def _at(values: tl.tensor, is_picked: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(is_picked, values, 0), 0)


@launchable
def _search(
    targets: tl.tensor,
    triangles: tl.tensor,
    points: tl.tensor,
    point_costs: tl.tensor,
    vectors: tl.tensor,
    layers: tl.tensor,
    size: tl.tensor,
    informed: tl.tensor,
    choices: tl.tensor,
    radii: tl.tensor,
    exact: tl.tensor,
    max_nodes: tl.tensor,
    LAYERS: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    vector, index, point = tl.program_id(0).to(tl.int64), tl.arange(0, LAYERS), tl.arange(0, POINTS)
    is_point, radius = point < size, tl.load(radii + vector)
    point_re = tl.load(points + 2 * point, is_point, 0.0)
    point_im = tl.load(points + 2 * point + 1, is_point, 0.0)
    best = tl.load(choices + vector * layers + index, index < layers, 0).to(tl.int32)
    # At each layer, the child on the path and its cost. Those before it have been visited, and -1 is none.
    path, costs = tl.full([LAYERS], -1, tl.int32), tl.zeros([LAYERS], tl.float64)
    layer, spent = tl.full([], 0, tl.int32), tl.full([], 0, tl.int32)
    while (layer >= 0) & (spent <= max_nodes):
        row = triangles + 2 * (vector // vectors * layers + layer) * layers
        target = targets + 2 * (vector * layers + layer)
        above, here = index < layer, index == layer
        a, b = tl.load(row + 2 * index, above, 0.0), tl.load(row + 2 * index + 1, above, 0.0)
        x, y = tl.load(points + 2 * path, above, 0.0), tl.load(points + 2 * path + 1, above, 0.0)
        gain = tl.load(row + 2 * layer)
        gap_re = tl.load(target) - tl.sum(a * x - b * y, 0) - gain * point_re
        gap_im = tl.load(target + 1) - tl.sum(a * y + b * x, 0) - gain * point_im
        own = tl.load(point_costs + informed * (vector * layers + layer) * size + point, is_point, 0.0)
        children = _at(costs, index == layer - 1) + (gap_re * gap_re + gap_im * gap_im) + own
        last, last_cost = _at(path, here), _at(costs, here)
        is_later = (last < 0) | (children > last_cost) | ((children == last_cost) & (point > last))
        is_due = is_point & is_later & (children < radius)
        cost = tl.min(tl.where(is_due, children, radius), 0)
        child = tl.min(tl.where(is_due & (children == cost), point, POINTS), 0)
        enters = child < POINTS
        spent += enters.to(tl.int32)
        path, costs = tl.where(here, tl.where(enters, child, -1), path), tl.where(here, cost, costs)
        is_leaf = enters & (layer == layers - 1) & (spent <= max_nodes)
        best, radius = tl.where(is_leaf, path, best), tl.where(is_leaf, cost, radius)
        layer = tl.where(enters, tl.minimum(layer + 1, layers - 1), layer - 1)
    # Every thread has read the first radius and path, which must happen before one of them replaces these.
    tl.debug_barrier()
    tl.store(choices + vector * layers + index, best.to(tl.int64), index < layers)
    tl.store(radii + vector, radius)
    tl.store(exact + vector, (spent <= max_nodes).to(tl.int32))
