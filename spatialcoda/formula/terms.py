"""One set of terms: from columns to a standardised matrix, the same way for any rows."""

import ast
import re
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from spatialcoda.data.levels import checked_levels, level_numbers
from spatialcoda.data.table import Table
from spatialcoda.formula import transforms
from spatialcoda.formula.checks import check_columns, check_matrix, spare_spline_columns
from spatialcoda.formula.syntax import Side
from spatialcoda.runtime.errors import DataError


def columns_of(side: str, table: Table) -> list[str]:
    """The columns that a set of terms uses."""
    return list(dict.fromkeys(name for name, _ in _parse(side, table)[1].columns.values()))


class Terms:
    """Levels, transforms and scales, as learned from complete training rows.

    The arguments are those of the saved file. Any that are left out are learned, unchecked.
    """

    def __init__(
        self,
        side: str,
        table: Table,
        levels: dict[str, pd.Index],
        factors: Collection[str],
        constants: dict[str, Any] | None = None,
        centre: np.ndarray | None = None,
        scale: np.ndarray | None = None,
        omitted: Collection[str] = (),
    ) -> None:
        self.side, self.levels, self.factors = side, levels, list(factors)
        formula, self._syntax = _parse(side, table)
        self._code = [f.expr for t in formula for f in t.factors if f.eval_method.name == "PYTHON"]
        spec = formulaic.ModelSpec(formula, na_action="ignore", output="numpy")
        spec = spec.update(transform_state=transforms.state_from(constants or {}, self._calls()))
        built = self._evaluate(spec, self._frame(table))
        self._spec = built.model_spec
        names = [self._syntax.spelled(name) for name in self._spec.column_names]
        self.omitted, self._used = list(omitted), [name not in omitted for name in names]
        self.names = [name for name in names if name not in omitted]
        raw = np.asarray(built, dtype=float).reshape(len(table), len(names))[:, self._used]
        self.training_columns = raw
        intercept = np.array([name == "Intercept" for name in self.names], dtype=bool)
        with np.errstate(all="ignore"):
            self.centre = (
                raw.mean(axis=0) * ~intercept * intercept.any() if centre is None else centre
            )
            spread = np.sqrt(((raw - self.centre) ** 2).sum(axis=0) / max(len(raw) - 1, 1))
            self.scale = np.where(intercept, 1.0, spread) if scale is None else scale
            # Takes coefficients of the standardised columns to those of the user's.
            self.to_raw = (np.eye(len(spread)) - np.outer(intercept, self.centre)) / self.scale

    @classmethod
    def learn(cls, side: str, table: Table) -> "Terms":
        """Decide which columns are factors, and refuse terms that no model can use."""
        uses = _parse(side, table)[1].columns.values()
        factors = [
            name for name, declared in uses if not declared and is_factor(table.column(name))
        ]
        levelled = dict.fromkeys(name for name, declared in uses if declared or name in factors)
        levels = {name: checked_levels(table.column(name)) for name in levelled}
        check_columns(table, columns_of(side, table), levels)
        terms = cls(side, table, levels, dict.fromkeys(factors))
        if spare := spare_spline_columns(terms):
            terms = cls(side, table, levels, terms.factors, omitted=spare)
        check_matrix(terms, table)
        return terms

    def learned(self) -> dict[str, Any]:
        """The arguments that give these terms again, but for the table."""
        state = self._spec.transform_state
        constants = {
            self._syntax.spelled(call): transforms.constants_from(state[call]) for call in state
        }
        plain = {"side": self.side, "levels": self.levels, "factors": self.factors}
        plain["omitted"] = self.omitted
        return plain | {"constants": constants, "centre": self.centre, "scale": self.scale}

    @property
    def compared(self) -> set[str]:
        """The columns that terms test, as in I(soil == 2)."""
        return self._syntax.inside(self._code, lambda node: isinstance(node, ast.Compare))

    def bounds(self, table: Table) -> dict[str, tuple[float, float]]:
        """For each column inside a spline, its boundary knots, or else its range in the table."""
        found = {}
        for call, state in self._spec.transform_state.items():
            if call.startswith(tuple(f"{name}(" for name in transforms.SPLINES)):
                direct = re.match(r"\w+\(\w+[,)]", call)
                for name in self._syntax.inside([call], lambda node: True):
                    values = table.numbers(name)
                    knots = state["lower_bound"], state["upper_bound"]
                    found[name] = knots if direct else (values.min(), values.max())
        return found

    def raw(self, table: Table) -> np.ndarray:
        """The user's columns; NaN in rows with a missing value or an unseen level."""
        if not self._syntax.columns and self.names == ["Intercept"]:
            return np.ones((len(table), 1))
        frame = self._frame(table)
        complete = frame.notna().all(axis=1).to_numpy()
        raw = np.full((len(table), len(self.names)), np.nan)
        if complete.any():
            built = self._evaluate(self._spec, frame[complete].reset_index(drop=True))
            raw[complete] = np.asarray(built, dtype=float)[:, self._used]
        return raw

    def matrix(self, table: Table) -> np.ndarray:
        """Standardised columns; NaN in rows that cannot be predicted."""
        raw = self.raw(table)
        raw[~np.isfinite(raw).all(axis=1)] = np.nan
        # The bound keeps the squares of no-data codes finite.
        return np.clip((raw - self.centre) / self.scale, -1e30, 1e30)

    def _calls(self) -> dict[str, str]:
        """Each call in the terms: from the user's spelling to formulaic's."""
        nodes = [node for factor in self._code for node in ast.walk(ast.parse(factor))]
        calls = [ast.unparse(node) for node in nodes if isinstance(node, ast.Call)]
        return {self._syntax.spelled(call): call for call in calls}

    def _frame(self, table: Table) -> pd.DataFrame:
        columns = {
            alias: pd.Categorical.from_codes(
                level_numbers(self.levels[name], table.column(name)), self.levels[name]
            )
            if declared or name in self.factors
            else table.numbers(name)
            for alias, (name, declared) in self._syntax.columns.items()
        }
        return pd.DataFrame(columns, index=range(len(table)))

    def _evaluate(self, spec: Any, frame: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"):
                built = spec.get_model_matrix(frame, context=transforms.FUNCTIONS)
            np.asarray(built).astype(float, casting="same_kind")
            return built
        except Exception as error:
            reason = self._syntax.spelled(str(error))
            raise DataError(f"Cannot evaluate the terms {self.side!r}: {reason}") from error


@lru_cache(maxsize=64)
def _formula(text: str) -> Any:
    """A model parses each set of terms several times, and so does each of the eight types."""
    return formulaic.Formula(text)


def _parse(side: str, table: Table) -> tuple[Any, Side]:
    """formulaic's formula, in the aliases of the columns."""
    syntax = Side(side, table.frame.columns)
    try:
        formula = _formula(syntax.text)
        factors = [factor for term in formula for factor in term.factors]
    except Exception as error:
        reason = syntax.spelled(str(error).partition("\n")[0])
        raise DataError(
            f"Cannot read the terms {side!r}: {reason} Put arithmetic inside I(), as in "
            "I(depth / 100), and unusual column names inside backticks."
        ) from error
    for factor in factors:
        if factor.eval_method.name == "PYTHON":
            syntax.check(factor.expr)
    used = " ".join(factor.expr for factor in factors)
    syntax.columns = {alias: use for alias, use in syntax.columns.items() if alias in used}
    return formula, syntax


def is_factor(column: pd.Series) -> bool:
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
