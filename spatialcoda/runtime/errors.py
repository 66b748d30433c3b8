"""Checks of common arguments, and the wording that messages share.

The error and warning classes live in `meshes`, which raises them too. The rest of the package
imports them from here.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from meshes.errors import DataError, SpatialCodaWarning, note, recording, warn  # noqa: F401
from spatialcoda.runtime.hints import FilePath

_MOST_CHOICES_LISTED = 40
# Between these magnitudes, a number is written without an exponent.
_SMALLEST_POSITIONAL = 1e-7
_LARGEST_POSITIONAL = 1e12


class NoSolution(ArithmeticError):  # noqa: N818 - It steers a search, and is seldom an error.
    """The equations have no solution at this point, though they may have at another."""


@contextmanager
def solving() -> Iterator[None]:
    """Mark work at a trial point, where a singular matrix means `NoSolution` and not a bug."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NoSolution(f"{error}.") from error


def listing(items: Iterable[object], most: int = 6) -> str:
    """Name the first `most` items, and count the rest.

    >>> listing(["a", 2, 3], most=2)
    "'a', 2 and 1 more"
    """
    items = list(items)
    # `str` comes first because the repr of a NumPy string names its type.
    names = [repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most]]
    text = ", ".join(names)
    if len(items) > most:
        text += f" and {len(items) - most} more"
    return text


def rounded(value: float, digits: int = 3) -> str:
    """Write a number to so many significant digits, with no exponent unless it is tiny or huge.

    >>> rounded(1643.2), rounded(0.000085871)
    ('1640', '0.0000859')
    """
    if not _SMALLEST_POSITIONAL < abs(value) < _LARGEST_POSITIONAL:
        return f"{value:.{digits}g}"
    return np.format_float_positional(
        value, precision=digits, unique=False, fractional=False, trim="-"
    )


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value of the option `name` that is not among the choices."""
    # A list, unlike a set or a dict, can be searched for a value that has no hash.
    if value not in list(choices):
        raise DataError(
            f"Unknown {name} {value!r}. Choose from {listing(choices, _MOST_CHOICES_LISTED)}."
        )


def check_level(level: float) -> None:
    """Refuse an interval's level unless it lies strictly between 0 and 1."""
    if not 0 < level < 1:
        raise DataError(f"level={level} must lie between 0 and 1, such as 0.95.")


def existing_file(path: FilePath) -> Path:
    """Return the path with ``~`` expanded, or refuse it if it leads to no file."""
    expanded = Path(path).expanduser()
    if not expanded.is_file():
        raise DataError(f"There is no file {str(expanded)!r}. Check the name and the folder.")
    return expanded
