"""A sweep's own trials as a file."""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from sdvb_torch.config.building import choose_device
from sdvb_torch.config.keys import with_settings
from sdvb_torch.core.checks import check_count
from sdvb_torch.experiments.sweep.checking import check_receiver
from sdvb_torch.experiments.sweep.count import start_workers
from sdvb_torch.experiments.sweep.plan import plan
from sdvb_torch.experiments.sweep.prepare import Preparer, Stages
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.files.adc_variables import adc_variables
from sdvb_torch.files.arrays import check_destination
from sdvb_torch.files.captures import write_capture
from sdvb_torch.files.containers.entries import MAX_ELEMENTS
from sdvb_torch.files.ofdm_variables import ofdm_variables
from sdvb_torch.receivers.converted import Converted


def export_trials(raw: DictConfig, chosen: Collection[str] = ()) -> Path:
    """The first `export.channels` channels that `export.receiver` sees at `export.value`."""
    config = (planned := plan(raw, chosen)).config
    options, device = config.export, choose_device(config.device)
    if options.file is None:
        raise ValueError("set export.file to a new .npz or .mat file")
    check_destination(path := Path(options.file).expanduser())
    if options.value is None and len(config.sweep.values) > 1:
        raise ValueError(
            f"set export.value to the point of {config.sweep.axis}, such as {config.sweep.values[0]}"
        )
    if options.value is not None:
        planned = plan(with_settings(raw, {"sweep.values": [options.value]}, ("sweep.",)), chosen)
    curves = planned.points[0].curves
    matching = [curve for curve in curves if options.receiver in (None, curve.name, curve.family)]
    if len(matching) != 1:
        raise ValueError(
            f"set export.receiver to one of: {'; '.join(curve.name for curve in matching or curves)}"
        )

    curve = matching[0]
    source = Source.of(curve, config, device)
    scenario, stages = source.scenario, Stages()
    if scenario.motion.moves:
        raise ValueError("a file holds one channel for each block, so a link that moves cannot be exported")
    check_receiver(curve, stages(curve, source), source, config)
    most = min(
        MAX_ELEMENTS // scenario.elements_per_channel, (source.available or MAX_ELEMENTS) * source.slices
    )
    channels = check_count("export.channels", options.channels, 1, most)
    # Under the sweep's own threading, so that these are its trials to the last bit.
    with start_workers(device) as workers:
        (receiver,) = Preparer(stages, workers).receivers(source, [curve], {})
        adc: Any = receiver.adc
        converted = [Converted(trials, adc) for trials in source.first_matrices(channels)]
        with_pilots = [part.block() for part in converted if part.trials.pilots is not None]
    blocks = [part.trials for part in converted]
    samples = torch.cat([part.samples for part in converted])[:channels]
    indices = torch.cat([trials.indices for trials in blocks])[:channels].cpu()
    exact = scenario.constellation.to(dtype=torch.complex128)
    contents: dict[str, Any] = {
        "samples": samples,
        "channel": torch.cat([trials.known_channel for trials in blocks])[:channels],
        "indices": indices,
        "symbols": exact.points[indices].to(source.dtype),
        "noise_cov": blocks[0].noise_cov,
        "points": exact.points,
        "priors": exact.priors,
        "quantized": 0,
    }
    if with_pilots:
        pilot_samples = torch.cat([block.pilot_samples for block in with_pilots])[:channels]
        contents |= {
            "pilots": with_pilots[0].pilots,
            "pilot_samples": pilot_samples,
            "channel_power": scenario.channel_power,
        }
        if receiver.knows_covariance and scenario.channels.folds_of(blocks[0].rows) is None:
            contents["channel_cov"] = scenario.column_cov
        elif receiver.knows_covariance:
            warnings.warn(
                "the export has no channel_cov, since a drop's must come from other drops: "
                "scenario.channel_cov_file gives one for all",
                stacklevel=1,
            )
    if source.code is not None:
        contents["information"] = torch.cat([t.information for t in blocks if t.information is not None])[
            :channels
        ]
    contents |= ofdm_variables(scenario) | blocks[0].about_interferers
    contents |= {"array_rows": scenario.rows} if scenario.rows > 1 else {}
    if adc is not None and adc.stored():
        contents |= {"quantized": 1} | adc_variables(
            receiver.adc_model or adc, scenario.antennas, scenario.rows
        )
    elif adc is not None:  # to whitening, a user's own ADC is more noise
        contents["noise_cov"] = converted[0].observation().linear_model().noise_cov
        contents["distortion_cov"] = adc.distortion_cov
    write_capture(path, contents)
    print(f"{channels} channels of {curve.name}: {path}")
    return path
