"""Slices of a drop, and channels from a pool of users, are not counted as independent."""

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from scipy.stats import norm

import sdvb_torch as sd
from sdvb_torch.config.composing import SWEEP, TRAIN
from sdvb_torch.experiments.sweep.count import Batch
from sdvb_torch.experiments.sweep.plan import plan
from sdvb_torch.experiments.sweep.prepare import Stages
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.experiments.training.data import Simulated
from tests.support import SMALL, SMALL_SWEEP, rows, sweep

SHADOWING_DB, SNR_DB = 6, 0


def users(generator, *shape, slices=1):
    """[*shape, slices, 4]: each keeps its shadowing over its slices, and changes its direction."""
    directions = generator.normal(size=(*shape, slices, 4, 2)) @ [1, 1j]
    gains = 10 ** (SHADOWING_DB * generator.normal(size=(*shape, 1, 1)) / 20)
    return gains * directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def coverage(path, make, axes, count, files=40):
    """How often the interval holds the population's SER, which the single-user bound has in closed form."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    tails = norm.sf(np.sqrt(10 ** ((SNR_DB + SHADOWING_DB * nodes) / 10) * 4 / count))
    truth = (2 * tails - tails**2) @ weights / weights.sum()
    settings = {"antennas": 4, "users": count, "channel_axes": axes, "normalization": "none"}
    settings |= {"channel_file": path, "snr_db": SNR_DB, "vectors_per_channel": 50}
    raw = SWEEP.compose(["receivers=[single_user]", *(f"scenario.{k}={v}" for k, v in settings.items())])
    raw.sweep["values"] = [SNR_DB]
    config, (curve,), hits = plan(raw).config, plan(raw).curves, 0
    for seed in range(files):
        curve.scenario.channel_file = f"{path}{seed}.npy"
        np.save(curve.scenario.channel_file, make(np.random.default_rng(seed)))
        source = Source.of(curve, config, torch.device("cpu"))
        blocks = range(-(-source.available // source.block_size))
        ((_, sums, _),) = Batch(source, blocks, {"": Stages()(curve, source)}, False).finish()
        low, high = sums["ser"].tally(slice(source.available)).interval()
        hits += low <= truth <= high
    return hits / files


def test_intervals_cover_the_population_when_drops_have_slices(tmp_path):
    def make(generator):
        return users(generator, 12, slices=40)

    assert coverage(tmp_path / "a", make, "BSN", 1) >= 0.9
    assert coverage(tmp_path / "b", make, "BBN", 1, files=20) < 0.6  # taken as independent


@pytest.mark.slow
def test_intervals_cover_the_population_behind_a_pool(tmp_path):
    assert coverage(tmp_path / "a", lambda generator: users(generator, 40, slices=3), "USN", 2) >= 0.9


@pytest.mark.filterwarnings("ignore:the file has", "ignore:.*steer")
def test_every_slice_is_counted_once_with_shards_and_extension(tmp_path):
    np.save(tmp_path / "a.npy", sd.Scenario(16, 4).draw(5 * 130).channel.numpy().reshape(5, 130, 16, 4))
    own = [f"scenario.channel_file={tmp_path}/a.npy", "scenario.channel_axes=BSNK", "sweep.values=[0]"]
    own += [
        "scenario.normalization=column",
        "sweep.block_channels=2",
        "sweep.metrics=[rate]",
        "receivers=[lmmse1]",
    ]
    sweep(tmp_path / "whole", *own, "stop.max_channels=3")
    (whole,) = sweep(tmp_path / "whole", *own)
    assert (whole["channels"], whole["symbols"]) == ("5", str(5 * 130 * 8 * 4))
    for index in 0, 1:
        sd.sweep(
            "snr_sweep",
            [*SMALL_SWEEP, *own, "shard.count=2", f"shard.index={index}"],
            output_dir=tmp_path / "split",
        )
    sd.merge(tmp_path / "split")
    assert rows(tmp_path / "split") == [whole]


@pytest.mark.filterwarnings("ignore:.*steer")
def test_training_holds_whole_drops_out(tmp_path):
    np.save(tmp_path / "a.npy", sd.Scenario(16, 4).draw(60).channel.numpy().reshape(20, 3, 16, 4))
    own = (
        f"scenario.channel_file={tmp_path}/a.npy",
        "scenario.channel_axes=BSNK",
        "scenario.normalization=column",
    )
    data = Simulated("", OmegaConf.to_object(TRAIN.compose([*SMALL, *own])), torch.device("cpu"))
    held, trained = (set((data._rows[purpose] // 3).tolist()) for purpose in ("validation", "training"))
    assert len(held) == 2 and held | trained == set(range(20)) and not held & trained
