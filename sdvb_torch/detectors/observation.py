"""What a detector is given."""

import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from sdvb_torch.converters.converter import ADC, model_of, sampled
from sdvb_torch.core.checks import check_number
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import converted, power
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.front_end import (
    check_adc,
    checked_covariance,
    checked_interference,
    checked_llrs,
    checked_signals,
    disturbance,
    interferers_power,
    of_rows,
)
from sdvb_torch.inference.priors import informed
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.whitening import (
    LinearModel,
    NormalEquations,
    Whitened,
    differs_by_channel,
    noise_diagonal,
)
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.ofdm import Grid, taken, waveform
from sdvb_torch.link.scenario import Trials


class Stack(NamedTuple):
    """What tells that an observation's channels are the stacked subcarriers of OFDM."""

    grid: Grid
    guards: Tensor  # the samples of the other subcarriers, [F - A, B, T, N]

    def in_time(self, samples: Tensor) -> Tensor:
        """The stacked time samples [F B, T, N] that the ADC gave."""
        spectrum, numbers = samples.unflatten(0, (self.grid.count, -1)), self.grid.occupied + self.grid.guards
        if self.grid.guards:
            order = sorted(range(self.grid.size), key=numbers.__getitem__)
            spectrum = taken(torch.cat([spectrum, self.guards.to(samples)]), 0, order)
        return waveform(spectrum, 0).flatten(0, 1)

    def of_rows(self, rows: Tensor | slice) -> "Stack | None":
        """None unless they are all subcarriers of some channels."""
        count, batch = self.grid.count, self.guards.shape[1]
        every = torch.arange(count * batch, device="cpu")
        picked = every[rows.cpu() if isinstance(rows, Tensor) else rows]
        channels = picked[: len(picked) // count] % batch
        is_whole = torch.equal(picked, every.view(count, batch)[:, channels].flatten())
        return Stack(self.grid, self.guards[:, channels]) if is_whole else None


@dataclass(init=False, eq=False)
class Observation:
    """An observation holds samples y = H s + n - D e, with what the receiver knows about them.

    If either tensor has double precision, both become complex128; otherwise complex64.

    Args:
        samples: y [B, T, N].
        channel: H [B, N, K].
        adc: the converter that made the samples; None if they are not quantised.
        noise_cov: of n, as a variance or [N, N], or one for each channel: [B] or [B, N, N]. The VB
            detectors do without it.
        sent: the true symbol indices [B, T, K], which only genie bounds read.
        prior_llrs: ln P(1) / P(0) of each bit, [B, T, K, bits]. The result's `llrs` less these are extrinsic.
            A detector refuses them unless its `reads_priors` is true.
        symbol_energy: E |s|^2, which sets the gain of a conventional ADC. A detector takes it from its
            constellation; otherwise the default is 1.
        interference: F as [N, r] or [B, N, r], where F F^H is the covariance of interferers. It joins the
            noise.
        interference_power: theirs at the mean antenna, which sets the gain of a conventional ADC. By default
            it is that of `interference`.
    """

    samples: Tensor
    channel: Tensor
    adc: ADC | None
    noise_cov: Tensor | None
    sent: Tensor | None
    prior_llrs: Tensor | None = None
    symbol_energy: float | None = None
    interference: Tensor | None = None
    interference_power: float | None = None
    _kept: list[NormalEquations] | None = None  # between rounds; empty until a detector asks
    _stack: Stack | None = None
    _noise_at_signs: Tensor | None = None  # less than `noise_cov`, where the channel is an estimate

    def __init__(
        self,
        samples: Tensor,
        channel: Tensor,
        adc: ADC | None = None,
        noise_cov: Tensor | float | None = None,
        *,
        sent: Tensor | None = None,
        prior_llrs: Tensor | None = None,
        symbol_energy: float | None = None,
        interference: Tensor | None = None,
        interference_power: float | None = None,
    ) -> None:
        if symbol_energy is not None:
            self.symbol_energy = check_number("symbol_energy", symbol_energy, positive=True)
        self.samples, self.channel = checked_signals(samples=samples, channel=channel)
        self._check_shapes(sent)
        self.adc, self.sent = check_adc(adc), sent
        self.prior_llrs = checked_llrs(prior_llrs, self.samples, (*self.vector_shape, self.users))
        self.interference, self.interference_power = checked_interference(
            interference, interference_power, self.samples
        )
        batch, square = (len(samples),), (samples.shape[-1],) * 2
        self.noise_cov = checked_covariance(
            "noise_cov", noise_cov, self.samples, [(), square, batch, batch + square]
        )

    @classmethod
    def of(cls, trials: Trials, adc: ADC | None = None) -> "Observation":
        """Returns simulated trials as seen through `adc`."""
        if trials.grid is not None:
            raise ValueError("these trials have subcarriers: take WidebandObservation.of")
        samples = sampled(check_adc(adc), trials.received, trials.keys)
        return cls(samples, trials.known_channel, adc, trials.noise_cov, **trials.about_interferers)

    @property
    def users(self) -> int:
        return self.channel.shape[-1]

    @property
    def vector_shape(self) -> tuple[int, int]:
        return self.samples.shape[0], self.samples.shape[1]

    def of_channels(self, rows: Tensor | slice) -> Self:
        if isinstance(rows, slice) and rows == slice(None):
            return self
        part = copy.copy(self)
        part.samples, part.channel = self.samples[rows], self.channel[rows]
        part.interference = of_rows(self.interference, rows)
        part.sent = None if self.sent is None else self.sent[rows]
        part.prior_llrs = None if self.prior_llrs is None else self.prior_llrs[rows]
        if self._kept is not None:
            part._kept = [
                NormalEquations(
                    *(t.unflatten(0, (-1, len(self.samples)))[:, rows].flatten(0, 1) for t in kept)
                )
                for kept in self._kept
            ]
        part._stack = self._stack and self._stack.of_rows(rows)
        if self.noise_cov is not None and differs_by_channel(self.noise_cov):
            part.noise_cov = self.noise_cov[rows]
            part._noise_at_signs = None if self._noise_at_signs is None else self._noise_at_signs[rows]
        return part

    def carrying(self, constellation: object) -> Self:
        if self.symbol_energy is not None or getattr(constellation, "energy", 1.0) == 1:
            return self
        twin = copy.copy(self)
        twin.symbol_energy = getattr(constellation, "energy", None)
        return twin

    def in_double(self) -> "Observation":
        promoted = copy.copy(self)
        promoted._kept = None if self._kept is None else []  # or its detection would be of another kind
        promoted.samples, promoted.channel = (
            converted(t, torch.complex128) for t in (self.samples, self.channel)
        )
        promoted.interference = None if self.interference is None else self.interference.to(torch.complex128)
        if self.noise_cov is not None:
            promoted.noise_cov = self.noise_cov.to(torch.promote_types(self.noise_cov.dtype, torch.float64))
        return promoted

    @outside_graphs
    def prior(self, constellation: Constellation) -> Constellation:
        llrs = None if self.prior_llrs is None else self.prior_llrs.to(self.samples.dtype.to_real())
        return informed(constellation.like(self.samples), llrs)

    @outside_graphs
    def detection(self, evidence: Evidence, prior: Constellation) -> Detection:
        # Only shipped detectors get to keep equations, and only later rounds add priors to them.
        return Detection._of_evidence(evidence, prior, self._kept is not None and self.prior_llrs is not None)

    def keeping_equations(self) -> Self:
        twin = copy.copy(self)
        twin._kept = []
        return twin

    @outside_graphs
    def equations(self, backend: str = "auto") -> NormalEquations:
        kept = [] if self._kept is None else self._kept
        if not kept:
            kept.append(self.linear_model().normal_equations(backend))
        return kept[0]

    def for_reading_signs(self) -> Self:
        if self._noise_at_signs is None:
            return self
        twin = copy.copy(self)
        twin.noise_cov = self._noise_at_signs.to(self.known_noise())
        return twin

    def known_noise(self) -> Tensor:
        if self.noise_cov is None:
            raise ValueError("this detector needs Observation(noise_cov=...): a variance or an [N, N] matrix")
        return self.noise_cov

    def uniform_model(self) -> LinearModel:
        # With e taken as uniform in its bin, so that n - D e has the covariance R + (step^2 / 6) D D^H.
        return LinearModel(
            self.samples,
            self.channel,
            *disturbance(self.samples, self.adc, self.known_noise()),
            self.interference,
        )

    def linear_model(self) -> LinearModel:
        """The uniform model, or behind a conventional ADC that of Bussgang for each antenna's input."""
        model, converter = self.uniform_model(), model_of(self.adc)
        if not converter.is_conventional:
            return model
        gains, variances = converter.linearised(self.input_power())
        if self._stack and len(gains) > 1:
            gains, variances = (part.repeat(self._stack.grid.count, 1) for part in (gains, variances))
        return model._replace(samples=self.samples / gains[:, None], error_variances=variances)

    def input_power(self) -> Tensor:
        # At each antenna's ADC, [B, N]. Stacked subcarriers share their channel's, as they share its samples.
        signal = (self.symbol_energy or 1.0) * power(self.channel).sum(-1)
        others = interferers_power(self.interference, self.interference_power)
        noise = (noise_diagonal(self.known_noise()) + others).expand_as(signal)
        if grid := self._stack and self._stack.grid:
            signal = signal.unflatten(0, (grid.count, -1)).sum(0) / grid.size
        return signal + noise[: len(signal)]

    @outside_graphs
    @plain_arithmetic()
    def whitened(self) -> Whitened:
        """Returns `samples` [B, T, N] and `channel` [B, N, K] after whitening, at a cost quadratic in N."""
        return self.linear_model().whitened()

    @outside_graphs
    @plain_arithmetic()
    def normal_equations(self, dtype: torch.dtype | None = None) -> NormalEquations:
        """Returns H^H H [B, K, K] and H^H y [B, T, K] after whitening, in `dtype`.

        It is faster than `whitened`.
        """
        return self.linear_model().normal_equations().to(dtype or self.samples.dtype)

    def _check_shapes(self, sent: Tensor | None) -> None:
        samples, channel = self.samples, self.channel
        shapes = f"got samples {list(samples.shape)} and channel {list(channel.shape)}"
        if samples.ndim != 3 or channel.ndim != 3:
            hint = "; OFDM takes a WidebandObservation" * (channel.ndim == 4)
            raise ValueError(f"samples must have shape [B, T, N] and channel [B, N, K]; {shapes}{hint}")
        if samples.shape[0] != channel.shape[0]:
            raise ValueError(f"samples [B, T, N] and channel [B, N, K] differ in the batch size B; {shapes}")
        if samples.shape[2] != channel.shape[1]:
            raise ValueError(f"samples [B, T, N] and channel [B, N, K] differ in the antennas N; {shapes}")
        if 0 in (*samples.shape, *channel.shape):
            raise ValueError(f"samples and channel must not be empty; {shapes}")
        if sent is not None and sent.shape != (*samples.shape[:2], channel.shape[2]):
            raise ValueError(f"sent must have shape [B, T, K], not {list(sent.shape)}; {shapes}")
