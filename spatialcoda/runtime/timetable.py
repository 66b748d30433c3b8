"""The timetable tells the user of a fit's stage, and of the time that is left.

That is the pace of the search's steps, as measured, times the steps that the plan usually takes.
The engine reports to the timetable of its context. Where there is none, the reports do nothing.
"""

import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Literal, Protocol

from spatialcoda.runtime.errors import warn
from spatialcoda.runtime.progress import Tick, progress_bar
from spatialcoda.runtime.threads import available_threads

Stage = Literal[
    "searching for the mode", "measuring its curvature", "integrating", "leaving rows out"
]

# Work that would take longer than this says so, as soon as its pace is known.
_LONG_SECONDS = 600
# The pace is a median of at least this many steps, since a first run also compiles in some.
_LEAST_STEPS = 3


class Workload(Protocol):
    """What the timetable asks of a fit's plan."""

    def steps(self, method: str) -> float:
        """Return how many steps of its search the whole fit usually lasts."""

    def shortcuts(self, method: str) -> list[str]:
        """Name the changes that would shorten it."""


class _Timetable:
    """The timetable of some fits, which threads may run side by side."""

    def __init__(self, method: str, fits: int) -> None:
        self._method, self._fits = method, fits
        self._stage: Stage = "searching for the mode"
        self._start = time.monotonic()
        self._step_times: list[float] = []
        self._is_timing = self._may_warn = True
        self._steps = self._pace = self._searched_from = 0.0
        self._advice = ""

    def begin(self, stage: Stage, plan: Workload) -> None:
        """Note that a stage begins. A search on a new mesh is timed anew."""
        self._stage = stage
        self._is_timing &= stage == "searching for the mode"
        if not self._is_timing:
            return
        self._step_times = []
        self._steps = plan.steps(self._method)
        self._advice = ", or ".join(plan.shortcuts(self._method))

    def step(self) -> None:
        """Note that a step is done, and warn if the work will be long."""
        if self._is_timing:
            times = self._step_times
            times.append(time.monotonic())
            if len(times) > _LEAST_STEPS:
                self._pace = statistics.median(end - start for start, end in pairwise(times))
                self._searched_from = times[0] - self._start
        if self._seconds - self._searched_from > _LONG_SECONDS and self._may_warn:
            self._may_warn = False
            duration = _duration(self._seconds)
            warn(f"At this pace it will take about {duration}. To shorten it, use {self._advice}.")

    def add_steps(self, count: float) -> None:
        """Note that one of the fits has more steps ahead than its plan said."""
        self._steps += count / self._fits

    @property
    def _seconds(self) -> float:
        return self._searched_from + self._pace * self._steps * self._fits

    def status(self) -> str:
        """Word the stage, with the time that is left while the estimate lasts."""
        left = self._seconds - (time.monotonic() - self._start)
        return f"{self._stage}, about {_duration(left)} left" if left > 0 else self._stage


_current: ContextVar[_Timetable | None] = ContextVar("timetable", default=None)
_is_within_a_stage = ContextVar("is_within_a_stage", default=False)


@contextmanager
def timetable(show: bool | None, label: str, method: str, fits: int = 1) -> Iterator[Tick]:
    """Keep a timetable for these fits, and yield the tick of a progress bar that shows it."""
    table = _Timetable(method, fits)
    token = _current.set(table)
    try:
        with progress_bar(show, label, status=table.status) as show_step:

            def tick() -> None:
                table.step()
                show_step()

            yield tick
    finally:
        _current.reset(token)


@contextmanager
def stage(name: Stage, plan: Workload) -> Iterator[None]:
    """Report a stage. Any stages within it, such as those of a refit, count as its own work."""
    if (table := _current.get()) and not _is_within_a_stage.get():
        table.begin(name, plan)
    token = _is_within_a_stage.set(True)
    try:
        yield
    finally:
        _is_within_a_stage.reset(token)


def expect_steps(count: float) -> None:
    """Report steps that the plan did not foresee, which threads will share."""
    if table := _current.get():
        table.add_steps(count / available_threads())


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
