"""Exact maximum-likelihood detection on the whitened model."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sdvb_torch.core.backends import BACKENDS, find_kernel
from sdvb_torch.core.checks import check_choice, check_count
from sdvb_torch.core.devices import elements_at_once
from sdvb_torch.core.tensors import holds_data
from sdvb_torch.detectors.abilities import of_our_forward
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
# Most vectors need no such list: the first search has a few times as many nodes as the lists would take.
FIRST_NODES = 8000
GROUP_ELEMENTS = 2**23  # numbers in the lists of the vectors that are searched together; more on a GPU


class ML(Detector):
    """Maximum-likelihood detection finds the most probable vector of symbols, priors included.

    It runs a sphere search of the sorted tree.

    On unquantised samples that is exact MAP; behind an ADC, MAP for the whitened model. It gives
    hard decisions and no gradients; `KBest` gives soft outputs. The result's `exact` [B, T] is
    true where the search finished. Elsewhere the decision is at least as probable as that of
    `KBest` with 64 or 256 paths, or with `max_nodes` / K paths, up to 4,096, if that is more. The kernels
    and torch count nodes differently, so they may give up on different vectors.

    Args:
        max_nodes: the nodes that a vector's search may enter, once K-best has given it a radius.
        backend: "auto" takes a fused kernel where it can; "torch", "numba" and "triton" force a path.
    """

    reads_priors = of_our_forward()
    reads_equations = of_our_forward()

    def __init__(self, constellation: Constellation, max_nodes: int = 100_000, backend: str = "auto") -> None:
        super().__init__(constellation)
        self.max_nodes = check_count("max_nodes", max_nodes, 1, 2**53)
        self.backend = check_choice("backend", backend, BACKENDS)

    @built_in
    @torch.no_grad()
    def forward(self, observation: Observation) -> Detection:
        equations = observation.equations(self.backend)
        tree, layers = sorted_tree(
            equations, observation.prior(self.constellation), self.backend, torch.complex128
        )
        paths, exact = Paths.unknown(tree), torch.zeros_like(tree.targets[..., 0], dtype=torch.bool)
        if holds_data(exact):
            paths, exact = self._searched(tree, paths, min(FIRST_NODES, self.max_nodes))
            self._finish(tree, paths, exact, observation.samples.dtype)
        indices = paths.choices.gather(2, layers[:, None].expand_as(paths.choices))
        return Detection.hard(indices, self.constellation.like(observation.samples), exact=exact)

    def _searched(self, tree: Tree, known: Paths, max_nodes: int) -> tuple[Paths, Tensor]:
        return (find_kernel("sphere", self.backend, *tree) or sphere_search.run)(tree, known, max_nodes)

    def _finish(self, tree: Tree, paths: Paths, exact: Tensor, dtype: torch.dtype) -> None:
        """Searches the open vectors again from K-best's decisions, in place."""
        if not len(places := (~exact).nonzero()):
            return
        for where, part, known in self._listed(tree, paths, places, FALLBACK_PATHS, dtype):
            found, exact[where] = self._searched(part, known, self.max_nodes)
            paths.choices[where], paths.costs[where] = found
        # Depth first, a search that runs out has seen little but the neighbours of its start.
        if (length := min(self.max_nodes // tree.targets.shape[-1], LONGEST_LIST)) > max(FALLBACK_PATHS):
            for where, _, known in self._listed(tree, paths, (~exact).nonzero(), (length,), dtype):
                paths.choices[where] = known.choices

    def _listed(
        self, tree: Tree, paths: Paths, places: Tensor, lengths: tuple[int, ...], dtype: torch.dtype
    ) -> Iterator[tuple[tuple[Tensor, Tensor], Tree, Paths]]:
        """Groups of `places`, each as a channel of its own, with the best of `paths` and K-best's."""
        users, elements = tree.targets.shape[-1], elements_at_once(places.device, GROUP_ELEMENTS)
        size = max(1, elements // (max(*lengths, users) * (users + len(tree.points))))
        k_best = (
            find_kernel("kbest", "auto" if self.backend == "triton" else self.backend, *tree)
            or list_search.run
        )
        for group in places.split(size) if len(places) else ():
            where = group[:, :1], group[:, 1:]
            part = Tree(tree.targets[where], tree.triangle[group[:, 0]], tree.points, tree.costs_at(*where))
            known = Paths(paths.choices[where], paths.costs[where])
            for length in lengths:
                known = known.or_better(Paths.through(part, k_best(part.to(dtype), length)[0].argmin(-1)))
            yield where, part, known
