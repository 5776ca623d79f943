import gc
import os
import re
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from matplotlib.image import imsave

from sdvb_torch.results.report import plots

if find_spec("hypothesis"):  # the tests of a GPU do without it
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
    settings.load_profile("seeded")

# Hydra and numba make many small objects, and each full collection walks all of torch.
gc.set_threshold(100_000)

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_ignore_collect(collection_path, config):
    """`pytest -m cuda` imports only the files that have such tests, so it needs none of the extras."""
    if config.option.markexpr == "cuda" and collection_path.match("test_*.py"):
        return (
            not re.search(r"@pytest\.mark\.cuda|@on_each_device", collection_path.read_text("utf-8")) or None
        )
    return None


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(autouse=True)
def figures(request, monkeypatch, tmp_path_factory):
    """The figures that a test built. Rendering takes most of a tiny sweep's time, so it needs a marker."""
    built, render = [], plots._save

    def save(figure, stem):
        built.append(figure)
        if request.node.get_closest_marker("renders"):
            return render(figure, stem)
        imsave(blank := tmp_path_factory.mktemp("plot") / "blank.png", np.zeros((2, 2)))
        return blank

    monkeypatch.setattr(plots, "_save", save)
    return built
