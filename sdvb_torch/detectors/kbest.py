"""K-best list search on the whitened model."""

import torch

from sdvb_torch.core.backends import CPU_BACKENDS, find_kernel
from sdvb_torch.core.checks import check_choice, check_count, check_number
from sdvb_torch.detectors.base import Detector
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference import tree_search
from sdvb_torch.link.constellation import Constellation


class KBest(Detector):
    """Breadth-first search of the sorted-QR tree, which keeps `paths` survivors a layer.

    `indices` is the best survivor: on unquantised samples the near-ML reference, and exact MAP
    when `paths` covers the tree. A point's logit is that of the best survivor through it (max-log).

    Args:
        missing_penalty: a point that no survivor takes counts as this much less likely than the
            best path, in nats, or as the worst survivor if that is less likely still.
    """

    def __init__(
        self,
        constellation: Constellation,
        paths: int = 64,
        missing_penalty: float = 20.0,
        backend: str = "auto",
    ) -> None:
        super().__init__(constellation)
        self.paths = check_count("paths", paths, 1, 2**24 // len(constellation))
        self.missing_penalty = check_number("missing_penalty", missing_penalty, positive=True)
        self.backend = check_choice("backend", backend, CPU_BACKENDS)

    def forward(self, observation: Observation) -> Detection:
        tree, order = tree_search.sorted_tree(observation.whitened(), self.constellation)
        run = find_kernel("kbest", self.backend, *tree) or tree_search.run
        costs, worst = run(tree, self.constellation.like(tree.targets), self.paths)
        costs = torch.where(costs.isinf(), worst.clamp_min(self.missing_penalty)[..., None, None], costs)
        return Detection(-costs.take_along_dim(order.argsort(-1)[:, None, :, None], 2), self.constellation)
