"""Several blocks at once on the CPU."""

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.experiments.sweep import grouping
from sdvb_torch.experiments.sweep.monte_carlo import MonteCarlo
from sdvb_torch.inference.symbols import Evidence
from tests.support import SMALL_SWEEP, rows, sweep

LONG = "sweep.values=[4]", "sweep.block_channels=16", "stop.min_channels=500", "stop.max_channels=500"


class OwnLMMSE(sd.LMMSE):
    pass


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that was counted. No machine is too slow for groups."""
    sizes, count = [], MonteCarlo._count

    def noted(self, batch, receivers):
        sizes.append(len(batch))
        return count(self, batch, receivers)

    monkeypatch.setattr(MonteCarlo, "_count", noted)
    monkeypatch.setattr(grouping, "QUICK_SECONDS", 1e9)
    monkeypatch.setattr(grouping, "LONG_WAY", 6)
    return sizes


@pytest.mark.parametrize(
    "words",
    [
        ["receivers=[ml2,ml]"],
        # About half of these channels need double precision.
        ["receivers=[ep2]", "sweep.values=[32]", "scenario.normalization=average", "sweep.metrics=[rate]"],
    ],
)
def test_groups_count_as_single_blocks_do_in_shards_and_continued_runs(words, tmp_path, batches, monkeypatch):
    words = *LONG, *words
    for index in range(2):
        shard = "shard.count=2", f"shard.index={index}", f"output_dir={tmp_path / 'shards'}"
        sd.sweep("snr_sweep", [*SMALL_SWEEP, *words, *shard])
    sweep(tmp_path / "continued", *words, "stop.min_channels=21", "stop.max_channels=21")
    grouped = sweep(tmp_path / "continued", *words)
    assert batches.count(4) > 6 and set(batches) == {1, 4}
    monkeypatch.setattr(grouping, "QUICK_SECONDS", 0)
    batches.clear()
    assert sweep(tmp_path / "single", *words) == grouped == rows(sd.merge(tmp_path / "shards").folder)
    assert set(batches) == {1}


def test_one_changed_bit_keeps_blocks_apart(tmp_path, batches, monkeypatch):
    def logits(self, constellation):
        exact = torch.stack([(self.linear * torch.view_as_real(s)).sum(-1) for s in constellation.points], -1)
        return exact.nextafter(exact + 1) if is_fickle and len(exact) > 16 else exact

    monkeypatch.setattr(Evidence, "logits", logits)
    for is_fickle in (False, True):
        batches.clear()
        sweep(tmp_path / str(is_fickle), *LONG, "receivers=[sdvb2]")
        assert max(batches) == (1 if is_fickle else 4)


@pytest.mark.parametrize(
    "words",
    [
        ["receivers=[ml2,lmmse2]", f"receivers.lmmse2.detector._target_={__name__}.OwnLMMSE"],
        ["receivers=[ml2]", "scenario.coupling=true"],
        ["receivers=[ml2]", "sweep.values=[-4]", "stop.min_channels=16"],  # soon over
    ],
)
@pytest.mark.filterwarnings("ignore:receivers.lmmse2 has another detector")
def test_it_is_not_even_tried(words, tmp_path, batches, monkeypatch):
    monkeypatch.delattr(grouping.Grouping, "_try")
    sweep(tmp_path, *LONG, *words)
    assert set(batches) == {1}
