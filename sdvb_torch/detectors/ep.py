"""Expectation propagation on the whitened model."""

from functools import partial

from sdvb_torch.core.backends import BACKENDS, find_kernel
from sdvb_torch.core.checks import MAX_ITERATIONS, check_choice, check_count, check_number
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.tensors import holds_data, is_transformed, needs_gradient
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.base import PROPAGATION_LIMIT_DB, Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference import early_stop, propagation
from sdvb_torch.inference.priors import llrs_of
from sdvb_torch.inference.propagation import (
    INITIAL_PRECISION,
    MAX_CONFIDENCE,
    MIN_PRECISION,
    Progress,
    SymbolSettings,
)
from sdvb_torch.inference.propagation_gradient import trained_cavities
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.whitening import NormalEquations
from sdvb_torch.link.constellation import Constellation

STOP_LLR = 6.0


class EP(Detector):
    """Expectation propagation (Céspedes et al., 2014) fits a Gaussian to each symbol's prior, in turn.

    It works on the K-dimensional problem that is left after whitening y with R + (step^2 / 6) D D^H.

    Any constellation and K > N work. Saturation is not modelled; `SDEP` models it. Off a square grid,
    a symbol's two cavities are taken as independent.

    Args:
        iterations: passes over all sites.
        damping: the weight of a site's new value, so 1 is undamped.
        backend: "auto" takes a fused kernel where it can; "torch", "numba" and "triton" force a path.
        temper: a factor on a cavity's logits before its moments are matched. Below 1, a few undamped
            passes do the work of many damped ones.
        start: the sites' first precision, over that of the prior.
        stop_llr: a vector is decided once its weakest LLR is above this, which is checked after 5, 10, 20 ...
            passes. Its other passes run only if soft outputs are asked for. None decides after all of them.
    """

    reads_priors = of_our_forward()
    reads_equations = of_our_forward()
    _single_limit_db = PROPAGATION_LIMIT_DB

    def __init__(
        self,
        constellation: Constellation,
        iterations: int = 30,
        damping: float = 0.03,
        backend: str = "auto",
        *,
        temper: float = 1.0,
        start: float = INITIAL_PRECISION,
        stop_llr: float | None = STOP_LLR,
    ) -> None:
        super().__init__(constellation)
        self.iterations = check_count("iterations", iterations, 1, MAX_ITERATIONS)
        self.damping = check_number("damping", damping, 0, 1, positive=True)
        self.backend = check_choice("backend", backend, BACKENDS)
        self.temper = check_number("temper", temper, 0, 1, positive=True)
        self.start = check_number("start", start, MIN_PRECISION, MAX_CONFIDENCE)
        self.stop_llr = None if stop_llr is None else check_number("stop_llr", stop_llr, positive=True)

    @built_in
    def forward(self, observation: Observation, trace: bool = False) -> Detection:
        prior = observation.prior(self.constellation)
        equations, settings = observation.equations(self.backend), self._settings()
        if trace:
            return self._traced(equations, prior, settings)
        if self.stop_llr is None or observation.needs_soft or not self._may_stop(equations, prior):
            return Detection.of_evidence(
                self._final(cavities(equations, prior, settings, self.backend)), prior
            )
        return self._stopping(equations, prior, self.stop_llr)

    def _traced(
        self, equations: NormalEquations, prior: Constellation, settings: SymbolSettings
    ) -> Detection:
        sites, passes = None, []
        for number in range(settings.passes):
            cavity, _, sites = propagated(
                equations, prior, settings.of_pass(number), sites, backend=self.backend
            )
            passes.append((detection := Detection.of_evidence(self._final(cavity), prior)).indices)
        return detection.traced(passes[:-1])

    @outside_graphs
    def _may_stop(self, equations: NormalEquations, prior: Constellation) -> bool:
        """Stopping pays where decisions may be all that is wanted."""
        is_plain = not llrs_of(prior) and not needs_gradient(equations, self._settings())
        return (
            is_plain
            and self.iterations > early_stop.FIRST_STRETCH
            and holds_data(equations.matched)
            and not is_transformed(equations.matched)
        )

    @outside_graphs
    def _stopping(self, equations: NormalEquations, prior: Constellation, llr: float) -> Detection:
        propagate = partial(propagated, backend=self.backend)
        stopped = early_stop.Stopped(
            propagate, equations.to(prior.points.dtype), prior, self._settings(), llr
        )
        return Detection.of_decided(stopped.cavities, stopped.finished, prior)

    def _settings(self) -> SymbolSettings:
        return SymbolSettings(self.iterations, self.damping, self.start, temper=self.temper)

    def _final(self, cavity: Evidence) -> Evidence:
        return cavity


def propagated(
    equations: NormalEquations,
    prior: Constellation,
    settings: SymbolSettings,
    sites: Evidence | None = None,
    *,
    backend: str,
) -> Progress:
    """Runs EP's passes in the precision of `prior`, perhaps from the `sites` of earlier ones."""
    run = find_kernel("ep", backend, equations, *llrs_of(prior), sites, settings) or propagation.run
    return run(*equations.to(prior.points.dtype), prior, settings, sites)


def cavities(
    equations: NormalEquations, prior: Constellation, settings: SymbolSettings, backend: str
) -> Evidence:
    trained = trained_cavities(equations, prior, settings, backend)
    return trained or propagated(equations, prior, settings, backend=backend).cavity
