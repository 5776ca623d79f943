"""The ADC steps of a run. All its shards and continuations share them, whatever they would compute."""

import json
import threading
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import filelock

from sdvb_torch.experiments.config.building import build_adc
from sdvb_torch.experiments.config.identity import digest
from sdvb_torch.experiments.files.atomic import write_text
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.link.adc import SigmaDeltaADC
from sdvb_torch.link.scenario import Scenario
from sdvb_torch.link.step_rule import StepRule

STEPS_FILE, VERSION = "steps.json", 1
KEPT_RULES = 4  # each holds a probe of tens of megabytes


class Steps:
    """`known` has the steps in stored records, by `Curve.front_end_key`.

    Shards that start together meet in a file in `shared`, where the first to compute a step wins.
    """

    def __init__(self, known: dict[str, float], shared: Path | None, inputs: Mapping[str, str]) -> None:
        self._known, self._shared, self._inputs = known, shared, inputs
        self._rules: dict[str, StepRule] = {}
        self._lock = threading.Lock()

    def adc(self, curve: Curve, scenario: Scenario) -> SigmaDeltaADC:
        assert curve.adc is not None
        if curve.front_end_key not in self._known:
            step = build_adc(curve.adc, scenario, self._rule(curve, scenario)).base_step
            self._known[curve.front_end_key] = self._agreed(curve, step)
        fixed = replace(curve.adc, step=self._known[curve.front_end_key], step_sigmas=None, step_scale=1.0)
        return build_adc(fixed, scenario, None)

    def _rule(self, curve: Curve, scenario: Scenario) -> StepRule:
        at_any_snr = repr(replace(curve.scenario, snr_db=0, ebn0_db=None, vectors_per_channel=1))
        with self._lock:
            self._rules[at_any_snr] = rule = self._rules.pop(at_any_snr, None) or StepRule(scenario)
            if len(self._rules) > KEPT_RULES:
                del self._rules[next(iter(self._rules))]
        return rule

    def _agreed(self, curve: Curve, step: float) -> float:
        if self._shared is None:
            return step
        front_end = {
            key: value for key, value in curve.settings.items() if key.startswith(("scenario.", "adc."))
        }
        path, key = self._shared / STEPS_FILE, digest(front_end, self._inputs)[:16]
        with self._lock, filelock.FileLock(self._shared / ".steps.lock"):
            steps = _read(path) if path.exists() else {}
            if key not in steps:
                write_text(path, json.dumps({"version": VERSION, "steps": steps | {key: step}}))
        return steps.get(key, step)


def _read(path: Path) -> dict[str, float]:
    try:
        content = json.loads(path.read_bytes())
        if content["version"] == VERSION:
            return dict(content["steps"])
    except (ValueError, KeyError, TypeError):
        pass
    raise ValueError(f"{path} is damaged or of a later release; the shards' own states can do without it")
