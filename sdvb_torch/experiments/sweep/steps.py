"""The ADCs of a run: their steps and designed taps. Its shards and continuations all share them."""

import json
import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from torch import nn

from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.migrations import migrated_steps
from sdvb_torch.core.own_code import code_digest
from sdvb_torch.experiments.inputs.digests import input_digests
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.sweep.runner import Runner
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.files.atomic import write_text
from sdvb_torch.receivers.step_search import StepSearch
from sdvb_torch.receivers.step_tuning import interpolated, search_trials
from sdvb_torch.results.settings.identity import digest

STEPS_FILE, VERSION = "steps.json", 2
KEPT_RULES = 4  # each holds a probe of tens of megabytes


class Found(NamedTuple):
    step: float
    filter: dict[str, Any] | None = None  # as `Shaping.to_json` gives it


class Steps:
    """`known` has the steps in stored records, by `Curve.front_end_key`.

    Shards that start together meet in a file in `shared`, where the first to compute a step wins.
    """

    def __init__(self, known: dict[str, Found], shared: Path | None, inputs: Mapping[str, str]) -> None:
        self._known, self._shared, self._inputs = known, shared, inputs
        self._rules: dict[str, StepRule] = {}
        self._factors: dict[str, float] = {}  # of tuned steps at their anchors, by `Curve.front_end_key`
        self._lock = threading.Lock()

    def keep_only(self, known: dict[str, Found]) -> None:
        self._known, self._factors = known, {}

    def equip(self, runners: list[Runner], source: Source, mapping: Callable[..., Any] = map) -> None:
        """Gives each receiver its finished ADC, and any fitted model of it. Those that can share one do."""
        owners = {runner.curve.front_end_key: runner for runner in runners}

        def front_end(runner: Runner) -> dict[str, Any]:
            model = runner.curve.adc_model(adc := self.adc(runner, source), source.scenario)
            return {"adc": adc} | ({"adc_model": model} if model else {})

        front_ends = dict(zip(owners, mapping(front_end, owners.values()), strict=True))
        for runner in runners:
            runner.receiver = runner.receiver.replaced(**front_ends[runner.curve.front_end_key])

    def adc(self, runner: Runner, source: Source) -> nn.Module | None:
        curve = runner.curve
        if curve.adc is None or curve.adc.instance is not None or curve.adc.module is not None:
            return runner.receiver.fitted(source.scenario, device=source.device).adc
        if curve.front_end_key not in self._known:
            found = self._agreed(curve, source, None) or self._computed(runner, source)
            self._known[curve.front_end_key] = self._agreed(curve, source, found) or found
        return (
            curve.adc.fixed(*self._known[curve.front_end_key]).build(source.scenario, None).to(source.device)
        )

    def _computed(self, runner: Runner, source: Source) -> Found:
        config, rule = runner.curve.adc, self._rule(runner.curve, source)
        assert config is not None
        untuned = replace(config, step_rule="distortion")
        adc, start = untuned.build(source.scenario, rule), replace(untuned, step_scale=1.0)
        if not config.is_tuned:
            return Found(adc.base_step, adc.stored_filter())

        def factor_at(snr_db: float) -> float:
            link = runner.curve.scenario.changed(snr_db=snr_db, ebn0_db=None)
            if (
                key := replace(runner.curve, scenario=link, adc=replace(config, step_scale=1.0)).front_end_key
            ) not in self._factors:
                trials = search_trials(
                    replace(source.scenario, snr_db=snr_db),
                    runner.receiver,
                    runner.curve.search_channels,
                    source.device,
                    source.dtype,
                )
                receiver = runner.receiver.replaced(adc=start.build(trials.scenario, rule))
                fit = partial(runner.curve.adc_model, scenario=trials.scenario)
                self._factors[key] = StepSearch(trials, receiver, fit).best()
            return self._factors[key]

        return Found(adc.base_step * interpolated(factor_at, source.scenario.snr_db), adc.stored_filter())

    def _rule(self, curve: Curve, source: Source) -> StepRule:
        link = curve.scenario.changed(snr_db=0, ebn0_db=None, vectors_per_channel=1)
        at_any_snr = repr((link, source.available))
        with self._lock:
            self._rules[at_any_snr] = rule = self._rules.pop(at_any_snr, None) or source.step_rule()
            if len(self._rules) > KEPT_RULES:
                del self._rules[next(iter(self._rules))]
        return rule

    def _agreed(self, curve: Curve, source: Source, offered: Found | None) -> Found | None:
        """The step that the shards share, if any. An `offered` one becomes it unless another came first."""
        if self._shared is None:
            return None
        front_end = {
            key: value for key, value in curve.settings.items() if key.startswith(("scenario.", "adc."))
        }
        inputs: dict[str, Any] = {**self._inputs, "code": code_digest()}
        if curve.tuned_for:
            inputs |= {"receiver": curve.tuned_for} | input_digests(
                (), [curve.detector, curve.estimator or {}]
            )
        path, key = self._shared / STEPS_FILE, digest(front_end, inputs)[:16]
        with self._lock, filelock.FileLock(self._shared / ".steps.lock"):
            steps = _read(path) if path.exists() else {}
            if key not in steps and offered is not None:
                write_text(path, json.dumps({"version": VERSION, "steps": steps | {key: offered}}))
        return steps.get(key)


def _read(path: Path) -> dict[str, Found]:
    try:
        content = migrated_steps(json.loads(path.read_bytes()))
        if content["version"] == VERSION:
            return {key: Found(*found) for key, found in content["steps"].items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise ValueError(f"{path} is damaged or of a later release; the shards' own states can do without it")
