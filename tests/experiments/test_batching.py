"""How a GPU's batches are sized, queued and read. The CPU takes a GPU's paths here."""

import weakref

import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.core import devices
from sdvb_torch.experiments.sweep import count
from sdvb_torch.experiments.sweep.source import Source
from tests.support import SMALL_SWEEP, rows, sweep

LONG = "sweep.values=[0,4]", "sweep.block_channels=16", "stop.min_channels=500", "stop.max_channels=500"


@pytest.fixture
def on_gpu(monkeypatch):
    """Gives a switch, which returns the log: a batch's blocks as it is queued, and "read" as one is read."""

    def switch():
        log, queue, finish = [], count.Batch.__init__, count.Batch.finish
        for module in (count, devices):
            monkeypatch.setattr(module, "is_host", lambda device: False)
        monkeypatch.setattr(count, "free_bytes", lambda device: 2**40)
        monkeypatch.setattr(count, "FILLING_VECTORS", 6 * 16 * 8)
        monkeypatch.setattr(count, "MOST_VECTORS", 12 * 16 * 8)
        monkeypatch.setattr(
            count.Batch, "__init__", lambda self, *a: log.append(len(a[1])) or queue(self, *a)
        )
        monkeypatch.setattr(count.Batch, "finish", lambda self: log.append("read") or finish(self))
        return log

    return switch


def test_the_next_batch_is_queued_before_one_is_read_and_the_counts_stay(tmp_path, on_gpu):
    words = *LONG, "sweep.metrics=[rate,user_ser]", "vb.iterations=5"
    expected = sweep(tmp_path / "cpu", *words)
    log = on_gpu()
    for found, row in zip(sweep(tmp_path / "gpu", *words), expected, strict=True):
        assert found["symbol_errors"] == row["symbol_errors"] and found["ser_user2"] == row["ser_user2"]
        assert float(found["rate_low"]) == pytest.approx(float(row["rate_low"]), abs=1e-3)
    assert log == [12, 12, "read", 8, "read", "read"] * 2


def test_batches_stop_where_single_blocks_do_in_shards_and_continued_runs(tmp_path, on_gpu):
    words = (
        "receivers=[lmmse1,ep2]",
        "sweep.block_channels=16",
        "stop.min_errors=400",
        "stop.max_channels=900",
    )

    def runs(folder):
        for index in range(2):
            shard = "shard.count=2", f"shard.index={index}", f"output_dir={folder / 'shards'}"
            sd.sweep("snr_sweep", [*SMALL_SWEEP, *words, *shard])
        sweep(folder / "continued", *words, "stop.max_channels=21")
        return sweep(folder / "continued", *words), rows(sd.merge(folder / "shards").folder)

    expected = runs(tmp_path / "cpu")
    log = on_gpu()
    assert runs(tmp_path / "gpu") == expected and len({row["channels"] for row in expected[0]}) > 2
    assert log[0] == 6  # the first batch fills the device, although the rule might stop after one block


def test_a_batch_is_done_again_if_a_channel_turns_out_to_need_double_precision(tmp_path, on_gpu):
    words = (
        *LONG,
        "receivers=[ep2]",
        "sweep.values=[32]",
        "scenario.normalization=average",
        "sweep.metrics=[rate]",
    )
    expected = sweep(tmp_path / "cpu", *words)
    log = on_gpu()
    assert sweep(tmp_path / "gpu", *words) == expected
    assert log == [12, 12, "read", 12, 12, "read", 8, "read", "read"]


def test_batches_halve_for_good_when_memory_runs_out(tmp_path, on_gpu, monkeypatch):
    """The stand-in allocator counts the blocks that are alive, so a failed batch must be let go."""
    expected, alive, draw = sweep(tmp_path / "a", *LONG), weakref.WeakSet(), Source.draw

    class Buffer:
        pass

    def scarce(source, blocks, *part):
        buffers = [Buffer() for _ in blocks]
        buffers.append(buffers)  # a circle, as frames and tracebacks make
        alive.update(buffers[:-1])
        if len(alive) > 4:
            raise torch.OutOfMemoryError
        buffers.clear()
        return draw(source, blocks, *part)

    log = on_gpu()
    monkeypatch.setattr(Source, "draw", scarce)
    assert sweep(tmp_path / "b", *LONG) == expected
    assert log[:2] == [12, 6] and {*log[2:]} == {3, 2, "read"}
