"""Every pair of features detects, unless docs/features.md lists it; then it gives the reason listed there."""

import itertools
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import sdvb_torch as sd
from sdvb_torch.cli import main
from tests.experiments.test_converter_sweeps import OWN, PLANE, quick_rules  # noqa: F401
from tests.support import ROOT, rows

SECTOR = {"antennas": 16, "users": 2, "center_deg": 20, "spread_deg": 80, "spacing_wavelengths": 0.25}
LINK = *(f"scenario.{key}={value}" for key, value in SECTOR.items()), "scenario.vectors_per_channel=8"
SWEEP = "conf=snr_sweep", "receivers=[]", "sweep.cases=[]", "sweep.values=[0]", "stop.max_channels=16"
TRAINING = """
detector: {_target_: sdvb_torch.LMMSE}
train: {learn_step: true, steps: 2, channels: 4, validation_channels: 16, snrs_db: [0]}
"""
CODE = "scenario.code_rate=0.5", "scenario.code_length=48"
PILOTS, ESTIMATOR = "scenario.pilots=8", "+receivers.r.estimator._target_=sdvb_torch.LMMSEEstimator"
FILE, OFDM, TRAIN = "scenario.channel_file=channels.npy", "scenario.subcarriers=4", "conf=training.yaml"
# By their names in the table. The first word is the one that must act.
FEATURES = {
    "designed taps": ("adc.shaping=designed", "adc.order=4"),
    "planar array": PLANE,
    "own ADC": (OWN,),
    "OFDM": (OFDM, "scenario.delay_taps=2"),
    "pilots": (PILOTS, ESTIMATOR),
    "code": CODE,
    "rounds": ("+receivers.r.rounds=2", *CODE),
    "coupling": ("scenario.coupling=true", "scenario.circuit.noise_resistance_ohm=5"),
    "channel file": (FILE, "scenario.normalization=column"),
    "hardware errors": ("adc.offset_error=0.05", "adc.gain_error=0.03", "adc.knows_errors=true"),
    "tuned steps": ("adc.step_rule=tuned",),
    "calibration": ("calibrate=true", "sweep.metrics=[rate]"),
    "symbol priors": ("scenario.priors=[1,2,3,4]",),
    "learned covariance": ("++receivers.r.knows_covariance=false", PILOTS, ESTIMATOR),
    "interferers": ("scenario.interferer_db=10",),
    "estimated interferers": (
        "++receivers.r.interference=estimated",
        "scenario.interferer_db=12",
        "scenario.vectors_per_channel=32",
    ),
    "fitted taps": ("adc.fit_vectors=256", "adc.hardware_seed=1", "adc.gain_error=0.03"),
    "sparse estimates": ("+receivers.r.estimator._target_=sdvb_torch.SparseEstimator", PILOTS),
    "estimating again": ("+receivers.r.reestimates=true", "+receivers.r.rounds=2", *CODE, PILOTS, ESTIMATOR),
    "motion": ("scenario.doppler=0.002",),
    "training": (TRAIN,),
}


def detector(name, arguments="", also=()):
    return {name: (f"+receivers.r.detector={{_target_:sdvb_torch.{name}{arguments}}}", *also)}


DETECTORS = {
    **detector("EP"),
    **detector("UnfoldedEP"),
    **detector("LMMSE"),
    **detector("MRC"),
    **detector("ZF"),
    **detector("KBest", ",soft:filled"),
    **detector("ML"),
    **detector("SDVB"),
    **detector("UnfoldedSDVB"),
    **detector("SDEP"),
    **detector("LMMSEVB"),
    **detector("OAMPNet2"),
    **detector("DetNet", ",users:2"),
    **detector("MMNet", ",users:2"),
    **detector("GEPNet", ",cavity_logits:true"),
    **detector("FBMDetNet", also=["adc.order=0"]),
    **detector("JED", also=[PILOTS]),
    **detector("SDVBJED", also=[PILOTS]),
}
WORDS = DETECTORS | FEATURES
PAIRS = [*itertools.product(DETECTORS, FEATURES), *itertools.combinations(FEATURES, 2)]


def refusals():
    """Each pair of names in the tables, with the bold words of its reason."""
    text = (ROOT / "docs/features.md").read_text(encoding="utf-8").replace("`", "")
    return [
        (frozenset(pair), reason)
        for these, those, reason in re.findall(r"^\| (.*) \| (.*) \| .*\*\*(.*)\*\*", text, re.MULTILINE)
        for pair in itertools.product(these.split(", "), those.split(", "))
    ]


REASONS = dict(refusals())


def command(first, second):
    words = list({word.partition("=")[0]: word for word in (*WORDS[first], *WORDS[second])}.values())
    if "JED" in first and ESTIMATOR in words:  # it is its own estimator
        words.remove(ESTIMATOR)
    link = LINK
    if FILE in words:  # the file holds the geometry, whose keys would be refused
        scenario = sd.Scenario(**SECTOR)
        link = [word for word in LINK if not word.startswith(("scenario.spread_deg", "scenario.center_deg"))]
        if PLANE[0] in words:
            scenario = replace(scenario, rows=4, elevation_spread_deg=60)
            words = [*(word for word in words if word != PLANE[1]), "scenario.antenna_order=rows"]
        if OFDM in words:
            scenario = replace(scenario, subcarriers=4, delay_taps=2)
            words.remove("scenario.delay_taps=2")
            words += ["scenario.channel_axes=BFNK", "scenario.subcarrier_order=fft"]
        np.save("channels.npy", scenario.draw(128).channel.numpy())
    if TRAIN in words:
        is_fixed = {first, second} & {"own ADC", "fitted taps"} and first not in DETECTORS
        network = TRAINING.replace("LMMSE", "OAMPNet2").replace("learn_step: true, ", "")
        Path("training.yaml").write_text(network if is_fixed else TRAINING)
        return ["train", *link, *(word.replace("receivers.r.", "") for word in words)]
    return ["sweep", *SWEEP, *link, *words, *(() if first in DETECTORS else DETECTORS["EP"])]


def objections(first, second, device="cpu", folder="run"):
    """Runs the pair. Returns its error, or the warnings that one of the two has no effect."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            main([*command(first, second), f"device={device}", f"output_dir={folder}"])
        except SystemExit as refused:
            return [refused.code]
    keys = (WORDS[name][0].partition("=")[0].lstrip("+") for name in (first, second))
    idle = "|".join(
        [*(f"{key} is ignored" for key in keys), "nothing is calibrated", "cannot use what", "the Triton"]
    )
    return [str(warning.message) for warning in caught if re.search(idle, str(warning.message))]


def test_every_detector_is_tried_and_the_tables_give_real_pairs_one_reason_each():
    shipped = [getattr(sd, name) for name in sd.__all__]
    kinds = sd.Detector, sd.JointDetector
    shipped = {c.__name__ for c in shipped if isinstance(c, type) and issubclass(c, kinds) and c not in kinds}
    assert shipped - {"Calibrated", "SingleUserBound"} == set(DETECTORS)
    assert set(REASONS) <= set(map(frozenset, PAIRS)) and len(REASONS) == len(refusals()) > 50


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_a_pair_detects_or_gives_its_reason(first, second):
    if {first, second} & {"code", "rounds"}:
        pytest.importorskip("sionna")
    said = objections(first, second)
    if reason := REASONS.get(frozenset((first, second))):
        assert said and reason in said[0], said
    elif second == "training":
        assert not said
        learned = torch.load("run/last.pt", weights_only=True)["adc_weights"].values()
        loaded = sd.load_receiver("run/best.pt", sd.Scenario(**SECTOR) if first == "own ADC" else None)
        assert loaded.adc is not None and all(value.isfinite().all() for value in learned)
    else:
        assert not said
        (row,) = rows("run")
        # EP alone has an SER near 0.015, and MRC, which suppresses nothing, near 0.11.
        assert float(row["ser"]) < (0.18 if first == "MRC" else 0.09) and float(row.get("bler") or 0) < 0.07


def test_a_fixed_filter_takes_the_coloured_noise_of_an_own_adc():
    assert not objections("MRC", "own ADC") and float(rows("run")[0]["ser"]) < 0.18


ON_A_GPU = [
    *(("EP", feature) for feature in FEATURES),
    *(
        (name, "training" if name == "UnfoldedSDVB" else "hardware errors")
        for name in DETECTORS
        if name != "EP"
    ),
    *itertools.product(("SDVB", "SDEP", "JED"), ["OFDM"]),
    *itertools.product(["OFDM"], ("estimated interferers", "sparse estimates", "estimating again")),
    ("estimated interferers", "estimating again"),
]


@pytest.mark.cuda
@pytest.mark.parametrize(("first", "second"), ON_A_GPU)
def test_a_gpu_gives_the_results_of_the_cpu(first, second, monkeypatch):
    if {first, second} & {"code", "rounds", "estimating again"}:
        pytest.importorskip("sionna")
    # Over 32 antennas, since eigenvalues take another path there; and an SNR with errors to compare.
    monkeypatch.setitem(SECTOR, "antennas", 40)
    monkeypatch.setitem(globals(), "LINK", (*LINK, "scenario.antennas=40"))
    monkeypatch.setitem(globals(), "SWEEP", (*SWEEP, "sweep.values=[-9]", "stop.max_channels=64"))
    assert [objections(first, second, device, device) for device in ("cpu", "cuda")] == [[], []]
    if second == "training":
        on_cpu, on_gpu = (torch.load(f"{device}/last.pt", weights_only=True) for device in ("cpu", "cuda"))
        for key in ("weights", "adc_weights"):
            torch.testing.assert_close(on_gpu[key], on_cpu[key], rtol=0, atol=2e-3)
    else:
        (on_cpu,), (on_gpu,) = rows("cpu"), rows("cuda")
        assert int(on_cpu["symbol_errors"]) > 20
        for metric in {"ser", "bler", "nmse", "rate", "step"} & {
            key for key, value in on_cpu.items() if value
        }:
            assert float(on_gpu[metric]) == pytest.approx(float(on_cpu[metric]), rel=0.05, abs=1e-3), metric
