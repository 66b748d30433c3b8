"""Checks of covariates and of their matrix."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatialcoda.data.columns import numbers
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, listing, warn

if TYPE_CHECKING:
    from spatialcoda.formula.terms import Terms

_MOST_COLUMNS = 500
_ALIASED = 1e-7
_MISSING_CODES = (-999, -9999, -99999, -32768)


def check_columns(table: Table, names: list[str], levels: dict[str, pd.Index]) -> None:
    for name in names:
        column = table.column(name)
        if name == "Intercept":
            raise DataError("A covariate cannot be called 'Intercept'. Rename it.")
        if name in levels and len(levels[name]) > _MOST_COLUMNS:
            raise DataError(
                f"{name!r} has {len(levels[name])} levels; a term may have "
                f"{_MOST_COLUMNS}. Use IID({name!r}) for so many."
            )
        if len(table) > 1 and column.nunique() == 1:
            raise DataError(
                f"{name!r} is constant, so it is aliased with the intercept. Leave it out."
            )
        if name not in levels and (coded := np.isin(numbers(column), _MISSING_CODES)).any():
            warn(
                f"{name!r} is {column[coded].iloc[0]} in {table.name_rows(coded)}. "
                "If that is a code for a missing value, replace it with NaN."
            )


def spare_spline_columns(terms: "Terms") -> list[str]:
    """A natural or cyclic basis sums to one. As with a factor, the column too many is left out."""
    splines = [bool(re.search(r"\bc[rcs]\(", name)) for name in terms.names]
    raw = terms.training_columns
    if not any(splines) or len(raw) < raw.shape[1] or not np.isfinite(raw).all():
        return []
    order = np.argsort(splines, kind="stable")
    left = np.abs(np.diagonal(np.linalg.qr(raw[:, order], mode="r")))
    spare = order[left < _ALIASED * np.linalg.norm(raw, axis=0)[order]]
    return [terms.names[k] for k in spare if splines[k]]


def check_matrix(terms: "Terms", table: Table) -> None:
    raw, names = terms.training_columns, np.array(terms.names)
    if (broken := ~np.isfinite(raw)).any():
        raise DataError(
            f"{listing(names[broken.any(axis=0)])} is not finite in "
            f"{table.name_rows(broken.any(axis=1))}. Look for the log of zero, or the like."
        )
    if not 0 < raw.shape[1] <= min(len(raw), _MOST_COLUMNS):
        raise DataError(
            f"The terms {terms.side!r} make {raw.shape[1]} columns for {len(raw)} rows. There "
            f"must be at least one, no more than rows, and at most {_MOST_COLUMNS}."
        )
    aliased = ~(terms.scale > 1e-12 * np.abs(terms.centre)) | np.isinf(terms.scale)
    if not aliased.any():
        triangle = np.linalg.qr((raw - terms.centre) / terms.scale, mode="r")
        _, strengths, directions = np.linalg.svd(triangle)
        aliased = (np.abs(directions[strengths < _ALIASED * strengths[0]]) > 1e-4).any(axis=0)
    if aliased.any():
        raise DataError(
            f"The columns {listing(names[aliased], 12)} are aliased: collinear "
            "with each other or with the intercept. Leave one of them out."
        )
