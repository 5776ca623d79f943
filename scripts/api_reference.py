"""Writes docs/api.md from the docstrings of the public interface, and from the shipped receivers."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from torch import nn

import sdvb_torch
from sdvb_torch.config.composing import SWEEP
from sdvb_torch.config.shipped import CONF
from sdvb_torch.link.link import Link

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
HEAD = """\
# API reference

This page describes every public name; [Notation and terms](terms.md) spells out the abbreviations.
Everything is a name in `sdvb_torch`, imported as `sd`. Shapes count B channels, T vectors, N antennas,
K users, P pilots and M constellation points. Every detector takes a `Constellation` as `constellation`,
and maps an `Observation` to a `Detection`. `make docs` writes this page from the docstrings.
"""
SECTIONS = {
    "The link": ("link", "converters", "core"),
    "Detection": ("detectors",),
    "Unknown channels": ("estimators",),
    "Receivers": ("receivers",),
    "Studies": ("files", "results", "experiments"),
}
HELPERS = {
    "as_for",
    "covariances",
    "disturbance_cov",
    "draw_from",
    "giving",
    "join_levels",
    "linear_model",
    "open_threshold",
    "square_grid",
    "controls",
    "of_user",
}


def members(owner: type) -> Iterator[tuple[str, Any]]:
    """Public methods and properties; those without a docstring, and `HELPERS`, are internal."""
    inherited = dict(vars(Link)) if issubclass(owner, Link) else {}
    for name, member in (inherited | dict(vars(owner))).items():
        function = member.func if isinstance(member, cached_property) else getattr(member, "fget", member)
        function = getattr(function, "__func__", function)
        if name[0] != "_" and name not in HELPERS and inspect.isfunction(function) and function.__doc__:
            yield name, member if isinstance(member, property | cached_property) else getattr(owner, name)


def arguments(target: Any) -> list[inspect.Parameter]:
    if isinstance(target, property | cached_property) or target is sdvb_torch.ScenarioWarning:
        return []
    if getattr(target, "__init__", None) is nn.Module.__init__:
        return []
    return [
        p.replace(annotation=p.empty)
        for p in inspect.signature(target).parameters.values()
        if p.name != "self"
    ]


def call(name: str, target: Any) -> str:
    if isinstance(target, property | cached_property):
        return name
    return name + str(inspect.Signature(arguments(target))).replace("<factory>", "'QPSK'")


def markdown(docstring: str) -> str:
    """Args and Attributes become lists. Other indented lines are equations, which Markdown sets as code."""
    paragraphs = []
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        if title in ("Args", "Attributes"):
            items = (" ".join(item.split()).split(": ", 1) for item in re.split(r"\n {4}(?! )", body))
            lines = (f"- {', '.join(f'`{n}`' for n in names.split(', '))}: {text}" for names, text in items)
            paragraph = f"{title.replace('Args', 'Arguments')}:\n" + "\n".join(lines)
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def module(settings: dict[str, Any]) -> str:
    """Without the arguments that it takes from `vb`."""
    if "checkpoint" in settings:
        return f"checkpoint `{settings['checkpoint']}`"
    own = (
        f"{key}={value}" for key, value in settings.items() if key != "_target_" and "${" not in str(value)
    )
    return f"`{settings['_target_'].rpartition('.')[2]}({', '.join(own)})`"


def receivers() -> Iterator[str]:
    keys = sorted(path.stem for path in (CONF / "receivers").glob("*.yaml"))
    shipped: Any = OmegaConf.to_container(SWEEP.compose([f"receivers=[{','.join(keys)}]"]).receivers)
    yield "## Shipped receivers\n\nThe keys for `receivers=[...]`. The run sets what they leave open.\n"
    yield "| key | detector | estimator | ADC |\n| --- | --- | --- | --- |"
    for key, own in shipped.items():
        estimator = module(own["estimator"]) if "estimator" in own else ""
        learned = "" if own.get("knows_covariance", True) else ", covariance learned"
        adc = ", ".join(f"{name}={value}" for name, value in own.get("adc", {}).items())
        adc = adc if own.get("quantized", True) else "none"
        yield f"| `{key}` | {module(own['detector'])}{learned} | {estimator} | {adc} |"


def page() -> str:
    public = {name: getattr(sdvb_torch, name) for name in sorted(sdvb_torch.__all__, key=str.lower)}
    parts = [HEAD.rstrip()]
    for title, layers in SECTIONS.items():
        names = [
            name
            for name, item in public.items()
            if callable(item) and item.__module__.split(".")[1] in layers
        ]
        parts += [f"## {title}", ", ".join(f"[{name}](#{name.lower()})" for name in names)]
        for name, item in ((name, public[name]) for name in names):
            parts += [f"### {name}", f"`sd.{call(name, item)}`", markdown(item.__doc__)]
            for member_name, member in members(item) if inspect.isclass(item) else ():
                parts.append(f"**`.{call(member_name, member)}`**: {markdown(member.__doc__)}")
    return "\n\n".join([*parts, "\n".join(receivers())]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
