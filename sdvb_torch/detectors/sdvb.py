"""Sigma-Delta variational Bayes."""

import torch
from torch import Tensor

from sdvb_torch.core.backends import BACKENDS, find_kernel
from sdvb_torch.core.checks import MAX_ITERATIONS, check_choice, check_count, check_flag, check_number
from sdvb_torch.core.devices import elements_at_once, placed
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection, Trace
from sdvb_torch.detectors.front_end import bin_settings
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference import variational
from sdvb_torch.inference.priors import llrs_of
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.truncated import MOMENTS
from sdvb_torch.inference.variational_gradient import through_kernel
from sdvb_torch.inference.variational_problem import NEUTRAL_CONTROLS, Problem, Settings
from sdvb_torch.link.constellation import Constellation

TRACE_ELEMENTS = 2**20  # logits, of the iterations that are decided together


class SDVB(Detector):
    """Sigma-Delta variational Bayes is the detector of the paper (Nguyen et al., arXiv 2410.03891).

    It does mean-field inference on y = H s + n - D e, and also infers the noise precision gamma.

    The observation's ADC selects the algorithm: orders 1 and 2 give the paper's Algorithms 1 and 2,
    order 0 gives MF-QVB, and no ADC gives MF-VB. The steps are in `inference.variational`.
    Under OFDM it updates the bins in time and the symbols in frequency, with one gamma for an OFDM symbol.

    Args:
        iterations: at most.
        tolerance: a vector stops once the mean square change of its symbols plus the squared
            relative change of gamma falls below this; 0 runs every iteration.
        schedule: "sequential" is the paper's antenna order; "interleaved" takes groups of distant antennas.
        backend: "auto" takes a fused kernel where one can do the job. Gradients are fused too,
            with exact moments, and no trace, prior LLRs or OFDM.
        moments: "exact", or the paper's "logistic" approximation.
        prior_shape, prior_rate: alpha and beta of the Gamma prior on gamma.
        checkpointing: the torch path recomputes each iteration in the backward pass, which bounds
            training memory. The fused backward pass always does.
    """

    reads_priors = of_our_forward()
    ignores_interference = of_our_forward()
    _single_limit_db = None

    def __init__(
        self,
        constellation: Constellation,
        iterations: int = 50,
        tolerance: float = 1e-5,
        schedule: str = "interleaved",
        backend: str = "auto",
        *,
        moments: str = "exact",
        prior_shape: float = 0.0,
        prior_rate: float = 0.0,
        checkpointing: bool = False,
    ) -> None:
        super().__init__(constellation)
        self.iterations = check_count("iterations", iterations, 1, MAX_ITERATIONS)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.schedule = check_choice("schedule", schedule, ("interleaved", "sequential"))
        self.backend = check_choice("backend", backend, BACKENDS)
        self.moments = check_choice("moments", moments, MOMENTS)
        self.prior_shape = check_number("prior_shape", prior_shape, 0)
        self.prior_rate = check_number("prior_rate", prior_rate, 0)
        self.checkpointing = check_flag("checkpointing", checkpointing)

    def controls(self) -> Tensor:
        """[iterations, 4], with the columns of `NEUTRAL_CONTROLS`."""
        return torch.tensor(list(NEUTRAL_CONTROLS.values())).expand(self.iterations, -1)

    @built_in
    def forward(self, observation: Observation, trace: bool = False) -> Detection:
        """Detects an `observation`. With `trace`, the result's `trace` holds every iteration."""
        problem, prior = self._problem(observation), observation.prior(self.constellation)
        settings = Settings(
            prior,
            self.tolerance,
            self.schedule,
            self.moments,
            self.prior_shape,
            self.prior_rate,
            trace,
            self.checkpointing,
        )
        has_backward = self.moments == "exact" and not trace and observation.prior_llrs is None
        name, has_backward = ("sdvb_ofdm", False) if problem.grid else ("sdvb", has_backward)
        kernel = find_kernel(name, self.backend, *problem, *llrs_of(prior), differentiable=has_backward)
        history = (
            through_kernel(kernel, self.backend, problem, settings)
            if kernel
            else variational.run(problem, settings)
        )

        def logits(iteration: slice) -> Tensor:
            return Evidence.circular(history.linear[iteration], history.precision[iteration]).logits(prior)

        course = None
        if trace:
            size = max(
                elements_at_once(problem.samples.device, TRACE_ELEMENTS)
                // (history.linear[0].numel() * len(prior)),
                1,
            )
            stretches = (slice(first, first + size) for first in range(0, self.iterations, size))
            indices = torch.cat([logits(stretch).max(-1).indices for stretch in stretches])
            course = Trace(indices, history.gamma, history.residual)
        detection = Detection.of_evidence(Evidence.circular(history.linear[-1], history.precision[-1]), prior)
        detection.trace = course
        return detection

    @outside_graphs
    def _problem(self, observation: Observation) -> Problem:
        samples, stack = observation.samples, observation._stack
        controls = placed(self.controls(), real_parts(samples))
        bins = bin_settings(samples, observation.adc, stack is not None)
        samples = stack.in_time(samples) if stack else samples
        return Problem(samples, observation.channel, *bins, controls, stack.grid if stack else None)
