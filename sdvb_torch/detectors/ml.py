"""Exact maximum-likelihood detection on the whitened model."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sdvb_torch.core.backends import CPU_BACKENDS, find_kernel
from sdvb_torch.core.checks import check_choice, check_count
from sdvb_torch.core.tensors import holds_data
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference import list_search, sphere_search
from sdvb_torch.inference.sphere_search import Paths
from sdvb_torch.inference.tree import Tree, sorted_tree
from sdvb_torch.link.constellation import Constellation

# `KBest`'s default list and the shipped receivers'. The longer one is not better for every vector.
FALLBACK_PATHS = (64, 256)
LONGEST_LIST = 4096  # for a vector whose search ran out; it gets as many nodes as the search had
# The kernel first searches without a radius, for a few times as long as those lists would take.
FIRST_NODES = 8000
GROUP_ELEMENTS = 2**23  # numbers in the lists of the vectors that are searched together


class ML(Detector):
    """The most probable vector of symbols, priors included, by sphere search of the sorted tree.

    On unquantised samples that is exact MAP; behind an ADC, MAP for the whitened model. It gives
    hard decisions and no gradients; `KBest` gives soft outputs. The result's `exact` [B, T] is
    true where the search finished. Elsewhere the decision is at least as probable as that of
    `KBest` with 64 or 256 paths, or with `max_nodes` / K paths, up to 4,096, if that is more.

    Args:
        max_nodes: the nodes that a vector's search may enter, once K-best has given it a radius.
        backend: "auto" takes the CPU kernel where it can; "torch" and "numba" force a path.
    """

    reads_priors = True

    def __init__(self, constellation: Constellation, max_nodes: int = 100_000, backend: str = "auto") -> None:
        super().__init__(constellation)
        self.max_nodes = check_count("max_nodes", max_nodes, 1, 2**53)
        self.backend = check_choice("backend", backend, CPU_BACKENDS)

    @built_in
    @torch.no_grad()
    def forward(self, observation: Observation) -> Detection:
        equations = observation.equations(self.backend)
        tree, layers = sorted_tree(
            equations, observation.prior(self.constellation), self.backend, torch.complex128
        )
        paths = Paths.unknown(tree)
        if kernel := find_kernel("sphere", self.backend, *tree):
            paths, exact = kernel(tree, paths, min(FIRST_NODES, self.max_nodes))
        else:
            exact = torch.zeros_like(paths.costs, dtype=torch.bool)
        self._finish(tree, paths, exact)
        indices = paths.choices.gather(2, layers[:, None].expand_as(paths.choices))
        return Detection.hard(indices, self.constellation.like(observation.samples), exact=exact)

    def _finish(self, tree: Tree, paths: Paths, exact: Tensor) -> None:
        """Searches the open vectors again from K-best's decisions, in place."""
        if not holds_data(exact) or exact.all():
            return
        search = find_kernel("sphere", self.backend, *tree) or sphere_search.run
        for where, part, known in self._listed(tree, paths, exact, FALLBACK_PATHS):
            found, exact[where] = search(part, known, self.max_nodes)
            paths.choices[where], paths.costs[where] = found
        # Depth first, a search that runs out has seen little but the neighbours of its start.
        if (length := min(self.max_nodes // tree.targets.shape[-1], LONGEST_LIST)) > max(FALLBACK_PATHS):
            for where, _, known in self._listed(tree, paths, exact, (length,)):
                paths.choices[where] = known.choices

    def _listed(
        self, tree: Tree, paths: Paths, exact: Tensor, lengths: tuple[int, ...]
    ) -> Iterator[tuple[tuple[Tensor, Tensor], Tree, Paths]]:
        """Groups of open vectors, each as a channel of its own, with the best of `paths` and K-best's."""
        users, places = tree.targets.shape[-1], (~exact).nonzero()
        size = max(1, GROUP_ELEMENTS // (max(*lengths, users) * (users + len(tree.points))))
        k_best = find_kernel("kbest", self.backend, *tree) or list_search.run
        for group in places.split(size) if len(places) else ():
            where = group[:, :1], group[:, 1:]
            part = Tree(tree.targets[where], tree.triangle[group[:, 0]], tree.points, tree.costs_at(*where))
            known = Paths(paths.choices[where], paths.costs[where])
            for length in lengths:
                known = known.or_better(Paths.through(part, k_best(part, length)[0].argmin(-1)))
            yield where, part, known
