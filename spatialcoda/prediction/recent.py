"""Keep the latest chunks of a lazy raster, since Dask forgets them between computations.

A reader that takes a window or a band at a time, as rioxarray's windowed writer does, would
otherwise have each chunk predicted again for every piece of it.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

Report = TypeVar("Report")

# The bands that are kept take at most this many bytes, for each raster in each process.
_MOST_BYTES = 250_000_000


class RecentChunks(Generic[Report]):
    """Holds the bands and reports of the chunks that were used last. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._chunks: OrderedDict[str, tuple[np.ndarray, Report]] = OrderedDict()
        self._bytes = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Travel to a worker empty."""
        return RecentChunks, ()

    def get(
        self, key: str, predict: Callable[[], tuple[np.ndarray, Report]]
    ) -> tuple[np.ndarray, Report]:
        """Return the chunk that has this key, and predict it only if it is not kept."""
        with self._lock:
            chunk = self._chunks.get(key)
        bands, report = chunk or predict()
        with self._lock:
            if key not in self._chunks:
                self._chunks[key] = bands, report
                self._bytes += bands.nbytes
            self._chunks.move_to_end(key)
            while self._bytes > _MOST_BYTES:
                _, (oldest_bands, _) = self._chunks.popitem(last=False)
                self._bytes -= oldest_bands.nbytes
        # The caller may write to its array.
        return bands.copy(), report
