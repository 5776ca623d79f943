"""Expectation propagation with the exact quantiser bins."""

import math
from functools import partial

from torch import Tensor

from sdvb_torch.converters.converter import model_of
from sdvb_torch.core.backends import CPU_BACKENDS, find_kernel
from sdvb_torch.core.checks import MAX_ITERATIONS, check_choice, check_count, check_number
from sdvb_torch.detectors.abilities import of_our_forward
from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.ep import EP, cavities, propagated
from sdvb_torch.detectors.front_end import bin_settings
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference import bin_propagation, ofdm_propagation, pooled_propagation
from sdvb_torch.inference.priors import llrs_of
from sdvb_torch.inference.propagation import SymbolSettings
from sdvb_torch.inference.whitening import noise_diagonal
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.ofdm import Grid

# Of one user's error at 1 bit, the share that lies in the rows' strengths; and the most that is felt of it,
# in variances of the noise. The latter was chosen on twelve links with 1 to 4 users.
ROW_SHARE, ROW_NOISES = 0.9, 6.0


class SDEP(Detector):
    """Sigma-Delta expectation propagation is `EP` with a site for each bin of e as well.

    It is this package's own extension, for y = H s + n - D e.

    Saturation and 1-bit converters are modelled exactly. Order 0 gives the EP detector for
    conventional few-bit ADCs, and no ADC gives `EP`. With white noise the cost is linear in N, also
    beside interferers, and behind our estimators unless the channels fill over half of all directions.
    Coloured noise takes a dense torch path, cubic in N for each vector. Under OFDM the bins are in time, and
    those of an OFDM symbol share one variance; the cost is then quadratic in N.

    Args:
        iterations, damping: the passes over the bins, and the weight of their new sites.
        symbol_iterations, symbol_damping: the same for the symbols, inside each of those passes.
        warm_up: the first passes move the bins only. Symbols that commit while open bins still
            count as closed do not recover.
        backend: "auto" takes the CPU kernel where it can; "torch" and "numba" force a path.
        variances: with "pooled", all bins of a vector share one variance, which is several times faster. It
            is for a conventional ADC in white noise, and loses at 1 bit and high SNR.
    """

    reads_priors = of_our_forward()
    _single_limit_db, _limit_counts_interferers = 36.0, True

    def __init__(
        self,
        constellation: Constellation,
        iterations: int = 8,
        damping: float = 0.8,
        symbol_iterations: int = 6,
        symbol_damping: float = 0.03,
        warm_up: int = 3,
        backend: str = "auto",
        *,
        variances: str = "each",
    ) -> None:
        super().__init__(constellation)
        self.iterations = check_count("iterations", iterations, 1, MAX_ITERATIONS)
        self.damping = check_number("damping", damping, 0, 1, positive=True)
        self.symbol_iterations = check_count("symbol_iterations", symbol_iterations, 1, 100)
        self.symbol_damping = check_number("symbol_damping", symbol_damping, 0, 1, positive=True)
        self.warm_up = min(check_count("warm_up", warm_up, 0), self.iterations - 1)
        self.backend = check_choice("backend", backend, CPU_BACKENDS)
        self.variances = check_choice("variances", variances, ("each", "pooled"))

    @built_in
    def forward(self, observation: Observation, trace: bool = False) -> Detection:
        if model_of(observation.adc).is_unquantised:
            passes = min((self.iterations - self.warm_up) * self.symbol_iterations, MAX_ITERATIONS)
            return EP(self.constellation, passes, self.symbol_damping, self.backend)(observation, trace=trace)
        # The kernels keep no history, so a trace runs each number of passes by itself.
        earlier = (self._after(passes, observation).indices for passes in range(1, self.iterations))
        detection = self._after(self.iterations, observation)
        return detection.traced(earlier) if trace else detection

    def _after(self, passes: int, observation: Observation) -> Detection:
        samples, adc = observation.samples, observation.adc
        stack, prior = observation._stack, observation.prior(self.constellation)
        if model_of(adc).gives_signs_alone and not stack:
            observation = _as_felt_in_signs(observation)
        told = observation.front_end
        if told.error_share is not None and stack:  # all OFDM symbols share one dense matrix anyway
            observation = observation.replaced(noise_cov=told.whole_noise)
        bins, uniform = bin_settings(samples, adc, stack is not None), observation.uniform_model()
        if not stack and self.variances == "each" and uniform.noise_cov.ndim < 2:
            uniform = uniform.with_interferers_as_users()  # which keeps the noise white
        channel, noise = uniform.channel, uniform.whole_noise()
        interferers = channel.shape[-1] - observation.users
        problem = bin_propagation.BinProblem(samples, channel, noise, *bins, interferers)
        if (share := observation.front_end.error_share) is not None:
            problem = problem._replace(blur=share * problem.half_step**2 / 3)
        symbols = SymbolSettings(self.symbol_iterations, self.symbol_damping)
        settings = bin_propagation.BinSettings(passes, self.damping, self.warm_up, symbols)
        model = model_of(adc)
        if stack and told.interference is not None and told.interference.ndim == 3:
            raise ValueError(
                "under OFDM, SDEP takes one interference for all channels: make it known, or take EP"
            )
        if stack:
            problem = problem._replace(samples=stack.in_time(samples))
        if self.variances == "pooled":
            if not model.is_conventional or noise.ndim > 1:
                raise ValueError(
                    "SDEP with variances='pooled' needs a conventional ADC and white noise, which a "
                    "feedback loop, coupling, interferers and a channel estimate's error rule out: take "
                    "variances='each'"
                )
            grid, propagate = stack.grid if stack else Grid.of(1), partial(propagated, backend=self.backend)
            evidence = pooled_propagation.run(problem, grid, prior, settings, propagate, self.backend)
            return Detection.of_evidence(evidence, prior)
        power = observation.input_power().mean(-1, keepdim=True).detach() if model.is_conventional else None
        if stack:
            refine = partial(cavities, backend=self.backend)
            start = None if power is None else model.linearised(power)
            evidence = ofdm_propagation.run(problem, stack.grid, prior, settings, refine, start)
            return Detection.of_evidence(evidence, prior)
        if power is not None and model.gives_signs_alone:
            # Signs have no scale. So each channel takes the one at which the first pass is Bussgang's.
            scales = 2 * problem.half_step / (math.pi * power[:, 0]).sqrt()
            noises = noise * (scales if noise.ndim < 2 else scales[:, None, None]) ** 2
            problem = problem._replace(channel=problem.channel * scales[:, None, None], noise_cov=noises)
        if noise.ndim > 1 and self.backend == "numba":
            raise ValueError("backend='numba' needs white noise; use backend='auto' for a coloured noise_cov")
        kernel = None if noise.ndim > 1 else find_kernel("sdep", self.backend, *problem, *llrs_of(prior))
        evidence = (kernel or bin_propagation.run)(problem, prior, settings)
        return Detection.of_evidence(evidence, prior)


def _as_felt_in_signs(observation: Observation) -> Observation:
    """Keeps the part of an estimate's error that turns the signs of a conventional 1-bit ADC.

    Signs do not tell how strong an antenna's row of H is, which with few users is much of the error. Nor does
    that strength turn a sign, unless the noise helps. Counted in full, it would make the detector expect many
    turned signs, and take each symbol for a strong one.
    """
    told = observation.front_end
    if not isinstance(variances := told.error_variances, Tensor):
        return observation
    size, noise = variances.mean(-1), noise_diagonal(told.known_noise()).mean()
    felt = 1 - ROW_SHARE / observation.users * size / (size + ROW_NOISES * noise)
    return observation.replaced(front_end=told.with_error_times(felt))
