"""The spatial spectrum of the quantisation noise y - x."""

from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from sdvb_torch.config.inputs.digests import input_digests
from sdvb_torch.config.schema import SweepConfig
from sdvb_torch.converters.converter import sampled
from sdvb_torch.core.checks import is_number
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.settings import Use
from sdvb_torch.core.tensors import power
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.sweep.labels import filled
from sdvb_torch.experiments.sweep.plan import Plan
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.link.channel import array_response, spatial_frequency
from sdvb_torch.link.conditions import has_paths
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.building import live_object
from sdvb_torch.receivers.description import own_module
from sdvb_torch.results.folders.run_folder import RunFolder, folder_for
from sdvb_torch.results.folders.tables import SPECTRUM_FILE, write_table
from sdvb_torch.results.report.board import Board
from sdvb_torch.results.report.results import Results


@plain_arithmetic()
def measure_spectrum(plan: Plan, device: torch.device) -> Results:
    """At the angles `sweep.values`, over `stop.max_channels` channels, for each receiver's ADC."""
    config, settings = plan.config, plan.settings
    if not all(is_number(angle) and -90 <= angle <= 90 for angle in config.sweep.values):
        raise ValueError("sweep.values must be angles from -90 to 90 degrees for a spectrum")
    curves = [curve for curve in plan.curves if curve.adc is not None]
    if not curves or config.shard.count > 1:
        raise ValueError("a spectrum needs a receiver with an ADC, and is not sharded")
    inputs = input_digests((curve.scenario for curve in curves), (curve.modules[-1] for curve in curves))
    inputs["device type"] = device.type
    settings["plot"]["title"] = filled(config.plot.title, curves)
    settings["plot"]["spans"] = settings["plot"]["spans"] or _sectors(curves)
    rows = [row for curve in curves for row in _spectrum(curve, config, device)]
    with RunFolder(folder_for(settings, inputs), settings, inputs).claimed() as folder:
        folder.describe({"done": True})
        write_table(folder.path / SPECTRUM_FILE, rows)
        results = Results.read(folder.path)
        with Board(folder.path, settings) as board:
            board.clear()
            board.log_picture(results.save())
    return results


def _sectors(curves: list[Curve]) -> list[dict[str, Any]]:
    """Where the users and the interferers of any curve are, as `plot.spans`."""
    found = []
    for scenario in (curve.scenario for curve in curves):
        sectors = {}
        if has_paths(Use(scenario)):
            sectors["users"] = (
                scenario.user_centers_deg or scenario.center_deg,
                scenario.user_spreads_deg or scenario.spread_deg,
            )
        if scenario.interferer_db is not None:
            sectors["interferer"] = scenario.interferer_deg, scenario.interferer_spread_deg
        for label, sector in sectors.items():
            centers, spreads = (each.tolist() for each in np.broadcast_arrays(*map(np.atleast_1d, sector)))
            found += [(label, c - s / 2, c + s / 2) for c, s in zip(centers, spreads, strict=True)]
    return [dict(zip(("label", "low", "high"), span, strict=True)) for span in dict.fromkeys(found)]


def _beams(scenario: Scenario, angles: list[float]) -> Tensor:
    """[angles, N] of unit norm, at the sector's elevation."""

    def along(frequencies: list[float], length: int) -> Tensor:
        # Without a taper, leakage from the strong part of the spectrum would fill the null.
        taper = torch.hann_window(length + 2, periodic=False, dtype=torch.float64)[1:-1]
        return array_response(taper.new_tensor(frequencies), torch.arange(length)) * taper / taper.norm()

    across = [spatial_frequency(a, scenario.spacing_wavelengths, scenario.elevation_deg) for a in angles]
    down = along([scenario.elevation_steering], scenario.rows)
    return torch.kron(down, along(across, scenario.antennas // scenario.rows))


def _spectrum(curve: Curve, config: SweepConfig, device: torch.device) -> list[dict[str, object]]:

    source = Source.of(curve, config, device)
    scenario, angles = source.scenario, sorted(config.sweep.values)
    assert curve.adc is not None
    curve.adc.check_untuned()
    own = live_object(curve.detector).adc if curve.keeps_adc else own_module(curve.adc, source.seed)
    adc: Any = curve.build_adc(own, scenario, source.step_rule(), device)
    beams, input_power = _beams(scenario, angles).to(device, source.dtype), 2 * scenario.input_deviation**2

    channels = min(config.stop.max_channels, source.available or config.stop.max_channels)
    total = squares = torch.zeros(len(angles), dtype=torch.float64, device=device)
    for block, first in enumerate(range(0, channels, source.block_size)):
        parts = (source.draw(range(block, block + 1), part) for part in range(len(source.parts)))
        noise = (
            power((sampled(adc, t.received, t.keys) - t.received) @ beams.mH).flatten(1, -2).mean(1).double()
            for t in parts
        )
        by_drop = torch.cat([part.unflatten(0, (source.block_size, -1)) for part in noise], 1).mean(1)
        levels = by_drop[: channels - first] / input_power
        total, squares = total + levels.sum(0), squares + levels.square().sum(0)
    mean = total / channels
    deviation = ((squares / channels - mean**2).relu() / max(channels - 1, 1)).sqrt()
    margin = torch.exp(stdtrit(max(channels - 1, 1), 0.975) * deviation / mean)
    decibels = 10 * torch.stack([mean, mean / margin, mean * margin], dim=-1).log10()
    predictions: list[dict[str, float]] = [{}] * len(angles)
    if adc.stored():  # for errors that are white and uniform in their bins
        shaped = power(adc.shaping_like(beams).adjoint(beams)).sum(-1) * adc.step_like(beams) ** 2 / 6
        predictions = [
            {"power_db_predicted": level} for level in (10 * (shaped / input_power).log10()).tolist()
        ]
    head = {"receiver": curve.name, "family": curve.family, "case": curve.case, "axis": "angle_deg"}
    return [
        {
            **head,
            "value": angle,
            "channels": channels,
            "power_db": level,
            "power_db_low": low,
            "power_db_high": high,
            **predicted,
        }
        for angle, (level, low, high), predicted in zip(angles, decibels.tolist(), predictions, strict=True)
    ]
