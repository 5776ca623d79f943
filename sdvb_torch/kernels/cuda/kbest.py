"""`inference.list_search` in one launch. A program keeps one vector's list in registers.

Nothing is sorted. The cost of the last survivor is found bit by bit, and the survivors then move together.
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
    constants = constants | {"HALVINGS": (constants["PATHS"] * WIDTH.value).bit_length() - 1}
    Launch(_search, worst.numel(), tree_arguments(tree) | own, constants, options).start(worst.device)
    return through, worst


@triton.jit
def _cheapest(
    costs: tl.tensor, codes: tl.tensor, paths: tl.tensor, PATHS: tl.constexpr, HALVINGS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """The `paths` cheapest candidates, as [PATHS]. Costs are not negative, so their bits order them."""
    keys, limit = costs.to(tl.int32, bitcast=True) & 0x7FFFFFFF, tl.full([], 0, tl.int32)
    for bit in range(31):
        tried = limit | (0x40000000 >> bit)
        limit = tl.where(tl.sum((keys < tried).to(tl.int32), 0) < paths, tried, limit)
    below, tied = (keys < limit).to(tl.int32), (keys == limit).to(tl.int32)
    taken = tl.cumsum(below, 0) + tl.minimum(tl.cumsum(tied, 0), paths - tl.sum(below, 0))
    slot = tl.arange(0, PATHS)
    source = tl.zeros_like(slot)
    for halving in range(HALVINGS):
        step = (PATHS * WIDTH // 2) >> halving
        source += tl.where(tl.gather(taken, source + step - 1, 0) <= slot, step, 0)
    return tl.where(slot < paths, tl.gather(costs, source, 0), INFINITY), tl.gather(codes, source, 0)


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
    vector, slot, index, lane = (
        tl.program_id(0).to(tl.int64),
        tl.arange(0, PATHS),
        tl.arange(0, LAYERS),
        tl.arange(0, WIDTH),
    )
    costs, choices = tl.where(slot == 0, 0.0, INFINITY), tl.zeros([PATHS, LAYERS], tl.int32)
    for layer in range(layers):
        row, target = (
            triangles + 2 * (vector // vectors * layers + layer) * layers,
            targets + 2 * (vector * layers + layer),
        )
        a, b = (
            tl.load(row + 2 * index, index < layer, 0.0)[None, :],
            tl.load(row + 2 * index + 1, index < layer, 0.0)[None, :],
        )
        x, y = tl.load(points + 2 * choices), tl.load(points + 2 * choices + 1)
        rest_re, rest_im = (
            tl.load(target) - tl.sum(a * x - b * y, 1),
            tl.load(target + 1) - tl.sum(a * y + b * x, 1),
        )
        gain, own = tl.load(row + 2 * layer), point_costs + informed * (vector * layers + layer) * size
        kept, codes = tl.full([PATHS], INFINITY, tl.float32), tl.zeros_like(slot)
        for first in range(0, size, WIDTH - 1):
            point = tl.minimum(first + tl.maximum(lane - 1, 0), size - 1)
            gap_re = rest_re[:, None] - gain * tl.load(points + 2 * point)[None, :]
            gap_im = rest_im[:, None] - gain * tl.load(points + 2 * point + 1)[None, :]
            children = (
                costs[:, None]
                + (gap_re * gap_re + gap_im * gap_im)
                + tl.load(own + point, first + lane <= size, INFINITY)[None, :]
            )
            is_new = (lane > 0)[None, :]
            rivals = tl.where(is_new, children, kept[:, None])
            names = tl.where(is_new, point[None, :] * PATHS + slot[:, None], codes[:, None])
            kept, codes = _cheapest(
                tl.reshape(rivals, [PATHS * WIDTH]),
                tl.reshape(names, [PATHS * WIDTH]),
                paths,
                PATHS,
                HALVINGS,
            )
        parents = tl.broadcast_to((codes % PATHS)[:, None], [PATHS, LAYERS])
        costs, choices = (
            kept,
            tl.where(index[None, :] == layer, (codes // PATHS)[:, None], tl.gather(choices, parents, 0)),
        )

    is_path = costs < INFINITY
    costs -= tl.min(costs, 0)
    tl.store(worst + vector, tl.max(tl.where(is_path, costs, 0.0), 0))
    for point in range(size):
        passes = (choices == point) & is_path[:, None]
        least = tl.min(tl.where(passes, costs[:, None], INFINITY), 0)
        if summed > 0:
            gaps = tl.where(passes, least[None, :], -INFINITY) - tl.where(passes, costs[:, None], 0.0)
            least -= tl.log(tl.maximum(tl.sum(tl.exp(gaps), 0), 1.0))
        tl.store(through + (vector * layers + index) * size + point, least, index < layers)
