"""Expectation propagation on the whitened model."""

from sdvb_torch.core.backends import CPU_BACKENDS, find_kernel
from sdvb_torch.core.checks import MAX_ITERATIONS, check_choice, check_count, check_number
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference import propagation
from sdvb_torch.link.constellation import Constellation


class EP(Detector):
    """EP on the K-dimensional problem left after whitening y with R + (step^2 / 6) D D^H.

    Any constellation and K > N work. Saturation is not modelled; `SDEP` models it.

    Args:
        iterations: passes over all sites.
        damping: the weight of a site's new value, so 1 is undamped.
        backend: "auto" takes the CPU kernel where it can; "torch" and "numba" force a path.
    """

    _single_limit_db = 44.0

    def __init__(
        self, constellation: Constellation, iterations: int = 30, damping: float = 0.03, backend: str = "auto"
    ) -> None:
        super().__init__(constellation)
        self.iterations = check_count("iterations", iterations, 1, MAX_ITERATIONS)
        self.damping = check_number("damping", damping, 0, 1, positive=True)
        self.backend = check_choice("backend", backend, CPU_BACKENDS)

    @built_in
    def forward(self, observation: Observation) -> Detection:
        gram, matched = (
            observation.linear_model().normal_equations(self.backend).to(observation.samples.dtype)
        )
        run = find_kernel("ep", self.backend, matched, gram) or propagation.run
        settings = propagation.SymbolSettings(self.iterations, self.damping)
        evidence = run(gram, matched, self.constellation.like(matched), settings)
        return Detection(evidence.logits(self.constellation), self.constellation)
