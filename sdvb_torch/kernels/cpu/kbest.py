"""`inference.list_search.run`, one vector at a time.

Paths lie on the lanes while their children are costed and counted, and layers while a survivor's
point is cancelled.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from sdvb_torch.inference.tree import Tree
from sdvb_torch.kernels.cpu.buffers import Buffer, add_product, new_lanes, new_pairs, splat, tile_width
from sdvb_torch.kernels.cpu.compiling import as_array, inlined, kernel, routine, share
from sdvb_torch.kernels.cpu.lanes import fma, lane_sum, mask_bits, where, zero_like
from sdvb_torch.kernels.cpu.rows import Matrix, get_block, new_matrix, read_columns, read_row, spread

CHILDREN_PER_PART = 2**17  # less work than this is not worth a thread
SUMMED_REACH = 700.0  # in nats; the likelihood of a path further from the best underflows
WORD = 64  # children whose comparisons fill one integer


class Job(NamedTuple):
    targets: np.ndarray  # [B T, K, 2]
    triangles: np.ndarray  # [B, K, K, 2]
    points: np.ndarray
    point_costs: np.ndarray
    through: np.ndarray  # [B T, K, M]
    worst: np.ndarray
    paths: int
    summed: bool


class Search(NamedTuple):
    columns: Matrix  # the triangle's
    remainders: Buffer  # pairs [2, blocks of layers, paths]; even and odd layers take turns
    echoes: Buffer  # pairs [M]: what each point takes from a block of remainders
    heads: Matrix  # row 0: each path's remainder at this layer; row 1: its cost
    children: Buffer  # [M groups], for groups of paths; infinite in lanes without a path
    parents: np.ndarray  # [K, paths]
    choices: np.ndarray  # [K, paths]
    traced: np.ndarray  # double [3, paths or M]: the paths of two layers in turn, and the points
    alive: np.ndarray  # [K + 1]: the paths that enter each layer


def run(tree: Tree, paths: int, summed: bool = False) -> tuple[Tensor, Tensor]:
    through = tree.point_costs.new_empty(*tree.targets.shape, len(tree.points))
    worst = tree.point_costs.new_empty(tree.targets.shape[:2])
    paths = min(paths, len(tree.points) ** tree.targets.shape[-1])
    inputs = tree.targets.flatten(0, 1), tree.triangle, tree.points, tree.as_table()
    job = Job._make([*map(as_array, (*inputs, through.flatten(0, 1), worst.flatten())), paths, summed])
    _search(min(worst.numel(), through.numel() * paths // CHILDREN_PER_PART), job)
    return through, worst


@kernel
def _search(part: int, parts: int, job: Job) -> None:
    like, (vectors, layers, size), width = job.targets, job.through.shape, tile_width(job.targets)
    blocks = -(-layers // width)
    search = Search(
        new_matrix(like, layers + 1, layers),
        new_pairs(like, (2, blocks, job.paths)),
        new_pairs(like, (size,)),
        new_matrix(like, 2, job.paths),
        new_lanes(like, (size * -(-job.paths // width) + 4,)),
        np.empty((layers, job.paths), np.uint32),
        np.empty((layers, job.paths), np.uint32),
        np.empty((3, max(job.paths, size))),
        np.ones(layers + 1, np.int64),
    )
    loaded, per_channel = -1, vectors // len(job.triangles)
    for vector in share(part, parts, vectors):
        if loaded != vector // per_channel:
            loaded = vector // per_channel
            read_columns(search.columns, job.triangles[loaded])
        read_row(search.columns, layers, job.targets[vector])
        for block in range(blocks):
            search.remainders[0, block, 0] = get_block(search.columns, layers, block)
        _descend(job, search, job.point_costs[min(vector, len(job.point_costs) - 1)])
        job.worst[vector] = _soft_outputs(job.through[vector], search, job.summed)


@routine
def _descend(job: Job, search: Search, point_costs: np.ndarray) -> None:
    layers, threshold = len(search.parents), job.targets.dtype.type(4)
    search.heads.entries[1, 0, 0] = 0
    for layer in range(layers):
        alive = search.alive[layer]
        groups = _expand(job, search, layer, alive, point_costs[min(layer, len(point_costs) - 1)])
        wanted = search.alive[layer + 1] = min(job.paths, alive * len(job.points))
        if wanted < alive * len(job.points):
            low, threshold = _thresholds(search.children, groups * len(job.points), wanted, threshold)
            found = _collect(job, search, layer, groups, 0, -np.inf, low)
            if found < wanted:  # ties
                found = _collect(job, search, layer, groups, found, low, threshold)
        else:
            found = _collect(job, search, layer, groups, 0, -np.inf, np.inf)
        search.alive[layer + 1] = found  # fewer only if costs overflow
        _cancel(job, search, layer, found)


@inlined
def _expand(job: Job, search: Search, layer: int, alive: int, point_costs: np.ndarray) -> int:
    width, heads = tile_width(job.targets), search.heads
    groups, lane = -(-alive // width), np.uint64(layer % width)
    remainders = search.remainders.array[layer & 1, layer // width]
    for p in range(alive):
        heads.entries[0, 0, p], heads.entries[0, 1, p] = (
            remainders[p, lane],
            remainders[p, lane + np.uint64(width)],
        )
    for p in range(alive, groups * width):
        heads.entries[1, 0, p] = np.inf
    gain = search.columns.entries[layer, 0, layer]
    for m in range(len(job.points)):
        re, im, extra = gain * job.points[m, 0], gain * job.points[m, 1], point_costs[m]
        for group in range(groups):
            a, b = heads.blocks[0, 0, group] - re, heads.blocks[0, 1, group] - im
            search.children[m * groups + group] = fma(a, a, fma(b, b, heads.blocks[1, 0, group] + extra))
    for spare in range(3):  # they are counted four groups at a time
        search.children[len(job.points) * groups + spare] = np.inf
    return groups


@inlined
def _count_below(values: Buffer, groups: int, threshold: float) -> int:
    one = splat(values.array, 1.0)
    a = b = c = d = zero_like(one)
    for g in range(0, groups, 4):
        a, b = a + where(values[g] < threshold, one, 0.0), b + where(values[g + 1] < threshold, one, 0.0)
        c, d = c + where(values[g + 2] < threshold, one, 0.0), d + where(values[g + 3] < threshold, one, 0.0)
    return int(lane_sum((a + b) + (c + d)))


@routine
def _thresholds(values: Buffer, groups: int, wanted: int, guess: float) -> tuple[float, float]:
    """At most `wanted` values lie below the first, and at least as many below the second.

    They differ only if values tie. Counting against a threshold beats sorting.
    """
    cast = values.array.dtype.type
    low = high = guess
    below = above = _count_below(values, groups, guess)
    reach = cast(2)
    while below > wanted:
        low, high, above, reach = low - reach, low, below, reach + reach
        below = _count_below(values, groups, low)
    while above < wanted and high < np.inf:
        low, high, below, reach = high, high + reach, above, reach + reach
        above = _count_below(values, groups, high)
    while below < wanted < above:
        # Interpolation, kept off the ends so that it cannot creep.
        fraction = min(max(cast(wanted - below) / cast(above - below), cast(0.125)), cast(0.875))
        middle = low + (high - low) * fraction
        if not low < middle < high:
            middle = low + (high - low) * cast(0.5)
            if not low < middle < high:
                break
        count = _count_below(values, groups, middle)
        low, below = (middle, count) if count <= wanted else (low, below)
        high, above = (middle, count) if count > wanted else (high, above)
    return (low, low) if below == wanted else (high, high) if above == wanted else (low, high)


@inlined
def _collect(job: Job, search: Search, layer: int, groups: int, found: int, low: float, high: float) -> int:
    """Children that cost from `low` to below `high` join the `found` survivors, while there is room."""
    width, costs = tile_width(job.targets), search.heads.entries[1, 0]
    parents, choices, count = search.parents[layer], search.choices[layer], np.uint64(found)
    for m in range(len(job.points)):
        for first in range(0, groups, WORD // width):
            word = np.uint64(0)
            for g in range(min(WORD // width, groups - first)):
                children = search.children[m * groups + first + g]
                word |= (mask_bits(children < high) & ~mask_bits(children < low)) << np.uint64(g * width)
            values = search.children.array[m * groups + first :]
            while word and count < np.uint64(len(parents)):
                bit = trailing_zeros(word)
                word &= word - np.uint64(1)
                parents[count], choices[count] = np.uint64(first * width) + bit, m
                costs[count] = values[bit // np.uint64(width), bit % np.uint64(width)]
                count += np.uint64(1)
    return int(np.int64(count))


@inlined
def _cancel(job: Job, search: Search, layer: int, alive: int) -> None:
    width, layers, side = tile_width(job.targets), len(search.parents), layer & 1
    parents, choices = search.parents[layer], search.choices[layer]
    for block in range((layer + 1) // width, -(-layers // width) if layer + 1 < layers else 0):
        column = get_block(search.columns, layer, block)
        for m in range(len(job.points)):
            point = spread(column, job.points[m, 0], job.points[m, 1])
            search.echoes[m] = add_product(zero_like(column), column, point)
        for p in range(alive):
            remainder = search.remainders[side, block, parents[p]] - search.echoes[choices[p]]
            search.remainders[1 - side, block, p] = remainder


@routine
def _soft_outputs(through: np.ndarray, search: Search, summed: bool) -> float:
    """Fills `through`, and returns the worst survivor's cost."""
    costs, alive = search.heads.entries[1, 0], search.alive[len(through)]
    best, worst = np.inf, -np.inf
    for p in range(alive):
        best, worst = min(best, costs[p]), max(worst, costs[p])
    for layer in range(len(through)):
        for m in range(through.shape[1]):
            through[layer, m] = np.inf
    if not summed or worst - best > SUMMED_REACH:
        for p in range(alive):
            search.traced[0, p] = costs[p] - best
        _trace_back(through, search, np.bool_(False))
    if summed:
        for p in range(alive):
            search.traced[0, p] = math.exp(best - costs[p]) if costs[p] - best < SUMMED_REACH else 0.0
        _trace_back(through, search, np.bool_(True))
    return worst - best


@inlined
def _joined(a: float, b: float, summed: bool) -> float:
    return a + b if summed else a if a < b else b


@inlined
def _trace_back(through: np.ndarray, search: Search, summed: bool) -> None:
    """Passes the survivors' likelihoods, or else their costs, to their parents and to their points."""
    values, earlier, points = search.traced[0], search.traced[1], search.traced[2]
    nothing = 0.0 if summed else np.inf
    for layer in range(len(through) - 1, -1, -1):
        parents, choices, row = search.parents[layer], search.choices[layer], through[layer]
        for p in range(search.alive[layer]):
            earlier[p] = nothing
        for m in range(len(row)):
            points[m] = nothing
        # Survivors come in runs of one point, whose total stays in a register.
        choice, total = np.uint32(0), nothing
        for p in range(search.alive[layer + 1]):
            if choices[p] != choice:
                points[choice] = _joined(points[choice], total, summed)
                choice, total = choices[p], nothing
            total = _joined(values[p], total, summed)
            earlier[parents[p]] = _joined(values[p], earlier[parents[p]], summed)
        points[choice] = _joined(points[choice], total, summed)
        for m in range(len(row)):
            if points[m] != nothing:
                row[m] = min(row[m], -math.log(points[m]) if summed else points[m])
        values, earlier = earlier, values
