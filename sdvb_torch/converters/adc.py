"""The few-bit spatial Sigma-Delta ADC."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from sdvb_torch.converters import bussgang
from sdvb_torch.converters.converter import ADC, Model, StoredADC
from sdvb_torch.converters.hardware import HardwareErrors
from sdvb_torch.converters.loop import Conversion, surrogate, torch_loop, warn_if_unstable
from sdvb_torch.converters.shaping import Shaping, binomial_taps
from sdvb_torch.core.backends import BACKENDS, find_kernel
from sdvb_torch.core.checks import check_amplitudes, check_choice, check_count, check_number
from sdvb_torch.core.devices import constant
from sdvb_torch.core.tensors import as_complex, from_parts, holds_data, needs_gradient, real_parts

MAX_BITS, MAX_LAGS, MAX_TAP = 16, 16, 1e6
DIRECTIONS = ("rows", "columns", "both")
_WILDEST_STEPS = 1e9  # stands for an error that has overflowed


class SigmaDeltaADC(ADC):
    """A spatial Sigma-Delta ADC hands each antenna's quantisation error on to its neighbours.

    Its quantisers are mid-rise, with 2^bits levels for each real dimension.

    Maps x [..., N] to y = x - D e, where D has the taps (1 - exp(-j steering) z^-1)^order.
    Order 0 is the conventional ADC; orders 1 and 2 are the paper's two architectures.
    `from_taps` and `sdvb_torch.designed_adc` give other filters.

    Forward values are exact. Gradients follow a surrogate of the same equation: in range, e / step
    is a constant; where a quantiser overloads, its output level is the constant. At order 0 this
    is the clipped straight-through estimator. It does not follow an overload along the array, so it cannot
    explode.

    Args:
        order, bits: 0 to 2, and 1 to 16.
        step: the distance between levels. `sdvb_torch.default_step` gives one for a scenario.
        steering: phi in radians; the noise null lies where 2 pi d sin(theta) / lambda = phi.
        train_step, train_steering: make `log_step_scale` or `steering` a parameter.
        backend: "auto" takes a fused kernel; "torch", "numba" and "triton" force a path.
        rows, along: a planar array's rows, and whether the error goes along "rows", "columns" or "both".
        elevation_steering: phi down a column.
        hardware: `HardwareErrors`, or None for a perfect converter.
    """

    log_step_scale: Tensor
    steering: Tensor
    feedback: Tensor  # a filter's own taps after the first, as real and imaginary parts

    def __init__(
        self,
        order: int,
        bits: int,
        step: float,
        steering: float = 0.0,
        *,
        train_step: bool = False,
        train_steering: bool = False,
        backend: str = "auto",
        rows: int = 1,
        along: str = "rows",
        elevation_steering: float = 0.0,
        hardware: HardwareErrors | None = None,
    ) -> None:
        super().__init__()
        self.order = check_count("order", order, 0, 2)
        self.bits = check_count("bits", bits, 1, MAX_BITS)
        self.backend = check_choice("backend", backend, BACKENDS)
        self.base_step = check_number("step", step, positive=True)
        self._register("log_step_scale", 0.0, train_step)
        self._register("steering", check_number("steering", steering), train_steering)
        if (check_choice("along", along, DIRECTIONS) != "rows" or elevation_steering) and rows == 1:
            raise ValueError("along and elevation_steering are for a planar array: give its rows")
        self.rows, self.along = check_count("rows", rows), along
        self.elevation_steering = check_number("elevation_steering", elevation_steering)
        self.lags: tuple[int, ...] | None = None  # None for a binomial filter
        if not isinstance(hardware, HardwareErrors | None):
            raise TypeError(f"hardware must be HardwareErrors or None, got {type(hardware).__name__}")
        self.hardware = hardware or HardwareErrors()

    @classmethod
    def from_taps(
        cls,
        taps: Any,
        bits: int,
        step: float,
        *,
        lags: Sequence[int] | None = None,
        train_taps: bool = False,
        **options: Any,
    ) -> Self:
        """Builds an ADC with any filter. Its `order` is the number of taps after the first.

        Args:
            taps: 1 and then up to 16 numbers, D[j + lags[l], j] = taps[l]; or [N, L], a row for each j.
            bits, step: as for the class.
            lags: rising from 0; by default 0, 1, 2 and so on.
            train_taps: make `feedback`, the taps after the first, a parameter.
            options: `train_step`, `backend` and `hardware`.
        """
        if unknown := options.keys() - {"train_step", "backend", "hardware"}:
            raise TypeError(f"from_taps takes no {unknown.pop()}: the taps alone set the filter")
        shaping, adc = _checked_filter(taps, lags), cls(0, bits, step, **options)
        adc.order, adc.lags = len(shaping.lags) - 1, shaping.lags
        adc._register("feedback", real_parts(shaping.taps[:, 1:]), train_taps)
        return adc

    def _register(self, name: str, value: float | Tensor, trainable: bool) -> None:
        tensor = torch.as_tensor(value, dtype=torch.float64).clone()
        if trainable:
            self.register_parameter(name, nn.Parameter(tensor))
        else:
            self.register_buffer(name, tensor)

    def get_extra_state(self) -> float:
        return self.base_step

    def set_extra_state(self, state: float) -> None:
        self.base_step = state

    @property
    def step(self) -> Tensor:
        """This is the distance between two levels, with its trained factor, if any."""
        return self.base_step * self.log_step_scale.exp()

    @property
    def taps(self) -> Tensor:
        """These are the filter's taps, as `from_taps` takes them.

        A planar binomial filter gives those along a row.
        """
        if self.lags is None:
            return binomial_taps(self.order, self.steering)
        later = from_parts(self.feedback)
        return torch.cat([later.new_ones(len(later), 1), later], -1).squeeze(0)

    @property
    def is_classic(self) -> bool:
        return self.order == 0 or (self.lags is None and self.rows == 1)

    def stored(self) -> StoredADC:
        aim: dict[str, Any] = {
            "steering": self.steering.item(),
            "elevation_steering": self.elevation_steering,
        }
        shaping = aim | {"rows": self.rows, "along": self.along}
        if self.lags is not None:
            shaping = Shaping(self.lags, torch.atleast_2d(self.taps)).to_json()
        errors = dict(vars(self.hardware))
        return StoredADC(
            order=self.order, bits=self.bits, step=self.step.item(), filter=shaping, hardware=errors
        )

    @classmethod
    def from_stored(cls, stored: StoredADC) -> Self:
        quantiser, errors = (stored["bits"], stored["step"]), HardwareErrors(**stored["hardware"])
        if "lags" not in stored["filter"]:
            return cls(stored["order"], *quantiser, **stored["filter"], hardware=errors)
        lags, taps = Shaping.from_json(stored["filter"])
        return cls.from_taps(taps, *quantiser, lags=lags, hardware=errors)

    def with_step(self, step: float) -> Self:
        """Returns a copy with another `step`."""
        twin = copy.deepcopy(self)
        twin.base_step = check_number("step", step, positive=True)
        twin.log_step_scale.data.zero_()
        return twin

    def matrix(self, antennas: int) -> Tensor:
        """Returns the nominal D for that many `antennas`, [N, N] in complex128."""
        like = self.steering.new_empty(check_count("antennas", antennas), dtype=torch.complex128)
        return self.shaping_like(like).matrix(antennas)

    def step_like(self, signal: Tensor) -> Tensor:
        return self.step.to(signal.device, signal.dtype.to_real())

    def taps_like(self, signal: Tensor) -> Tensor:
        return self.taps.to(signal.device, signal.dtype.to_complex())

    def shaping_like(self, signal: Tensor) -> Shaping:
        taps, antennas = torch.atleast_2d(self.taps_like(signal)), signal.shape[-1]
        if len(taps) not in (1, antennas):
            raise ValueError(f"this ADC has taps for {len(taps)} antennas, not for {antennas}")
        if self.rows == 1 or self.order == 0:
            return Shaping(self.lags or tuple(range(taps.shape[1])), taps)
        downward = binomial_taps(
            self.order, constant((self.elevation_steering,), self.steering.dtype, self.steering.device)
        ).to(taps)
        down = downward[:1] if self.along == "rows" else downward
        across = taps[0, :1] if self.along == "columns" else taps[0]
        offsets = list(itertools.product(range(len(down)), range(len(across))))
        return Shaping.on_grid(offsets, torch.outer(down, across).view(1, -1), self.rows, antennas)

    def open_threshold(self, signal: Tensor) -> Tensor:
        """A sample beyond this size sits on an extreme level, whose bin is open."""
        return (2 ** (self.bits - 1) - 1) * self.step_like(signal).detach()

    def receiver_model(self) -> Model:
        return BinModel(self)

    def samples_of(self, inputs: Tensor, keys: Tensor | None) -> Tensor:
        return self(inputs, keys) if self.hardware else self(inputs)  # a subclass may take no keys

    def conversion_of(self, inputs: Tensor, keys: Tensor | None) -> Conversion:
        return self.convert(inputs, keys)

    def recorded(self, input_deviation: float) -> dict[str, Any]:
        return {"adc": (stored := self.stored()), "step_sigmas": stored["step"] / input_deviation}

    def forward(self, inputs: Tensor, keys: Tensor | None = None) -> Tensor:
        conversion = self.convert(inputs) if keys is None else self.convert(inputs, keys)
        if not self.is_classic:
            warn_if_unstable(conversion, "this ADC")
        return conversion.samples

    def convert(self, inputs: Tensor, keys: Tensor | None = None) -> Conversion:
        """Converts `inputs` [..., N] to `samples` and `errors` of that shape, and `overloaded` [..., N, 2].

        Hardware errors without a seed need `keys`, those of the `Trials`, and inputs [B, ..., N]. So does
        calling the ADC.
        """
        inputs = as_complex("the ADC's input", inputs)
        if inputs.ndim == 0 or inputs.shape[-1] == 0:
            raise ValueError(f"the ADC's input must be [..., antennas], got shape {list(inputs.shape)}")
        check_amplitudes("the ADC's input", inputs)
        (shaping, offsets), step = self._as_built(inputs, keys), self.step_like(inputs)
        grouped = inputs.reshape(len(offsets), -1, inputs.shape[-1])
        with torch.no_grad():
            loop = find_kernel("adc", self.backend, inputs) or torch_loop
            samples, errors = loop(grouped, shaping, offsets, step, self.bits)
            if not self.is_classic or self.hardware:
                wildest = _WILDEST_STEPS * self.base_step
                real_parts(errors).nan_to_num_(wildest).clamp_(-wildest, wildest)
        if needs_gradient(inputs, shaping.taps, step):
            exact = Conversion(samples, errors, step.detach())
            smooth = surrogate(grouped, Shaping(shaping.lags, shaping.taps[:, None]), step, exact)
            samples = samples + (smooth - smooth.detach())
        return Conversion(samples.view(inputs.shape), errors.view(inputs.shape), step.detach())

    def _as_built(self, inputs: Tensor, keys: Tensor | None) -> tuple[Shaping, Tensor]:
        """Returns the taps [G, N, L] and offsets [G, N] of one converter, or of one for each channel."""
        nominal, antennas = self.shaping_like(inputs), inputs.shape[-1]
        if not self.hardware:
            return Shaping(nominal.lags, nominal.taps.expand(1, antennas, -1)), inputs.new_zeros(1, antennas)
        if self.hardware.seed is not None:
            key = constant((-1 - self.hardware.seed,), torch.long, inputs.device)
            return self.hardware.drawn(nominal, antennas, key)
        if keys is None or inputs.ndim < 2 or keys.shape != inputs.shape[:1]:
            raise ValueError(
                "hardware errors are drawn for each channel, so this ADC needs inputs [B, ..., N] and "
                "keys [B]: adc(trials.received, trials.keys)"
            )
        return self.hardware.drawn(nominal, antennas, keys.to(inputs.device))

    def extra_repr(self) -> str:
        step, steering = self.step.detach(), self.steering.detach()
        parts = [f"order={self.order}, bits={self.bits}, step={step:.4g}"]
        parts += [f"steering={steering:.4g}" if self.lags is None else f"lags={self.lags}"]
        parts += [f"rows={self.rows}, along={self.along}"] * (self.rows > 1)
        return ", ".join(parts + [f"hardware={self.hardware}"] * bool(self.hardware))


class BinModel(Model):
    """This model has the nominal filter, and takes e to be uniform in its bin.

    Hardware errors count if their deviations are known.
    """

    is_unquantised = False

    def __init__(self, adc: SigmaDeltaADC) -> None:
        self._adc, self.is_conventional = adc, adc.order == 0
        self.gives_signs_alone = self.is_conventional and adc.bits == 1

    def _step(self, signal: Tensor) -> Tensor:
        step, errors = self._adc.step_like(signal), self._adc.hardware
        return step * errors.widening if errors.known else step

    def shaped_noise(self, signal: Tensor) -> tuple[Shaping, Tensor]:
        return self._adc.shaping_like(signal), self._step(signal) ** 2 / 6

    def added_noise(self, signal: Tensor) -> Tensor | None:
        if not self._adc.hardware.known:
            return None
        shaping, variance = self.shaped_noise(signal)
        return variance * self._adc.hardware.stray_share(shaping, signal.shape[-1])

    def bins(self, signal: Tensor) -> tuple[Shaping, Tensor, Tensor]:
        return self._adc.shaping_like(signal), self._step(signal) / 2, self._adc.open_threshold(signal)

    def linearised(self, power: Tensor) -> tuple[Tensor, Tensor]:
        step, errors = self._adc.step.to(power.device), self._adc.hardware
        offsets = 2 * (errors.known * errors.offset * step) ** 2  # a shifted threshold is a shifted input
        gain, variance = bussgang.gain_and_distortion(power + offsets, step, self._adc.bits)
        return gain.to(power), (variance + offsets).to(power)

    def pilot_correlation(self, signal: Tensor, noise: Tensor, pilots: bussgang.SomePilots) -> Tensor:
        step = self._adc.step.detach().to(signal.device)
        return bussgang.pilot_correlation(signal.detach(), noise.detach(), pilots, step, self._adc.bits)

    def least_noise(self, antennas: int) -> float:
        return self._adc.base_step**2 / 6 / antennas ** (2 * self._adc.order)


def _checked_filter(taps: Any, lags: Sequence[int] | None) -> Shaping:
    try:
        values = torch.as_tensor(taps, dtype=torch.complex128).detach()
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"taps must be numbers, got {taps!r}") from None
    if values.ndim not in (1, 2) or not values.numel() or values.shape[-1] > MAX_LAGS + 1:
        raise ValueError(f"taps must be 1 and up to {MAX_LAGS} more, [L] or [N, L]; got {list(values.shape)}")
    values = torch.atleast_2d(values)
    if holds_data(values) and not (values.abs() <= MAX_TAP).all():
        raise ValueError(f"taps must be finite, and at most {MAX_TAP:g} in size")
    if holds_data(values) and (values[:, 0] - 1).abs().max() > 1e-6:
        raise ValueError("the first of the taps must be 1, the weight of an antenna's own error")
    lags = range(values.shape[1]) if lags is None else lags
    whole = tuple(check_count("lags", lag, 0, 2**13) for lag in torch.as_tensor(lags).tolist())
    if len(whole) != values.shape[1] or whole[0] or sorted(set(whole)) != list(whole):
        raise ValueError(f"lags must rise from 0, one for each of the {values.shape[1]} taps; got {whole}")
    return Shaping(whole, values)
