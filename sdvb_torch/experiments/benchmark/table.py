"""The benchmark's workloads and their targets, in sections of at most three minutes each."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

from torch import Tensor, nn

from sdvb_torch.detectors.ep import EP
from sdvb_torch.detectors.kbest import KBest
from sdvb_torch.detectors.lmmse import LMMSE
from sdvb_torch.detectors.ml import ML
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.detectors.sdep import SDEP
from sdvb_torch.detectors.sdvb import SDVB
from sdvb_torch.experiments.benchmark import decoding, gpu, peers, problems, sweeps
from sdvb_torch.experiments.benchmark.breadth import Breadth
from sdvb_torch.experiments.benchmark.problems import QPSK, SEED, WIDEBAND, observe
from sdvb_torch.experiments.benchmark.quick_receivers import RACES
from sdvb_torch.experiments.benchmark.rows import (
    PEAK,
    RATE,
    SIONNA,
    Bench,
    Figure,
    Measurement,
    Speed,
    Target,
)
from sdvb_torch.receivers.checkpoint import load_detector
from sdvb_torch.receivers.code import LDPCCode

# Of 20 iterations at N = 128 and K = 16: two products with H, and about 120 for each truncated moment.
SDVB_FLOP = 1.27e6
TRAINING = "UnfoldedSDVB, forward and backward"
SER_SNR_DB, PATHS = 2, (64, 256)
LISTS = [f"KBest, {paths} paths" for paths in PATHS]
# Each of our detectors, with Sionna's nearest one.
DETECTORS: dict[str, tuple[Callable[[], nn.Module], str]] = {
    "SDVB": (partial(SDVB, QPSK, 20, 0), peers.EP),
    "UnfoldedSDVB": (partial(load_detector, "unfolded_sdvb2_qpsk"), peers.EP),
    "LMMSE": (partial(LMMSE, QPSK), peers.LINEAR),
    "EP": (partial(EP, QPSK), peers.EP),
    "SDEP": (partial(SDEP, QPSK), peers.EP),
    "OAMPNet2": (partial(load_detector, "oampnet2_qpsk"), peers.EP),
    "DetNet": (partial(load_detector, "detnet_qpsk"), peers.EP),
    **{f"KBest, {n} paths": (partial(KBest, QPSK, n), peers.kbest(n)) for n in PATHS},
    **{f"KBest, {n} paths, max-log": (partial(KBest, QPSK, n, soft="max"), peers.kbest(n)) for n in PATHS},
    "ML": (partial(ML, QPSK), peers.kbest(256)),
}
# The variations of the link, each with the channels of a batch on the CPU.
ALONE, LARGE, TAPS, SLOT, OFDM = "T = 1", "N = 1280", "8 taps", "T = 14", "OFDM"
LINKS: dict[str, tuple[dict[str, Any], int]] = {
    TAPS: ({"is_designed": True}, 128),
    ALONE: ({"vectors_per_channel": 1}, 4096),
    LARGE: ({"antennas": 1280}, 64),
    SLOT: ({"vectors_per_channel": 14}, 1024),
    OFDM: (WIDEBAND, 16),
}
Targets = tuple[str | Speed, Target]


def detector(name: str, *links: str, targets: Sequence[Targets] = ()) -> Speed:
    """Gives the row of one of the `DETECTORS`, on the benchmark's link with those of the `LINKS`."""
    (make, peer), changes = DETECTORS[name], {k: v for link in links for k, v in LINKS[link][0].items()}
    size = LINKS[links[-1]][1] if links else 128
    size //= (
        (32 if LARGE in links else 16)
        if name == "SDEP"
        else 8
        if (name, LARGE) == ("SDVB", *links[-1:])
        else 1
    )
    flops = (
        (lambda: SDVB_FLOP) if "SDVB" in name and not links else partial(problems.flops_of, make, **changes)
    )
    compiles = peer != peers.LINEAR and links in ((), (ALONE,))
    call, others = partial(problems.detecting, make, **changes), partial(peers.workloads, peer, compiles)
    return Speed(", ".join((name, *links)), call, size, others, flops, list(targets))


def _headline(least: float, goal: float | None = None) -> list[Targets]:
    on_gpu = (RATE, Target(4e6, on="cuda")), (SIONNA, Target(10, on="cuda"))
    return [(SIONNA, Target(least, goal=goal, on="cpu")), *on_gpu]


def _error_rates(names: list[str], others: list[str], bench: Bench) -> Iterator[Figure]:
    """Compares on the same samples, with few vectors a channel so that many channels count."""
    channels, seeds = (8, [SEED]) if bench.quick else (256, range(SEED, SEED + 12))
    batches = [
        observe(channels, bench.device, seed, vectors_per_channel=4, snr_db=SER_SNR_DB) for seed in seeds
    ]

    def ser(decide: Callable[[Observation], Tensor]) -> float:
        return sum(float((decide(seen) != sent).float().mean()) for seen, sent in batches) / len(batches)

    theirs = {}
    for other in others if find_spec("sionna") else ():
        theirs[other] = ser(partial(lambda other, seen: peers.deciding(other, seen)(), other))
        yield Figure(f"SER of Sionna's {other}, at {SER_SNR_DB} dB", theirs[other])
    for name in names:
        ours = DETECTORS[name][0]().to(bench.device)
        target = Target(most=min(theirs.values())) if theirs and name == names[0] else None
        yield Figure(f"SER of {name}", ser(partial(lambda ours, seen: ours(seen).indices, ours)), target)


def _errors(names: list[str], others: list[str]) -> Measurement:
    return Measurement(f"SER of {names[0]}", partial(_error_rates, names, others))


def _beside_ep(name: str, make: Any, size: int, other: str, target: Target) -> Speed:
    return Speed(
        name, make, size, partial(peers.workloads, peers.EP, False), None, [(detector(other), target)]
    )


def _decoder(schedule: str, target: Target) -> Speed:
    code = partial(LDPCCode, decoding.INFORMATION, decoding.LENGTH, 2, decoding.OURS[schedule], schedule)
    make = partial(decoding.decoding, code, decoding.EBN0_DB)
    return Speed(f"`{schedule}`", make, 4096, decoding.peers, None, [(SIONNA, target)])


def _min_sum(information: int, length: int, ebn0_db: float, target: Target) -> Speed:
    def row(rule: str, *targets: Targets) -> Speed:
        make = partial(
            decoding.decoding, partial(LDPCCode, information, length, 2, 20, "layered", rule=rule), ebn0_db
        )
        others = decoding.peers if length == decoding.LENGTH else lambda _: {}
        return Speed(
            f"`{rule}`, ({length}, {information})", make, 2**21 // length, others, None, list(targets)
        )

    return row("scaled_min_sum", (row("exact"), target))


_TEN_TIMES, _BACKWARD = Target(1 / 15, goal=0.1), Target(0.1, goal=0.2)  # the antennas; the forward pass
_ONE_VECTOR = [(SIONNA, Target(6, goal=15, on="cpu"))]
_BEHIND_TAPS = {"SDVB": Target(0.5), "EP": Target(0.7), "ML": Target(0.7)}
SECTIONS: dict[str, Sequence[Speed] | Sequence[Measurement] | Sequence[Breadth]] = {
    "kernels": gpu.KERNEL_CHECKS,
    "detectors": [
        detector("SDVB", targets=[(PEAK, Target(0.55, goal=0.7, on="cpu")), *_headline(15)]),
        detector("EP", targets=_headline(60, 100)),
        detector("SDVB", ALONE, targets=[(detector("SDVB"), Target(1 / 3))]),
        detector("EP", ALONE, targets=_ONE_VECTOR),
        detector("UnfoldedSDVB", targets=[(detector("SDVB"), Target(0.8))]),
        detector("LMMSE"),
        detector("LMMSE", ALONE, targets=[(detector("ML", ALONE), Target(1))]),
        detector("SDEP", targets=[(SIONNA, Target(1))]),
        detector("OAMPNet2"),
        detector("DetNet"),
    ],
    "searches": [
        *(detector(name, targets=[(SIONNA, Target(20, goal=30, on="cpu"))]) for name in LISTS),
        *(detector(name, ALONE, targets=_ONE_VECTOR) for name in LISTS),
        *(detector(f"{name}, max-log") for name in LISTS),
        detector("ML", targets=[(detector("SDVB"), Target(5, goal=10))]),
        detector("ML", ALONE),
    ],
    "training": [
        _beside_ep(name, partial(problems.backpropagating, to_inputs), 64, "UnfoldedSDVB", _BACKWARD)
        for name, to_inputs in ((TRAINING, False), (f"{TRAINING}, to the inputs too", True))
    ],
    "links": [
        _beside_ep(
            "JED, covariance known", partial(problems.estimating_jointly, True), 32, "EP", Target(1 / 8)
        ),
        _beside_ep(
            "JED, covariance learned", partial(problems.estimating_jointly, False), 32, "EP", Target(0.05)
        ),
        detector("SDVB", OFDM, targets=[(detector("SDVB", SLOT), Target(0.4))]),
        detector("EP", OFDM, targets=[(detector("EP", SLOT), Target(0.7))]),
        *(
            detector(name, TAPS, *link, targets=[(detector(name, *link), target)])
            for name, target in _BEHIND_TAPS.items()
            for link in ((), (ALONE,))
        ),
    ],
    "antennas": [
        *(
            detector(n, LARGE, targets=[(detector(n), _TEN_TIMES)])
            for n in ("SDVB", "SDEP", "LMMSE", "EP", *LISTS, "ML")
        ),
        *(detector(n, TAPS, LARGE, targets=[(detector(n, TAPS), _TEN_TIMES)]) for n in _BEHIND_TAPS),
    ],
    "decoders": [
        _decoder("flooding", Target(25, goal=50, on="cpu")),
        _decoder("layered", Target(80, goal=200, on="cpu")),
        _min_sum(240, 480, 2.0, Target(2, goal=3)),
        _min_sum(8448, 16896, 1.2, Target(4, goal=6)),
    ],
    "errors": [
        _errors(
            ["EP", "SDVB", "UnfoldedSDVB", "LMMSE", "SDEP", "OAMPNet2", "DetNet", "ML"],
            [peers.EP, peers.LONG_EP],
        ),
        *(
            _errors([name, f"{name}, max-log"], [peers.kbest(paths), peers.kbest(paths, "real")])
            for name, paths in zip(LISTS, PATHS, strict=True)
        ),
        Measurement("BLERs", decoding.error_rates),
    ],
    "options": RACES,
    "breadth": [Breadth()],
    "sweeps": [
        Measurement("start-up", sweeps.start_up),
        Measurement("`snr_sweep`", sweeps.main_job),
        Measurement("`coded`", sweeps.coded),
    ],
    "long_sweeps": [
        Measurement("a sweep with ML", sweeps.fresh_channels),
        Measurement("a sweep under OFDM", sweeps.under_ofdm),
    ],
    "memory": [
        Measurement("many subcarriers", sweeps.many_subcarriers),
        Measurement("the longest code", sweeps.longest_code),
        Measurement("sparse estimates in rounds", sweeps.sparse_rounds),
        *(
            Measurement(f"memory of {name}", partial(sweeps.growth, name, fewest, words))
            for name, fewest, words in (
                ("ML", 2**14, ("conf=deep", "receivers=[ml2]", "scenario.vectors_per_channel=1")),
                ("JED", 32, ("conf=pilots", "receivers=[jed_learned]", "sweep.cases=[]")),
            )
        ),
    ],
}
WHOLE_SWEEPS = ("breadth", "sweeps", "long_sweeps", "memory")  # these have no quick form
