import numpy as np
import pytest
from hydra._internal.hydra import Hydra
from matplotlib.image import imsave

from sdvb_torch.experiments.report import plots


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


@pytest.fixture(autouse=True)
def composed_once(monkeypatch):
    """Hydra composes a command's config a first time only to read `hydra.mode`."""
    get_mode = Hydra.get_mode

    def if_set(self, config_name, overrides):
        is_set = any("hydra.mode" in word for word in overrides)
        return get_mode(self, config_name, overrides) if is_set else None

    monkeypatch.setattr(Hydra, "get_mode", if_set)
