"""Small random links. Their keys are drawn from the declared limits, so a new setting joins by itself."""

import copy
import math
import tempfile
import warnings
from contextlib import chdir, contextmanager
from functools import cache
from types import SimpleNamespace

import numpy as np
import torch
from hypothesis import assume
from hypothesis import strategies as st

import sdvb_torch as sd
from sdvb_torch.config.composing import SWEEP
from sdvb_torch.config.overrides import Composed, assign
from sdvb_torch.config.schema import ReceiverConfig, RunConfig
from sdvb_torch.core import limits
from sdvb_torch.core.settings import walk
from sdvb_torch.experiments.sweep.checking import check_plan
from sdvb_torch.experiments.sweep.count import start_workers
from sdvb_torch.experiments.sweep.plan import plan
from sdvb_torch.experiments.sweep.prepare import Preparer, Stages
from sdvb_torch.experiments.sweep.source import by_source

CPU, DROPS = torch.device("cpu"), 48
DECLARED = {key: entry for key, entry, _ in walk(RunConfig()) if "." in key} | {
    f"receivers.r.{key}": entry for key, entry, _ in walk(ReceiverConfig())
}


def one_of(*values):
    return st.sampled_from(values)


def module(name, **arguments):
    return {"_target_": f"sdvb_torch.{name}", **arguments}


def own_model(streams, antennas, users, spread_db=0.0, subcarriers=None, delays=(0,), empty=()):
    """Beams with a diffuse part. Users differ in power, and each delay has a tenth of the last one's."""
    gains = torch.logspace(0, -spread_db / 20, users, dtype=torch.float64)
    beams = torch.exp(-1j * torch.arange(antennas)[:, None] * (streams.uniform(len(delays), 1, users) - 0.5))
    taps = gains * (beams * streams.normal(len(delays), 1, users) + streams.normal(*beams.shape[1:]) / 2)
    if subcarriers is None:
        return taps[:, 0]
    turns = torch.fft.fftfreq(subcarriers, dtype=torch.float64)[:, None] * torch.tensor(delays)
    response = torch.exp(-2j * math.pi * turns) * 0.1 ** (torch.arange(len(delays)) / 2)
    response[list(empty)] = 0
    return torch.einsum("fl,blnk->bfnk", response, taps.to(response))


class Clipper(torch.nn.Module):
    def forward(self, x):
        return torch.view_as_complex((torch.view_as_real(x) * 4).tanh())


ALPHABETS = one_of(
    *({"scenario.constellation": name} for name in ("QPSK", "BPSK", "8PSK", "16QAM", "64QAM", "256QAM")),
    {"scenario.constellation": "16QAM", "scenario.priors": [1, 2, 3, 4] * 4},
    {"scenario.points": ["3", "-3", "3j", "-3j"]},
    {"scenario.points": ["0", "2"]},
)
MODELS = one_of(
    {},
    {"scenario.channel": "rayleigh"},
    {"scenario.channel": "rician", "scenario.rice_factor_db": 5},
    {"scenario.channel": "correlated", "scenario.antenna_correlation": 0.7},
)
ADCS = st.one_of(
    st.fixed_dictionaries({"adc.order": one_of(0, 1, 2), "adc.bits": one_of(1, 2, 3, 6)}),
    one_of(
        {"receivers.r.quantized": False},
        {"adc.order": 0, "adc.bits": 1},
        {"adc.taps": ["1", "-0.6+0.2j"]},
        {"adc.shaping": "designed", "adc.order": 3, "adc.bits": 2},
        {"adc.module": {"_target_": "tests.laws.links.Clipper"}},
    ),
)
DETECTORS = one_of(
    module("EP"),
    module("EP", iterations=4, damping=0.7),
    module("EP", iterations=12, damping=0.8, temper=0.7, start=0.5, stop_llr=6),
    module("SDEP", variances="pooled"),
    module("LMMSE"),
    module("KBest", paths=16, soft="filled"),
    module("SDEP"),
)
ROUGH = one_of(
    *[{}] * 4,
    {"scenario.interferer_db": 20, "scenario.interferer_spread_deg": 10},
    {"scenario.interferer_db": 20, "receivers.r.interference": "estimated"},
    {"scenario.doppler": 0.005, "scenario.pilot_place": "middle"},
    {"scenario.carrier_offset": 0.002, "scenario.phase_noise_deg": 1.0},
    {"adc.gain_error": 0.1, "adc.hardware_seed": 1, "adc.fit_vectors": 256},
)
# The keys that `links` chooses together, and those that say nothing of a link.
CHOSEN_TOGETHER = {
    *("antennas", "users", "vectors_per_channel", "snr_db", "constellation", "points", "priors", "channel"),
    *("subcarriers", "pilots", "pilot_file", "channel_file", "channel_axes", "channel_variable", "step"),
    *("channel_cov_file", "subcarrier_order", "code_rate", "code_length", "taps", "module", "detector"),
    *("estimator", "adc", "inherits", "train", "label", "color", "marker", "correlation"),
}
# Where the declared limits alone would give links that are huge or say nothing.
NARROWER = {
    "scenario.rows": one_of(2, 4),
    "scenario.antenna_order": one_of("rows", "columns"),
    "scenario.first_delay": one_of(-1.0, -0.5),
    "scenario.paths": one_of(2, 5, 300),
    "scenario.spacing_wavelengths": one_of(0.25, 0.5),
    "scenario.circuit.load_ohm": one_of(20.0, 100.0),
    "scenario.circuit.noise_resistance_ohm": one_of(5.0, 200.0),
    "scenario.decoder_iterations": one_of(3, 30),
    "receivers.r.decoder_iterations": one_of(3, 30),
    "receivers.r.calibrate": st.just(True),
    "scenario.doppler": one_of(0.002, 0.01),
    "scenario.carrier_offset": one_of(0.001, 0.003),
    "scenario.phase_noise_deg": one_of(1.0, 3.0),
    "adc.order": one_of(0, 1, 2),
    "adc.fit_vectors": one_of(0, 256),
    "scenario.interferer_db": one_of(5, 20, [15, 10]),
    "adc.step_rule": st.just("distortion"),
}


def within(kind, users):
    """Values that the limits allow, and that are moderate."""
    if isinstance(kind, limits.Count):
        return st.integers(kind.low, min(kind.high or math.inf, kind.low + 3))
    if isinstance(kind, limits.Number) and kind.high == math.inf:
        return one_of(0.8, 1.5) if kind.positive else one_of(-3.0, 9.0)
    if isinstance(kind, limits.Number):
        return one_of(0.03, 0.1).map(lambda share: round(share * kind.high, 4)) | st.just(
            max(kind.low / 10, 0)
        )
    if isinstance(kind, limits.Numbers):
        return st.lists(st.integers(0, 7), min_size=1, max_size=2, unique=True)
    if isinstance(kind, limits.Choice):
        return one_of(*kind.names)
    if isinstance(kind, limits.OneOrMore):
        return within(kind.entry, users)
    if isinstance(kind, limits.EachUser):
        return st.lists(within(kind.entry, users), min_size=users, max_size=users)
    return within(kind.plain, users) if isinstance(kind, limits.OrOwn) else st.booleans()


def values_for(key, users):
    """None if the declaration gives nothing to draw from."""
    entry = DECLARED[key]
    if key in NARROWER:
        return NARROWER[key]
    return within(entry.limits, users) if entry.limits or isinstance(entry.default, bool) else None


FREE_KEYS = sorted(key for key in DECLARED if key.rpartition(".")[2] not in CHOSEN_TOGETHER)


@st.composite
def links(draw, *, estimates=None, coded=None, own=None):
    """Dotted settings. The key `file` asks for a file of what the model `scenario.channel` gives."""

    def maybe(wanted):
        return draw(st.booleans()) if wanted is None else wanted

    users, subcarriers = draw(one_of(1, 2, 4)), draw(one_of(None, None, 8, 16))
    link = {
        "scenario.antennas": draw(one_of(16, 32)),
        "scenario.users": users,
        "scenario.snr_db": draw(one_of(-5, 5, 15, 25, 40)),
        "scenario.subcarriers": subcarriers,
        "scenario.vectors_per_channel": 2 if subcarriers else 16,
        "scenario.normalization": draw(one_of("column", "average")),
        "receivers.r.detector": draw(DETECTORS),
    }
    link |= draw(ALPHABETS) | draw(ADCS)
    if maybe(own):
        shape = {"spread_db": draw(one_of(0, 12)), "subcarriers": subcarriers}
        if subcarriers:
            shape |= draw(one_of({}, {"delays": [0, 1.5]}, {"delays": [0, 1, 5]}, {"empty": [0]}))
        link["scenario.channel"] = {"_target_": "tests.laws.links.own_model", **shape}
        link["file"] = draw(st.booleans())
    else:
        link |= draw(MODELS)
    if subcarriers:
        link["scenario.delay_taps"] = draw(one_of(1, 3))
    if maybe(estimates):
        link["scenario.pilots"] = draw(one_of(users, 2 * users, 8 * users))
        link["receivers.r.estimator"] = module(
            draw(one_of("LMMSEEstimator", "LSEstimator", "SparseEstimator"))
        )
    if maybe(coded):
        rate = draw(one_of(0.25, 0.5, 0.75, 0.925))
        link |= {"scenario.code_rate": rate, "scenario.code_length": 240, "scenario.priors": None}
        link["scenario.decoder_schedule"] = draw(one_of("flooding", "layered"))
        if "scenario.pilots" in link and draw(st.booleans()):
            link |= {"receivers.r.rounds": 3, "receivers.r.reestimates": True}
    link |= draw(ROUGH)
    for key in draw(st.lists(one_of(*FREE_KEYS), max_size=3)):
        link[key] = draw(values_for(key, users))
    return link


def stored_channels(link):
    arguments = {key: value for key, value in link["scenario.channel"].items() if key != "_target_"}
    sizes = link["scenario.antennas"], link["scenario.users"]
    return own_model(sd.Streams(7, [0], DROPS).giving(torch.complex128), *sizes, **arguments)


@cache
def _blank():
    words = [
        "receivers=[]",
        "sweep.cases=[]",
        "sweep.trace_channels=0",
        "scenario.center_deg=3",
        "device=cpu",
        "adc.step_rule=distortion",  # a search takes seconds, and has laws of its own
    ]
    return SWEEP.compose([*words, f"sweep.block_channels={DROPS // 2}", f"stop.max_channels={DROPS // 2}"])


def config_of(link):
    """It writes the link's file, if it has one, into the working directory."""
    settings, config = dict(link), copy.deepcopy(_blank())
    if settings.pop("file", False):
        np.save(path := tempfile.mkstemp(".npy", dir=".")[1], stored_channels(link).numpy())
        settings |= {
            "scenario.channel_file": path,
            "scenario.channel": "sector",
            "scenario.channel_axes": "BNK",
        }
        if link["scenario.subcarriers"]:
            settings |= {"scenario.channel_axes": "BFNK", "scenario.subcarrier_order": "fft"}
    for key, value in (settings | {"sweep.values": [settings.pop("scenario.snr_db")]}).items():
        assign(config, key, value)
    return Composed(config, set(settings), "a law")


@contextmanager
def listening():
    """Works in a scratch folder, and gives a function for the warnings so far."""
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        warnings.catch_warnings(record=True) as notes,
    ):
        warnings.simplefilter("always")
        yield lambda: " ".join(str(note.message) for note in notes)


@contextmanager
def unless_refused():
    """A refusal is a `ValueError` that gives a reason. Any other error breaks the law."""
    try:
        yield
    except ValueError as error:
        assert len(str(error).split()) > 3
        assume(False)


def built(link):
    """The source of its trials, and its runner with the finished receiver, as a sweep has them."""
    raw = config_of(link).config
    with unless_refused():
        check_plan(planned := plan(raw), stages := Stages())
        ((source, (curve,)),) = by_source(planned.points[0].curves, planned.config, CPU)
        with start_workers(CPU) as workers:
            (receiver,) = Preparer(stages, workers).receivers(source, [curve], {})
    return source, SimpleNamespace(curve=curve, receiver=receiver)
