"""One run from the shards of a sweep, or from runs that differ only in the seed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

from sdvb_torch.config.identity import EXTENDING_KEYS, KIND, first_difference
from sdvb_torch.results.counts.records import Place, Record
from sdvb_torch.results.counts.sketch import Sketch, agree
from sdvb_torch.results.counts.statistics import Tally
from sdvb_torch.results.folders.run_folder import SET_ASIDE, RunFolder
from sdvb_torch.results.folders.state import STATE_FILE, read_state
from sdvb_torch.results.report.board import Board
from sdvb_torch.results.report.results import Results
from sdvb_torch.results.report.summary import publish

_SEED_KEYS = ("seed", "adc.hardware_seed")
_SHARDS, _SEEDS = "merged shards", "pooled seeds"


class _Part(NamedTuple):
    path: Path
    state: dict[str, Any]

    @property
    def config(self) -> dict[str, Any]:
        return self.state["config"]

    @property
    def converter(self) -> int | None:
        return self.config["adc"].get("hardware_seed")

    @property
    def seed(self) -> str:
        """What tells it from the runs that it is pooled with."""
        return str(self.config["seed"]) + f" with adc.hardware_seed {self.converter}" * (
            self.converter is not None
        )

    @property
    def is_shard(self) -> bool:
        return self.config["shard"]["count"] > 1 and KIND not in self.state["inputs"]

    @property
    def is_finished(self) -> bool:
        records = self.state["progress"] or []
        is_whole = len(records) == self.curve_points or KIND in self.state["inputs"] or self.is_search
        return is_whole and all(record["done"] for record in records)

    @property
    def curve_points(self) -> int:
        return int(self.state["inputs"]["curves"]) * len(self.config["sweep"]["values"])

    @property
    def is_search(self) -> bool:
        return self.config["sweep"].get("measure") == "required_snr"


def merge_runs(folders: Sequence[Path], output: Path | None = None) -> Results:
    """`folders` are runs or shards, or hold them. The merger goes to `output`, by default beside them."""
    parts = [part for folder in folders for part in _parts_in(folder) or [_nothing_in(folder)]]
    first, by_seed = parts[0], defaultdict(list)
    for part in parts:
        if part.state["code"] != first.state["code"]:
            raise ValueError(
                f"{part.path} and {first.path} were counted by different code of sdvb_torch: run the older "
                "one's command again"
            )
        if difference := first_difference(first.state, part.state, ["shard", *_SEED_KEYS, KIND]):
            raise ValueError(f"{part.path} does not match {first.path}: {difference}")
        by_seed[part.seed].append(part)
    if len(by_seed) == 1 and len(parts) == 1 and not first.is_shard:
        raise ValueError(
            f"{first.path} is not a shard of a sweep, and there is no other seed to pool it with"
        )
    if len(by_seed) > 1 and any(p.config["scenario"]["channel_file"] for p in parts):
        raise ValueError(
            "every seed takes the same channels from the file, so pooled intervals would be wrong"
        )
    if len(converters := {part.converter for part in parts}) > 1:
        _check_converters(parts, converters)
    for seed, group in by_seed.items():
        try:
            _check_complete(group)
        except ValueError as error:
            other = next((other for other in by_seed if other != seed), None)
            note = "" if other is None else f"; seed is {seed} there and {other} here, and each must be whole"
            raise ValueError(f"{error}{note}") from None
    parts.sort(key=lambda part: (part.config["seed"], part.converter or 0, part.config["shard"]["index"]))
    first, is_pooled = parts[0], len(by_seed) > 1
    by_part = [
        {record.place: record for record in map(Record.from_json, part.state["progress"])} for part in parts
    ]
    _check_same_code(parts, by_part)
    if first.is_search:
        places = _probed_places(first, parts, by_part)
    else:
        places = [
            p for p in by_part[0] if all(p in records and not records[p].skipped for records in by_part)
        ]
    merged = [
        _merged([(part, each[place]) for part, each in zip(parts, by_part, strict=True) if place in each])
        for place in places
    ]

    run = first.path.parent if first.is_shard else first.path
    output = output or (run.parent / "pooled" if is_pooled else run)
    inputs = first.state["inputs"] | {KIND: _SEEDS if is_pooled else _SHARDS}
    if any(output.resolve() == part.path.resolve() for part in parts):
        raise ValueError(f"{output} is one of the runs: choose another folder with -o")
    folder = RunFolder(output, first.config, inputs, first.state.get("links"))
    folder.state["code"] = first.state["code"]
    folder.state["seeds"] = seeds = [
        *dict.fromkeys(p.config["seed"] if p.converter is None else p.seed for p in parts)
    ]
    with folder.claimed([*EXTENDING_KEYS, *_SEED_KEYS * is_pooled]), Board(output, first.config) as board:
        if folder.progress and (lost := set(read_state(output).get("seeds", ())) - set(seeds)):
            raise ValueError(
                f"{output} pools the seed {min(lost, key=str)} too: choose another folder with -o"
            )
        folder.describe([record.to_json() for record in merged])
        board.clear()
        for value in first.config["sweep"]["values"]:
            board.log_point([record for record in merged if record.value == value])
        return publish(output, first.config, merged, board)


def _merged(found: list[tuple[_Part, Record]]) -> Record:
    by_converter = defaultdict(list)
    for part, record in found:
        by_converter[part.converter].append(record)
    groups = [reduce(Record.merged_with, records) for records in by_converter.values()]
    if len(groups) == 1:
        return groups[0]
    # A tuned step suits one converter, so the steps may differ.
    whole = reduce(Record.merged_with, (replace(group, adc=groups[0].adc) for group in groups))
    return replace(
        whole, tallies={name: Tally.across([g.tallies[name] for g in groups]) for name in whole.tallies}
    )


def _probed_places(first: _Part, parts: list[_Part], by_part: list[dict[Place, Record]]) -> list[Place]:
    """Shards have searches of their own, and seeds may have probed other SNRs."""
    records = {place: record for each in by_part for place, record in each.items()}
    for seed in {part.seed for part in parts}:
        own = (each for part, each in zip(parts, by_part, strict=True) if part.seed == seed)
        if len({record.search for each in own for record in each.values()}) < first.curve_points:
            raise ValueError(f"seed {seed} has unfinished searches; run the same commands again to continue")
    values, families = first.config["sweep"]["values"], list(first.config["receivers"])

    def order(place: Place) -> tuple[int, int, int]:
        return values.index(records[place].value), families.index(place[1]), place[2]

    return sorted(records, key=order)


def _check_same_code(parts: list[_Part], by_part: list[dict[Place, Record]]) -> None:
    first: dict[tuple[str, Place], tuple[Path, Sketch]] = {}
    for part, records in zip(parts, by_part, strict=True):
        for record in records.values():
            if record.sketch:
                path, sketch = first.setdefault((part.seed, record.place), (part.path, record.sketch))
                if not agree(sketch, record.sketch):
                    raise ValueError(
                        f"{part.path} does not match {path}: {record.receiver} gave other outputs"
                    )


def _check_converters(parts: list[_Part], converters: set[int | None]) -> None:
    if None in converters:
        raise ValueError("only some of these runs have adc.hardware_seed, so they are no runs of one kind")
    if parts[0].is_search:
        raise ValueError(
            "converters are probed at different SNRs, so their searches cannot be pooled: take a grid"
        )
    if len({part.config["seed"] for part in parts}) < len({part.seed for part in parts}):
        raise ValueError(
            "these converters saw the same channels, so pooled intervals would be too narrow: give each its "
            "own, with 'adc.hardware_seed=${seed}'"
        )


def _nothing_in(folder: Path) -> _Part:
    raise ValueError(f"{folder} holds no shards or runs that can be merged")


def _parts_in(folder: Path, depth: int = 2) -> list[_Part]:
    """A folder's shards, else its own run, else those of the folders in it. Pooled runs are passed over."""
    if shards := sorted(folder.glob(f"shard-*/{STATE_FILE}")):
        return [_Part(path.parent, read_state(path.parent)) for path in shards]
    if (folder / STATE_FILE).exists():
        state = read_state(folder)
        is_usable = "curves" in state["inputs"] and state["inputs"].get(KIND) != _SEEDS
        return [_Part(folder, state)] * is_usable
    inside = (
        sorted(path for path in folder.glob("*") if path.is_dir() and path.name != SET_ASIDE) if depth else []
    )
    return [part for path in inside for part in _parts_in(path, depth - 1)]


def _check_complete(parts: list[_Part]) -> None:
    found: dict[int, _Part] = {}
    for part in parts:
        index, count = part.config["shard"]["index"], part.config["shard"]["count"]
        if count != parts[0].config["shard"]["count"]:
            raise ValueError(f"{part.path} does not match {parts[0].path}: shard.count differs for one seed")
        if index in found or (len(parts) > 1 and not part.is_shard):
            what = f"shard {index}" if part.is_shard else f"seed {part.seed}"
            raise ValueError(f"{what} is duplicated: {found.get(index, parts[0]).path} and {part.path}")
        found[index] = part
    if missing := [index for index in range(count) if index not in found and parts[0].is_shard]:
        raise ValueError(f"missing shards: {', '.join(map(str, missing))} (of {count})")
    if unfinished := [index for index in sorted(found) if not found[index].is_finished]:
        what = f"shards: {', '.join(map(str, unfinished))}" if count > 1 else f"run: {parts[0].path}"
        raise ValueError(f"unfinished {what}; run the same command again to continue")
