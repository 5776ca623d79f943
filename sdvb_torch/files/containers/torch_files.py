""".pt files of tensors and plain values."""

import pickle
import zipfile
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdvb_torch.files.containers.entries import (
    MAX_DEPTH,
    Cells,
    Container,
    Entry,
    Node,
    Refusal,
    kind_of,
    other,
)


def pt(path: Path) -> Container:
    """Tensors are mapped into memory, so listing them reads none."""
    with path.open("rb") as stream:
        if stream.read(1) == pickle.PROTO and not zipfile.is_zipfile(path):
            raise Refusal(
                f"{path} is a pickle, or in torch's format before 1.6: write it again with torch.save"
            )
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError:
        raise Refusal(f"{path} holds pickled objects, which are never loaded: save tensors alone") from None
    tree = _node(content, 0)
    return Container(tree if isinstance(tree, dict) else {path.stem: tree}, nullcontext, False)


def _node(value: Any, depth: int) -> Node:
    if isinstance(value, dict) and depth < MAX_DEPTH:
        return {str(key): _node(member, depth + 1) for key, member in value.items()}
    if isinstance(value, list | tuple) and depth < MAX_DEPTH:
        return Cells((len(value),), [_node(member, depth + 1) for member in value])
    if isinstance(value, Tensor) and not value.is_quantized:
        kind = "complex" if value.is_complex() else "logical" if value.dtype == torch.bool else "real"
        return Entry(
            tuple(value.shape), kind, str(value.dtype).removeprefix("torch."), lambda _: _copy(value)
        )
    if isinstance(value, int | float | complex | str):
        return Entry((), kind_of(np.asarray(value).dtype), type(value).__name__, lambda _: np.asarray(value))
    return other(type(value).__name__)


def _copy(tensor: Tensor) -> np.ndarray:
    """NumPy lacks most of the types below single precision."""
    is_inexact = tensor.is_floating_point() or tensor.is_complex()
    dtype = torch.promote_types(tensor.dtype, torch.float32) if is_inexact else tensor.dtype
    return tensor.detach().to_dense().to(dtype, copy=True).numpy(force=True)
