"""One table of numbers in CSV or text, as NumPy, MATLAB, pandas and spreadsheets write it."""

import csv
import json
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from sdvb_torch.files.containers.entries import Container, Entry, Refusal

MAX_BYTES = 2**30
_PART = re.compile(r"(?<![a-z])(?:(real|re)|imag(?:inary)?|im)(?![a-z])|^(?:(i)|q)(?![a-z])")
# A spreadsheet's failed cell, such as #N/A or #DIV/0!, starts no comment.
_SKIPPED_LINE = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|sep=|[\s,;]*$)")

Line = tuple[int, list[str]]  # its number in the file, and its cells


def table(path: Path) -> Container:
    lines = _lines(path)
    if not lines:
        raise Refusal(f"{path} holds no numbers")
    header = lines.pop(0)[1] if _is_header(lines) else []
    if not lines:
        raise Refusal(f"{path} holds no numbers, only a header")
    # pandas and R write the rows' numbers or names under an empty head.
    first = int(header[:1] == [""])
    values = np.array([_row(path, line, first, len(lines[0][1])) for line in lines])
    values = values if values.imag.any() else _paired(path, values.real, header[first:])
    kind = "complex" if np.iscomplexobj(values) else "real"
    return Container(
        {path.stem: Entry(values.shape, kind, f"{kind} table", lambda _: values)}, nullcontext, False
    )


def _decoded(path: Path) -> str:
    if path.stat().st_size > MAX_BYTES:
        raise Refusal(f"{path} has more than {MAX_BYTES:,} bytes of text: save it as .npy or .mat")
    content = path.read_bytes()
    return content.decode(
        json.detect_encoding(content), "replace"
    )  # an older encoding shows in the header alone


def _lines(path: Path) -> list[Line]:
    text = re.split(r"\r\n|\r|\n", _decoded(path).replace("\u2212", "-").rstrip("\x1a"))
    kept = [(n, line) for n, line in enumerate(text, 1) if not _SKIPPED_LINE.match(line)]
    if not kept:
        return []
    if any("\0" in line for _, line in kept):
        raise Refusal(f"{path} is no text. If it holds raw samples, give their type, such as --raw cf32")
    delimiter = _delimiter(kept[-1][1])

    def cells(line: str) -> list[str]:
        if delimiter == " ":
            line = re.sub(r"\s+([-+])\s+(?=[\d.])", r"\1", " ".join(line.split()))
        parts = [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
        while not parts[-1] and len(parts) > 1:
            parts.pop()
        return parts

    lines = [(number, cells(line)) for number, line in kept]
    # np.savetxt writes its header as a comment.
    before = cells(text[kept[0][0] - 2].lstrip("#% ") or "-") if kept[0][0] > 1 else []
    is_named = len(before) == len(lines[0][1]) and all(_PART.search(cell.lower()) for cell in before)
    return [(0, before)] * (is_named and not _is_header(lines)) + lines


def _delimiter(line: str) -> str:
    """Beside any other, a comma is a decimal one."""
    bare = re.sub(r'"[^"]*"', "0", line).strip()
    if marks := [mark for mark in ";\t" if mark in bare]:
        return marks[0]
    return "," if "," in bare and not re.search(r"[\dij)] +[-+(]*\d", bare) else " "


def _number(cell: str) -> complex | None:
    if re.fullmatch(r"\([^ijIJ]*\)", cell):  # a spreadsheet's negative number, perhaps
        return None
    text = re.sub(r"\s*([-+])\s*", r"\1", cell.strip("() ").lower()).replace("+-", "-").replace(",", ".")
    try:
        return None if "_" in text else complex(re.sub(r"\*?i$", "j", text))
    except ValueError:
        return None


def _is_header(lines: list[Line]) -> bool:
    """No number, or the 0, 1, 2 ... that pandas writes above complex columns without names."""
    cells, below = lines[0][1], "".join(cell for _, row in lines[1:] for cell in row[:1])
    counting = [str(index) for index in range(len(cells))]
    if cells == ["", *counting[:-1]] or (cells == counting and "(" in below):
        return True
    return all(cell.lower() in ("i", "j") or _number(cell) is None for cell in cells)


def _row(path: Path, line: Line, first: int, width: int) -> list[complex]:
    number, cells = line
    if len(cells) != width:
        raise Refusal(f"{path}, line {number}: it has {len(cells)} cells, but the first row has {width}")
    values = [_number(cell) for cell in cells[first:]]
    if None in values:
        raise Refusal(f"{path}, line {number}: {cells[first + values.index(None)][:40]!r} is not a number")
    return values  # type: ignore[return-value]


def _paired(path: Path, values: np.ndarray, header: list[str]) -> np.ndarray:
    """Columns that the header calls real and imaginary parts, each kind in its order."""
    found = [_PART.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()) for name in header]
    is_real = np.array([bool(part and (part[1] or part[2])) for part in found])
    if not all(found) or len(set(is_real)) < 2:
        return values
    if not len(found) == values.shape[1] == 2 * is_real.sum():
        raise Refusal(f"{path}: the header names real and imaginary parts, but the columns do not pair up")
    return values[:, is_real] + 1j * values[:, ~is_real]
