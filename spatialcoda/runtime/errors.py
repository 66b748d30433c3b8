"""The error for bad input, and the words that messages share."""

from collections.abc import Collection, Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from meshes.errors import DataError, SpatialCodaWarning, note, recording, warn  # noqa: F401


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Name the first few items.

    >>> listing(["a", 2, 3], most=2)
    "'a', 2 and 1 more"
    """
    items = list(items)
    names = ", ".join(repr(str(x)) if isinstance(x, str) else str(x) for x in items[:most])
    return names + (f" and {len(items) - most} more" if len(items) > most else "")


def rounded(value: float, digits: int = 3) -> str:
    """To so many significant digits, and with no exponent unless it is tiny or huge.

    >>> rounded(1643.2), rounded(0.000085871)
    ('1640', '0.0000859')
    """
    if not 1e-7 < abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value, digits, False, False, "-")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an unknown option."""
    if value not in list(choices):
        raise DataError(f"Unknown {name} {value!r}. Choose from {listing(choices, 40)}.")


def check_level(level: float) -> None:
    """Refuse an interval's level that is no probability."""
    if not 0 < level < 1:
        raise DataError(f"level={level} must lie between 0 and 1, such as 0.95.")


def existing_file(path: str | PathLike[str]) -> Path:
    """The path, with ``~`` expanded. Refuses one that leads to no file."""
    if not (path := Path(path).expanduser()).is_file():
        raise DataError(f"There is no file {str(path)!r}. Check the name and the folder.")
    return path
