"""The errors and the warning that both packages raise, and a way to record their messages."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple

_PACKAGES = ("meshes", "spatialcoda")


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class MeshError(DataError):
    """Geometry or mesh settings that cannot give a mesh."""


class SpatialCodaWarning(UserWarning):
    """Something was dropped, replaced or reprojected, or a result needs care."""


class _Recorder(NamedTuple):
    """One open `recording`."""

    messages: list[str]
    silent: bool


_recorders: ContextVar[tuple[_Recorder, ...]] = ContextVar("recorders", default=())


def note(message: str) -> None:
    """Record a choice that the package made, and that needs no warning."""
    for recorder in _recorders.get():
        recorder.messages.append(message)


def warn(message: str) -> None:
    """Record a message, and issue it as a warning that points at the user's line."""
    note(message)
    if any(recorder.silent for recorder in _recorders.get()):
        return
    frame = inspect.currentframe()
    stack_level = 1
    while frame is not None and _is_package_code(frame):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, SpatialCodaWarning, stacklevel=stack_level)


@contextmanager
def recording(*, silent: bool = False) -> Iterator[list[str]]:
    """Yield a list that collects the notes and warnings of this thread.

    With `silent`, the warnings are not issued. That suits ones that the user has already had.
    """
    messages: list[str] = []
    token = _recorders.set((*_recorders.get(), _Recorder(messages, silent)))
    try:
        yield messages
    finally:
        _recorders.reset(token)


def _is_package_code(frame: FrameType) -> bool:
    module_name = frame.f_globals.get("__name__", "")
    return module_name.split(".")[0] in _PACKAGES
