"""Mutual coupling in a line of thin half-wavelength dipoles."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.checks import check_number
from sdvb_torch.core.limits import POSITIVE
from sdvb_torch.core.settings import Idle, check_limits, documented, setting

BOLTZMANN = 1.380649e-23
_ONLY_SCALES = Idle(lambda use: True, "it only scales the noise, which the SNR sets")


@documented()
@dataclass(frozen=True)
class Coupling:
    """This is the circuit through which neighbouring antennas couple; the defaults are the paper's.

    Matrices are [N, N] in complex128.
    """

    load_ohm: float = setting(50.0, POSITIVE)
    """R, the input impedance of the amplifiers."""
    noise_resistance_ohm: float | None = setting(None, POSITIVE)
    """R_c = sigma_u / sigma_i, the ratio of their noise voltage and current. By default it is R."""
    current_noise_factor: float = setting(1.0, POSITIVE)
    """sigma_i^2 in units of the paper's 2 k T B / R."""
    correlation: complex = setting(0.0, config=(str, "0"))
    """rho, between the amplifiers' noise voltage and current."""
    temperature_kelvin: float = setting(290.0, POSITIVE, _ONLY_SCALES)
    """T of the thermal noise."""
    bandwidth_hz: float = setting(20e6, POSITIVE, _ONLY_SCALES)
    """B of the thermal noise."""

    def __post_init__(self) -> None:
        check_limits(self)
        check_number("the magnitude of correlation", abs(self.correlation), 0, 1)

    @staticmethod
    def impedance(antennas: int, spacing_wavelengths: float) -> Tensor:
        """Returns Z in ohm, for that many `antennas`, `spacing_wavelengths` apart."""
        from scipy.linalg import toeplitz
        from scipy.special import sici

        def integral(x: np.ndarray | float) -> np.ndarray:
            sine, cosine = sici(x)
            return cosine - 1j * sine

        distance = 2 * math.pi * spacing_wavelengths * np.arange(1, antennas)
        outer = np.hypot(math.pi, distance) + math.pi
        # distance^2 / outer is the paper's xi - pi, without its cancellation.
        mutual = 2 * integral(distance) - integral(outer) - integral(distance**2 / outer)
        own = np.euler_gamma + math.log(2 * math.pi) - integral(2 * math.pi)
        column = 30 * np.concatenate([[own], mutual])
        return torch.from_numpy(toeplitz(column, column))

    def transfer(self, antennas: int, spacing_wavelengths: float) -> Tensor:
        """Returns T = (I + Z / R)^-1, for that many `antennas`, `spacing_wavelengths` apart."""
        return _transfer(self, antennas, spacing_wavelengths).clone()

    def noise_covariance(self, antennas: int, spacing_wavelengths: float) -> Tensor:
        """Returns R in V^2, for `antennas` that are `spacing_wavelengths` apart.

        The default circuit's is white.
        """
        impedance = self.impedance(antennas, spacing_wavelengths)
        transfer = self.transfer(antennas, spacing_wavelengths)
        thermal = BOLTZMANN * self.temperature_kelvin * self.bandwidth_hz
        current_variance = self.current_noise_factor * 2 * thermal / self.load_ohm
        resistance = self.noise_resistance_ohm or self.load_ohm
        amplifier = (
            impedance @ impedance.mH
            + resistance**2 * torch.eye(antennas, dtype=torch.float64, device="cpu")
            - 2 * resistance * (complex(self.correlation).conjugate() * impedance).real
        )
        covariance = transfer @ (current_variance * amplifier + 4 * thermal * impedance.real) @ transfer.mH
        return (covariance + covariance.mH) / 2


# A sweep asks for the next two at every SNR.
@lru_cache(maxsize=2)
@torch.inference_mode(False)
def _transfer(coupling: Coupling, antennas: int, spacing_wavelengths: float) -> Tensor:
    impedance = coupling.impedance(antennas, spacing_wavelengths)
    return torch.linalg.inv(torch.eye(antennas, device="cpu") + impedance / coupling.load_ohm)


@lru_cache(maxsize=2)
@torch.inference_mode(False)
def noise_shape(
    coupling: Coupling, antennas: int, spacing_wavelengths: float
) -> tuple[Tensor, Tensor] | None:
    """Returns R at a mean diagonal of 1, and its Cholesky factor; or None if R is white."""
    covariance = coupling.noise_covariance(antennas, spacing_wavelengths)
    covariance = covariance / covariance.diagonal().real.mean()
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed:
        raise ValueError(
            "coupling: these circuit values give a noise covariance that is not positive definite"
        )
    return (
        None if (covariance - torch.eye(antennas, device="cpu")).abs().max() < 1e-10 else (covariance, root)
    )
