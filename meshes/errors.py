"""The errors and the warning that both packages raise."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listeners: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("listeners", default=())


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class MeshError(DataError):
    """Geometry or mesh settings that cannot give a mesh."""


class SpatialCodaWarning(UserWarning):
    """Something was dropped, replaced or reprojected, or a result needs care."""


def note(message: str) -> None:
    """Record a choice of our own, which needs no warning."""
    for messages, _ in _listeners.get():
        messages.append(message)


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    note(message)
    if any(silent for _, silent in _listeners.get()):
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("meshes", "spatialcoda"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpatialCodaWarning, stacklevel=level)


@contextmanager
def recording(*, silent: bool = False) -> Iterator[list[str]]:
    """Collect the warnings of this thread. `silent` is for ones that the user has already had."""
    messages: list[str] = []
    token = _listeners.set((*_listeners.get(), (messages, silent)))
    try:
        yield messages
    finally:
        _listeners.reset(token)
