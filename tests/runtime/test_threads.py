import importlib
import os
import subprocess
import sys
import threading

import pytest

from spatialcoda.runtime import environment
from spatialcoda.runtime.threads import available_threads, thread_map


@pytest.fixture
def start_with(monkeypatch):
    """Read the variables again as an import does, on six cores."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    # A test's worker may itself run off the main thread.
    monkeypatch.setattr(threading, "main_thread", threading.current_thread)
    monkeypatch.setattr(environment, "THREAD_LIMITS", [])
    for name in environment.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)

    def start(name, value):
        monkeypatch.setenv(name, value)
        importlib.reload(environment)

    return start


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"])
@pytest.mark.parametrize(
    ("value", "threads"), [("1", 1), (" 3", 3), ("4,2", 4), ("64", 6), ("", 6), ("0", 6), ("x", 6)]
)
def test_a_thread_variable_caps_the_threads(start_with, name, value, threads):
    start_with(name, value)
    assert available_threads() == threads


def test_one_thread_is_the_callers(start_with):
    start_with("MKL_NUM_THREADS", "1")
    assert set(thread_map(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}


def run(program):
    variables = os.environ | dict.fromkeys(environment.THREAD_VARIABLES, "6")
    subprocess.run([sys.executable, "-c", program], env=variables, check=True)


def test_a_variable_that_is_set_after_the_import_changes_nothing_and_meshpy_waits():
    run("""
import os, sys, spatialcoda as sc
os.environ["OMP_NUM_THREADS"] = "1"
os.sched_getaffinity = lambda _: set(range(6))
sc.Model("cadmium + lead ~ dist", sc.datasets.load_meuse().sites)
from spatialcoda.runtime.threads import available_threads
assert available_threads() == 6 and "meshpy" not in sys.modules
""")


def test_openmp_is_switched_off_in_a_library_that_loads_late():
    pytest.importorskip("sklearn")
    run("""
from threadpoolctl import ThreadpoolController
from spatialcoda.runtime.threads import single_threaded_blas, without_openmp
with single_threaded_blas():
    import sklearn.cluster
library = ThreadpoolController().select(user_api="openmp").lib_controllers[0].dynlib
with without_openmp():
    assert library.omp_get_max_active_levels() == 0
assert library.omp_get_max_active_levels() > 0
""")
