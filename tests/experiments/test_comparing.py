"""Paired ratios, convergence, networks that a sweep trains, and the best receiver."""

import warnings

import numpy as np
import pytest
import torch
from scipy.stats import beta

import sdvb_torch as sd
from sdvb_torch.experiments.sweep import tracing
from sdvb_torch.results.counts.pairing import PAIRED, ratio_columns
from sdvb_torch.results.counts.statistics import Tally
from sdvb_torch.results.folders.state import read_state

LINK = {"antennas": 12, "users": 4, "vectors_per_channel": 8, "channel": "rayleigh"}
QPSK = sd.Constellation.qam(4)


def swept(folder, detectors=None, **keys):
    common = {
        "receivers": ["ep2", "lmmse2"],
        "scenario": LINK,
        "adc.step_sigmas": 1.0,
        "sweep": {"values": [8], "cases": [], "block_channels": 8},
        "stop": {"min_errors": 10, "min_channels": 16, "max_channels": 256},
    }
    return sd.sweep("snr_sweep", common | keys, detectors=detectors, output_dir=folder)


def by_family(results, *columns):
    return {row["family"]: tuple(row[column] for column in columns) for row in results.rows}


@pytest.mark.parametrize("channels", [30, 300])
@pytest.mark.parametrize(
    ("own", "other", "shared"), [(0.02, 0.4, 0.02), (0.05, 0.05, 0.5), (0.3, 0.0, 0.1), (3, 2, 1)]
)
def test_the_ratio_is_covered_where_a_few_channels_hold_the_errors(channels, own, other, shared):
    random, covered = np.random.default_rng(0), 0
    for _ in range(300):
        badness = random.gamma(0.2, 5, channels)
        a, b, both = (random.poisson(rate * badness) for rate in (own, other, shared))
        sums = a + both, b + both, a + b + 2 * both
        found = ratio_columns({name: Tally.of(1000, each) for name, each in zip(PAIRED, sums, strict=True)})
        truth = (own + shared) / (other + shared)
        covered += found["ratio"] is None or found["ratio_low"] <= truth <= found["ratio_high"]
    assert covered > 0.92 * 300


def test_single_errors_that_never_coincide_get_the_interval_of_clopper_and_pearson():
    a, b = np.zeros((2, 10**5), int)
    a[:6], b[6:133] = 1, 1
    found = ratio_columns({name: Tally.of(1, each) for name, each in zip(PAIRED, (a, b, a + b), strict=True)})
    ends = beta.ppf([0.025, 0.975], [6, 7], [128, 127])
    assert [found["ratio_low"], found["ratio_high"]] == pytest.approx(ends / (1 - ends), rel=1e-3)


def test_a_ratio_is_that_on_the_curves_own_channels_and_changes_no_count(tmp_path):
    paired = swept(tmp_path / "paired", **{"sweep.against": "lmmse2"})
    counts = by_family(paired, "channels", "symbol_errors")
    assert counts == by_family(swept(tmp_path / "plain"), "channels", "symbol_errors")
    channels = counts["ep2"][0]
    assert channels > counts["lmmse2"][0]
    fixed = swept(tmp_path / "fixed", **{"stop.min_channels": channels, "stop.max_channels": channels})
    ratio = counts["ep2"][1] / by_family(fixed, "symbol_errors")["lmmse2"][0]
    assert by_family(paired, "ratio") == {"ep2": pytest.approx((ratio,)), "lmmse2": (1,)}
    assert (
        f"{ratio:.3g} [" in paired.table() and "SER over that of LMMSE" in paired.plot("ratio").get_ylabel()
    )
    assert paired.table(latex=True).count("SNR (dB)") == 1


def test_ratios_survive_extending_and_shards(tmp_path):
    keys = {"sweep.against": "lmmse2", "stop.min_errors": 10**6}
    whole = by_family(swept(tmp_path / "whole", **keys), "ratio", "ratio_low", "ratio_high")
    swept(tmp_path / "grown", **keys | {"stop.min_errors": 3})
    assert by_family(swept(tmp_path / "grown", **keys), "ratio", "ratio_low", "ratio_high") == whole
    for index in range(3):
        swept(tmp_path / "shards", **keys, shard={"index": index, "count": 3})
    assert by_family(sd.merge(tmp_path / "shards"), "ratio", "ratio_low", "ratio_high") == whole


@pytest.mark.slow
def test_the_ratio_of_two_detectors_is_covered_over_sixty_seeds(tmp_path):
    keys = {"sweep.against": "lmmse2", "sweep.trace_channels": 0}
    many = {"stop.min_channels": 2**18, "stop.max_channels": 2**18, "sweep.block_channels": 1024}
    (truth,) = by_family(swept(tmp_path / "truth", **keys, **many, seed=99), "ratio")["ep2"]
    ends = [
        by_family(swept(tmp_path / str(n), **keys, seed=n), "ratio_low", "ratio_high")["ep2"]
        for n in range(60)
    ]
    assert sum(low <= truth <= high for low, high in ends) >= 54


@pytest.mark.parametrize(
    "make",
    [sd.EP, sd.SDEP, sd.SDVB, sd.LMMSEVB, sd.OAMPNet2, sd.SDVBJED, sd.JED],
)
def test_a_trace_holds_the_decisions_of_fewer_iterations(make):
    scenario = sd.Scenario(**LINK, snr_db=2, pilots=4)
    trials, adc = scenario.draw(6), sd.SigmaDeltaADC(1, 3, scenario.input_deviation)
    options = {sd.SDEP: {"warm_up": 1}, sd.SDVBJED: {"gains": (1, 1)}}.get(make, {})
    found = sd.Receiver(make(QPSK, 4, **options), adc)(trials, trace=True)
    assert torch.equal(found.trace.indices[-1], found.indices) and len(found.trace.indices) == 4 + (
        make is sd.JED
    )
    assert not torch.equal(found.trace.indices[0], found.indices)
    if make is not sd.JED:  # whose last detector is another
        assert torch.equal(found.trace.indices[1], sd.Receiver(make(QPSK, 2, **options), adc)(trials).indices)


class Layered(torch.nn.Module):
    def forward(self, observation):
        first, last = (kind(QPSK)(observation).log_probs for kind in (sd.MRC, sd.LMMSE))
        return sd.Detection(last, QPSK, layer_logits=[first])


@pytest.mark.parametrize("subcarriers", [None, 4])
@pytest.mark.parametrize(
    ("network", "layers"),
    [
        (sd.UnfoldedEP(QPSK, 3), 3),
        (sd.DetNet(QPSK, 4, 3), 3),
        (sd.MMNet(QPSK, 4, 3), 3),
        (sd.GEPNet(QPSK, 3), 3),
        (sd.FBMDetNet(QPSK, 3), 3),
        (Layered(), 2),
    ],
)
def test_every_network_has_a_trace(network, layers, subcarriers):
    if subcarriers and isinstance(network, sd.FBMDetNet):
        pytest.skip("its bins lie in time")
    scenario = sd.Scenario(**LINK, subcarriers=subcarriers)
    receiver, trials = sd.Receiver(network.eval(), sd.SigmaDeltaADC(0, 3, 0.3)), scenario.draw(3)
    indices = receiver(trials, trace=True).trace.indices
    assert len(indices) == layers and torch.equal(indices[-1], receiver(trials).indices)


def test_convergence_agrees_with_counts_of_fewer_iterations_where_errors_are_rare(tmp_path):
    keys = {"receivers": ["ep2"], "sweep.values": [13], "stop.min_channels": 2048, "stop.max_channels": 2048}
    results = swept(tmp_path / "all", **keys)
    course = [row["ser"] for row in results.convergence]
    assert 0 < course[-1] == pytest.approx(results.rows[0]["ser"]) and course[-1] < 2e-3
    early = swept(tmp_path / "one", **keys, **{"receivers.ep2.detector.iterations": 1}).rows[0]["ser"]
    assert course[0] == pytest.approx(early, rel=0.6) and early > 3 * course[-1]
    assert results.plot("convergence").get_xlabel().startswith("Iteration")


def test_long_channels_are_traced_a_few_at_a_time_with_the_same_result(tmp_path, monkeypatch):
    keys = {"receivers": ["ep2", "sdvb2"], "sweep.values": [6], "stop.max_channels": 16}
    together, sizes, drawn = swept(tmp_path / "together", **keys).convergence, [], tracing._drawn
    monkeypatch.setattr(tracing, "TRACED_ELEMENTS", 1)
    monkeypatch.setattr(
        tracing, "_drawn", lambda source, some: sizes.append(len(some)) or drawn(source, some)
    )
    apart = swept(tmp_path / "apart", **keys).convergence
    assert set(sizes) == {1} and together[0]["ser"] > 0
    assert [row["ser"] for row in apart] == pytest.approx([row["ser"] for row in together])


def test_a_case_that_leaves_the_adc_out_is_not_called_ignored(tmp_path, recwarn):
    cases = [{"label": "with"}, {"label": "without", "receivers.lmmse2.quantized": False}]
    keys = {"receivers": ["lmmse2"], "sweep.values": [6], "sweep.cases": cases, "stop.max_channels": 8}
    quantised, plain = swept(tmp_path, **keys).rows
    assert quantised["step"] and not plain["step"]
    assert not [each for each in recwarn if "quantized is ignored" in str(each.message)]


def test_a_coded_receiver_shows_its_bler_for_each_round(tmp_path):
    pytest.importorskip("sionna")
    keys = {
        "receivers": ["ep2"],
        "scenario": {"antennas": 8, "users": 8, "channel": "rayleigh"},
        "sweep.values": [4],
    }
    keys |= {
        "scenario.code_rate": 0.5,
        "scenario.code_length": 120,
        "calibrate": False,
        "stop.max_channels": 8,
    }
    three, one = (swept(tmp_path / str(n), **keys, **{"receivers.ep2.rounds": n}) for n in (3, 1))
    course = [row["bler"] for row in three.convergence[:3]]
    assert course[0] == pytest.approx(one.rows[0]["bler"]) and course[0] > course[2] == three.rows[0]["bler"]
    assert (three.folder / "bler.dat").exists() and (three.folder / "rounds.dat").exists()


@pytest.mark.filterwarnings("error:.*train.* is ignored")
def test_a_sweep_trains_once_on_its_own_link_for_all_shards(tmp_path, capsys):
    keys = {
        "receivers": ["detnet"],
        "receivers.detnet.train": {"steps": 8, "channels": 8, "validation_channels": 16},
    }
    keys |= {"receivers.detnet.train.detector.layers": 2, "stop.min_errors": 10**6, "stop.max_channels": 32}
    for index in range(2):
        swept(tmp_path / "shards", **keys, shard={"index": index, "count": 2})
    (row,), (checkpoint,) = (
        sd.merge(tmp_path / "shards").rows,
        (tmp_path / "shards").glob("trained/*/best.pt"),
    )
    assert (row["training_steps"], row["training_channels"]) == (8, 8) and row["still_improving"] in (0, 1)
    trained = sd.load_detector(checkpoint).trained_for
    assert (trained["antennas"], trained["users"], trained["snrs_db"]) == (12, 4, [8])
    plain = {"receivers": ["detnet"], "receivers.detnet.detector.checkpoint": str(checkpoint)}
    again = swept(tmp_path / "again", **plain, **{"stop.min_errors": 10**6, "stop.max_channels": 32})
    assert again.rows[0]["symbol_errors"] == row["symbol_errors"]
    assert read_state(checkpoint.parent)["progress"] == {"step": 8}


class Gain(torch.nn.Module):
    """Its one complex weight starts far off."""

    def __init__(self):
        super().__init__()
        self.constellation, self.gain = QPSK, torch.nn.Parameter(torch.tensor([1j]))

    def forward(self, observation):
        matched = self.gain * (observation.samples @ observation.channel.conj())
        return sd.Detection(-(matched[..., None] - QPSK.points).abs().square(), QPSK)


@pytest.mark.parametrize(("steps", "is_improving"), [(16, 1), (200, 0)])
def test_results_say_whether_a_live_network_was_still_improving(tmp_path, steps, is_improving):
    train = {"steps": steps, "channels": 8, "validation_channels": 64, "learning_rate": 0.1}
    results = swept(tmp_path, {"mine": Gain()}, receivers=["ep2"], **{"receivers.mine.train": train})
    assert results.rows[1]["still_improving"] == is_improving
    assert ("still improving" in results.table()) == is_improving


def test_a_network_is_not_trained_on_the_drops_that_it_is_counted_on(tmp_path):
    np.save(tmp_path / "h.npy", sd.Scenario(**LINK).draw(64).channel.numpy())
    link = {"antennas": 12, "users": 4, "channel_file": str(tmp_path / "h.npy"), "normalization": "column"}
    with pytest.raises(ValueError, match="a file of other drops"):
        swept(tmp_path / "run", receivers=["oampnet2"], scenario=link, **{"receivers.oampnet2.train": True})


def test_a_warning_comes_once_and_names_its_receiver(tmp_path):
    keys = {"receivers": ["sdvb2"], "scenario.interferer_db": 10, "sweep.values": [0, 4, 8]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        swept(tmp_path, **keys)
    (text,) = (str(each.message) for each in caught if "interference" in str(each.message))
    assert text.startswith("SD-VB, 2nd order: ")


@pytest.mark.parametrize("pilots", [0, 4])
def test_the_best_receiver_beats_the_default_one_in_python_and_in_a_sweep(tmp_path, pilots):
    link = {"antennas": 32, "users": 4, "vectors_per_channel": 16, "spread_deg": 60, "pilots": pilots}
    scenario = sd.Scenario(**link, snr_db=6)
    trials, adc = (
        scenario.draw(200),
        sd.SigmaDeltaADC(2, 1, sd.default_step(scenario, 2, 1), scenario.steering),
    )
    usual = sd.Receiver(sd.EP(QPSK), adc, sd.LMMSEEstimator() if pilots else None)
    best, other = (
        (each(trials).indices != trials.indices).float().mean()
        for each in (sd.best_receiver(scenario), usual)
    )
    assert best < other / 3
    (row,) = swept(
        tmp_path,
        receivers=["best"],
        scenario=link,
        **{"adc.bits": 1, "adc.step_sigmas": None, "sweep.values": [6]},
    ).rows
    assert row["ser_low"] / 2 < best < 2 * row["ser_high"]
