"""The timetable tells the user of a fit's stage, and of the time that is left.

It adds up the forecasts of the stages to come, and scales them by the pace of those that are done.
The engine reports to the timetable of its context. Where there is none, the reports do nothing.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from spatialcoda.inference.forecast import Forecast, best_shortcut
from spatialcoda.inference.plan import Plan
from spatialcoda.runtime.errors import warn
from spatialcoda.runtime.progress import Tick, progress_bar

Stage = Literal["search", "polish", "integration", "mending"]

_WORDS: dict[Stage, str] = {
    "search": "searching for the mode",
    "polish": "measuring its curvature",
    "integration": "integrating",
    "mending": "leaving rows out",
}
# Work that would take longer than this says so first.
_LONG_SECONDS = 600
# Until a stage is done, the forecast's pace counts as if it had been seen for so many seconds.
_TRUSTED_SECONDS = 2
# A stage that outlasts its forecast is taken to need this much of its time so far again.
_OVERRUN = 0.3


class _Timetable:
    """The timetable of some fits, which threads may run side by side."""

    def __init__(self, method: str, fits: int, holds_out: bool) -> None:
        self._method = method
        self._holds_out = holds_out
        self._fits = self._waiting_fits = fits
        self._lock = threading.Lock()
        self._words = "planning"
        self._has_warned = False
        # These are forecast seconds: of a fit yet to begin, and of the stages begun and done.
        self._per_fit = self._ahead = self._done = 0.0
        self._start = self._last_end = time.monotonic()

    def begin(self, stage: Stage, plan: Plan) -> float:
        """Note that a stage begins, and return its forecast."""
        forecast = Forecast.of(plan, self._method, holds_out=self._holds_out)
        seconds = {
            "search": forecast.search,
            "polish": forecast.polish,
            "integration": forecast.integration,
            "mending": 0.0,
        }
        with self._lock:
            self._words = _WORDS[stage]
            self._per_fit = forecast.polish + forecast.integration
            if stage == "search":
                self._ahead += forecast.search
            elif stage == "polish":
                self._waiting_fits = max(self._waiting_fits - 1, 0)
                self._ahead += self._per_fit
        if stage == "search":
            self._warn_if_long(forecast, plan)
        return seconds[stage]

    def end(self, forecast_seconds: float) -> None:
        """Note that a stage is done."""
        with self._lock:
            self._ahead -= forecast_seconds
            self._done += forecast_seconds
            self._last_end = time.monotonic()

    def status(self) -> str:
        """Word the stage and the time that is left."""
        pace = (self._last_end - self._start + _TRUSTED_SECONDS) / (self._done + _TRUSTED_SECONDS)
        running = time.monotonic() - self._last_end
        left = pace * (self._ahead + self._waiting_fits * self._per_fit) - running
        return f"{self._words}, about {_duration(max(left, _OVERRUN * running))} left"

    def _warn_if_long(self, forecast: Forecast, plan: Plan) -> None:
        seconds = self._fits * forecast.total
        if seconds > _LONG_SECONDS and not self._has_warned:
            self._has_warned = True
            shortcut = best_shortcut(plan, self._method, forecast)
            warn(f"This will take about {_duration(seconds)}. {shortcut}")


_current: ContextVar[_Timetable | None] = ContextVar("timetable", default=None)


@contextmanager
def timetable(
    show: bool | None, label: str, method: str, fits: int = 1, *, holds_out: bool = False
) -> Iterator[Tick]:
    """Keep a timetable for so many fits, and yield the tick of a progress bar that shows it."""
    table = _Timetable(method, fits, holds_out)
    token = _current.set(table)
    try:
        with progress_bar(show, label, status=table.status) as tick:
            yield tick
    finally:
        _current.reset(token)


@contextmanager
def stage(name: Stage, plan: Plan) -> Iterator[None]:
    """Report a stage. Any stages within it, such as those of a refit, count as its own work."""
    table = _current.get()
    if table is None:
        yield
        return
    forecast_seconds = table.begin(name, plan)
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)
        table.end(forecast_seconds)


def _duration(seconds: float) -> str:
    """Write a rough time.

    >>> [_duration(seconds) for seconds in (0.2, 47, 200, 9000)]
    ['1 s', '47 s', '3 min', '2.5 h']
    """
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
