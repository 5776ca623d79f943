"""What a detector is given."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from sdvb_torch.converters.converter import ADC, sampled
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import converted, power
from sdvb_torch.detectors.arguments import check_adc, checked_llrs, checked_signals
from sdvb_torch.detectors.front_end import FrontEnd, Samples
from sdvb_torch.inference.priors import informed
from sdvb_torch.inference.whitening import LinearModel, NormalEquations, Whitened, noise_diagonal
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
class Observation(Samples):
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

    channel: Tensor = field(kw_only=True)
    sent: Tensor | None = None
    # The next two are no arguments, and so no fields.
    _equations = cast(NormalEquations | None, None)  # from `with_equations`
    _stack = cast(Stack | None, None)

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
        self.samples, self.channel = checked_signals(samples=samples, channel=channel)
        self._check_shapes(sent)
        told = {"interference": interference, "interference_power": interference_power}
        self.front_end = FrontEnd.checked(
            self.samples, True, adc, noise_cov, symbol_energy=symbol_energy, **told
        )
        self.prior_llrs = checked_llrs(prior_llrs, self.samples, (*self.vector_shape, self.users))
        self.sent = sent

    @classmethod
    def of(cls, trials: Trials, adc: ADC | None = None) -> "Observation":
        """Returns simulated trials as seen through `adc`."""
        if trials.grid is not None:
            raise ValueError("these trials have subcarriers: take WidebandObservation.of")
        if trials.moves:
            raise ValueError("the channels of these trials move: take MovingObservation.of")
        samples = sampled(check_adc(adc), trials.received, trials.keys)
        return cls(samples, trials.known_channel, adc, trials.noise_cov, **trials.about_interferers)

    @property
    def users(self) -> int:
        return self.channel.shape[-1]

    def of_channels(self, rows: Tensor | slice) -> Self:
        if isinstance(rows, slice) and rows == slice(None):
            return self
        part = super().of_channels(rows)
        part.channel, part.sent = self.channel[rows], None if self.sent is None else self.sent[rows]
        part._stack = self._stack and self._stack.of_rows(rows)
        if self._equations is not None:  # under OFDM they are stacked
            by_subcarrier = (each.unflatten(0, (-1, len(self.samples))) for each in self._equations)
            part._equations = NormalEquations(*(each[:, rows].flatten(0, 1) for each in by_subcarrier))
        return part

    def in_double(self) -> "Observation":
        samples, channel = (converted(each, torch.complex128) for each in (self.samples, self.channel))
        told = self.front_end.mapped(
            lambda part: part.to(torch.promote_types(part.dtype, torch.float64)), True
        )
        return self.replaced(samples=samples, channel=channel, front_end=told, _equations=None)

    @outside_graphs
    def prior(self, constellation: Constellation) -> Constellation:
        llrs = None if self.prior_llrs is None else self.prior_llrs.to(self.samples.dtype.to_real())
        return informed(constellation.like(self.samples), llrs)

    @plain_arithmetic()
    def with_equations(self) -> Self:
        # For rounds, in which only the priors change.
        return self.replaced(_equations=self.equations())

    @outside_graphs
    def equations(self, backend: str = "auto") -> NormalEquations:
        return self._equations or self.linear_model().normal_equations(backend)

    def known_noise(self) -> Tensor:
        self.front_end.known_noise()
        return cast(Tensor, self.noise_cov)

    def uniform_model(self) -> LinearModel:
        # With e taken as uniform in its bin, so that n - D e has the covariance R + (step^2 / 6) D D^H.
        told, roots = self.front_end, self.interference
        told.known_noise()
        noise, shaping, variances = told.disturbance(self.samples, cast(Tensor, told.formless_noise))
        if told.error_share is not None:
            noise, variances = (part * (1 + told.error_share) for part in (noise, variances))
        if told.error_root is not None:  # the error interferes
            roots = told.error_root if roots is None else side_by_side(told.error_root, roots)
        return LinearModel(self.samples, self.channel, noise, shaping, variances, roots)

    def linear_model(self) -> LinearModel:
        """The uniform model, or behind a conventional ADC that of Bussgang for each antenna's input."""
        model, converter = self.uniform_model(), self.front_end.model
        if not converter.is_conventional:
            return model
        gains, variances = converter.linearised(self.input_power())
        if self._stack and len(gains) > 1:
            gains, variances = (part.repeat(self._stack.grid.count, 1) for part in (gains, variances))
        return model._replace(samples=self.samples / gains[:, None], error_variances=variances)

    def input_power(self) -> Tensor:
        # At each antenna's ADC, [B, N]. Stacked subcarriers share their channel's, as they share its samples.
        signal = (self.symbol_energy or 1.0) * power(self.channel).sum(-1)
        told = self.front_end
        noise = noise_diagonal(told.known_noise()) + told.error_variances
        noise = (noise + told.interferers_power).expand_as(signal)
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
            hint = "; OFDM takes a WidebandObservation, and a channel for each vector a MovingObservation" * (
                channel.ndim == 4
            )
            raise ValueError(f"samples must have shape [B, T, N] and channel [B, N, K]; {shapes}{hint}")
        if samples.shape[0] != channel.shape[0]:
            raise ValueError(f"samples [B, T, N] and channel [B, N, K] differ in the batch size B; {shapes}")
        if samples.shape[2] != channel.shape[1]:
            raise ValueError(f"samples [B, T, N] and channel [B, N, K] differ in the antennas N; {shapes}")
        if 0 in (*samples.shape, *channel.shape):
            raise ValueError(f"samples and channel must not be empty; {shapes}")
        if sent is not None and sent.shape != (*samples.shape[:2], channel.shape[2]):
            raise ValueError(f"sent must have shape [B, T, K], not {list(sent.shape)}; {shapes}")


def side_by_side(*roots: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(*(root.shape[:-2] for root in roots))
    return torch.cat([root.expand(*batch, -1, -1) for root in roots], -1)
