import re
from types import SimpleNamespace

import pytest
import torch

from sdvb_torch.cli import _parser, main
from sdvb_torch.experiments.benchmark import report, timing
from sdvb_torch.experiments.benchmark.rows import RATE, Figure, Measurement, Speed, Target
from sdvb_torch.experiments.benchmark.sweeps import sweep_cost
from sdvb_torch.experiments.benchmark.timing import Workload
from tests.support import SMALL_SWEEP, on_each_device, refusal


@pytest.mark.slow
@on_each_device
def test_the_quick_benchmark_reports_each_rate_beside_the_others(device, tmp_path):
    pytest.importorskip("sionna")
    sections = ["--sections", "detectors,training"] if device == "cuda" else []
    main(["benchmark", "--quick", "--device", device, *sections, "-o", str(tmp_path / "report.md")])
    whole = re.findall(
        r"^\| ([^|]+) \|(?: [\d,.e-]+ \|){5} [\d,]+ \(", (tmp_path / "report.md").read_text(), re.M
    )
    assert {"SDVB", "EP", "SDEP", "LMMSE, T = 1", "UnfoldedSDVB, forward and backward"} < set(whole)


@pytest.mark.slow
def test_a_sweep_is_measured_from_outside():
    cost = sweep_cost(*SMALL_SWEEP, "receivers=[lmmse1]")
    assert 0 < cost.detector_seconds < cost.seconds and cost.peak_gigabytes > 0.05


def test_a_missed_target_says_so():
    assert "MISSED" in Target(15).verdict(14) and "MISSED" in Target(most=2).verdict(3)
    assert "MISSED" not in Target(15).verdict(16)


def test_each_row_is_written_as_it_comes_and_a_failure_costs_nothing_else(tmp_path, monkeypatch):
    file = tmp_path / "report.md"

    def broken(*_):
        raise RuntimeError("no such device")

    def reading(_):
        yield Figure("rows on disk", file.read_text().count("FAILED with RuntimeError: no such device"))

    adding = Speed(
        "adding", lambda *_: Workload(torch.ones(9).sum, 9), 1, broken, None, [(RATE, Target(1e99))]
    )
    sections = {"first": [Speed("broken", broken, 1, dict), adding], "second": [Measurement("", reading)]}
    monkeypatch.setattr(report, "SECTIONS", sections)
    assert "2 of the benchmark's rows failed" in refusal(
        "benchmark", "--quick", "--device", "cpu", "-o", file
    )
    assert "| rows on disk | 2 |" in file.read_text()
    assert re.search(r"\| adding \| 9 \| [\d,]+ \|.*FAILED.*MISSED", file.read_text())


def test_the_help_names_every_section_and_another_is_refused(capsys):
    with pytest.raises(SystemExit):
        _parser().parse_args(["benchmark", "--help"])
    assert ", ".join(report.SECTIONS) in " ".join(capsys.readouterr().out.split())
    assert "detectors" in refusal("benchmark", "--sections", "training,detector")
    assert "--device cuda" in refusal("benchmark", "--sections", "kernels", "--device", "cpu")


@pytest.mark.parametrize(("fitting", "best"), [(10**9, 1024), (100, 64)])
def test_the_scan_ends_where_a_device_is_full_or_out_of_memory(fitting, best, monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr("sdvb_torch.core.devices.time", clock)

    def make(size):
        if size > fitting:
            raise torch.OutOfMemoryError
        seconds = 1e-6 * max(size, 1024) * (1 + (size > 1024))
        return Workload(lambda: setattr(clock, "now", clock.now + seconds), size)

    assert timing.best_batch(make, 4, torch.device("cpu")) == best
