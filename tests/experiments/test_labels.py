"""A label says what ran, and a setting acts or gets a warning."""

import sys
from fractions import Fraction

import pytest

import sdvb_torch as sd
from sdvb_torch.config.composing import SWEEP
from sdvb_torch.experiments.sweep.plan import plan
from tests.support import QPSK, SMALL_SWEEP, refusal, run, sweep


def curves(*words):
    command = SWEEP.read(words)
    return plan(SWEEP.compose(command), command.chosen).points[0].curves


def test_a_case_does_not_name_a_setting_that_the_receiver_overrides():
    assert [curve.name for curve in curves("conf=pilots", "receivers=[ml2,oampnet2]")] == [
        f"{name}, {bits}, 2nd order"
        for name in ("ML for Gaussian noise", "OAMP-Net2")
        for bits in ("3 bits", "1 bit")
    ]
    cases = "sweep.cases=[{label:coarse,adc:{order:1,bits:2},scenario:{users:2}}]"
    assert [curve.name for curve in curves("receivers=[ep2,single_user]", cases)] == [
        "EP, 2nd order, coarse (but 2nd order)",
        "Single-user bound, unquantised, coarse",
    ]


def test_vb_keys_reach_the_receivers_with_defaults_of_their_own_once_they_are_set():
    receivers = "receivers=[sdvb_jed,lmmse_vb2]", "sweep.cases=[]"
    assert [set(curve.detector) for curve in curves(*receivers)] == [{"_target_"}] * 2
    for words in (["vb.iterations=50"], ["sweep.axis=vb.iterations", "sweep.values=[50]"]):
        assert [curve.detector["iterations"] for curve in curves(*receivers, *words)] == [50, 50]


def test_an_idle_setting_of_a_case_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="adc.order is ignored in the case 'a': each receiver"):
        sweep(tmp_path, "receivers=[lmmse1]", "sweep.cases=[{label:a,adc:{order:0}}]")


def test_a_label_follows_its_detector_and_says_who_knows_the_channel():
    other = "receivers=[lmmse2]", "receivers.lmmse2.detector._target_=sdvb_torch.KBest", "sweep.cases=[]"
    assert [curve.name for curve in curves(*other)] == ["KBest, 2nd order"]
    mixed = curves("receivers=[ep2,jed,ml,single_user]", "scenario.pilots=16", "sweep.cases=[]")
    assert [curve.name for curve in mixed] == [
        "EP, 2nd order, channel known",
        "JED, covariance known",
        "ML, unquantised, channel known",
        "Single-user bound",
    ]


def test_the_floor_skips_points_only_along_an_axis_that_helps_and_says_so(tmp_path, capsys):
    words = "receivers=[lmmse1]", "stop.floor=0.3"
    assert len(sweep(tmp_path / "snr", *words, "sweep.values=[10,12,14]")) == 1
    assert "it skipped scenario.snr_db = 12, 14" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="not known to fall along scenario.users"):
        assert len(sweep(tmp_path / "users", *words, "sweep.axis=scenario.users", "sweep.values=[1,8]")) == 2


def test_detectors_whose_names_differ_in_a_sign_are_two_curves_of_two_styles(tmp_path, figures):
    names = "EP (+3 dB)", "EP (-3 dB)", "proposed", "LMMSE"
    detectors = dict.fromkeys(names, sd.LMMSE(QPSK))
    results = sd.sweep("snr_sweep", [*SMALL_SWEEP, "receivers=[]"], detectors=detectors, output_dir=tmp_path)
    assert {row["receiver"] for row in results.rows} == set(names)
    lines = results.plot().lines
    assert len({line.get_color() for line in lines}) == len({line.get_marker() for line in lines}) == 4


def test_two_labels_of_one_receiver_share_neither_colour_nor_marker(tmp_path):
    cases = [{"label": "with"}, {"label": "without", "receivers": {"sdvb2": {"quantized": False}}}]
    settings = {"scenario.antennas": 16, "scenario.users": 4, "stop.max_channels": 8, "adc.step_sigmas": 1}
    settings |= {"receivers": ["sdvb2"], "sweep": {"values": [0], "cases": cases}}
    first, second = sd.sweep("snr_sweep", settings | {"plot.panels": False}, output_dir=tmp_path).plot().lines
    assert first.get_color() != second.get_color() and first.get_marker() != second.get_marker()


def test_fractions_are_numbers_where_a_number_is_meant(tmp_path):
    (path := tmp_path / "own.yaml").write_text(
        "receivers: [ep2]\nscenario: {code_rate: 2/3}\nsweep: {values: [1/4]}"
    )
    assert curves(f"conf={path}")[0].scenario.code_rate == 2 / 3
    assert curves("scenario.code_rate=1/2")[0].scenario.code_rate == 0.5
    (curve,) = curves("receivers=[ep2]", "sweep.cases=[{label:'rate 1/3',scenario:{code_rate:1/3}}]")
    assert (curve.case, curve.scenario.code_rate) == ("rate 1/3", 1 / 3)
    settings = {"receivers": ["lmmse1"], "scenario": {"antennas": 8, "users": 2}, "stop.max_channels": 4}
    settings["sweep"] = {
        "axis": "scenario.spacing_wavelengths",
        "values": ["1/4", Fraction(1, 2)],
        "cases": [],
    }
    assert [row["value"] for row in sd.sweep("snr_sweep", settings, output_dir=tmp_path / "a").rows] == [
        0.25,
        0.5,
    ]


def test_refusals_name_the_choices_and_the_receiver(in_scratch):
    assert "not one of: best, detnet, " in refusal("sweep", "receivers=[ep3]")
    message = refusal("sweep", *SMALL_SWEEP, "receivers=[ml2]", "scenario.code_rate=1/2")
    assert "the receiver ml2: ML gives hard decisions" in message
    with pytest.raises(ValueError, match="fails even without noise"):
        sd.LDPCCode(19, 20)


def test_the_command_runs_in_a_process_that_has_initialised_hydra(in_scratch):
    program = "import hydra, runpy; hydra.initialize(None, version_base=None); "
    program += "runpy.run_module('sdvb_torch', run_name='__main__')"
    assert "LMMSE" in run(sys.executable, "-c", program, "sweep", *SMALL_SWEEP, "receivers=[lmmse1]")
