"""Counts are reused only while a user's code gives the same outputs, and only if they were right."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.results.counts.sketch import agree
from tests.support import QPSK

SMALL = {
    "receivers": ["lmmse2"],
    "scenario": {"antennas": 16, "users": 4, "vectors_per_channel": 16},
    "adc.step_sigmas": 1,
    "sweep": {"values": [0, 5], "cases": [], "block_channels": 8},
    "stop": {"min_channels": 16, "max_channels": 16},
}


def factor():
    """No digest sees a data file."""
    return float(np.load("factor.npy"))


class Loaded(torch.nn.Module):
    def __init__(self, is_hard=False):
        super().__init__()
        self.inner, self.is_hard = sd.LMMSE(QPSK), is_hard

    def forward(self, seen):
        soft = self.inner(sd.Observation(seen.samples, seen.channel, seen.adc, seen.noise_cov * factor()))
        return sd.Detection.hard(soft.indices, QPSK) if self.is_hard else soft


class Random(torch.nn.Module):
    def forward(self, seen):
        return sd.Detection(torch.randn(*seen.samples.shape[:2], seen.users, 4), QPSK)


class Scaled(sd.Metric):
    name, label = "scaled", "Scaled power"

    def terms(self, reception):
        return reception.samples.abs() * factor()


def tilted(streams, antennas, users):
    return streams.normal(antennas, users) + factor()


CHANGING = {
    "soft": ({}, {"detectors": {"mine": Loaded()}}),
    "hard": ({}, {"detectors": {"mine": Loaded(is_hard=True)}}),
    "metric": ({}, {"metrics": [Scaled()]}),
    "model": ({"scenario.channel": tilted, "scenario.normalization": "column"}, {}),
}


@pytest.mark.parametrize("kind", CHANGING)
def test_a_change_that_no_digest_sees_starts_its_curves_again(in_scratch, capsys, kind):
    def run(**where):
        return sd.sweep("snr_sweep", SMALL | CHANGING[kind][0], **CHANGING[kind][1], **where)

    np.save("factor.npy", 1)
    first, _ = run(), run(output_dir="named")
    assert run().rows == first.rows and "so it starts again" not in capsys.readouterr().out
    np.save("factor.npy", 10)
    second = run()
    assert second.folder == first.folder and first.rows != second.rows == run(output_dir="fresh").rows
    assert ("reusing the counts of 2 of 4" in capsys.readouterr().out) == (kind in ("soft", "hard"))
    assert sd.load_results(*(first.folder / "set-aside").iterdir()).rows == first.rows
    with pytest.raises(ValueError, match=r"gives other outputs.*restart=true"):
        run(output_dir="named")


def test_shards_of_different_code_are_not_merged(in_scratch):
    for index in (0, 1):
        np.save("factor.npy", 1 + index)
        shard = {"shard": {"index": index, "count": 2}}
        sd.sweep("snr_sweep", SMALL | shard, detectors={"mine": Loaded()}, output_dir="run")
    with pytest.raises(ValueError, match="mine gave other outputs"):
        sd.merge("run")


def test_a_detector_that_draws_random_numbers_gets_a_warning_and_keeps_its_counts(in_scratch):
    with pytest.warns(RuntimeWarning, match="mine gives other outputs for the same inputs"):
        first = sd.sweep("snr_sweep", SMALL, detectors={"mine": Random()})
    assert sd.sweep("snr_sweep", SMALL, detectors={"mine": Random()}).rows == first.rows


def test_rounding_and_a_few_tipped_quantisers_are_no_change():
    rows = dict(
        zip(["channel", "samples", "outputs"], np.random.default_rng(0).normal(size=(3, 64)), strict=True)
    )
    tipped = np.arange(64) % 3 == 0
    assert agree(rows, {name: row * (1 + 1e-5) + tipped * (name != "channel") for name, row in rows.items()})
    assert not agree(rows, rows | {"outputs": rows["outputs"] + tipped})
    assert not agree(rows, rows | {"samples": rows["samples"] * 1.1})


class WeightedPriors(sd.Detector):
    reads_priors = True

    def forward(self, observation):
        if observation.prior_llrs is not None:
            observation = copy.copy(observation)
            observation.prior_llrs = observation.prior_llrs * float(Path("weight.txt").read_text())
        return sd.EP(self.constellation, 2)(observation)


def test_a_change_that_only_later_rounds_meet_is_noticed(in_scratch):
    pytest.importorskip("sionna")
    settings = {
        "scenario": {"antennas": 16, "users": 2, "code_rate": 0.5, "code_length": 120},
        "receivers": [],
        "receivers.mine.rounds": 2,
        "sweep": {"values": [0], "cases": [], "block_channels": 4},
        "stop.max_channels": 4,
    }
    Path("weight.txt").write_text("0.5")
    sd.sweep("snr_sweep", settings, detectors={"mine": WeightedPriors(QPSK)}, output_dir="run")
    Path("weight.txt").write_text("1")
    with pytest.raises(ValueError, match="gives other outputs"):
        sd.sweep("snr_sweep", settings, detectors={"mine": WeightedPriors(QPSK)}, output_dir="run")
