"""Turns one set of terms into standardised columns of X, in the same way for any rows.

formulaic evaluates the terms to *raw* columns R, with centres m and scales s from the fitted rows:

    X[:, j] = (R[:, j] − m[j]) / s[j].

The intercept has m = 0 and s = 1. Without an intercept no column is centred, as that would change
the model. Coefficients β of X are coefficients T β of R, where e marks the intercept and

    T = (I − e mᵀ) diag(s)⁻¹.
"""

import ast
import re
from collections.abc import Collection, Iterator
from functools import lru_cache, partial
from typing import TypedDict

import formulaic
import numpy as np
import pandas as pd

from spatialcoda.data.levels import checked_levels, level_numbers
from spatialcoda.data.table import Table
from spatialcoda.formula import checks, transforms
from spatialcoda.formula.expressions import check_expression
from spatialcoda.formula.syntax import ColumnUse, Side, quoted
from spatialcoda.runtime.errors import DataError

# This bound on standardised values keeps the squares of no-data codes finite.
_LARGEST_VALUE = 1e30
# New terms are tried again on about so many of their own rows, in reverse order.
_MOST_TRIED_ROWS = 50


class LearnedTerms(TypedDict):
    """The arguments of `Terms` that a saved file holds."""

    side: str
    levels: dict[str, pd.Index]
    factors: list[str]
    omitted: list[str]
    constants: dict[str, transforms.State]
    centre: np.ndarray
    scale: np.ndarray


class Terms:
    """Levels, transforms and scales, as learned from complete training rows.

    A new fit calls `learn`. The constructor takes the arguments of the saved file, and learns any
    that are left out without checking them.

    Parameters
    ----------
    side, table
        The text of the terms, and the fitted rows.
    levels
        The levels of each column that is a factor in any term.
    factors
        The columns that are factors even outside C().
    constants
        What each call learned, such as a spline's knots.
    centre, scale
        m and s.
    omitted
        The names of formulaic's columns that are left out.

    Attributes
    ----------
    names, training_columns
        The names of the columns, and R for the fitted rows.
    to_raw
        T.
    """

    def __init__(
        self,
        side: str,
        table: Table,
        levels: dict[str, pd.Index],
        factors: Collection[str],
        constants: dict[str, transforms.State] | None = None,
        centre: np.ndarray | None = None,
        scale: np.ndarray | None = None,
        omitted: Collection[str] = (),
    ) -> None:
        self.side = side
        self.levels = levels
        self.factors = list(factors)
        self.omitted = list(omitted)
        formula, self._syntax = _parse(side, table)
        self._expressions = _python_expressions(formula)

        state = transforms.state_from(constants or {}, self._spellings_of_calls())
        spec = formulaic.ModelSpec(formula, na_action="ignore", output="numpy")
        evaluated = self._evaluate(spec.update(transform_state=state), self._formulaic_frame(table))
        self._spec = evaluated.model_spec

        all_names = [self._syntax.restore_names(name) for name in self._spec.column_names]
        all_columns = np.asarray(evaluated, dtype=float).reshape(len(table), len(all_names))
        self._is_kept = [name not in omitted for name in all_names]
        self.names = [name for name in all_names if name not in omitted]
        raw = all_columns[:, self._is_kept]
        self.training_columns = raw

        is_intercept = np.array([name == "Intercept" for name in self.names], dtype=bool)
        # Constant and infinite columns are refused later, by `learn`.
        with np.errstate(all="ignore"):
            self.centre = _centres(raw, is_intercept) if centre is None else centre
            self.scale = _scales(raw - self.centre, is_intercept) if scale is None else scale
            identity = np.eye(len(self.names))
            self.to_raw = (identity - np.outer(is_intercept, self.centre)) / self.scale

    @classmethod
    def learn(cls, side: str, table: Table) -> "Terms":
        """Decide which columns are factors, and refuse terms that no model can use."""
        formula, syntax = _parse(side, table)
        uses = list(syntax.columns.values())
        undeclared = dict.fromkeys(use.name for use in uses if not use.declared_factor)
        factors = [name for name in undeclared if checks.is_factor_term(table.column(name))]
        categorical = [use.name for use in uses if use.declared_factor or use.name in factors]
        levels = {name: checked_levels(table.column(name)) for name in dict.fromkeys(categorical)}
        checks.check_covariates(table, columns_of(side, table), levels)
        level_counts = {
            alias: len(levels[use.name])
            for alias, use in syntax.columns.items()
            if use.declared_factor or use.name in factors
        }
        checks.check_expansion(formula, level_counts, side, len(table))
        checks.refuse_matrix_products(_python_expressions(formula), side)

        terms = cls(side, table, levels, factors)
        redundant = checks.redundant_spline_columns(terms.training_columns, terms.names)
        if redundant:
            terms = cls(side, table, levels, factors, omitted=redundant)
        checks.check_finite(terms.training_columns, terms.names, table)
        checks.check_size(terms.training_columns, side)
        empty_cells = partial(checks.empty_cells, table, terms.term_columns, levels)
        checks.check_rank(
            terms.training_columns, terms.names, terms.centre, terms.scale, empty_cells
        )
        if _python_expressions(formula):
            some = np.arange(len(table) // 2 + 1)[_MOST_TRIED_ROWS::-1]
            checks.check_row_by_row(terms.training_columns[some], terms.raw(table.take(some)), side)
        return terms

    def learned(self) -> LearnedTerms:
        """Return the arguments that, with the table, give these terms again."""
        constants = {
            self._syntax.restore_names(call): transforms.constants_from(state)
            for call, state in self._spec.transform_state.items()
        }
        return {
            "side": self.side,
            "levels": self.levels,
            "factors": self.factors,
            "omitted": self.omitted,
            "constants": constants,
            "centre": self.centre,
            "scale": self.scale,
        }

    @property
    def term_names(self) -> list[str]:
        """Return the term that each column belongs to. The intercept's is "1"."""
        names = [
            self._syntax.restore_names(str(term))
            for term, columns in self._spec.term_indices.items()
            for _ in columns
        ]
        return [name for name, is_kept in zip(names, self._is_kept, strict=True) if is_kept]

    @property
    def term_columns(self) -> dict[str, set[str]]:
        """Return the table's columns that each term reads."""
        return {
            self._syntax.restore_names(str(term)): self._syntax.columns_in(
                ast.parse(factor.expr) for factor in term.factors
            )
            for term in self._spec.term_indices
        }

    @property
    def compared_columns(self) -> set[str]:
        """Return the columns that terms test, as in I(soil == 2)."""
        comparisons = (node for node in self._nodes() if isinstance(node, ast.Compare))
        return self._syntax.columns_in(comparisons)

    def bounds(self, table: Table) -> dict[str, tuple[float, float]]:
        """Return the interval within which each column inside a spline is interpolated.

        That is between the boundary knots. If the spline transforms the column first, as in
        bs(log(x)), the knots are in other units, and the column's range in `table` serves.
        """
        spline_openings = tuple(f"{spline}(" for spline in transforms.SPLINES)
        intervals = {}
        for call, state in self._spec.transform_state.items():
            if not call.startswith(spline_openings):
                continue
            takes_bare_column = re.match(r"\w+\(\w+[,)]", call)
            for name in self._syntax.columns_in([ast.parse(call)]):
                values = table.numbers(name)
                if takes_bare_column:
                    intervals[name] = state["lower_bound"], state["upper_bound"]
                else:
                    intervals[name] = values.min(), values.max()
        return intervals

    def raw(self, table: Table) -> np.ndarray:
        """Return R, with NaN in the rows that have a missing value or an unseen level."""
        if not self._syntax.columns and self.names == ["Intercept"]:
            return np.ones((len(table), 1))
        frame = self._formulaic_frame(table)
        complete = frame.notna().all(axis=1).to_numpy()
        raw = np.full((len(table), len(self.names)), np.nan)
        if complete.any():
            evaluated = self._evaluate(self._spec, frame[complete].reset_index(drop=True))
            raw[complete] = np.asarray(evaluated, dtype=float)[:, self._is_kept]
        return raw

    def matrix(self, table: Table) -> np.ndarray:
        """Return the standardised columns, with NaN in the rows that cannot be predicted."""
        raw = self.raw(table)
        raw[~np.isfinite(raw).all(axis=1)] = np.nan
        return np.clip((raw - self.centre) / self.scale, -_LARGEST_VALUE, _LARGEST_VALUE)

    def _nodes(self) -> Iterator[ast.AST]:
        """Yield every node of the Python code in the terms."""
        for expression in self._expressions:
            yield from ast.walk(ast.parse(expression))

    def _spellings_of_calls(self) -> dict[str, str]:
        """Map each call in the terms from formulaic's spelling to the user's."""
        calls = [ast.unparse(node) for node in self._nodes() if isinstance(node, ast.Call)]
        return {call: self._syntax.restore_names(call) for call in calls}

    def _formulaic_frame(self, table: Table) -> pd.DataFrame:
        """Return the columns for formulaic: under their aliases, as floats or as fitted levels."""
        columns = {}
        for alias, use in self._syntax.columns.items():
            if use.declared_factor or use.name in self.factors:
                levels = self.levels[use.name]
                codes = level_numbers(levels, table.column(use.name))
                columns[alias] = pd.Categorical.from_codes(codes, levels)
            else:
                columns[alias] = table.numbers(use.name)
        return pd.DataFrame(columns, index=range(len(table)))

    def _evaluate(self, spec: formulaic.ModelSpec, frame: pd.DataFrame) -> formulaic.ModelMatrix:
        """Have formulaic evaluate the terms, and report any failure in the user's names."""
        try:
            with np.errstate(all="ignore"):
                evaluated = spec.get_model_matrix(frame, context=transforms.FUNCTIONS)
            # This cast fails if a term gave complex numbers or text.
            np.asarray(evaluated).astype(float, casting="same_kind")
        except Exception as error:
            reason = self._syntax.restore_names(str(error))
            if "category" in reason:
                reason += ". Text is a factor; for numbers, convert it with pd.to_numeric."
            raise DataError(f"Cannot evaluate the terms {quoted(self.side)}: {reason}") from error
        return evaluated


def _centres(raw: np.ndarray, is_intercept: np.ndarray) -> np.ndarray:
    """Return m: the columns' means, if there is an intercept to take them up."""
    is_centred = ~is_intercept & is_intercept.any()
    return raw.mean(axis=0) * is_centred


def _scales(centred: np.ndarray, is_intercept: np.ndarray) -> np.ndarray:
    """Return s: the columns' standard deviations about their centres."""
    degrees_of_freedom = max(len(centred) - 1, 1)
    deviations = np.sqrt((centred**2).sum(axis=0) / degrees_of_freedom)
    return np.where(is_intercept, 1.0, deviations)


def columns_of(side: str, table: Table) -> list[str]:
    """Return the names of the columns that a set of terms uses."""
    return list(dict.fromkeys(use.name for use in _column_uses(side, table)))


def _column_uses(side: str, table: Table) -> list[ColumnUse]:
    _, syntax = _parse(side, table)
    return list(syntax.columns.values())


def _parse(side: str, table: Table) -> tuple[formulaic.Formula, Side]:
    """Return formulaic's formula, whose code is checked, and the aliases of the columns in it."""
    syntax = Side(side, table.frame.columns.tolist())
    try:
        formula = _cached_formula(syntax.text)
        # formulaic calls whatever a term multiplies a factor, be it a number or a category.
        expressions = [factor.expr for term in formula for factor in term.factors]
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        raise DataError(
            f"Cannot read the terms {quoted(side)}: {syntax.restore_names(first_line)} Put "
            "arithmetic inside I(), as in I(depth / 100), and unusual column names inside "
            "backticks."
        ) from error
    for expression in _python_expressions(formula):
        check_expression(expression, syntax.restore_names(expression))
    # A column that the formula takes out again, as in a + b - b, is not needed.
    remaining = " ".join(expressions)
    syntax.columns = {alias: use for alias, use in syntax.columns.items() if alias in remaining}
    return formula, syntax


@lru_cache(maxsize=64)
def _cached_formula(text: str) -> formulaic.Formula:
    """Parse the text once: a model needs it several times, and so does each of the eight types."""
    return formulaic.Formula(text)


def _python_expressions(formula: formulaic.Formula) -> list[str]:
    """Return the pieces of a formula that formulaic evaluates as Python."""
    return [
        factor.expr
        for term in formula
        for factor in term.factors
        if factor.eval_method.name == "PYTHON"
    ]
