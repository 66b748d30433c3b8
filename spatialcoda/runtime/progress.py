"""The progress bar, which is also how running work learns that it should stop."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from typing import Any

from tqdm import tqdm

Tick = Callable[[], object]


def no_tick() -> None:
    """For work that shows no progress."""


@contextmanager
def progress_bar(show: bool | None, label: str, total: int | None = None) -> Iterator[Tick]:
    """A function to call at each step. With `show` None, a person sees a bar after two seconds.

    Once the work is over or interrupted the function raises, which stops any thread still at it.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden, over = not (watched if show is None else show), threading.Event()
    style: dict[str, Any] = {"desc": label, "total": total, "unit": " steps", "leave": bool(show)}

    def tick() -> None:
        if over.is_set():
            raise CancelledError
        if bar is not None:
            bar.update()

    with nullcontext() if hidden else tqdm(delay=0 if show else 2, **style) as bar:
        try:
            yield tick
        finally:
            over.set()
