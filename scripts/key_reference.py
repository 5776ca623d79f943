"""Writes docs/keys.md from the declared settings."""

from collections.abc import Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

from sdvb_torch.config.schema import ReceiverConfig, RunConfig, SweepConfig, TrainConfig
from sdvb_torch.core.settings import declared, meanings

PAGE = Path(__file__).parents[1] / "docs" / "keys.md"
HEAD = """\
# Config keys

This page lists every key of `sdvb sweep` and `sdvb train`, with its default before an experiment changes it.
A key that has no effect in your run gets a warning, which says why. [Notation and terms](terms.md) spells out
the abbreviations. `make docs` writes this page.
"""
GUIDES = {
    "scenario": "The link in front of the ADC. See [the model](model.md#channels-and-snr), [OFDM](ofdm.md), "
    "[pilots](pilots.md), [coded links](soft_outputs.md#coded-links) and [files](files.md#channel-files).",
    "scenario.circuit": "The receiver's circuit, which matters under coupling.",
    "adc": "See [converters](converters.md) and [the best step](model.md#each-receivers-best-step).",
    "vb": "The arguments of `SDVB`, for all shipped variational receivers that have them.",
    "A receiver": "One curve. A key that a receiver does not have yet takes a plus on the command line.",
    "sweep": "What varies along a curve, and from curve to curve.",
    "stop": "See [intervals and stopping](experiments.md#intervals-and-stopping).",
    "shard": "See [clusters](cluster.md).",
    "plot": "See [figures](figures.md).",
    "export": "For `sdvb export`; see [files](files.md).",
    "train": "See [training](training.md).",
}


def spelled(value: Any) -> str:
    """A default as a config has it."""
    if value is None or value in ("", [], {}):
        return "none"
    if isinstance(value, list):
        return ", ".join(map(spelled, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"`{value}`" if isinstance(value, str) else f"{value:.4g}"


def tables(title: str, section: Any, prefix: str = "", but: Any = ()) -> Iterator[str]:
    """The section's own table, and then those of the sections in it."""
    entries = {name: entry for name, entry in declared(section).items() if name not in but}
    inner, texts = [name for name in entries if is_dataclass(entries[name].default)], meanings(type(section))
    rows = [
        f"| `{prefix}{name}` | {spelled(getattr(section, name))} | {entry.limits or ''} | {texts[name]} |"
        for name, entry in entries.items()
        if name not in inner
    ]
    yield from filter(None, [f"## {title}", GUIDES.get(title)])
    yield "\n".join(["| key | default | values | meaning |", "| --- | --- | --- | --- |", *rows])
    for name in inner:
        yield from tables(prefix + name, getattr(section, name), f"{prefix}{name}.")


def page() -> str:
    parts = [
        HEAD.rstrip(),
        *tables("Every run", RunConfig()),
        *tables("A sweep", SweepConfig(), but=declared(RunConfig)),
        *tables("A receiver", ReceiverConfig(), "receivers.<key>."),
        *tables("A training run", TrainConfig(), but=declared(RunConfig)),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
