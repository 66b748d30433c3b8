"""Parallel work: maps over threads or executors, and limits on the libraries' own threads."""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from ctypes import CDLL
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from spatialcoda.runtime import environment
from spatialcoda.runtime.hints import ExecutorLike

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds a factorisation, so their number bounds the memory.
_MOST_THREADS = 8
# A batch cannot be interrupted, so it holds at most so many items.
_LONGEST_BATCH = 20


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], waiting: int = 1
) -> Iterator[Result]:
    """Yield the function's results in order, like `map`, but compute them on threads.

    At most `waiting` results are held back, which bounds the memory.
    """
    items = list(items)
    workers = min(available_threads(), len(items))
    if workers <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        with single_threaded_blas():
            for item in items:
                # The context carries NumPy's error state and any `recording` into the thread.
                pending.append(pool.submit(copy_context().run, function, item))
                if len(pending) - workers >= waiting:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        # Not waiting lets Ctrl-C return at once.
        pool.shutdown(wait=False, cancel_futures=True)


def batched_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over many quick items on threads. Handing out each alone would cost what threads save."""
    threads = available_threads()
    batch_count = threads * math.ceil(len(items) / threads / _LONGEST_BATCH)
    batches = blocks(len(items), math.ceil(len(items) / max(batch_count, 1)))
    by_batch = thread_map(lambda batch: list(map(function, items[batch])), batches, sys.maxsize)
    return [result for results in by_batch for result in results]


def executor_map(
    executor: ExecutorLike | None, function: Callable[[Item], Result], items: Iterable[Item]
) -> list[Result]:
    """Return the function's results in order, from an executor, a Dask client or else threads."""
    if executor is None:
        return list(thread_map(function, items, waiting=sys.maxsize))
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    futures = [executor.submit(function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


def blocks(count: int, size: int) -> list[slice]:
    """Return slices that cover `count` rows, `size` at a time. No rows give one empty slice."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


class _SingleThreadedBlas:
    """Calling this gives a context in which BLAS has one thread.

    The limit holds for the whole process. The open contexts are therefore counted, so that
    overlapping fits restore the original limits exactly once.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open_contexts = 0
        self._limits = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._open_contexts == 0:
                self._limits.enter_context(_controller().limit(limits=1))
            self._open_contexts += 1
        try:
            yield
        finally:
            with self._lock:
                self._open_contexts -= 1
                if self._open_contexts == 0:
                    self._limits.close()


single_threaded_blas = _SingleThreadedBlas()


@contextmanager
def numerical_work() -> Iterator[None]:
    """Give BLAS one thread, and silence NumPy's floating-point warnings.

    This suits a search, whose trial points may overflow, and which checks its own results.
    """
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield


@contextmanager
def without_openmp() -> Iterator[None]:
    """Switch OpenMP's parallel regions off, even those that fix their own number of threads."""
    libraries = _openmp_libraries()
    original_levels = [library.omp_get_max_active_levels() for library in libraries]
    for library in libraries:
        library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for library, levels in zip(libraries, original_levels, strict=True):
            library.omp_set_max_active_levels(levels)


@cache
def _openmp_libraries() -> list[CDLL]:
    """Return the loaded OpenMP runtimes whose parallel regions can be switched off."""
    # A controller knows only what was loaded before it, and the cached one is older than CHOLMOD.
    pools = ThreadpoolController().select(user_api="openmp").lib_controllers
    loaded = [pool.dynlib for pool in pools]
    return [library for library in loaded if hasattr(library, "omp_get_max_active_levels")]


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def available_threads() -> int:
    """Return how many threads the caller may start."""
    # On any other thread the caller is already working in parallel.
    if threading.current_thread() is not threading.main_thread():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS, *environment.THREAD_LIMITS)
