"""A plot's numbers as a table that pgfplots reads."""

import re
from collections.abc import Sequence
from typing import Any

from sdvb_torch.results.report.series import Series


def plot_data(series: Sequence[Series]) -> str:
    """The column x, and for each curve its values, `_low` and `_high`; nan where a point had no errors."""
    names: list[str] = []
    ends = ["", "_low", "_high", *["_predicted"] * any(curve.has_prediction for curve in series)]
    taken = {"x", ""}
    for curve in series:
        name = re.sub(r"[^a-z0-9]+", "_", f"{curve.rows[0]['family']} {curve.variant}".lower()).strip("_")
        while not taken.isdisjoint(name + end for end in ends):
            name += f"_{len(names)}"
        names.append(name)
        taken |= {name + end for end in ends}
    lines = [f"# {name}: {ascii(curve.name)[1:-1]}" for name, curve in zip(names, series, strict=True)]
    lines.append(" ".join(["x", *(name + end for name in names for end in ends)]))
    values = list(dict.fromkeys(row["value"] for curve in series for row in curve.rows))
    points = [{row["value"]: row for row in curve.rows if not curve.is_blank(row)} for curve in series]
    for value in values if any(isinstance(value, str) for value in values) else sorted(values):
        cells = (rows.get(value, {}).get(f"y{end}") for rows in points for end in ends)
        lines.append(" ".join(map(_cell, (value, *cells))))
    return "\n".join(lines) + "\n"


def _cell(value: Any) -> str:
    return "nan" if value is None else f"{{{value}}}" if isinstance(value, str) else f"{value:.8g}"
