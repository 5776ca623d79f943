"""Each compiled variant of a kernel is compared with torch on a small problem, before it is trusted."""

import threading
import warnings
from collections.abc import Callable
from importlib import import_module
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch

from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.hardware import HardwareErrors
from sdvb_torch.converters.loop import torch_loop
from sdvb_torch.core.devices import gathered_reads
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.streams import Streams, random_pairs
from sdvb_torch.inference import (
    belief_propagation,
    list_search,
    propagation,
    sphere_search,
    tree,
    variational,
    variational_gradient,
    variational_problem,
)
from sdvb_torch.inference.priors import Informed
from sdvb_torch.inference.whitening import NormalEquations, Whitened
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.scenario import Scenario

Variant = dict[str, Any]
Arguments = tuple[Any, ...]
_SCENARIO = Scenario(antennas=7, users=3, vectors_per_channel=25, constellation="16QAM", center_deg=20)  # type: ignore[arg-type]
_checking = threading.RLock()
_trusted: dict[tuple[object, ...], bool] = {}


def _adc() -> SigmaDeltaADC:
    # A small step, so that closed and open bins both occur.
    return SigmaDeltaADC(2, 2, 1.5 * _SCENARIO.input_deviation, _SCENARIO.steering, backend="torch")


def _counters(variant: Variant, device: torch.device) -> Arguments:
    return Streams(0, [0], 3, device, "check").keys(), 2**40 + 1, 100, 0.5, torch.float32


def _conversion(variant: Variant, device: torch.device) -> Arguments:
    adc, inputs, keys = _adc(), _SCENARIO.draw(3).received.to(device), torch.arange(3, device=device)
    built = HardwareErrors(0.1, 5, 0.1).drawn(adc.shaping_like(inputs), _SCENARIO.antennas, keys)
    return inputs, *built, adc.step_like(inputs), adc.bits


def _ascent(variant: Variant, device: torch.device) -> Arguments:
    adc, trials = _adc(), _SCENARIO.draw(3)
    samples = adc(trials.received).to(device)
    controls = torch.tensor([[0.5, 0.9, 0.8, 0.1], [0.7, 1.0, 1.0, 0.0]], dtype=torch.float32, device=device)
    bins = adc.shaping_like(samples), adc.step_like(samples) / 2, adc.open_threshold(samples)
    prior, moments = _SCENARIO.constellation.like(samples), "logistic" if variant["LOGISTIC"] else "exact"
    problem = variational_problem.Problem(samples, trials.channel.to(device), *bins, controls)
    return problem, variational_problem.Settings(prior, 0.0, "interleaved", moments, 0.0, 0.0, True)


def _descent(variant: Variant, device: torch.device) -> Arguments:
    problem, settings = _ascent({"LOGISTIC": False}, device)
    seeds = (
        Streams(0, [0], 3, purpose="check").normal(_SCENARIO.vectors_per_channel, _SCENARIO.users).to(device)
    )
    wanted = variational_gradient.Gradients(True, True, True, True, False, True)
    return problem, settings._replace(trace=False), seeds, seeds.imag, wanted


def _linear(users: int, size: int, snr: float, device: torch.device) -> tuple[NormalEquations, Constellation]:
    """Two channels of one vector, with prior LLRs."""
    streams, points = Streams(0, [0], 2, purpose="check"), Constellation.psk(size)
    channel = (snr / users) ** 0.5 * streams.normal(2 * users, users)
    sent = points.points[(size * streams.uniform(1, users)).long()]
    model = Whitened((sent @ channel.mT + streams.normal(1, 2 * users)).to(device), channel.to(device))
    llrs = streams.normal(1, users, points.bits_per_symbol, dtype=torch.float32)
    return model.normal_equations(torch.complex128), Informed(points, llrs.to(device))


def _sites(variant: Variant, device: torch.device) -> Arguments:
    equations, prior = _linear(variant["SIZE"] // 2 - 1, 8, 3, device)
    damping = torch.linspace(0.7, 0.4, 3, device=equations.gram.device)
    settings = propagation.SymbolSettings(3, damping, temper=0.8, confidence=20.0, gain=0.9, least=0.1)
    return *equations.to(torch.complex64), prior, settings


def _channels(variant: Variant, device: torch.device) -> Arguments:
    return _linear(variant["SIZE"] - 1, 4, 3, device)[0], 0j, 1.0


def _lists(variant: Variant, device: torch.device) -> Arguments:
    problem = _linear(variant["LAYERS"] // 2 + 1, 8, 1, device)
    return tree.sorted_tree(*problem, "torch", torch.complex64)[0], variant["PATHS"] - 1, True


def _spheres(variant: Variant, device: torch.device) -> Arguments:
    problem = _linear(
        variant["LAYERS"] // 2 + 1, variant["POINTS"], variant["POINTS"] ** 2 * variant["LAYERS"] / 32, device
    )
    found = tree.sorted_tree(*problem, "torch", torch.complex128)[0]
    first = sphere_search.Paths.through(found, list_search.run(found, 1)[0].argmin(-1))
    return found, first._replace(costs=first.costs + 1), 10**5


def _codewords(variant: Variant, device: torch.device) -> Arguments:
    """Three layers of circulants, of two degrees."""
    lift, blocks = variant["BLOCK"] + 5, ([0, 1, 2], [1, 2, 3, 4], [0, 3, 4])
    rows = [
        [b * lift + (row + b * n) % lift for b in own] for n, own in enumerate(blocks) for row in range(lift)
    ]
    starts, layers = np.r_[0, np.cumsum([len(row) for row in rows])], np.arange(3 * lift) // lift
    graph = belief_propagation.Graph.of(starts, np.concatenate(rows), layers, device)
    llrs = 1 + 2 * Streams(0, [0], 2, purpose="check").normal(5 * lift, dtype=torch.float32)
    return graph, belief_propagation.Settings(2, True, False), llrs.to(device)


class Definition(NamedTuple):
    run: Callable[..., Any]
    example: Callable[[Variant, torch.device], Arguments]  # that takes this variant
    tolerance: float
    variants: list[Variant]  # all there are, the most usual first


def _each(**constants: tuple[Any, ...]) -> list[Variant]:
    return [dict(zip(constants, values, strict=True)) for values in product(*constants.values())]


DEFINITIONS = {
    "random": Definition(random_pairs, _counters, 1e-5, _each(BLOCK=(256,))),
    "adc": Definition(torch_loop, _conversion, 1e-5, _each(BLOCK=(128,))),
    "sdvb": Definition(variational.run, _ascent, 2e-3, _each(LOGISTIC=(False, True), BLOCK=(64,))),
    "sdvb_gradient": Definition(variational_gradient.run, _descent, 5e-3, _each(BLOCK=(64,))),
    "ep": Definition(propagation.run, _sites, 2e-3, _each(SIZE=(32, 16, 64))),
    "tree": Definition(tree.build, _channels, 1e-8, _each(SIZE=(16, 32))),
    "kbest": Definition(list_search.run, _lists, 2e-3, _each(PATHS=(256, 128, 64, 32), LAYERS=(16, 32))),
    "sphere": Definition(
        sphere_search.run, _spheres, 1e-8, _each(LAYERS=(32, 64), POINTS=(32, 64, 128, 256))
    ),
    "ldpc": Definition(belief_propagation.run, _codewords, 2e-3, _each(BLOCK=(32, 128))),
}


def _module(name: str) -> Any:
    return import_module(f"{__package__}.{name}")


@torch.no_grad()
@plain_arithmetic()
def check(name: str, variant: Variant, device: torch.device) -> None:
    """Raises if it does not compile, or if it differs from torch."""
    definition, module = DEFINITIONS[name], _module(name)
    with gathered_reads():  # so that its faults are not left for the caller's
        arguments = definition.example(variant, device)
        assert module.variant(*arguments) == variant
        results = module.run(variant, *arguments), definition.run(*arguments)
    torch.testing.assert_close(*results, rtol=definition.tolerance, atol=definition.tolerance)


def _passes(trial: Callable[[], object], subject: str, *key: object) -> bool:
    """Tried once."""
    with _checking:
        if (subject, *key) not in _trusted:
            try:
                trial()
                _trusted[subject, *key] = True
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # a missing Triton or C compiler, a compiler fault or a wrong result
                _trusted[subject, *key] = False
                warnings.warn(
                    f"{subject} failed its check; using torch instead: {error}", RuntimeWarning, stacklevel=1
                )
        return _trusted[subject, *key]


def run(name: str, is_forced: bool, device: torch.device, *arguments: Any) -> Any:
    """The kernel where it fits and is trusted, and else torch. One that `is_forced` runs, or is refused."""
    subject, definition = f"the Triton {name} kernel", DEFINITIONS[name].run
    if not (is_forced or _passes(lambda: _module(name), subject)):
        return definition(*arguments)
    if (variant := _module(name).variant(*arguments)) is None and is_forced:
        raise ValueError(f"{subject} does not take this size or precision; use backend='auto' or 'torch'")
    if variant is None or not (
        is_forced or _passes(lambda: check(name, variant, device), f"{subject} {variant} on {device}")
    ):
        return definition(*arguments)
    return _module(name).run(variant, *arguments)
