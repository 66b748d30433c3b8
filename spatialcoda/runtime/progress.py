"""The progress bar, which is also how running work learns that it should stop."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from typing import TypeAlias

from tqdm import tqdm

# Long work calls such a function after each of its steps.
Tick: TypeAlias = Callable[[], object]

# A bar that nobody asked for appears only after this time.
_DELAY_SECONDS = 2
_REFRESH_SECONDS = 0.2


def no_tick() -> None:
    """Do nothing. This is the tick of work that shows no progress."""


@contextmanager
def progress_bar(
    show: bool | None, label: str, total: int | None = None, status: Callable[[], str] | None = None
) -> Iterator[Tick]:
    """Yield a function to call at each step.

    The bar counts up to a `total`, or else shows the words that `status` returns.
    With `show` None, a terminal or a notebook gets a bar after two seconds. Once the work is over
    or interrupted, the function raises `CancelledError`, which stops any thread still at it.
    """
    visible = _is_interactive() if show is None else show
    finished = threading.Event()
    if visible:
        delay = 0 if show else _DELAY_SECONDS
        display = tqdm(
            desc=label,
            total=total,
            unit=" steps",
            bar_format=None if status is None else "{desc} [{elapsed}]",
            leave=bool(show),
            delay=delay,
            mininterval=_REFRESH_SECONDS,
            miniters=1,
        )
    else:
        display = nullcontext()

    with display as bar:

        def tick() -> None:
            if finished.is_set():
                raise CancelledError
            if bar is None:
                return
            if status is not None:
                bar.set_description_str(f"{label}: {status()}", refresh=False)
            bar.update()

        try:
            yield tick
            if bar is not None and status is not None:
                bar.set_description_str(f"{label}: done", refresh=False)
        finally:
            finished.set()


def _is_interactive() -> bool:
    """Return whether output goes to a notebook or a terminal."""
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
