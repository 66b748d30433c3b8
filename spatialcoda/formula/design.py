"""Lays out the fixed effects X B of the predictors η = X B + Σ A F.

X is N × p: it joins the standardised columns of every set of terms. B is p × P. Not all of its
entries are free, as a predictor may use only some columns, and predictors may share coefficients.
With β the vector of free coefficients, and S an array of zeros and ones,

    B[j, k] = Σ_c S[j, k, c] β[c].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from spatialcoda.data.table import Table
from spatialcoda.formula.checks import MOST_CELLS
from spatialcoda.formula.terms import Terms
from spatialcoda.runtime.errors import DataError, check_choice, listing


class _Block(NamedTuple):
    """A run of β: one coefficient for each column of `side`, which these predictors all use."""

    label: str
    side: str
    predictors: list[int]


class Design:
    """The covariates of P predictors, and which coefficient serves which of them.

    Parameters
    ----------
    sides
        The text of one set of terms for all predictors, or of a set for each.
    predictors
        The predictors' names.
    terms
        Each distinct set of terms, by its text.
    coefficients : {"separate", "shared"}
        Whether each predictor has coefficients to itself.
    presence
        The text of the terms for each part that can be absent. Their predictors follow the others.

    Attributes
    ----------
    labels
        The predictor and the term of each coefficient.
    selection
        S, so that B is ``selection @ β``.
    to_raw
        The matrix that takes β to the coefficients of the user's unstandardised columns.
    """

    def __init__(
        self,
        sides: Sequence[str],
        predictors: Sequence[str],
        terms: dict[str, Terms],
        coefficients: str,
        presence: dict[str, str],
    ) -> None:
        _check_sides(sides, predictors, coefficients)
        self.terms = terms
        self.coefficients = coefficients
        self.presence = presence

        blocks = _blocks(sides, predictors, coefficients, presence)
        beta_entries = [(block, name) for block in blocks for name in terms[block.side].names]
        self.labels = pd.MultiIndex.from_tuples(
            [(block.label, name) for block, name in beta_entries], names=["predictor", "term"]
        )
        x_columns = [(side, name) for side in terms for name in terms[side].names]
        predictor_count = len(predictors) + len(presence)
        if len(x_columns) * predictor_count * len(beta_entries) > MOST_CELLS:
            raise DataError(
                f"{len(x_columns)} columns for {predictor_count} predictors are too many: the "
                f"limit is {MOST_CELLS**0.5:,.0f} coefficients. Pool parts, or drop terms."
            )
        self.selection = np.zeros((len(x_columns), predictor_count, len(beta_entries)))
        for entry, (block, name) in enumerate(beta_entries):
            column = x_columns.index((block.side, name))
            self.selection[column, block.predictors, entry] = 1
        self.to_raw = linalg.block_diag(*(terms[block.side].to_raw for block in blocks))

    def matrix(self, table: Table) -> np.ndarray:
        """Return X for a table, with NaN in the rows that cannot be predicted."""
        return np.hstack([terms.matrix(table) for terms in self.terms.values()])


def _check_sides(sides: Sequence[str], predictors: Sequence[str], coefficients: str) -> None:
    """Refuse sets of terms that cannot be dealt out to the predictors."""
    check_choice("coefficients", coefficients, ("separate", "shared"))
    if len(sides) not in (1, len(predictors)):
        raise DataError(
            f"The formula has {len(sides)} sets of terms, split by '|', for "
            f"{len(predictors)} predictors ({listing(predictors)}). Give one set, or one for "
            "each. Terms for a Dirichlet's precision go in precision=."
        )
    if coefficients == "shared" and len(set(sides)) > 1:
        raise DataError("Shared coefficients need one set of terms. Remove the '|'.")


def _blocks(
    sides: Sequence[str], predictors: Sequence[str], coefficients: str, presence: dict[str, str]
) -> list[_Block]:
    """Return the blocks of β in order: the composition's, then those for the parts' presence."""
    if coefficients == "shared":
        blocks = [_Block("all", sides[0], list(range(len(predictors))))]
    elif len(sides) == 1:
        blocks = [_Block(name, sides[0], [k]) for k, name in enumerate(predictors)]
    else:
        blocks = [_Block(name, sides[k], [k]) for k, name in enumerate(predictors)]
    for k, (part, side) in enumerate(presence.items(), start=len(predictors)):
        blocks.append(_Block(f"presence[{part}]", side, [k]))
    return blocks
