"""One set of terms: from columns to a standardised matrix, the same way for any rows."""

from collections.abc import Callable
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from spatialcoda.data.columns import numbers
from spatialcoda.data.formula import quote_columns, read_expression
from spatialcoda.data.table import Table
from spatialcoda.errors import DataError, listing, warn

_MOST_COLUMNS = 500
_ALIASED = 1e-7
_MISSING_CODES = (-999, -9999, -99999, -32768)
_OPTIONS: dict[str, Any] = {"context": {}, "na_action": "ignore", "output": "numpy"}


def columns_of(side: str, table: Table) -> list[str]:
    """The columns that a set of terms uses."""
    return _parse(side, table)[1]


def level_numbers(levels: pd.Index, column: pd.Series) -> np.ndarray:
    """Each row's position among the levels, or -1. The code 3 matches the level '3'."""
    codes, present = pd.factorize(column)
    found = _as_text(levels).get_indexer(_as_text(present))
    return np.append(found, -1)[codes]


def new_levels(levels: pd.Index, column: pd.Series) -> Any:
    """The distinct values that are not among the levels."""
    column = column.dropna()
    return column[level_numbers(levels, column) < 0].unique()


def levels_of(column: pd.Series) -> pd.Index:
    """The values that occur, in a categorical's own order or else sorted."""
    column = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories
    else:
        levels = pd.Index(pd.factorize(column, sort=True)[1])
    return levels[~_as_text(levels).duplicated()]


class Terms:
    """Learns levels, transforms and scales from complete training rows."""

    def __init__(self, side: str, table: Table) -> None:
        self.side = side
        formula, self.columns, declared = _parse(side, table)
        self.levels = {
            name: levels_of(table.column(name))
            for name in self.columns
            if name in declared or _is_factor(table.column(name))
        }
        self._check_columns(table)
        frame = self._frame(table)
        built = self._evaluate(lambda: formula.get_model_matrix(frame, **_OPTIONS))
        self._spec = built.model_spec
        self.names: list[str] = list(self._spec.column_names)
        raw = np.asarray(built, dtype=float).reshape(len(table), len(self.names))
        self._check_matrix(raw, table)
        intercept = np.array([name == "Intercept" for name in self.names], dtype=bool)
        self._centre = raw.mean(axis=0) * ~intercept * intercept.any()
        spread = np.sqrt(((raw - self._centre) ** 2).sum(axis=0) / max(len(raw) - 1, 1))
        self._scale = np.where(intercept, 1.0, spread)
        self._check_rank(raw)
        # Takes coefficients of the standardised columns to those of the user's.
        self.to_raw = (np.eye(len(spread)) - np.outer(intercept, self._centre)) / self._scale

    def matrix(self, table: Table) -> np.ndarray:
        """Standardised columns; NaN in rows with a missing value or an unseen level."""
        frame = self._frame(table)
        complete = frame.notna().all(axis=1).to_numpy()
        raw = np.full((len(table), len(self.names)), np.nan)
        if complete.any():
            rows = frame[complete].reset_index(drop=True)
            raw[complete] = self._evaluate(lambda: self._spec.get_model_matrix(rows, context={}))
        raw[~np.isfinite(raw).all(axis=1)] = np.nan
        return (raw - self._centre) / self._scale

    def _frame(self, table: Table) -> pd.DataFrame:
        columns = {
            name: pd.Categorical.from_codes(
                level_numbers(self.levels[name], table.column(name)), self.levels[name]
            )
            if name in self.levels
            else table.numbers(name)
            for name in self.columns
        }
        return pd.DataFrame(columns, index=range(len(table)))

    def _evaluate(self, build: Callable[[], Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return build()
        except (FormulaicError, ValueError, TypeError) as error:
            hint = " Give the spline extrapolation='extend'." if "bounds" in str(error) else ""
            raise DataError(f"Cannot evaluate the terms {self.side!r}: {error}{hint}") from error

    def _check_columns(self, table: Table) -> None:
        for name in self.columns:
            column = table.column(name)
            if name in self.levels and len(self.levels[name]) > _MOST_COLUMNS:
                raise DataError(
                    f"{name!r} has {len(self.levels[name])} levels; a term may have "
                    f"{_MOST_COLUMNS}. Use IID({name!r}) for so many."
                )
            if len(table) > 1 and column.nunique() == 1:
                raise DataError(
                    f"{name!r} is constant, so it is aliased with the intercept. Leave it out."
                )
            if (
                name not in self.levels
                and (coded := np.isin(numbers(column), _MISSING_CODES)).any()
            ):
                warn(
                    f"{name!r} is {column[coded].iloc[0]} in {table.name_rows(coded)}. "
                    "If that is a code for a missing value, replace it with NaN."
                )

    def _check_matrix(self, raw: np.ndarray, table: Table) -> None:
        if (broken := ~np.isfinite(raw)).any():
            raise DataError(
                f"{listing(np.array(self.names)[broken.any(axis=0)])} is not finite in "
                f"{table.name_rows(broken.any(axis=1))}. Look for the log of zero, or the like."
            )
        if not 0 < raw.shape[1] <= min(len(raw), _MOST_COLUMNS):
            raise DataError(
                f"The terms {self.side!r} make {raw.shape[1]} columns for {len(raw)} rows. There "
                f"must be at least one, no more than rows, and at most {_MOST_COLUMNS}."
            )

    def _check_rank(self, raw: np.ndarray) -> None:
        aliased = self._scale <= 1e-12 * np.abs(self._centre)
        if not aliased.any():
            triangle = np.linalg.qr((raw - self._centre) / self._scale, mode="r")
            _, strengths, directions = np.linalg.svd(triangle)
            aliased = (np.abs(directions[strengths < _ALIASED * strengths[0]]) > 1e-4).any(axis=0)
        if aliased.any():
            raise DataError(
                f"The columns {listing(np.array(self.names)[aliased], 12)} are aliased: collinear "
                "with each other or with the intercept. Leave one of them out."
            )


def _parse(side: str, table: Table) -> tuple[Any, list[str], list[str]]:
    """formulaic's formula, its columns, and those declared as factors."""
    try:
        formula: Any = formulaic.Formula(quote_columns(side, table.frame.columns))
        factors = [factor for term in formula for factor in term.factors]
    except (FormulaicError, SyntaxError, AttributeError, KeyError) as error:
        reason = str(error).partition("\n")[0]
        raise DataError(
            f"Cannot read the terms {side!r}: {reason} Put arithmetic inside I(), as in "
            "I(depth / 100), and unusual column names inside backticks."
        ) from error
    columns, declared = [], []
    for factor in factors:
        if factor.eval_method.name == "LOOKUP":
            columns.append(factor.expr)
        elif factor.eval_method.name == "PYTHON":
            used, as_factors = read_expression(factor.expr)
            columns += used
            declared += as_factors
    return formula, list(dict.fromkeys(columns)), declared


def _is_factor(column: pd.Series) -> bool:
    """Text is a factor, unless it is mostly numbers: then any other text is a mistake."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "mM":
        raise DataError(f"{column.name!r} holds dates. Turn them into numbers, such as years.")
    if column.dtype.kind in "biuf":
        return False
    distinct = pd.Series(column.dropna().unique())
    text = distinct.astype(str).str.strip()
    numeric = text.str.fullmatch(r"[<>]?\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*%?")
    codes = text.str.fullmatch(r"\d+").all() and distinct.map(type).eq(str).all()
    return bool(numeric.mean() <= 0.5 or (codes and len(distinct) <= min(20, len(column) / 2)))


def _as_text(values: Any) -> pd.Index:
    return pd.Index([str(value).removesuffix(".0") for value in values], dtype=object)
