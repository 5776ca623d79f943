import pytest
from hydra._internal.hydra import Hydra


@pytest.fixture(autouse=True)
def composed_once(monkeypatch):
    """Hydra composes a command's config a first time only to read `hydra.mode`."""
    get_mode = Hydra.get_mode

    def if_set(self, config_name, overrides):
        is_set = any("hydra.mode" in word for word in overrides)
        return get_mode(self, config_name, overrides) if is_set else None

    monkeypatch.setattr(Hydra, "get_mode", if_set)
