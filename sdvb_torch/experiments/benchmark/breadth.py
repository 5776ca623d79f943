"""Every detector, estimator and feature, through each interface, on two links that are drawn from a seed.

A row's slowness is its time over that of its nearest fast sibling, divided by any extra arithmetic.
So a row near 1 is as efficient as its sibling, and a large one is a cliff. The worst come first.
"""

import cProfile
import io
import math
import random
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.core.arithmetic import Counter
from sdvb_torch.core.backends import without_kernels
from sdvb_torch.detectors.classic import MRC, ZF
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.detnet import DetNet
from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.kbest import KBest
from sdvb_torch.detectors.lmmse import LMMSE
from sdvb_torch.detectors.lmmse_vb import LMMSEVB
from sdvb_torch.detectors.oampnet2 import OAMPNet2
from sdvb_torch.detectors.sdep import SDEP
from sdvb_torch.detectors.sdvb import SDVB
from sdvb_torch.detectors.unfolded import UnfoldedSDVB
from sdvb_torch.detectors.unfolded_ep import UnfoldedEP
from sdvb_torch.estimators.jed import JED
from sdvb_torch.estimators.lmmse import LMMSEEstimator
from sdvb_torch.estimators.ls import LSEstimator
from sdvb_torch.estimators.sdvb_jed import SDVBJED
from sdvb_torch.estimators.sparse import SparseEstimator
from sdvb_torch.experiments import study
from sdvb_torch.experiments.benchmark.rows import CPU, Bench, cause_of, shown
from sdvb_torch.experiments.benchmark.timing import seconds_of
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.receivers.code import LDPCCode
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.receiver import Receiver

COUNTED_CHANNELS = 16
SAMPLES = 2**16  # of a batch on the CPU; a GPU gets 32 times as many
Call = Callable[[], object]
_DETECTORS = MRC, ZF, LMMSE, SDVB, UnfoldedSDVB, LMMSEVB, UnfoldedEP, SDEP, KBest, OAMPNet2, DetNet
_PARTS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (EP, *_DETECTORS, JED, SDVBJED, LSEstimator, LMMSEEstimator, SparseEstimator)
}


@dataclass(frozen=True)
class Link:
    name: str
    keys: dict[str, Any]  # of the scenario
    channels: int
    device: torch.device

    def scenario(self, **changes: Any) -> Scenario:
        return Scenario(**self.keys | changes)


def links(bench: Bench) -> Iterator[Link]:
    draw = random.Random(bench.seed)
    for antennas, users in (
        (draw.choice([16, 24, 32]), 4),
        (draw.choice([192, 256, 320]), draw.choice([12, 20])),
    ):
        keys: dict[str, Any] = {
            "antennas": antennas,
            "users": users,
            "pilots": users,
            "vectors_per_channel": draw.choice([24, 36, 60]),
            "constellation": (name := draw.choice(["QPSK", "16QAM", "64QAM"])),
            "snr_db": {"QPSK": 6, "16QAM": 13, "64QAM": 19}[name],
            "center_deg": draw.randrange(-30, 30),
            "spread_deg": draw.randrange(50, 80),
        }
        samples = SAMPLES * (32 if bench.device.type == "cuda" else 1)
        channels = 1 if bench.quick else max(samples // (antennas * keys["vectors_per_channel"]), 1)
        yield Link(f"{antennas} x {users}, {name}", keys, channels, bench.device)
        if bench.quick:
            return


def _receiver(link: Link, scenario: Scenario, name: str, estimator: str | None, **options: Any) -> Receiver:
    adc = SigmaDeltaADC(options.pop("order", 2), 3, 1.05 * scenario.input_deviation, scenario.steering)
    detector = _PARTS[name](scenario.constellation, *[scenario.users] * (name == "DetNet"))
    made = Receiver(detector, adc, _PARTS[estimator]() if estimator else None, calibrates=False, **options)
    return made.to(link.device).eval()


def _received(
    name: str, estimator: str | None = None, *, changes: dict[str, Any] | None = None, **options: Any
) -> Callable[[Link], Call]:
    """A `Receiver`, from the samples in front of the ADC to the LLRs or the decoded bits."""

    def make(link: Link) -> Call:
        scenario, code, indices = link.scenario(**changes or {}), None, None
        channels = max(link.channels // scenario.occupied_subcarriers, 1)
        if "rounds" in options:
            bits = scenario.constellation.bits_per_symbol
            code = LDPCCode(scenario.symbol_vectors * bits * 3 // 4, scenario.symbol_vectors * bits, bits)
            shape, generator = (channels, scenario.users, code.information), torch.Generator().manual_seed(0)
            indices = code.indices((torch.rand(shape, generator=generator) < 0.5).to(link.device))
        trials = scenario.draw(channels, indices=indices, device=link.device)
        receiver = _receiver(link, scenario, name, estimator, code=code, **options)
        return lambda: _soft(receiver(trials)) if code is None else receiver(trials)

    return make


def _soft(detection: Detection) -> object:
    return detection.llrs if detection.is_soft else detection.indices


def _module(name: str, trains: bool = False, **options: Any) -> Callable[[Link], Call]:
    """A detector by itself, with its LLRs or with its backward pass."""

    def make(link: Link) -> Call:
        receiver = _receiver(link, scenario := link.scenario(), name, None, **options)
        trials = scenario.draw(link.channels, device=link.device)
        seen, detector = Converted(trials, receiver.adc).observation(), receiver.detector
        if trains:
            return torch.enable_grad()(lambda: detector(seen).log_probs.mean().backward())
        return lambda: _soft(detector(seen))

    return make


def _in_a_folder(run: Callable[[Link, Path], object]) -> Callable[[Link], Call]:
    def call(link: Link) -> None:
        with (
            tempfile.TemporaryDirectory() as folder,
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            run(link, Path(folder))

    return lambda link: partial(call, link)


REPEATS = 64  # the batches of a whole sweep, training run or file


def _keys(link: Link) -> dict[str, Any]:
    scenario = {key: value for key, value in link.keys.items() if key not in ("pilots", "snr_db")}
    return {"scenario": scenario, "adc.step_sigmas": 1.05, "device": str(link.device)}


def _sweep(link: Link, folder: Path) -> None:
    stop = dict.fromkeys(("min_channels", "max_channels"), REPEATS * link.channels)
    own = {"receivers": ["ep2"], "sweep": {"values": [link.keys["snr_db"]], "cases": []}, "stop": stop}
    study.sweep("snr_sweep", _keys(link) | own, output_dir=folder)


def _train(link: Link, folder: Path) -> None:
    train = {"steps": REPEATS, "channels": link.channels, "validation_channels": link.channels}
    keys = _keys(link) | {"train": train | {"snrs_db": [link.keys["snr_db"]], "cases": []}}
    study.train("unfolded_ep_qpsk", keys, output_dir=folder)


def _detect(link: Link, folder: Path) -> None:
    scenario, file = link.scenario(pilots=0), folder / "samples.npz"
    trials = scenario.draw(link.channels)
    seen = Converted(trials, None).observation()
    samples, channel = (part.repeat(REPEATS, 1, 1) for part in (seen.samples, seen.channel))
    np.savez(file, samples=samples, channel=channel, noise_cov=scenario.noise_variance)
    options = "--detector", "ep", "--unquantized", "--constellation", link.keys["constellation"]
    command = (
        "-m",
        "sdvb_torch",
        "detect",
        file,
        *options,
        "--device",
        str(link.device),
        "-o",
        folder / "out.npz",
    )
    subprocess.run([sys.executable, *command], check=True, capture_output=True)


def _repeated(make: Callable[[Link], Call]) -> Callable[[Link], Call]:
    return lambda link: partial(lambda call: [call() for _ in range(REPEATS)], make(link))


class Case(NamedTuple):
    make: Callable[[Link], Call]
    sibling: str | None
    is_counted: bool = True  # else its arithmetic is its sibling's


_OFDM = {"subcarriers": 16, "delay_taps": 4, "vectors_per_channel": 6, "pilots": 8}
_ESTIMATING = "`EP` behind `LMMSEEstimator`"
CASES: dict[str, Case] = {
    "`EP`": Case(_module("EP"), None),
    **{f"`{kind.__name__}`": Case(_module(kind.__name__), "`EP`") for kind in _DETECTORS},
    **{
        f"`{name}`, forward and backward": Case(_module(name, trains=True), f"`{name}`")
        for name in ("UnfoldedSDVB", "UnfoldedEP", "OAMPNet2", "DetNet")
    },
    **{f"`Receiver` with `{name}`": Case(_received(name), f"`{name}`") for name in ("EP", "SDEP")},
    **{
        f"`{name}` behind `{estimator}`": Case(_received(name, estimator), f"`Receiver` with `{name}`")
        for name in ("EP", "SDEP")
        for estimator in ("LSEstimator", "LMMSEEstimator")
    },
    "`EP` behind `SparseEstimator`": Case(_received("EP", "SparseEstimator"), _ESTIMATING),
    "a learned covariance": Case(_received("EP", "LMMSEEstimator", knows_covariance=False), _ESTIMATING),
    **{f"`{name}`": Case(_received(name), _ESTIMATING) for name in ("JED", "SDVBJED")},
    **{
        name: Case(_received("EP", changes=changes, **options), "`Receiver` with `EP`")
        for name, changes, options in (
            ("a conventional ADC", {}, {"order": 0}),
            ("coupling", {"coupling": True}, {}),
            ("an interferer", {"interferer_db": 20}, {}),
            ("an estimated interferer", {"interferer_db": 20}, {"interference": "estimated"}),
            ("OFDM", _OFDM, {}),
            ("a code", {}, {"rounds": 1}),
            ("four rounds", {}, {"rounds": 4}),
        )
    },
    "an estimator under OFDM": Case(_received("EP", "LMMSEEstimator", changes=_OFDM), "OFDM"),
    "estimating again": Case(_received("EP", "LMMSEEstimator", rounds=4, reestimates=True), "four rounds"),
    "batches of `EP`": Case(_repeated(_received("EP")), None, False),
    "batches of `UnfoldedEP`, forward and backward": Case(
        _repeated(_module("UnfoldedEP", True)), None, False
    ),
    "`sd.sweep`": Case(_in_a_folder(_sweep), "batches of `EP`", False),
    "`sdvb detect`, with Python's start": Case(_in_a_folder(_detect), "batches of `EP`", False),
    "`sd.train`": Case(_in_a_folder(_train), "batches of `UnfoldedEP`, forward and backward", False),
}


class _Timing(NamedTuple):
    seconds: float
    flops: float
    kernels: str


def _timed(case: Case, link: Link, bench: Bench) -> _Timing:
    with cProfile.Profile() as profile:  # it sees which kernels run, and warms up
        (call := case.make(link))()
    codes = (each.code for each in profile.getstats() if not isinstance(each.code, str))
    files = [Path(code.co_filename) for code in codes if code.co_name == "run"]
    kernels = {file.stem for file in files if file.parts[-3] == "kernels"} - {"random", "sector", "adc"}
    seconds, counter = (
        min(seconds_of(call, link.device) for _ in range(3 if case.is_counted else 1)),
        Counter(),
    )
    if case.is_counted:
        small = case.make(replace(link, channels=min(link.channels, COUNTED_CHANNELS), device=CPU))
        small()
        with without_kernels(), counter:
            small()
    unseen = "none" if case.is_counted else "not seen"  # whole runs work in other threads and processes
    return _Timing(seconds, counter.flops, ", ".join(sorted(kernels)) or unseen)


class Breadth:
    """This row of the benchmark gives a line for each case that has a sibling, on each link."""

    name = "breadth"
    head = ("case", "link", "ms", "sibling", "times its time", "times its arithmetic", "slowness", "kernels")

    def lines(self, bench: Bench) -> Iterator[list[str]]:
        found: list[tuple[float, list[str]]] = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for link in links(bench):
                found += self._of_link(link, bench)
        return (line for _, line in sorted(found, reverse=True))

    def _of_link(self, link: Link, bench: Bench) -> Iterator[tuple[float, list[str]]]:
        timings: dict[str, _Timing] = {}
        for name, case in CASES.items():
            try:
                own = timings[name] = _timed(case, link, bench)
                other = timings[case.sibling or name]
            except Exception as error:
                yield math.inf, [name, link.name, *[""] * 5, cause_of(error)]
                continue
            time, work = own.seconds / other.seconds, own.flops / other.flops if case.is_counted else 1.0
            if case.sibling:
                ratios = map(shown, (time, work, slowness := time / max(work, 1.0)))
                yield (
                    slowness,
                    [name, link.name, shown(1e3 * own.seconds), case.sibling, *ratios, own.kernels],
                )
