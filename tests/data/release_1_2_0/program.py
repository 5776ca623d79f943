"""A user's program. Release 1.2.0 ran it in this folder, which made the files beside it."""

import inspect
import json
import pickle
from pathlib import Path

import torch

import sdvb_torch as sd

QPSK = sd.Constellation.qam(4)
SCENARIO = {"antennas": 16, "users": 4, "vectors_per_channel": 8}
SMALL = {
    "device": "cpu",
    "scenario": SCENARIO,
    "adc.step_sigmas": 1,
    "sweep": {"values": [0], "cases": [], "block_channels": 8, "trace_channels": 0},
    "stop": {"min_channels": 16, "max_channels": 16},
}


def live_modules():
    holder = sd.EP(QPSK, 5)
    holder.parts = sd.SigmaDeltaADC(1, 2, 0.5), sd.default_step, sd.calibrate, sd.tuned_step, sd.load_detector
    return {
        "ep": sd.EP(QPSK),
        "calibrated": sd.Calibrated(sd.KBest(QPSK), 0.5),
        "loaded": sd.load_detector("oampnet2_qpsk"),
        "holder": holder,
    }


def live(more=None, **place):
    settings = SMALL | {"name": "live", "receivers": []} | (more or {})
    return sd.sweep("snr_sweep", settings, detectors=live_modules(), **place)


def pilots(more=None, **place):
    settings = SMALL | {
        "receivers": ["ls_kbest", "jed"],
        "receivers.ls_kbest.estimator": sd.LMMSEEstimator(),
        "scenario.pilots": 4,
        "sweep.metrics": ["rate", "user_ser"],
        "calibrate": True,
    }
    return sd.sweep("pilots", settings | (more or {}), **place)


def coded(more=None, **place):
    settings = SMALL | {"receivers": ["ep2"], "scenario.code_length": 48, "sweep.values": [-5]}
    return sd.sweep("coded", settings | (more or {}), **place)


def tuned_shard(index):
    tuned = {"adc.step_sigmas": None, "adc.step_rule": "tuned", "shard": {"count": 2, "index": index}}
    return sd.sweep("snr_sweep", SMALL | {"name": "tuned", "receivers": ["lmmse1"]} | tuned)


def training(steps=4, **place):
    loop = {
        "steps": steps,
        "channels": 8,
        "validation_channels": 8,
        "validate_every": 2,
        "learning_rate": 0.2,
    }
    named = {"detector._target_": "sdvb_torch.detectors.sdvb.SDVB", "detector.iterations": 4}
    settings = {"device": "cpu", "scenario": SCENARIO, "adc.step_sigmas": 1, "train": loop}
    return sd.train("learn_adc", settings | named, **place)


def interface():
    """Each public name's arguments, in order, with their defaults."""
    callables = (name for name in sd.__all__ if name not in ("__version__", "ScenarioWarning"))
    return {
        name: [
            str(p.replace(annotation=p.empty))
            for p in inspect.signature(getattr(sd, name)).parameters.values()
        ]
        for name in callables
    }


if __name__ == "__main__":
    results = live()
    pilots(), coded(), tuned_shard(0), training()
    modules = live_modules()
    Path("objects.pickle").write_bytes(
        pickle.dumps(modules | {"results": results, "crossing": results.snr_at(0.1)})
    )
    torch.save(sd.Scenario(**SCENARIO, pilots=4).draw(1), "trials.pt")
    Path("interface.json").write_text(json.dumps(interface(), indent=0))
