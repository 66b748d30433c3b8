import os
import threading

import pytest

from spatialcoda.runtime.threads import THREAD_VARIABLES, available_threads, thread_map


@pytest.fixture(autouse=True)
def six_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"])
@pytest.mark.parametrize(
    ("value", "threads"), [("1", 1), (" 3", 3), ("4,2", 4), ("64", 6), ("", 6), ("0", 6), ("x", 6)]
)
def test_a_thread_variable_caps_the_threads(monkeypatch, name, value, threads):
    monkeypatch.setenv(name, value)
    # A test's worker may itself run off the main thread.
    monkeypatch.setattr(threading, "main_thread", threading.current_thread)
    assert available_threads() == threads


def test_one_thread_is_the_callers(monkeypatch):
    monkeypatch.setenv("MKL_NUM_THREADS", "1")
    assert set(thread_map(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}
