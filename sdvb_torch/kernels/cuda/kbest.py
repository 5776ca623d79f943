"""`inference.list_search` in one launch. A program keeps one vector's list in registers.

Nothing is sorted. The cost of the last survivor is found bit by bit, and the survivors then move together.
The paths lie on the last axis, so that a thread holds all of one path.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from sdvb_torch.inference.tree import Tree
from sdvb_torch.kernels.cuda.launching import WARP, Launch, Variant, launchable, padded, tree_arguments

MAX_PATHS, MAX_LAYERS = 256, 32
WIDTH = tl.constexpr(8)  # candidates a path that compete at once: a survivor so far, and new children
INFINITY = tl.constexpr(float("inf"))


def variant(tree: Tree, paths: int, *_: object) -> Variant | None:
    layers = tree.targets.shape[-1]
    paths = min(paths, len(tree.points) ** layers)
    if tree.targets.dtype != torch.complex64 or paths > MAX_PATHS or layers > MAX_LAYERS:
        return None
    return {"PATHS": padded(paths, WARP), "LAYERS": padded(layers, 16)}


def run(constants: Variant, tree: Tree, paths: int, summed: bool = False) -> tuple[Tensor, Tensor]:
    through = tree.point_costs.new_zeros(*tree.targets.shape, len(tree.points))
    worst = through.new_zeros(through.shape[:2])
    own = {"through": through, "worst": worst, "paths": min(paths, constants["PATHS"]), "summed": int(summed)}
    options = {"num_warps": constants["PATHS"] // WARP, "maxnreg": 255}
    constants = constants | {"HALVINGS": constants["PATHS"].bit_length() - 1}
    Launch(_search, worst.numel(), tree_arguments(tree) | own, constants, options).start(worst.device)
    return through, worst


@triton.jit
def _keys(costs: tl.tensor) -> tl.tensor:
    """Costs are not negative, so their bits order them."""
    return costs.to(tl.int32, bitcast=True) & 0x7FFFFFFF


@triton.jit
def _limit(keys: tl.tensor, paths: tl.tensor) -> tl.tensor:
    """At most `paths` keys lie below it, and those that equal it make up the rest."""
    limit, bit = tl.full([], 0, tl.int32), tl.full([], 0x40000000, tl.int32)
    while bit > 0:
        count = tl.sum(tl.sum((keys < limit + bit).to(tl.int32), 0), 0)
        limit, bit = tl.where(count <= paths, limit + bit, limit), tl.where(count == paths, 0, bit >> 1)
    return limit


@triton.jit
def _of_paths(values: tl.tensor, sources: tl.tensor) -> tl.tensor:
    """values[:, sources]. Along one of two axes, the compiler would move every row into a single warp."""
    places = tl.arange(0, values.shape[0])[:, None] * values.shape[1] + sources[None, :]
    return tl.reshape(tl.gather(tl.ravel(values), tl.ravel(places), 0), values.shape)


@triton.jit
def _cheapest(
    costs: tl.tensor, paths: tl.tensor, PATHS: tl.constexpr, HALVINGS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """Of the `paths` cheapest candidates in [WIDTH, PATHS]: the costs, the rows and the columns."""
    keys, slot = _keys(costs), tl.arange(0, PATHS)
    limit = _limit(keys, paths)
    below, tied = tl.sum((keys < limit).to(tl.int32), 0), tl.sum((keys == limit).to(tl.int32), 0)
    # The slot of each column's first survivor. A slot finds its column by bisection.
    starts = tl.cumsum(below, 0) - below + tl.minimum(tl.cumsum(tied, 0) - tied, paths - tl.sum(below, 0))
    column = tl.zeros_like(slot)
    for halving in range(HALVINGS):
        step = (PATHS // 2) >> halving
        column += tl.where(tl.gather(starts, column + step, 0) <= slot, step, 0)

    costs = _of_paths(costs, column)
    is_below, is_tied = (_keys(costs) < limit).to(tl.int32), (_keys(costs) == limit).to(tl.int32)
    tied_ranks = tl.sum(is_below, 0)[None, :] + tl.cumsum(is_tied, 0)
    ranks = is_below * tl.cumsum(is_below, 0) + is_tied * tied_ranks
    is_own = (ranks == (slot + 1 - tl.gather(starts, column, 0))[None, :]) & (slot < paths)[None, :]
    row = tl.sum(tl.where(is_own, tl.arange(0, WIDTH)[:, None], 0), 0)
    return tl.min(tl.where(is_own, costs, INFINITY), 0), row, column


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
    through: tl.tensor,
    worst: tl.tensor,
    paths: tl.tensor,
    summed: tl.tensor,
    PATHS: tl.constexpr,
    LAYERS: tl.constexpr,
    HALVINGS: tl.constexpr,
) -> None:
    vector, slot = tl.program_id(0).to(tl.int64), tl.arange(0, PATHS)
    index, lane = tl.arange(0, LAYERS)[:, None], tl.arange(0, WIDTH)[:, None]
    costs, choices = tl.where(slot == 0, 0.0, INFINITY), tl.zeros([LAYERS, PATHS], tl.int32)
    for layer in range(layers):
        row = triangles + 2 * (vector // vectors * layers + layer) * layers
        target = targets + 2 * (vector * layers + layer)
        a, b = tl.load(row + 2 * index, index < layer, 0.0), tl.load(row + 2 * index + 1, index < layer, 0.0)
        # Read flat. Triton 3.6 would spread each path over several threads, here and in all that follows.
        chosen = points + 2 * tl.ravel(choices)
        x, y = tl.reshape(tl.load(chosen), choices.shape), tl.reshape(tl.load(chosen + 1), choices.shape)
        rest_re = tl.load(target) - tl.sum(a * x - b * y, 0)
        rest_im = tl.load(target + 1) - tl.sum(a * y + b * x, 0)
        gain, own = tl.load(row + 2 * layer), point_costs + informed * (vector * layers + layer) * size
        # A code names a candidate's point and its parent.
        kept, codes = tl.full([PATHS], INFINITY, tl.float32), tl.zeros_like(slot)
        for first in range(0, size, WIDTH - 1):
            point = tl.minimum(first + tl.maximum(lane - 1, 0), size - 1)
            gap_re = rest_re[None, :] - gain * tl.load(points + 2 * point)
            gap_im = rest_im[None, :] - gain * tl.load(points + 2 * point + 1)
            children = costs[None, :] + (gap_re * gap_re + gap_im * gap_im)
            children += tl.load(own + point, first + lane <= size, INFINITY)
            kept, rows, columns = _cheapest(
                tl.where(lane > 0, children, kept[None, :]), paths, PATHS, HALVINGS
            )
            new_codes = tl.minimum(first + rows - 1, size - 1) * PATHS + columns
            codes = tl.where(rows > 0, new_codes, tl.gather(codes, columns, 0))
        costs = kept
        choices = tl.where(index == layer, (codes // PATHS)[None, :], _of_paths(choices, codes % PATHS))

    is_path = costs < INFINITY
    costs -= tl.min(costs, 0)
    tl.store(worst + vector, tl.max(tl.where(is_path, costs, 0.0), 0))
    each_layer = tl.arange(0, LAYERS)
    for point in range(size):
        passes = (choices == point) & is_path[None, :]
        least = tl.min(tl.where(passes, costs[None, :], INFINITY), 1)
        if summed > 0:
            gaps = tl.where(passes, least[:, None], -INFINITY) - tl.where(passes, costs[None, :], 0.0)
            least -= tl.log(tl.maximum(tl.sum(tl.exp(gaps), 1), 1.0))
        tl.store(through + (vector * layers + each_layer) * size + point, least, each_layer < layers)
