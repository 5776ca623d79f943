"""K-best list search on the whitened model."""

import math

from sdvb_torch.core.backends import BACKENDS, find_kernel
from sdvb_torch.core.checks import check_choice, check_count, check_number
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection, normalised
from sdvb_torch.detectors.lmmse import linear_evidence
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference import list_search
from sdvb_torch.inference.tree import sorted_tree
from sdvb_torch.link.constellation import LOG_ZERO, Constellation

# The mass outside a list, in lists of its worst survivor. From 5 to 25, rates hardly differ at any QAM size.
MISSED_LISTS = 10


class KBest(Detector):
    """K-best detection (Guo and Nilsson, 2006) searches the sorted-QR tree breadth first.

    It keeps `paths` survivors in each layer.

    The users are sorted by how certain they are. The cost grows with `paths` times M.

    Args:
        soft: with "max", a point's logit is that of the best survivor through it, and `indices` is
            the best survivor. With "sum", the likelihoods of all survivors through it are summed,
            and `indices` is each user's most probable point. If `paths` covers the tree, these are
            `ML`'s decision and the exact marginals. "filled" is "sum" mixed with `LMMSE`'s
            probabilities, by the share of the posterior that the list seems to miss. It decodes best.
        missing_penalty: a point that no survivor takes counts as this much less likely than the
            best path, in nats, or as the worst survivor if that is less likely still. With prior LLRs it
            does not act, and every list is filled.
        backend: "auto" takes a fused kernel where it can; "torch", "numba" and "triton" force a path.
    """

    reads_priors = of_our_forward()
    reads_equations = of_our_forward()

    def __init__(
        self,
        constellation: Constellation,
        paths: int = 64,
        missing_penalty: float = 20.0,
        backend: str = "auto",
        *,
        soft: str = "filled",
    ) -> None:
        super().__init__(constellation)
        self.paths = check_count("paths", paths, 1, 2**24 // len(constellation))
        self.missing_penalty = check_number("missing_penalty", missing_penalty, positive=True)
        self.soft = check_choice("soft", soft, ("max", "sum", "filled"))
        self.backend = check_choice("backend", backend, BACKENDS)

    @built_in
    def forward(self, observation: Observation) -> Detection:
        equations, prior = observation.equations(self.backend), observation.prior(self.constellation)
        tree, layers = sorted_tree(equations, prior, self.backend, observation.samples.dtype)
        costs, worst = (find_kernel("kbest", self.backend, *tree) or list_search.run)(
            tree, self.paths, self.soft != "max"
        )
        costs, worst = costs.gather(2, layers[:, None, :, None].expand_as(costs)), worst[..., None, None]
        # A fixed penalty would cut the priors off, and so turn the extrinsic LLRs against them.
        has_llrs = observation.prior_llrs is not None
        # Every survivor costs no more than the worst, so the limit acts on missing points alone.
        logits = -costs.minimum(worst.clamp_min(-LOG_ZERO if has_llrs else self.missing_penalty))
        if (self.soft == "filled" or has_llrs) and self.paths < len(prior) ** observation.users:
            filling = normalised(linear_evidence(equations, prior).logits(prior))
            logits = logits.logaddexp(filling + (math.log(MISSED_LISTS * self.paths) - worst))
        return Detection(logits, self.constellation)
