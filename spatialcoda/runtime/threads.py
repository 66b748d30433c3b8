"""Running long work: threads, executors and blocks of rows."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds a factorisation, so their number bounds the memory.
_MOST_THREADS = 8


class _SingleThreadedBlas:
    """Counts its users, so that overlapping fits restore the limits exactly once."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limits: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if self.users == 0:
                self.limits = _controller().limit(limits=1)
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if self.users == 0:
                    self.limits.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()


@contextmanager
def numerical_work() -> Iterator[None]:
    """For a search, whose trial points may overflow. It checks its own results."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield


@contextmanager
def without_openmp() -> Iterator[None]:
    """Switch parallel regions off, for those that fix their own number of threads."""
    levels = [(library, library.omp_get_max_active_levels()) for library in _openmp_libraries()]
    for library, _ in levels:
        library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for library, level in levels:
            library.omp_set_max_active_levels(level)


@cache
def _openmp_libraries() -> list[Any]:
    found = [pool.dynlib for pool in _controller().select(user_api="openmp").lib_controllers]
    return [library for library in found if hasattr(library, "omp_get_max_active_levels")]


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _workers() -> int:
    # On any other thread the caller is already working in parallel.
    if threading.current_thread() is not threading.main_thread():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], waiting: int = 1
) -> Iterator[Result]:
    """Like `map`, in order, with at most `waiting` results held back, to bound the memory."""
    items = list(items)
    workers = min(_workers(), len(items))
    if workers <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        with single_threaded_blas():
            for item in items:
                pending.append(pool.submit(copy_context().run, function, item))
                if len(pending) - workers >= waiting:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        # Not waiting lets Ctrl-C return at once.
        pool.shutdown(wait=False, cancel_futures=True)


def blocks(count: int, size: int) -> list[slice]:
    """Slices that cover `count` rows, `size` at a time; one empty slice for no rows."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def executor_map(
    executor: Any, function: Callable[[Item], Result], items: Iterable[Item]
) -> list[Result]:
    """Results in order, from a `concurrent.futures` executor or Dask client; None uses threads."""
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
