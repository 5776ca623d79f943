"""ADCs for 12 antennas whose D is not the paper's, each with that matrix written out."""

import numpy as np
import torch

import sdvb_torch as sd

ANTENNAS = 12


def banded(size, taps, lags=None):
    columns = np.broadcast_to(taps, (size, np.shape(taps)[-1]))
    lags = range(columns.shape[1]) if lags is None else lags
    return sum(np.eye(size, k=-lag) * columns[:, slot] for slot, lag in enumerate(lags))


def difference(size, steering, order):
    return np.linalg.matrix_power(banded(size, [1, -np.exp(-1j * steering)]), order)


def _own(taps, lags=None):
    def make(bits, step, **options):
        return sd.SigmaDeltaADC.from_taps(taps, bits, step, lags=lags, **options)

    return make, banded(ANTENNAS, taps, lags)


def _planar(order, rows, along):
    def make(bits, step, **options):
        return sd.SigmaDeltaADC(
            order, bits, step, 0.4, rows=rows, along=along, elevation_steering=-0.3, **options
        )

    down = difference(rows, -0.3, order * (along != "rows"))
    return make, np.kron(down, difference(ANTENNAS // rows, 0.4, order * (along != "columns")))


_RANDOM = np.random.default_rng(0).normal(size=(ANTENNAS, 17, 2)) @ [1, 1j]
_RANDOM[:, 0] = 1
FILTERS = {
    "4 taps": _own([1, -0.9 + 0.3j, 0.2j, 0.1, -0.15]),
    "more taps than antennas": _own(_RANDOM[0] * 0.5 ** np.arange(17)),
    "sparse": _own([1, -0.5j, 0.4], [0, 2, 9]),
    "by antenna": _own(_RANDOM[:, :3] * [1, 0.4, 0.2], [0, 1, 3]),
    "rows": _planar(2, 3, "rows"),
    "columns": _planar(1, 3, "columns"),
    "both": _planar(1, 4, "both"),
    "both, narrow": _planar(2, 6, "both"),
}


def problem(name, bits=3, dtype=torch.complex128, constellation="QPSK", **options):
    scenario = sd.Scenario(ANTENNAS, 3, 5, 8, constellation, spacing_wavelengths=0.3)
    adc = FILTERS[name][0](bits, 12 / 2**bits * scenario.input_deviation, **options)
    trials = scenario.draw(3, dtype=dtype)
    return sd.Observation(
        adc.convert(trials.received, trials.keys).samples, trials.channel, adc, trials.noise_cov
    )


def literal_loop(x, matrix, bits, step, offsets=0):
    y, e, top = np.zeros_like(x), np.zeros_like(x), 2 ** (bits - 1)
    for n, offset in enumerate(np.broadcast_to(offsets, x.shape) + 0j):
        r = x[n] - matrix[n, :n] @ e[:n]
        codes = np.clip(np.floor([r.real / step + offset.real, r.imag / step + offset.imag]), -top, top - 1)
        y[n] = (codes + 0.5) * step @ [1, 1j]
        e[n] = r - y[n]
    return y
