"""All that a curve's receiver needs at a point: its stages, its ADC with step and taps, and its scale."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from sdvb_torch.config.identity import digest
from sdvb_torch.config.inputs.digests import input_digests
from sdvb_torch.converters.adc import SigmaDeltaADC
from sdvb_torch.converters.converter import ADC, StoredADC
from sdvb_torch.converters.step_rule import StepRule
from sdvb_torch.core.advice import speaking_of
from sdvb_torch.core.devices import gathered_reads
from sdvb_torch.core.own_code import code_digest
from sdvb_torch.core.settings import Use
from sdvb_torch.experiments.sweep.count import Prepared, Workers
from sdvb_torch.experiments.sweep.curve import Curve
from sdvb_torch.experiments.sweep.replay import runs_own_code, sketch_of
from sdvb_torch.experiments.sweep.source import Source
from sdvb_torch.experiments.sweep.tracing import iterates
from sdvb_torch.experiments.training.loop import Training, budget_of
from sdvb_torch.files.atomic import write_text
from sdvb_torch.link.conditions import finds_steering
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers import calibration
from sdvb_torch.receivers.checkpoint import read_checkpoint, remembered_checkpoint
from sdvb_torch.receivers.converted import Converted
from sdvb_torch.receivers.receiver import Receiver
from sdvb_torch.receivers.step_tuning import best_factor, interpolated
from sdvb_torch.results.counts.records import Record

STEPS_FILE, VERSION = "steps.json", 3
KEPT_RULES = 4  # each holds a probe of tens of megabytes


class Stages:
    """These are the receivers without the ADCs that a scenario decides. Each is built once for all SNRs."""

    def __init__(self) -> None:
        self._built: dict[str, Receiver] = {}
        self._trainings: dict[str, Training] = {}

    def take(self, trainings: dict[str, Training]) -> None:
        """Gives the receivers with these keys their trained networks."""
        self._trainings = trainings
        for key, training in trainings.items():
            parts = {"detector": training.detector, "estimator": training.receiver.estimator}
            self._built[key] = self._built[key].replaced(**parts).eval()

    def budget(self, curve: Curve) -> dict[str, int]:
        if training := self._trainings.get(curve.key_at_any_snr):
            return budget_of(read_checkpoint(training.folder / "last.pt"))
        return budget_of(remembered_checkpoint(name)) if (name := curve.detector.get("checkpoint")) else {}

    def __call__(self, curve: Curve, source: Source) -> Receiver:
        if curve.key_at_any_snr not in self._built:
            with named(curve):
                receiver = curve.build(source.scenario.constellation, code=source.code, seed=source.seed)
            # The sweep calibrates, so that it can record the scale.
            self._built[curve.key_at_any_snr] = receiver.replaced(calibrates=False).eval()
        return self._built[curve.key_at_any_snr].to(source.device)


@contextmanager
def named(curve: Curve) -> Iterator[None]:
    try:
        with speaking_of(curve.name):
            yield
    except ValueError as error:
        raise ValueError(f"the receiver {curve.family}: {error}") from error


class SharedADCs(NamedTuple):
    """Shards meet in a file of their `folder`, where the first to find an ADC wins.

    Processors round apart.
    """

    folder: Path
    inputs: Mapping[str, str]  # the digests of the link's files

    def agreed(self, curve: Curve, find: Callable[[], StoredADC]) -> StoredADC:
        keys = {key: value for key, value in curve.settings.items() if key.startswith(("scenario.", "adc."))}
        inputs: dict[str, Any] = {
            **self.inputs,
            "code": code_digest(),
            "filter": curve.adc and curve.adc.pinned,
        }
        if curve.tuned_for:
            inputs |= {"receiver": curve.tuned_for} | input_digests((), curve.modules[:2])
        if (key := digest(keys, inputs)[:16]) not in (known := self._read()):
            found = find()
            with filelock.FileLock(self.folder / ".steps.lock"):
                known = {key: found} | self._read()
                write_text(self.folder / STEPS_FILE, json.dumps({"version": VERSION, "steps": known}))
        return known[key]

    def _read(self) -> dict[str, Any]:
        """A key holds the code's digest, so the entries of earlier versions are kept and never asked for."""
        if not (path := self.folder / STEPS_FILE).exists():
            return {}
        with suppress(ValueError, KeyError, TypeError):
            if (content := json.loads(path.read_bytes()))["version"] in range(1, VERSION + 1):
                return dict(content["steps"])
        raise ValueError(f"{path} is damaged or of a later release; the shards' own states can do without it")


class Preparer:
    """A preparer finishes the receivers of a run, on all cores, and keeps what serves other points too."""

    def __init__(self, stages: Stages, workers: Workers, shared: SharedADCs | None = None) -> None:
        self._stages, self._pool, self._shared = stages, workers.pool, shared
        self._rules: dict[str, StepRule] = {}
        self._factors: dict[str, float] = {}  # of tuned steps at their anchors, by `Curve.front_end_key`
        self._iterates: dict[str, bool] = {}  # of the receivers that have run, by `Curve.key_at_any_snr`

    def receivers(
        self, source: Source, curves: list[Curve], stored: Mapping[str, StoredADC | None]
    ) -> list[Receiver]:
        """Returns them before calibration.

        Those with one `Curve.front_end_key` share an ADC, perhaps `stored`.
        """
        # Building draws from torch's global generator, so it stays on this thread.
        stages, rule = [self._stages(curve, source) for curve in curves], self._rule(curves[0], source)
        owners = {curve.front_end_key: (curve, own) for curve, own in zip(curves, stages, strict=True)}

        def front_end(key: str) -> dict[str, Any]:
            with named((owner := owners[key])[0]):
                adc = self._adc(*owner, source, rule, stored.get(key))
                model = owner[0].adc_model(adc, source.scenario)
            return {"adc": adc} | ({"adc_model": model} if model else {})

        found = dict(zip(owners, self._pool.map(front_end, owners), strict=True))
        return [own.replaced(**found[curve.front_end_key]) for curve, own in zip(curves, stages, strict=True)]

    def __call__(
        self, source: Source, curves: list[Curve], records: list[Record], traced: bool = False
    ) -> list[Prepared]:
        """Returns what `count` takes, for the records that are not done."""
        stored = {c.front_end_key: r.adc for c, r in zip(curves, records, strict=True) if r.adc}
        curves = [curve for curve, record in zip(curves, records, strict=True) if not record.done]
        if not (records := [record for record in records if not record.done]):
            return []
        first = source.draw(range(1))

        def finish(curve: Curve, receiver: Receiver, record: Record) -> Prepared:
            with named(curve):
                return self._finished(source, first, traced, curve, receiver, record)

        return list(self._pool.map(finish, curves, self.receivers(source, curves, stored), records))

    def _rule(self, curve: Curve, source: Source) -> StepRule:
        link = curve.scenario.changed(snr_db=0, ebn0_db=None, vectors_per_channel=1)
        at_any_snr = repr((link, source.available))
        self._rules[at_any_snr] = rule = self._rules.pop(at_any_snr, None) or source.step_rule()
        if len(self._rules) > KEPT_RULES:
            del self._rules[next(iter(self._rules))]
        return rule

    def _adc(
        self, curve: Curve, stages: Receiver, source: Source, rule: StepRule, stored: StoredADC | None
    ) -> ADC | None:
        if (recipe := curve.adc) is None or stages.adc is not None:
            return curve.build_adc(stages.adc, source.scenario, rule, source.device)

        def factor_at(snr_db: float) -> float:
            link, start = curve.scenario.changed(snr_db=snr_db, ebn0_db=None), replace(recipe, step_scale=1.0)
            if (key := replace(curve, scenario=link, adc=start).front_end_key) not in self._factors:
                anchor = replace(source.scenario, snr_db=snr_db)
                receiver = stages.replaced(adc=start.build(anchor, rule))
                fit = partial(curve.adc_model, scenario=anchor)
                self._factors[key] = best_factor(
                    receiver, anchor, curve.search_channels, source.device, source.dtype, fit
                )
            return self._factors[key]

        def find() -> StoredADC:
            found = recipe.build(source.scenario, rule).stored()
            found["step"] *= interpolated(factor_at, source.scenario.snr_db) if recipe.is_tuned else 1
            return found

        stored = stored or (self._shared.agreed(curve, find) if self._shared else find())
        return SigmaDeltaADC.from_stored(stored).to(source.device)

    def _finished(
        self, source: Source, first: Trials, traced: bool, curve: Curve, receiver: Receiver, record: Record
    ) -> Prepared:
        """Calibrates the receiver, and completes its record. `first` is the first block."""
        if curve.key_at_any_snr not in self._iterates:  # one channel keeps the compiling off the clock
            with gathered_reads():
                receiver.shared(Converted(one := first.of_channels(slice(1)), receiver.adc))
            self._iterates[curve.key_at_any_snr] = traced and iterates(receiver, one)
        record = replace(
            record, training=self._stages.budget(curve), **_facts(curve, receiver, source.scenario)
        )
        if record.sketch is None and runs_own_code(receiver, source):
            record = replace(record, sketch=sketch_of(curve.name, receiver, source, twice=True))
        if traced and record.examples is None and self._iterates[curve.key_at_any_snr]:
            record = replace(record, examples=[[], []])
        if curve.calibrate and record.scale is None:  # a continued run keeps the scale that it began with
            trials = source.scenario, calibration.TUNING_VECTORS, source.device, source.dtype
            record = replace(record, scale=calibration.fitted_scale(receiver, *trials))
            if record.scale is None and source.code is None:  # with a code, the count refuses it
                warnings.warn(f"{curve.name} gives hard decisions, so nothing is calibrated", stacklevel=1)
        return Prepared(receiver if record.scale is None else receiver.scaled(record.scale), record)


def _facts(curve: Curve, receiver: Receiver, scenario: Scenario) -> dict[str, Any]:
    """Returns what a record keeps of the link and the ADC, since no setting says it."""
    derived = scenario.derived
    if curve.adc and curve.adc.is_aimed and curve.adc.steering_deg is None and finds_steering(Use(scenario)):
        derived["steering"] = scenario.steering
    facts = {
        "derived": derived,
        "true_snr_db": scenario.true_snr_db if scenario.normalization == "none" else None,
    }
    return facts | (receiver.adc.recorded(scenario.input_deviation) if isinstance(receiver.adc, ADC) else {})
