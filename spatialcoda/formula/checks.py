"""Refuses covariates and design matrices that no model can use, and finds redundant columns.

A column is *aliased* if it is a linear combination of others, so that its coefficient is not
identified.
"""

import ast
import math
import re
from collections.abc import Callable

import formulaic
import numpy as np
import pandas as pd

from spatialcoda.data.columns import kind_of, numbers
from spatialcoda.data.levels import level_numbers
from spatialcoda.data.numerals import MISSING_CODES, is_above_limit, looks_numeric
from spatialcoda.data.table import Table
from spatialcoda.formula.syntax import quoted
from spatialcoda.runtime.errors import DataError, listing, warn

_MOST_COLUMNS = 500
MOST_CELLS = 500_000_000
# A singular value, or what is left of a column beside the others, is zero below this relative size.
_RANK_TOLERANCE = 1e-7
# A column is constant if its sd is no more than this fraction of its mean.
_CONSTANT_TOLERANCE = 1e-12
# A column takes part in a collinearity if its entry in a null vector exceeds this.
_NULL_VECTOR_TOLERANCE = 1e-4
# From so many columns on, a message offers this remedy.
MANY_COLUMNS = 8
SMOOTH_REMEDY = "One penalised term takes any number of columns as they come: write s(a, b, ...)."
_NATURAL_OR_CYCLIC_SPLINE = r"\bc[rcs]\("


def is_factor_term(column: pd.Series) -> bool:
    """Say whether a column is a factor without C(). Refuse dates, and measurements as text."""
    kind, name = kind_of(column), column.name
    if kind in ("dates", "durations"):
        raise DataError(
            f"{name!r} holds {kind}. Turn them into numbers, such as years; or write C({name}) "
            f"for a level each, or add the effect Replicated(RW2({name!r})) for a smooth trend."
        )
    if kind == "levels" and not isinstance(column.dtype, pd.CategoricalDtype):
        _check_numerals(column)
    return kind == "levels"


def _check_numerals(column: pd.Series) -> None:
    """Codes repeat, and are mostly whole. Other numerals were probably meant as numbers."""
    cells = pd.Series(column.unique()).astype(str).str.strip()
    if (cells.map(looks_numeric) | cells.map(is_above_limit)).mean() <= 0.5:
        return
    remedy = (
        "For a slope, convert it with pd.to_numeric, or read its file with decimal='.'. If they "
        f"are codes, write C({column.name})."
    )
    if len(cells) > len(column) / 2 or cells.str.match("[<>≤≥]").any():
        # A cell that is no number is the likelier cause, and this refuses it first.
        numbers(column)
        raise DataError(
            f"{column.name!r} is text that hardly repeats, so it is no factor. {remedy}"
        )
    # These are decimals, a spreadsheet's errors, and words.
    doubtful = cells[cells.str.contains(r"\d[.,]\d|^#|^\D*$")]
    if len(doubtful):
        warn(
            f"{column.name!r} is text, so each of its {len(cells)} values is a level, such as "
            f"{doubtful.iloc[0]!r}. {remedy}"
        )


def check_covariates(table: Table, names: list[str], levels: dict[str, pd.Index]) -> None:
    """Refuse covariates that cannot have coefficients, and warn of codes for missing values."""
    for name in names:
        column = table.column(name)
        if name == "Intercept":
            raise DataError("A covariate cannot be called 'Intercept'. Rename it.")
        if name in levels:
            check_level_count(name, len(levels[name]), _MOST_COLUMNS)
        if len(table) > 1 and column.nunique() == 1:
            raise DataError(
                f"{name!r} is constant, so it is aliased with the intercept. Leave it out."
                + _offer_of_smooth(len(names))
            )
    warn_of_missing_codes(table, [name for name in names if name not in levels])


def check_level_count(name: str, count: int, most: int) -> None:
    """Refuse a factor with too many levels for a term."""
    if count > most:
        raise DataError(
            f"{name!r} has {count} levels; a term may have {most}. Use IID({name!r}) for so many."
        )


def warn_of_missing_codes(table: Table, names: list[str]) -> None:
    """Warn once of numeric columns that hold a usual code for a missing value."""
    values = table.matrix(names)
    is_code = np.isin(values, MISSING_CODES)
    if is_code.any():
        first, *others = np.flatnonzero(is_code.any(axis=0))
        rows, name = is_code[:, first], names[first]
        more = f", and so in {listing(np.array(names)[others], 3)}" if others else ""
        warn(
            f"{name!r} is {table.column(name)[rows].iloc[0]} in {table.name_rows(rows)}{more}. "
            "If that is a code for a missing value, replace it with NaN."
        )


def _offer_of_smooth(count: int) -> str:
    """Offer the penalised term to a formula that has more columns than users sift one by one."""
    return f" {SMOOTH_REMEDY}" if count >= MANY_COLUMNS else ""


def check_expansion(
    formula: formulaic.Formula, level_counts: dict[str, int], side: str, row_count: int
) -> None:
    """Refuse terms that must make too many columns, before formulaic makes them.

    `level_counts` has the number of levels for each factor's alias.
    """
    widths = [[_width(factor.expr, level_counts) for factor in term.factors] for term in formula]
    # With its margins, a term spans all its cells. Beside the other terms it adds its contrasts.
    cells = max(map(math.prod, widths), default=0)
    contrasts = sum(math.prod(max(width - 1, 1) for width in term) for term in widths)
    least = max(cells, contrasts)
    if least > _MOST_COLUMNS or least * row_count > MOST_CELLS:
        remedy = SMOOTH_REMEDY if len(widths) > cells else "Use IID for many levels."
        raise DataError(
            f"The terms {quoted(side)} make at least {least:,} columns for {row_count:,} rows. "
            f"There may be at most {_MOST_COLUMNS}, and {MOST_CELLS:.0e} cells. {remedy}"
        )


def _width(expression: str, level_counts: dict[str, int]) -> int:
    """Return a lower bound on the columns of one factor of a term."""
    column = re.fullmatch(r"(?:(?:C|factor)\()?(_v\d+_)(?:[,)].*)?", expression)
    if column:
        return level_counts.get(column[1], 1)
    size = re.match(r"(?:poly|bs|c[rcs])\(\w+, (?:df=|degree=)?(\d+)", expression)
    return max(int(size[1]) - 1, 1) if size else 1


def refuse_matrix_products(expressions: list[str], side: str) -> None:
    """Refuse the operator @, which sums over the rows."""
    nodes = (node for expression in expressions for node in ast.walk(ast.parse(expression)))
    if any(isinstance(node, ast.MatMult) for node in nodes):
        raise DataError(
            f"In the terms {quoted(side)}, @ is not allowed: it sums over all rows. Multiply "
            "with *."
        )


def check_row_by_row(among_all: np.ndarray, alone: np.ndarray, side: str) -> None:
    """Refuse terms that give some rows other values when those are evaluated alone."""
    tolerance = _RANK_TOLERANCE * np.abs(among_all).max(axis=0)
    if not (np.abs(alone - among_all) <= tolerance).all():
        raise DataError(
            f"The terms {quoted(side)} give a row values that depend on the other rows, so "
            "its prediction would too. Compute them as columns."
        )


def redundant_spline_columns(raw: np.ndarray, names: list[str]) -> list[str]:
    """Return the names of the spline columns that the other columns already span.

    A natural or cyclic basis sums to one. So, as with a factor, it has one column too many.
    """
    is_spline = [bool(re.search(_NATURAL_OR_CYCLIC_SPLINE, name)) for name in names]
    row_count, column_count = raw.shape
    if not any(is_spline) or row_count < column_count or not np.isfinite(raw).all():
        return []
    # The diagonal of R is what each column adds to those before it, so the splines go last.
    splines_last = np.argsort(is_spline, kind="stable")
    residual_norms = np.abs(np.diagonal(np.linalg.qr(raw[:, splines_last], mode="r")))
    column_norms = np.linalg.norm(raw, axis=0)[splines_last]
    redundant = splines_last[residual_norms < _RANK_TOLERANCE * column_norms]
    return [names[column] for column in redundant if is_spline[column]]


def check_finite(raw: np.ndarray, names: list[str], table: Table) -> None:
    """Refuse a design matrix that holds NaN or an infinity."""
    not_finite = ~np.isfinite(raw)
    if not_finite.any():
        raise DataError(
            f"{listing(np.array(names)[not_finite.any(axis=0)])} is not finite in "
            f"{table.name_rows(not_finite.any(axis=1))}. Look for the log of zero, or the like."
        )


def check_size(raw: np.ndarray, side: str) -> None:
    """Refuse a design matrix that has no columns, or too many."""
    row_count, column_count = raw.shape
    if column_count == 0:
        raise DataError(
            "The terms have no intercept and no other plain column. Take out the 0 or the - 1; "
            "a term s() is centred, and needs the intercept."
        )
    if column_count > min(row_count, _MOST_COLUMNS):
        raise DataError(
            f"The terms {quoted(side)} make {column_count} columns for {row_count} rows. There "
            f"may be no more than rows, and at most {_MOST_COLUMNS}. {SMOOTH_REMEDY}"
        )


def empty_cells(
    table: Table, term_columns: dict[str, set[str]], levels: dict[str, pd.Index]
) -> str:
    """Name the combinations of levels that a term needs and no row has. It is empty if none."""
    for term, columns in term_columns.items():
        names = [name for name in levels if name in columns]
        if len(names) < 2:
            continue
        is_seen = np.zeros([len(levels[name]) for name in names], dtype=bool)
        is_seen[tuple(level_numbers(levels[name], table.column(name)) for name in names)] = True
        cells = [
            " and ".join(f"{name}={levels[name][k]}" for name, k in zip(names, cell, strict=True))
            for cell in np.argwhere(~is_seen)
        ]
        if cells:
            return (
                f"No row has {listing(cells, 3)}, so the term {term!r} cannot be fitted. Join "
                f"{listing(names)} into one column and use that, which fits the cells that occur; "
                "or use + for their main effects alone."
            )
    return ""


def check_rank(
    raw: np.ndarray,
    names: list[str],
    centre: np.ndarray,
    scale: np.ndarray,
    likely_cause: Callable[[], str],
) -> None:
    """Refuse a design matrix whose columns cannot be standardised, or are then collinear."""
    varies = scale > _CONSTANT_TOLERANCE * np.abs(centre)
    aliased = ~varies | np.isinf(scale)
    if not aliased.any():
        aliased = _collinear_columns((raw - centre) / scale)
    if aliased.any():
        raise DataError(
            likely_cause()
            or f"The columns {listing(np.array(names)[aliased], 12)} are aliased: collinear "
            "with each other or with the intercept. Leave one of them out."
            + _offer_of_smooth(len(names))
        )


def _collinear_columns(matrix: np.ndarray) -> np.ndarray:
    """Mark the columns that take part in a vector of the matrix's null space."""
    # R is small, and has the matrix's singular values and right singular vectors.
    triangle = np.linalg.qr(matrix, mode="r")
    _, singular_values, right_vectors = np.linalg.svd(triangle)
    null_vectors = right_vectors[singular_values < _RANK_TOLERANCE * singular_values[0]]
    return (np.abs(null_vectors) > _NULL_VECTOR_TOLERANCE).any(axis=0)
