import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from sdvb_torch.kernels.cpu.caching import enable_caching


def double(x):
    return 2 * x


def fresh():
    """As in a new process."""
    compiled = numba.njit(double)
    enable_caching(compiled, 256)
    return compiled


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return lambda: [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.parametrize("content", [b"", b"\0" * 100, b"\x80\x04K\x01."])
def test_a_damaged_file_is_compiled_again_and_replaced(content, files):
    fresh()(1)
    (path,) = files()
    path.write_bytes(content)
    mended, cached = fresh(), fresh()
    assert (mended(2), cached(3)) == (4, 6) and not mended.stats.cache_hits and cached.stats.cache_hits


def test_each_processor_and_signature_has_a_file_of_its_own(files, monkeypatch):
    here = fresh()
    assert (here(1), here(1.5)) == (2, 3)
    codegen = type(here.targetctx.codegen())
    monkeypatch.setattr(codegen, "magic_tuple", lambda self: ("x86_64", "another processor", "+avx512f"))
    there = fresh()
    assert there(1) == 2 and not there.stats.cache_hits and len(files()) == 3


def test_a_full_quota_only_warns(files, monkeypatch):
    def full(self, data):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(IndexDataCacheFile, "_dump", full)
    with pytest.warns(UserWarning, match="quota"):
        assert fresh()(2) == 4
    assert not files()
