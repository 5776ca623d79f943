"""Many experiments in a row."""

import time
from collections.abc import Sequence
from pathlib import Path

from sdvb_torch.config.shipped import suites
from sdvb_torch.experiments.study import sweep
from sdvb_torch.results.report.summary import closing_words


def run_suite(suite: str, folder: Path, overrides: Sequence[str]) -> None:
    """Each experiment goes to `folder`/<name>; finished ones are not simulated again."""
    if suite not in suites():
        raise ValueError(f"unknown suite {suite}; there are {', '.join(suites())}")
    started = time.monotonic()
    for name, words in suites()[suite].items():
        print(f"\n{name}", flush=True)
        conf, *settings = words
        results = sweep(conf.removeprefix("conf="), [*settings, f"output_dir={folder / name}", *overrides])
        print(closing_words(results))
        print(f"{(time.monotonic() - started) / 60:.1f} minutes so far", flush=True)
