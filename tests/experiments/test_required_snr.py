"""The search for a required SNR, against closed forms; and how it resumes, extends and merges."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtri

import sdvb_torch as sd
from sdvb_torch.config.schema import ShardConfig, StopConfig
from sdvb_torch.experiments.sweep.ledger import Ledger
from sdvb_torch.results.counts.quota import ProbeQuota
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.counts.statistics import Tally
from sdvb_torch.results.report.bracketing import Bracketing
from tests.support import refusal, rows

ONE_USER = {
    "receivers": [],
    "receivers.plain": {"detector": {"_target_": "sdvb_torch.LMMSE"}, "quantized": False},
    "scenario": {"antennas": 4, "users": 1, "vectors_per_channel": 50, "constellation": "BPSK", "snr_db": 0},
    "sweep": {
        "measure": "required_snr",
        "target": 0.01,
        "axis": "scenario.antennas",
        "values": [4],
        "cases": [],
    },
    "stop": {"min_channels": 32, "min_errors": 60, "max_channels": 10**5},
    "device": "cpu",
}
FADING = {
    "scenario.channel": "rayleigh",
    "scenario.normalization": "average",
    "scenario.vectors_per_channel": 8,
}
ENDS = "required_snr_db_low", "required_snr_db_high"


def required(folder, **changes):
    return sd.sweep("snr_sweep", ONE_USER | changes, output_dir=folder)


def without_fading(antennas, target=0.01):
    """BPSK has the error rate Q(sqrt(2 N snr))."""
    return 10 * math.log10(ndtri(target) ** 2 / 2 / antennas)


def with_fading(branches, target=0.01):
    def error_rate(snr_db):
        wrong = (1 - (1 + 10 ** (-snr_db / 10)) ** -0.5) / 2
        return wrong**branches * sum(
            math.comb(branches - 1 + n, n) * (1 - wrong) ** n for n in range(branches)
        )

    return brentq(lambda snr_db: error_rate(snr_db) - target, -20, 40)


def covers(row, truth):
    return row[ENDS[0]] < truth < row[ENDS[1]]


def test_it_finds_the_closed_form_along_an_axis(tmp_path):
    results = required(tmp_path, **{"sweep.values": [1, 4, 64]})
    for row in results.rows:
        assert covers(row, without_fading(row["value"])) and row[ENDS[1]] - row[ENDS[0]] < 1.5, row
    assert "SNR (dB) for SER 0.01" in str(results) and (tmp_path / "required_snr_db.dat").exists()
    assert sd.load_results(tmp_path).rows == results.rows
    assert [point["value"] for point in results.points].count(64) < 12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "truth"),
    [
        ({}, without_fading(4)),
        ({"sweep.target": 1e-3, "scenario.snr_db": 11.3}, without_fading(4, 1e-3)),
        (FADING | {"sweep.values": [1]}, with_fading(1)),
        (FADING | {"sweep.values": [2], "scenario.snr_db": -7}, with_fading(2)),
    ],
)
def test_the_interval_covers_the_truth(changes, truth, tmp_path):
    found = [required(tmp_path / str(seed), seed=seed, **changes).rows[0] for seed in range(60)]
    print(sum(covers(row, truth) for row in found), sum(row[ENDS[1]] - row[ENDS[0]] for row in found) / 60)
    assert sum(covers(row, truth) for row in found) >= 54


def test_it_searches_eb_n0_where_that_is_set_and_takes_an_axis_of_it_for_the_start(tmp_path):
    results = required(tmp_path, **{"sweep.axis": "scenario.ebn0_db", "sweep.values": [0, 3, 20]})
    (row,) = results.rows
    assert covers(row, without_fading(1)) and "Eb/N0 (dB) for" in str(results)
    assert 3 in [point["snr_db"] for point in results.points] and row["value"] == "plain"


def test_a_metric_may_rise(tmp_path):
    (row,) = required(tmp_path, **{"stop.metric": "rate", "sweep.target": 0.5}).rows
    assert covers(row, -2.82 - 10 * math.log10(4))  # where BPSK's capacity is half a bit


def test_a_floor_is_no_number(tmp_path):
    results = required(tmp_path, **{"scenario.channel_error_db": -3, "sweep.values": [1, 64]})
    floor, found = results.rows
    assert floor["outcome"] == "floor" and floor["required_snr_db"] is None and floor["floor"] > 0.01
    assert found["outcome"] == "found" and "floor at 0.0" in str(results)


def test_too_few_channels_give_no_number_either(tmp_path):
    results = required(tmp_path, **{"sweep.target": 1e-5, "stop.max_channels": 32})
    (row,) = results.rows
    assert row["required_snr_db"] is None and row["outcome"] == "too few channels to tell"
    assert max(point["snr_db"] for point in results.points) < 10  # where no errors are left to find


class Turning(sd.LMMSE):
    """It fails above an SNR of 3 dB."""

    def forward(self, observation):
        found = super().forward(observation)
        return found if observation.noise_cov > 0.125 else sd.Detection(-found.log_probs, self.constellation)


def test_a_curve_that_turns_back_is_not_stridden_over(tmp_path):
    settings = ONE_USER | {"scenario.snr_db": -20.5}
    (row,) = sd.sweep(
        "snr_sweep", settings, detectors={"plain": Turning(sd.Constellation.psk(2))}, output_dir=tmp_path
    ).rows
    assert covers(row, without_fading(4))


TWO_BY_TWO = {
    "receivers.converted": {"detector": {"_target_": "sdvb_torch.LMMSE"}},
    "adc.step_sigmas": 1,
    "sweep.axis": "adc.bits",
    "sweep.values": [2, 3],
}


def test_it_resumes_and_merges_to_the_same_counts(tmp_path, monkeypatch):
    whole = required(tmp_path / "whole", **TWO_BY_TWO)
    assert len({row["required_snr_db"] for row in whole.rows}) == 3  # no bits reach the unquantised one

    for index in range(4):
        required(tmp_path / "shards", **TWO_BY_TWO, shard={"index": index, "count": 4})
        if index < 3:
            with pytest.raises(ValueError, match="missing shards"):
                sd.merge(tmp_path / "shards")
    assert sd.merge(tmp_path / "shards").points == whole.points

    def interrupted(self, record, keep=Ledger.keep):
        keep(self, record)
        if next(steps) % 11 == 10:
            raise KeyboardInterrupt

    steps, tries = iter(range(10**6)), 0
    monkeypatch.setattr(Ledger, "keep", interrupted)
    while (tries := tries + 1) < 50:
        try:
            resumed = required(tmp_path / "resumed", **TWO_BY_TWO)
            break
        except KeyboardInterrupt:
            assert {row["outcome"] for row in rows(tmp_path / "resumed")} <= {"found", "unfinished"}
    assert tries > 2 and resumed.points == whole.points and resumed.rows == whole.rows


def test_more_errors_and_more_seeds_narrow_the_interval(tmp_path):
    def width(results):
        row = results.rows[0]
        assert covers(row, without_fading(4))
        return row[ENDS[1]] - row[ENDS[0]]

    first = width(required(tmp_path / "seeds" / "0"))
    for seed in (1, 2, 3):
        required(tmp_path / "seeds" / str(seed), seed=seed)
    assert width(sd.merge(tmp_path / "seeds")) < 0.8 * first
    longer = required(tmp_path / "seeds" / "0", **{"stop.min_errors": 600, "sweep.values": [4, 8]})
    assert width(longer) < 0.6 * first and len(longer.rows) == 2


def test_a_target_is_needed_and_acts_nowhere_else(in_scratch):
    words = "sweep", "conf=snr_sweep", "sweep.measure=required_snr"
    assert "needs sweep.target" in refusal(*words) and "sweep.target" in refusal(*words, "sweep.target=0")
    with pytest.warns(UserWarning, match="sweep.target is ignored"):
        required("grid", **{"sweep.measure": "ser"})


def searched(slope, min_errors, errors_at):
    """Returns the probes and the finding for a BLER that is 1 % at 1.3 dB, from each channel's errors."""
    records, stop = {}, StopConfig(min_errors, 16, 8192, "bler")
    while request := Bracketing(records.values(), "bler", 0.01, True).request(0.0, (-100, 150)):
        quota = ProbeQuota(stop, ShardConfig(), 8, None, 0.01, *request[1:])
        errors = errors_at(1 / (1 + 99 * math.exp(min(slope * (request.snr_db - 1.3), 99))))
        for count in range(16, 8193, 16):
            tallies = dict.fromkeys(("ser", "bler"), Tally.of(16, errors[:count]))
            if quota.is_met(tallies):
                break
        records[request.snr_db] = Record("", "", "", 0, 0, 1, tallies, **request._asdict())
    return records.values(), Bracketing(records.values(), "bler", 0.01, True).finding()[0]


@pytest.mark.parametrize(
    ("slope", "min_errors", "alone"), [(0.3, 30, 0), (3.0, 30, 0), (20.0, 30, 0), (6.0, 15, 0.25)]
)
def test_clustered_errors_are_covered_without_many_whole_probes(slope, min_errors, alone):
    """A channel loses all its 16 codewords, but for the share that are lost `alone`.

    So a probe often sees no error by chance, or only lone ones, which make its interval seem narrow.
    """
    covered, whole = 0, []
    for seed in range(200):
        draws = np.random.default_rng(seed).random((8192, 17))

        def errors_at(rate, draws=draws):
            lone = (draws[:, 1:] < alone * rate).sum(1) if alone else 0
            return np.where(draws[:, 0] < rate * (1 - alone) / (1 - alone * rate), 16, lone)

        probes, found = searched(slope, min_errors, errors_at)
        covered += found.value is not None and found.low < 1.3 < found.high
        whole.append(sum(not probe.is_rough for probe in probes))
    assert covered >= 180 and np.mean(whole) < 6
