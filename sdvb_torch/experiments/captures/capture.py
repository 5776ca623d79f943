"""A file of samples, read and checked for one receiver. `sdvb detect` and training both take it."""

import argparse
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.converter import ADC, StoredADC, model_of
from sdvb_torch.converters.measured import StatedDistortion
from sdvb_torch.converters.rounding import RoundingADC
from sdvb_torch.converters.steering import warn_if_off_steering
from sdvb_torch.core.checks import check_count
from sdvb_torch.core.settings import declared
from sdvb_torch.core.tensors import power, real_parts, unrepeated
from sdvb_torch.detectors.abilities import Abilities
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.detectors.wideband import WidebandObservation
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.delay_window import fitting_delays
from sdvb_torch.estimators.wideband import WidebandBlock
from sdvb_torch.experiments.captures.drift import found_offset
from sdvb_torch.experiments.captures.fit import check_power, noise_factor
from sdvb_torch.files.adc_variables import read_rows
from sdvb_torch.files.arrays import ArrayFile, pointing_to_inspect
from sdvb_torch.files.captures import read_block, read_capture, read_priors, read_samples, read_sent
from sdvb_torch.files.containers.entries import MAX_ELEMENTS
from sdvb_torch.files.levels import ROUNDED, on_levels
from sdvb_torch.files.ofdm_variables import read_ofdm
from sdvb_torch.files.stated_adc import stated_adc
from sdvb_torch.inference.whitening import differs_by_channel, noise_diagonal
from sdvb_torch.link.channel import row_length
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.own_channels import blockage, survey
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.receivers.tap_fit import fit_taps

_SHARED = ("pilots", "channel_cov")  # by all channels
CHECKED_SAMPLES, TRACKED_SAMPLES = 2**17, 2**15
_CPU = torch.device("cpu")


class Capture:
    """An option wins over the file's variable of the same name, and that over a `learned` ADC.

    Attributes:
        arrays: the arguments of an `Observation`, or of a `Block` if the receiver needs pilots.
        channels, times: B, and the vectors or OFDM symbols of each.
        carriers: the symbol vectors at one time.
    """

    def __init__(
        self,
        file: ArrayFile,
        options: argparse.Namespace,
        receiver: Receiver,
        constellation: Constellation,
        learned: list[StoredADC],
    ) -> None:
        self.constellation, self._has_pilots = constellation, receiver.needs_pilots
        with pointing_to_inspect(file):
            self.adc = stated_adc(file, options, learned)
            self.rows = read_rows(file, options.rows)
            arrays, self.adc = _arrays(file, options, self.adc, self._has_pilots)
            self.arrays = arrays
            self.band = band = read_ofdm(file, options, arrays)
        if not receiver.knows_covariance:
            arrays.pop("channel_cov", None)
        self._ofdm = dict(band.keywords) if band else {}
        self.channels, self.times, *_, self.antennas = arrays["samples"].shape
        self.users = arrays["pilots" if self._has_pilots else "channel"].shape[-1]
        self.carriers = band.grid.count if band else 1
        self._motion: dict[str, float] = {}
        self._check_sizes()
        with pointing_to_inspect(file):
            noise = _noise(file, options, self.antennas)
        if "prior_llrs" in file:
            priors = read_priors(file, (*self.symbol_shape, constellation.bits_per_symbol))
            arrays["prior_llrs"] = band.vectors_in("fft", priors) if band else priors
        self._interferers = _interferers(file, self.antennas)
        if not self._has_pilots:
            self._warn_of_channel()
        is_stated = options.noise_variance is not None
        told: tuple[ADC | None, Any] = (
            (self.adc, noise) if is_stated else _with_distortion(file, self.adc, noise)
        )
        self._known, self.noise = told
        self._power = file.scalar("channel_power") if "channel_power" in file else None
        # Our own exports are a simulation, whose receiver must be told what it was told in the sweep.
        is_foreign = "format_version" not in file
        if is_foreign and model_of(self.adc).gives_signs_alone and not self._has_pilots:
            self._scale_signs()
        if options.delay_taps is not None:
            taps = check_count("--delay-taps", options.delay_taps, 1, arrays["samples"].shape[2])
            first = partial(self.block, slice(8), _CPU)
            self._ofdm["delays"] = fitting_delays(first, options.first_delay or 0, taps).times
        if model_of(self.adc).gives_signs_alone and self._has_pilots:
            self._find_power_of_signs(is_foreign)
        is_interfered = self._interferers or receiver.interference == "estimated"
        if is_foreign and Abilities.of(receiver.detector).tracks and self._variance:
            self._find_motion()
        if not is_interfered and not isinstance(self._known, StatedDistortion):  # neither can be simulated
            self._check_fit(is_foreign)
        self._adc_model = options.fit_taps and self._fitted(ArrayFile(options.fit_taps), options)

    @torch.no_grad()
    def _find_motion(self) -> None:
        few = slice(None, None, -(-self.arrays["samples"].numel() // TRACKED_SAMPLES))
        if offset := found_offset(self.block(few, _CPU), self.constellation):
            self._motion = {"carrier_offset": offset}
            print(f"the channel moves, and is tracked as for a carrier_offset of {offset:.2g}")

    def _scale_signs(self) -> None:
        """Signs have no step, so they get the one at which the ADC has a gain of 1."""
        assert self.adc is not None
        if self._has_pilots:
            channels = self.block(slice(1), _CPU)._summed_cov()
            signal = float(noise_diagonal(channels).mean())
        else:
            signal = float(survey(unrepeated(self.arrays["channel"])).energies.sum(1).mean()) / self.antennas
        step = math.sqrt(math.pi * (self.constellation.energy * signal + self._variance))
        for name in self.arrays.keys() & {"samples", "pilot_samples"}:
            self.arrays[name] = torch.view_as_complex(real_parts(self.arrays[name]).sign() * (step / 2))
        self.adc = self._known = self.adc.with_step(step)

    def _find_power_of_signs(self, is_foreign: bool) -> None:
        if self._power is None and "channel_cov" not in self.arrays and self._variance:
            if (snr := self.block(slice(64), _CPU).snr_of_signs()) is None:
                raise ValueError(
                    "signs have no scale, and these pilots are too few to tell the SNR: give the variable "
                    "channel_power, the mean of |H|^2 summed over the users, in the units of noise_cov"
                )
            self._power = snr * self._variance / float(power(self.arrays["pilots"]).mean())
        if is_foreign:
            self._scale_signs()

    @property
    def _variance(self) -> float:
        return 0.0 if self.noise is None else float(noise_diagonal(torch.as_tensor(self.noise)).real.mean())

    @torch.no_grad()
    def _check_fit(self, is_foreign: bool) -> None:
        """Refuses samples that contradict the model, and raises the noise to what they show."""
        size = self.arrays["samples"][0, 0].numel()
        times = torch.arange(0, self.times, -(-self.times * size // CHECKED_SAMPLES))
        channels = slice(
            None, None, -(-self.channels * size * max(len(times), self.users) // CHECKED_SAMPLES)
        )
        given = self.seen(channels, times, _CPU).replaced(prior_llrs=None).carrying(self.constellation)
        if isinstance(given, Observation):
            check_power(given, self.constellation, self._variance)
        # An export keeps its sweep's noise, so that it gives that sweep's decisions.
        if is_foreign and (factor := noise_factor(given, self.constellation, self._variance)) > 1:
            self.noise = factor * self.noise
            print(f"the samples have {factor:.3g} times the stated noise, and are detected with that")

    def _fitted(self, file: ArrayFile, options: argparse.Namespace) -> SigmaDeltaADC:
        """From another capture of the same converter, whose samples lie as these do."""
        if (
            self.adc is None
            or (noise := _noise(file, options, self.antennas) if "noise_cov" in file else self.noise) is None
        ):
            raise ValueError("--fit-taps needs the nominal ADC and the noise's variance")
        if isinstance(self.adc, RoundingADC):
            raise ValueError("--fit-taps is not for a converter with a level at zero")
        samples = on_levels(
            read_samples(file, options.samples_variable, options.samples_axes), self.adc, options.codes
        )[0]
        symbols = read_sent(file, (*samples.shape[:2], self.users), self.constellation.points)
        return fit_taps(self.adc, samples, self.constellation.points[symbols], noise)

    def equipped(self, receiver: Receiver) -> Receiver:
        """The `receiver` with this capture's ADC, and any fitted model of it."""
        return receiver.replaced(adc=self.adc, adc_model=self._adc_model or receiver.adc_model)

    @property
    def symbol_shape(self) -> tuple[int, int, int]:
        return self.channels, self.times * self.carriers, self.users

    def _check_sizes(self) -> None:
        row_length(self.antennas, self.rows)
        for name in ("antennas", "users"):
            declared(Scenario)[name].check(f"the number of {name}", getattr(self, name))
        check_count("the number of symbols", math.prod(self.symbol_shape), 1, MAX_ELEMENTS)

    def _warn_of_channel(self) -> None:
        channel, grid = self.arrays["channel"], self.band.grid if self.band else None
        if blocked := blockage(survey(unrepeated(channel)).energies):
            print(f"some users are blocked, so their decisions are guesses and their LLRs zero: {blocked}")
        if self.adc is not None:
            warn_if_off_steering(
                grid.picked(channel[:4], 1).flatten(0, 1) if grid else channel[:256], self.adc
            )

    def at_times(self, by_vector: Tensor, times: Tensor | slice) -> Tensor:
        """Picks from values [B, T A, ...] of the symbol vectors."""
        return by_vector.unflatten(1, (self.times, -1))[:, times].flatten(1, 2)

    def seen(
        self, channels: Tensor | slice, times: Tensor | slice, device: torch.device
    ) -> Observation | Block:
        """What the receiver detects. A block has all its times, since an estimate may rest on them."""
        if self._has_pilots:
            return self.block(channels, device)
        part = {name: values[channels] for name, values in self.arrays.items()}
        priors = self.at_times(part["prior_llrs"], times).to(device) if "prior_llrs" in part else None
        signals = part["samples"][:, times].to(device), part["channel"].to(device)
        kind = WidebandObservation if self.band else Observation
        return kind(*signals, self._known, self.noise, prior_llrs=priors, **self._ofdm | self._interferers)

    def block(self, channels: Tensor | slice, device: torch.device, **delays: Any) -> Any:
        part = {
            name: (all_ if name in _SHARED else all_[channels]).to(device)
            for name, all_ in self.arrays.items()
        }
        link = {
            "symbol_energy": self.constellation.energy,
            "array_rows": self.rows,
            "channel_power": self._power,
        }
        told: dict[str, Any] = part | link | self._ofdm | self._interferers | self._motion | delays
        return (WidebandBlock if self.band else Block)(adc=self._known, noise_cov=self.noise, **told)


def _arrays(
    file: ArrayFile, options: argparse.Namespace, adc: SigmaDeltaADC | None, uses_pilots: bool
) -> tuple[dict[str, Tensor], SigmaDeltaADC | None]:
    """Returns them with the samples as levels, and the ADC that has those levels."""
    axes = _unfolded_axes(file, options)
    if uses_pilots:
        arrays = read_block(file, options.samples_variable, axes, options.pilots_axes)
    else:
        variables = options.samples_variable, options.channel_variable
        arrays = read_capture(file, variables, (axes, options.channel_axes))
    if adc is None:
        if options.codes:
            raise ValueError("--codes needs the ADC that gave them, but the samples are taken as unquantised")
        return arrays, None
    stated = options.codes or (
        file.text("codes") if "codes" in file and file.entry("codes").kind == "text" else None
    )
    arrays["samples"], codes = on_levels(arrays["samples"], adc, stated)
    if uses_pilots:
        arrays["pilot_samples"] = on_levels(arrays["pilot_samples"], adc, codes)[0]
    if codes and not stated:
        print(f"the samples are read as {codes} integer codes, with the step {adc.base_step:.6g}")
    return arrays, RoundingADC.like(adc) if codes in ROUNDED else adc


def _unfolded_axes(file: ArrayFile, options: argparse.Namespace) -> str | None:
    """Radios write I and Q in turn. A last letter C without an axis says so, and so do real integers."""
    entry, axes = file.numeric_entry(options.samples_variable), options.samples_axes
    letters = "".join(filter(str.isalpha, axes or "")).upper()
    is_said = letters.endswith("C") and len(letters) > len(entry.shape)
    is_likely = "int" in entry.type and "C" not in letters and 2 not in entry.shape
    if entry.kind != "real" or not entry.shape or entry.shape[-1] % 2 or not (is_said or is_likely):
        return axes
    for name in (options.samples_variable, *["pilot_samples"] * ("pilot_samples" in file)):
        file.unfold_parts(name)
    print("the last axis of the samples is read as I and Q in turn")
    return letters.removesuffix("C") or None


def _noise(file: ArrayFile, options: argparse.Namespace, antennas: int) -> Tensor | float | None:
    if options.noise_variance is not None or "noise_cov" not in file:
        return options.noise_variance
    noise = torch.from_numpy(file.complex_numbers("noise_cov")).squeeze()
    if noise.shape == (antennas,):
        return noise.diag()
    if differs_by_channel(noise):
        raise ValueError(
            f"{file.path}: noise_cov must be one variance, N of them or N x N, not {list(noise.shape)}"
        )
    return noise


def _interferers(file: ArrayFile, antennas: int) -> dict[str, Any]:
    found: dict[str, Any] = (
        {"interference_power": file.scalar("interference_power")} if "interference_power" in file else {}
    )
    if "interference" in file:
        root = torch.from_numpy(file.complex_numbers("interference"))
        found["interference"] = root.reshape(antennas, 1) if root.numel() == antennas else root
    return found


def _with_distortion(file: ArrayFile, adc: ADC | None, noise: Any) -> tuple[ADC | None, Any]:
    """Takes an own ADC's distortion out of the noise, since a learned covariance must tell the two apart."""
    if adc is not None or noise is None or "distortion_cov" not in file:
        return adc, noise
    distortion = torch.from_numpy(file.complex_numbers("distortion_cov"))
    if noise.ndim != 2 or distortion.shape != noise.shape:
        raise ValueError(f"{file.path}: distortion_cov is a part of noise_cov, so both must be N x N")
    return StatedDistortion(distortion), noise - distortion


def constellation_of(file: ArrayFile, name: str | None) -> Constellation:
    if name is not None:
        return Constellation.named(name)
    if "points" not in file:
        raise ValueError(f"{file.path} has no variable `points`: give --constellation")
    priors = file.numbers("priors").ravel().tolist() if "priors" in file else None
    return Constellation(file.complex_numbers("points").ravel().tolist(), priors)
