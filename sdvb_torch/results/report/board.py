"""The TensorBoard log of a sweep: one TensorBoard run for each curve, so that curves share a chart."""

import math
import shutil
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from matplotlib.image import imread
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from sdvb_torch.core.checks import is_number
from sdvb_torch.files.atomic import latest
from sdvb_torch.results.counts.pairing import RATIO
from sdvb_torch.results.counts.records import Record
from sdvb_torch.results.folders.run_folder import slug
from sdvb_torch.results.folders.tables import Row, result_row


def integer_steps(values: Sequence[Any]) -> tuple[list[int], str]:
    """TensorBoard's steps are integers: the values times a power of ten, which the tag names."""
    if all(is_number(value) and abs(value) < 1e12 for value in values):
        for digits in range(7):
            steps = [round(value * 10**digits) for value in values]
            exact = all(
                abs(value * 10**digits - step) < 1e-6 for value, step in zip(values, steps, strict=True)
            )
            if (exact or digits == 6) and len(set(steps)) == len(steps):
                return steps, f" x{10**digits}" if digits else ""
    return list(range(len(values))), " index"


class Board:
    """Written afresh by each run: TensorBoard discards points whose steps go backwards."""

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        self._folder = folder / "tensorboard"
        self._axis = config["sweep"]["axis"]
        self._values = config["sweep"]["values"]
        self._steps, scale = integer_steps(self._values)
        self._short_axis = self._axis.rpartition(".")[2]
        self._unit = self._short_axis + scale
        self._writers: dict[str, SummaryWriter] = {}

    def __enter__(self) -> "Board":
        return self

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def __exit__(self, *_: object) -> None:
        for writer in self._writers.values():
            writer.close()

    def _writer(self, name: str) -> SummaryWriter:
        if name not in self._writers:
            self._writers[name] = SummaryWriter(self._folder / name)
        return self._writers[name]

    def log_row(self, row: Row, metrics: Sequence[str]) -> SummaryWriter:
        writer = self._writer(slug(row["receiver"]))
        step = self._steps[self._values.index(row["value"]) if row["value"] in self._values else 0]
        for name in (*(name + end for name in metrics for end in ("", "_low", "_high")), "value"):
            if is_number(row.get(name)) and math.isfinite(row[name]):
                writer.add_scalar(f"{name}/{self._unit}", row[name], step)
        return writer

    def log_point(self, records: Sequence[Record]) -> None:
        for record in (record for record in records if record.channels and record.snr_db is None):
            writer = self.log_row(result_row(self._axis, record), [*record.tallies, RATIO])
            # One event for each iteration: an event for each number takes several times as long.
            course = record.course
            tags = [f"convergence_{name}/{self._short_axis}={record.value}" for name in course]
            for iteration, values in enumerate(zip_longest(*course.values()), start=1):
                pairs = zip(tags, values, strict=True)
                scalars = (Summary.Value(tag=tag, simple_value=v) for tag, v in pairs if v is not None)
                writer._get_file_writer().add_summary(Summary(value=scalars), iteration)
            writer.flush()

    def log_picture(self, path: Path, tag: str = "plot") -> None:
        self._writer("").add_image(tag, imread(latest(path))[..., :3], dataformats="HWC")
