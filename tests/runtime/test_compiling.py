"""Compiled loops run where Numba can keep no cache."""

import numba.core.caching
import pytest

from spatialcoda.runtime.compiling import compiled


def refuse(*_):
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize(
    ("owner", "method"),
    [
        (numba.core.caching._CacheLocator, "ensure_cache_path"),
        (numba.core.caching.IndexDataCacheFile, "save"),
        (numba.core.caching.IndexDataCacheFile, "load"),
    ],
    ids=["no folder", "full disk", "unreadable"],
)
def test_a_cache_that_fails_costs_only_time(owner, method, monkeypatch):
    monkeypatch.setattr(owner, method, refuse)

    def twice(x):
        return 2 * x

    assert compiled(twice)(2) == 4 and compiled(twice, "float64(float64)")(2) == 4.0


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_cache_is_compiled_and_saved_again(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.core.config, "CACHE_DIR", str(tmp_path))

    def thrice(x):
        return 3 * x

    compiled(thrice)(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:60])
    assert compiled(thrice)(2) == 6
    again = compiled(thrice)
    assert again(3) == 9 and again.stats.cache_hits
