"""Parts may be amounts of a known whole, as ppm are of a million. A part `rest` then fills it."""

from numbers import Real
from typing import TypeAlias

import numpy as np

from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, listing

# A whole is one number, or the name of a column.
Whole: TypeAlias = float | str
REST = "rest"

# The rest is zero within this fraction of the whole.
_ROUNDING = 1e-7
# A missing part may hide in the rest, if it never exceeds this fraction of that.
_NEGLIGIBLE = 0.01


def check_whole(whole: object) -> None:
    """Refuse what is neither None, a positive number nor a name."""
    if whole is None or isinstance(whole, str):
        return
    if isinstance(whole, bool) or not (isinstance(whole, Real) and 0 < float(whole) < np.inf):
        raise DataError(f"whole={whole!r} must be a positive number, such as 1e6, or a column.")


def wholes_of(table: Table, whole: Whole) -> np.ndarray:
    """Return each row's whole, with NaN where it is missing. A place may hold none at all."""
    if not isinstance(whole, str):
        return np.full(len(table), float(whole))
    wholes = table.numbers(whole)
    if (wholes < 0).any():
        raise DataError(
            f"The whole {whole!r} is negative in {table.name_rows(wholes < 0)}. Correct or "
            "drop those rows."
        )
    return wholes


def with_rest(
    table: Table, parts: list[str], amounts: np.ndarray, whole: Whole
) -> tuple[list[str], np.ndarray]:
    """Append the rest. It is missing where a part is that could be much of it."""
    if REST in parts:
        raise DataError(f"With whole=, the part {REST!r} is added. Rename yours, or leave it out.")
    wholes = wholes_of(table, whole)
    if (wholes == 0).any():
        raise DataError(
            f"The whole {whole!r} is zero in {table.name_rows(wholes == 0)}, so there are no "
            "shares to fit. Drop those rows."
        )
    rest = wholes - np.nansum(amounts, axis=1)
    rest[np.abs(rest) < _ROUNDING * wholes] = 0
    if (rest < 0).any():
        raise DataError(
            f"The parts exceed the whole in {table.name_rows(rest < 0)}. Give whole= in their "
            "unit: 100 for per cent, and 1e6 for ppm."
        )
    if np.mean(rest == 0) > 0.5:
        raise DataError(
            f"{listing(parts)} fill the whole already. Leave out whole=, and multiply the shares; "
            f"or leave out one part, which {REST!r} then stands for."
        )
    largest_shares = np.nan_to_num(amounts / wholes[:, None]).max(axis=0)
    hidden = np.isnan(amounts) @ largest_shares * wholes
    rest[hidden > _NEGLIGIBLE * rest] = np.nan
    return [*parts, REST], np.column_stack([amounts, rest])
