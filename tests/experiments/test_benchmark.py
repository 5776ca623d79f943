import re

import pytest

from sdvb_torch.cli import main
from sdvb_torch.experiments.benchmark.report import _target
from sdvb_torch.experiments.benchmark.sweeps import sweep_cost
from tests.support import SMALL_SWEEP


@pytest.mark.slow
def test_the_quick_benchmark_reports_every_detector_and_peer(tmp_path):
    main(["benchmark", "--quick", "-o", str(tmp_path / "report.md")])
    rates = dict(
        re.findall(r"^\| ([^|]+) \| ([\d,]+) \|", (tmp_path / "report.md").read_text(), re.MULTILINE)
    )
    assert {"SDVB", "EP", "SDEP", "ML", "KBest, 64 paths", "Sionna K-best, 256 paths, real"} < set(rates)


@pytest.mark.slow
def test_a_sweep_is_measured_from_outside():
    cost = sweep_cost(*SMALL_SWEEP, "receivers=[lmmse1]")
    assert 0 < cost.detector_seconds < cost.seconds and cost.peak_gigabytes > 0.05


def test_a_missed_target_says_so():
    assert "MISSED" in _target("x", 14, least=15) and "MISSED" in _target("x", 3, most=2)
    assert "MISSED" not in _target("x", 16, least=15)
