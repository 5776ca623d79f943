"""The variables in which a capture describes its subcarriers and delays."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.core.checks import check_choice
from sdvb_torch.files.adc_variables import whole
from sdvb_torch.files.arrays import ArrayFile
from sdvb_torch.link.ofdm import (
    Grid,
    check_order,
    guarded_grid,
    heard_subcarriers,
    in_fft_order,
    silent_subcarriers,
    taken,
)
from sdvb_torch.link.scenario import Scenario

_OPTIONS = (
    "subcarrier_order",
    "output_order",
    "guard_subcarriers",
    "empty_subcarriers",
    "delay_taps",
    "first_delay",
)
_DELAYS = ("delays", "delay_powers", "missed_share")


class FileBand(NamedTuple):
    """The subcarriers of a capture, whose arrays have them in that `order`."""

    grid: Grid
    order: str
    keywords: dict[str, Any]  # of a wideband observation or block

    def vectors_in(self, order: str, values: Tensor) -> Tensor:
        """Turns values [B, T A, ...] from the file's order to the FFT's, or else back to the file's."""
        places = np.argsort(self.grid.by_frequency) if self.order == "centred" else np.arange(self.grid.count)
        places = places if order == "fft" else np.argsort(places)
        return taken(values.unflatten(1, (-1, self.grid.count)), 2, places.tolist()).flatten(1, 2)

    def written(self, results: dict[str, Tensor], wanted: str | None) -> dict[str, Any]:
        """The results in the `wanted` order, with the variables that say so."""
        is_given = check_choice("--output-order", wanted or "given", ("fft", "given")) == "given"
        if self.order == "fft" or not is_given:
            return results | {"subcarrier_order": "fft", "occupied": np.array(self.grid.occupied)}
        turned = {
            name: torch.fft.fftshift(values, -3) if name == "channel" else self.vectors_in(self.order, values)
            for name, values in results.items()
        }
        occupied = (np.array(self.grid.by_frequency) + self.grid.size // 2) % self.grid.size
        return turned | {"subcarrier_order": self.order, "occupied": occupied}


def ofdm_variables(scenario: Scenario) -> dict[str, Any]:
    if scenario.grid is None:
        return {}
    variables = {"subcarrier_order": "fft", "occupied": np.array(scenario.grid.occupied)}
    if scenario._pilots is None:
        return variables
    return variables | dict(zip(_DELAYS, scenario.delays, strict=True))


def read_ofdm(file: ArrayFile, options: argparse.Namespace, arrays: dict[str, Tensor]) -> FileBand | None:
    """None unless the capture is of OFDM. It puts `arrays` in the FFT's order."""
    given = [f"--{name.replace('_', '-')}" for name in _OPTIONS if vars(options).get(name) is not None]
    if arrays["samples"].ndim == 3:
        if given:
            raise ValueError(f"{given[0]} is for OFDM: name the axis F in --samples-axes, such as BTFN")
        return None
    stated = options.subcarrier_order or (
        file.text("subcarrier_order") if "subcarrier_order" in file else None
    )
    order, size = check_order("--subcarrier-order", stated), arrays["samples"].shape[2]
    for name in arrays.keys() & {"channel", "pilots"}:
        arrays[name] = in_fft_order(arrays[name], 1, order)
    grid = guarded_grid(size, options.guard_subcarriers or 0)
    if options.guard_subcarriers is None and "occupied" in file:
        listed = Grid.of(size, [whole(number) for number in file.numbers("occupied").ravel().tolist()])
        grid = Grid.of(size, sorted((n - size // 2 * (order != "fft")) % size for n in listed.occupied))
    words = (options.empty_subcarriers or "").strip("[] ").replace(",", " ").split()
    empty = [int(word) if word.isdigit() else word for word in words]
    if "channel" in arrays and options.empty_subcarriers is None:
        empty = [*silent_subcarriers(heard_subcarriers(arrays["channel"][:64]))]
    grid = guarded_grid(size, 0, (*grid.guards, *empty))
    return FileBand(grid, order, {"occupied": grid.occupied} | _delays(file, options, "pilots" in arrays))


def _delays(file: ArrayFile, options: argparse.Namespace, are_needed: bool) -> dict[str, Any]:
    """The file's own, unless the options give a window."""
    if options.delay_taps is not None and not are_needed:
        raise ValueError("--delay-taps is for an estimator, and this receiver is given the channel")
    if options.delay_taps is None and options.first_delay is not None:
        raise ValueError("--first-delay says where --delay-taps start, so give that too")
    if options.delay_taps is not None or not are_needed:
        return {}
    if "delays" not in file:
        raise ValueError(f"{file.path} has no variable `delays`, which an estimator needs: give --delay-taps")
    found = {name: file.numbers(name).ravel() for name in _DELAYS[:2] if name in file}
    return found | {"missed_share": file.scalar("missed_share") if "missed_share" in file else 0.0}
