"""What a receiver is told besides its samples: the converter, the noise and the interference."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar, cast

from torch import Tensor

from sdvb_torch.converters.converter import ADC, Model, model_of
from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.core.checks import check_number
from sdvb_torch.core.devices import refuse_if
from sdvb_torch.core.graphs import outside_graphs
from sdvb_torch.core.tensors import power
from sdvb_torch.detectors.arguments import check_adc, checked_covariance, checked_interference
from sdvb_torch.inference.whitening import differs_by_channel, noise_diagonal, summed_noise, variance_if_white

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """The front end is what a receiver is told of all that lies between the users' signals and its samples.

    `Observation` documents the first five fields. Behind an estimator, the error of the channel's estimate is
    further noise. It is kept apart from `noise_cov`, since a detector is far quicker if it knows its form.

    Attributes:
        error_cov: its covariance at the symbols' energy.
        error_share: a number, if that is this multiple of R + D Cov(e) D^H.
        error_root: F, for a further part F F^H with few columns.
    """

    adc: ADC | None = None
    noise_cov: Tensor | None = None
    interference: Tensor | None = None
    interference_power: float | None = None
    symbol_energy: float | None = None
    error_cov: Tensor | None = None
    error_root: Tensor | None = None
    error_share: Tensor | None = None

    @classmethod
    def checked(cls, samples: Tensor, by_channel: bool, adc: Any, noise_cov: Any, **told: Any) -> "FrontEnd":
        """Checks a user's arguments against the `samples`. The noise may be given `by_channel`."""
        batch, square = (len(samples),), (samples.shape[-1],) * 2
        shapes = [(), square, *((batch, batch + square) if by_channel else ())]
        energy, stated = told["symbol_energy"], told["interference_power"]
        return cls(
            check_adc(adc),
            checked_covariance("noise_cov", noise_cov, samples, shapes),
            checked_interference(told["interference"], samples),
            None if stated is None else check_number("interference_power", stated, 0),
            None if energy is None else check_number("symbol_energy", energy, positive=True),
        )

    @property
    def model(self) -> Model:
        return model_of(self.adc)

    @property
    def _tensors(self) -> dict[str, Tensor]:
        return {name: part for name in self.__match_args__ if isinstance(part := getattr(self, name), Tensor)}

    @property
    def differs_by_channel(self) -> bool:
        return any(differs_by_channel(part) for part in self._tensors.values())

    def mapped(self, function: Callable[[Tensor], Tensor], shared_too: bool = False) -> "FrontEnd":
        """Applies a function to the tensors with an entry for each channel, and perhaps to the others."""
        changed: dict[str, Any] = {
            name: function(t) for name, t in self._tensors.items() if shared_too or differs_by_channel(t)
        }
        return replace(self, **changed) if changed else self

    @cached_property
    def whole_noise(self) -> Tensor | None:
        """This is the noise with the estimate's error."""
        root = self.error_root
        return _summed(self.noise_cov, self.error_cov, None if root is None else root @ root.mH)

    @property
    def formless_noise(self) -> Tensor | None:
        """This is the noise with that part of the error which has no form of its own."""
        return self.noise_cov if self.error_share is not None else _summed(self.noise_cov, self.error_cov)

    @property
    def error_variances(self) -> Tensor | float:
        """These are the error's at each antenna, [..., N or 1]."""
        of_root = 0.0 if self.error_root is None else power(self.error_root).sum(-1)
        return of_root if self.error_cov is None else of_root + noise_diagonal(self.error_cov)

    def with_error_times(self, factor: Tensor) -> "FrontEnd":
        """Scales the error's covariance by a number, or by one for each channel."""
        cov, root, each = self.error_cov, self.error_root, factor[..., None, None] if factor.ndim else factor
        return replace(
            self,
            error_cov=None if cov is None else cov * (each if cov.ndim > 1 else factor),
            error_root=None if root is None else root * each.sqrt(),
        )

    def with_noise(self, noise_cov: Tensor | None) -> "FrontEnd":
        """Returns one whose `whole_noise` is that."""
        return FrontEnd(self.adc, noise_cov, self.interference, self.interference_power, self.symbol_energy)

    def known_noise(self, owner: str = "detector needs Observation") -> Tensor:
        """Returns the noise without the estimate's error."""
        if self.noise_cov is None:
            raise ValueError(f"this {owner}(noise_cov=...): a variance or an [N, N] matrix")
        return self.noise_cov

    @property
    def interferers_power(self) -> Tensor | float:
        """This is their power at the mean antenna: a number, or [B, 1]."""
        if self.interference_power is not None or self.interference is None:
            return self.interference_power or 0.0
        return power(self.interference).sum(-1).mean(-1, keepdim=self.interference.ndim == 3)

    def disturbance(self, samples: Tensor, noise: Tensor) -> tuple[Tensor, Shaping, Tensor]:
        """Returns all noise but D e, then D, and the variance of e."""
        model, noise = self.model, variance_if_white(noise)
        shaping, variance = model.shaped_noise(samples)
        if (added := model.added_noise(samples)) is not None:
            noise = summed_noise(noise, added, samples.shape[-1])
        if noise.ndim < 2 and not shaping.lags:
            fault = f"noise_cov must be positive in {noise.dtype} for samples that are not quantised"
            refuse_if(noise == 0, ValueError(fault))
        return noise, shaping, variance


def _summed(noise: Tensor | None, *errors: Tensor | None) -> Tensor | None:
    for error in errors:
        if noise is not None and error is not None:
            noise = summed_noise(
                noise, error, next((each.shape[-1] for each in (noise, error) if each.ndim > 1), 1)
            )
    return noise


class _Told(Generic[Value]):
    """This attribute reads a field of its owner's front end. Setting it gives the owner another front end."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, samples: "Samples | None", kind: type) -> Value:
        return cast(Value, samples and getattr(samples.front_end, self._name))

    def __set__(self, samples: "Samples", value: Value) -> None:
        samples.front_end = replace(samples.front_end, **{self._name: cast(Any, value)})


class _WholeNoise(_Told[Tensor | None]):
    def __get__(self, samples: "Samples | None", kind: type) -> Tensor | None:
        return samples.front_end.whole_noise if samples else None

    def __set__(self, samples: "Samples", value: Tensor | None) -> None:
        samples.front_end = samples.front_end.with_noise(value)


@dataclass(init=False, eq=False)
class Samples:
    """These are samples with their front end: what an `Observation` and a `Block` share, wideband or not."""

    samples: Tensor
    adc: _Told[ADC | None] = _Told()
    noise_cov: _WholeNoise = _WholeNoise()
    interference: _Told[Tensor | None] = _Told()
    interference_power: _Told[float | None] = _Told()
    symbol_energy: _Told[float | None] = _Told()
    prior_llrs: Tensor | None = None
    # These are no arguments of the constructors, so `dataclasses.replace` must not take them for fields.
    front_end = FrontEnd()
    needs_soft = False  # whether more than decisions will be read, so that no detector should put that off
    grid = cast(Any, None)  # the subcarriers, if the samples are OFDM symbols

    @property
    def vector_shape(self) -> tuple[int, int]:
        return self.samples.shape[0], self.samples.shape[1] * (self.grid.count if self.grid else 1)

    def replaced(self, **parts: Any) -> Self:
        # Nothing is checked again.
        twin = copy.copy(self)
        for name, part in parts.items():
            setattr(twin, name, part)
        return twin

    def of_channels(self, rows: Tensor | slice) -> Self:
        llrs = None if self.prior_llrs is None else self.prior_llrs[rows]
        told = self.front_end.mapped(lambda part: part[rows])
        return self.replaced(samples=self.samples[rows], prior_llrs=llrs, front_end=told)

    def carrying(self, constellation: object) -> Self:
        # With the energy of these symbols, unless one was stated.
        energy = getattr(constellation, "energy", None)
        return (
            self if self.symbol_energy is not None or energy is None else self.replaced(symbol_energy=energy)
        )


def behind_fft(adc: ADC | None) -> ADC | None:
    """The same ADC, marked so that nobody looks for its levels in the samples of a subcarrier."""
    marked = copy.copy(adc)
    if marked is not None:
        vars(marked)["_is_behind_fft"] = True
    return marked


@outside_graphs
def bin_settings(
    samples: Tensor, adc: ADC | None, are_in_time: bool = False
) -> tuple[Shaping, Tensor, Tensor]:
    """D, half the step, and the threshold of the open bins."""
    bins = model_of(adc).bins(samples)
    if bins[0].lags and getattr(adc, "_is_behind_fft", False) and not are_in_time:
        raise ValueError(
            "this detector needs the quantiser's bins, which under OFDM lie in time and not on a subcarrier: "
            "take SDVB or SDEP with all subcarriers together, or one that whitens, such as EP"
        )
    return bins
