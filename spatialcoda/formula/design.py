"""Lays out the fixed effects X B of the predictors η = X B + Σ A F.

X is N × p: it joins the standardised columns of every set of plain terms, and then the columns of
every smooth term. B is p × P. Not all of its entries are free, as a predictor may use only some
columns, and predictors may share coefficients. Those of the plain terms come first.
With β the vector of free coefficients, and S an array of zeros and ones,

    B[j, k] = Σ_c S[j, k, c] β[c].
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from spatialcoda.data.table import Table
from spatialcoda.formula.checks import MOST_CELLS
from spatialcoda.formula.smooth import Smooth
from spatialcoda.formula.syntax import abridged, split_side
from spatialcoda.formula.terms import Terms
from spatialcoda.runtime.errors import DataError, check_choice, listing


class _Block(NamedTuple):
    """These predictors all use one coefficient for each column of `side`."""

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
        Each distinct set of plain terms, by its text.
    coefficients : {"separate", "shared"}
        Whether each predictor has coefficients to itself.
    presence
        The text of the terms for each part that can be absent. Their predictors follow the others.
    smooths
        Each distinct smooth term, by its text.

    Attributes
    ----------
    labels
        The predictor and the term of each plain coefficient.
    selection
        S, so that B is ``selection @ β``.
    to_raw
        The matrix that takes β's plain entries to the coefficients of the unstandardised columns.
    smooth_slices, smooth_labels
        Each smooth term's columns of X, and the short name that users read.
    """

    def __init__(
        self,
        sides: Sequence[str],
        predictors: Sequence[str],
        terms: dict[str, Terms],
        coefficients: str,
        presence: dict[str, str],
        smooths: dict[str, Smooth],
    ) -> None:
        _check_sides(sides, predictors, coefficients)
        self.terms = terms
        self.coefficients = coefficients
        self.presence = presence
        self.smooths = smooths
        self.smooth_labels = _smooth_labels(list(smooths))

        sizes = {side: len(one.names) for side, one in terms.items()}
        sizes |= {text: smooth.size for text, smooth in smooths.items()}
        ends = np.cumsum([0, *sizes.values()]).tolist()
        columns = {text: slice(*run) for text, run in zip(sizes, pairwise(ends), strict=True)}
        self.smooth_slices = {text: columns[text] for text in smooths}

        blocks = _blocks(sides, predictors, coefficients, presence)
        plain = [(block, split_side(block.side).plain) for block in blocks]
        smooth = [(block, text) for block in blocks for text in split_side(block.side).smooths]
        predictor_count = len(predictors) + len(presence)
        shape = ends[-1], predictor_count, sum(sizes[text] for _, text in plain + smooth)
        if math.prod(shape) > MOST_CELLS:
            raise DataError(
                f"{ends[-1]} columns for {predictor_count} predictors are too many: the "
                f"limit is {MOST_CELLS**0.5:,.0f} coefficients. Pool parts, or drop terms."
            )
        self.labels = pd.MultiIndex.from_tuples(
            [(block.label, name) for block, side in plain for name in terms[side].names],
            names=["predictor", "term"],
        )
        self.to_raw = linalg.block_diag(*(terms[side].to_raw for _, side in plain))

        # Plain columns go by name, as a fit of format 1 may call two of them "Intercept".
        places = {side: list(map(one.names.index, one.names)) for side, one in terms.items()}
        places |= {text: list(range(sizes[text])) for text in smooths}
        entries = [
            (columns[text].start + place, block.predictors)
            for block, text in plain + smooth
            for place in places[text]
        ]
        self.selection = np.zeros(shape)
        for entry, (column, served) in enumerate(entries):
            self.selection[column, served, entry] = 1

    @property
    def plain_count(self) -> int:
        """The number of the plain terms' columns."""
        return sum(len(terms.names) for terms in self.terms.values())

    def matrix(self, table: Table) -> np.ndarray:
        """Return X for a table, with NaN in the rows that cannot be predicted."""
        return self.with_remainders(table)[0]

    def with_remainders(self, table: Table) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return X, and what each smooth term's bases lack at these rows."""
        smooth = {text: one.at(table) for text, one in self.smooths.items()}
        pieces = [terms.matrix(table) for terms in self.terms.values()]
        pieces += [one.columns for one in smooth.values()]
        return np.hstack(pieces), {text: one.remainders for text, one in smooth.items()}


def _smooth_labels(texts: list[str]) -> dict[str, str]:
    """Abridge each smooth term. Any that would then read alike are numbered."""
    labels = [abridged(text) for text in texts]
    return {
        text: label if labels.count(label) == 1 else f"s{number}{label[1:]}"
        for number, (text, label) in enumerate(zip(texts, labels, strict=True), 1)
    }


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
