"""The variables in which a capture describes its ADC and its array."""

from typing import Any

import numpy as np
import torch

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.hardware import HardwareErrors
from sdvb_torch.converters.settings import HARDWARE_KEYS
from sdvb_torch.core.checks import check_count
from sdvb_torch.files.arrays import ArrayFile

_DEVIATIONS = HARDWARE_KEYS[:3]


def adc_variables(adc: SigmaDeltaADC, antennas: int, rows: int) -> dict[str, Any]:
    """Other filters than the paper's have no `order`, so that a reader who knows no taps refuses them."""
    variables: dict[str, Any] = {"bits": adc.bits, "step": adc.step.item()}
    if adc.hardware.known:
        variables |= zip(_DEVIATIONS, vars(adc.hardware).values(), strict=False)
    if adc.order == 0 or (adc.is_classic and rows == 1):
        return variables | {"order": adc.order, "steering": adc.steering.item()}
    lags, taps = adc.shaping_like(torch.empty(antennas, dtype=torch.complex128))
    return variables | {"lags": np.array(lags), "taps": taps.detach()}


def read_taps(file: ArrayFile) -> tuple[list[int] | None, np.ndarray]:
    """A row or a column serves all antennas."""
    taps, lags = file.complex_numbers("taps").squeeze(), None
    if "lags" in file:
        lags = [whole(lag) for lag in file.numbers("lags").ravel().tolist()]
    return lags, np.atleast_1d(taps).astype(np.complex128)


def read_hardware(file: ArrayFile) -> HardwareErrors:
    gain, phase, offset = (file.scalar(name) if name in file else 0.0 for name in _DEVIATIONS)
    return HardwareErrors(gain, phase, offset, known=True)


def read_rows(file: ArrayFile, stated: int | None) -> int:
    if stated is None:
        stated = whole(file.scalar("array_rows")) if "array_rows" in file else 1
    return check_count("rows", stated)


def whole(value: Any) -> Any:
    """MATLAB holds counts as doubles."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
