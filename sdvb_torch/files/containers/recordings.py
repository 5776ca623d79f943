"""A radio's raw samples, bare or with SigMF's description. Each gives the variable `samples`."""

import json
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from sdvb_torch.files.containers.entries import Container, Entry, Node, Refusal, joined

# The types that GNU Radio, UHD and other tools put in a file's name, in SigMF's words.
SUFFIXES = {".cfile": "cf32", ".fc32": "cf32", ".sc16": "ci16", ".cs16": "ci16", ".sc8": "ci8", ".cs8": "ci8"}
SUFFIXES |= {f".{name}": name for name in ("cf32", "cf64", "ci16", "ci8", "cu8")}
SIGMF = (".sigmf-meta", ".sigmf-data")


def sigmf(path: Path) -> Container:
    described = json.loads(path.with_suffix(SIGMF[0]).read_bytes())
    captures, common = described.get("captures", []), described["global"]
    if common.get("core:trailing_bytes") or any(each.get("core:header_bytes") for each in captures):
        raise Refusal(f"{path} has other bytes among its samples, which are not read")
    return raw(path.with_suffix(SIGMF[1]), common["core:datatype"], common.get("core:num_channels", 1))


def raw(path: Path, datatype: str, antennas: int = 1) -> Container:
    """Pairs of I and Q, with the `antennas` running fastest. Unsigned ones have zero in the middle."""
    if not (match := re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(_le|_be)?", datatype)):
        raise Refusal(f"{path}: samples must be complex, such as cf32, ci16 or cu8, and not {datatype}")
    dtype = np.dtype(f"{'>' if match[2] == '_be' else '<'}{match[1][0]}{int(match[1][1:]) // 8}")
    vectors, rest = divmod(path.stat().st_size, 2 * antennas * dtype.itemsize)
    if rest:
        raise Refusal(f"{path} does not hold whole vectors of {antennas} samples of {datatype}")

    def read(_: None) -> np.ndarray:
        parts = np.fromfile(path, dtype).reshape(vectors, antennas, 2).astype(np.result_type(dtype, "f4"))
        parts -= np.iinfo(dtype).max / 2 if dtype.kind == "u" else 0
        return joined(parts[..., 0], parts[..., 1])

    tree: dict[str, Node] = {"samples": Entry((vectors, antennas), "complex", datatype, read)}
    tree["samples_axes"] = Entry((), "text", "str", lambda _: np.asarray("TN"))
    return Container(tree, nullcontext, False)
