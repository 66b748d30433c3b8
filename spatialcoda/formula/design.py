"""The coefficients: which term of which predictor each one is."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from spatialcoda.data.table import Table
from spatialcoda.formula.terms import Terms
from spatialcoda.runtime.errors import DataError, check_choice, listing


class Design:
    """Covariates for P predictors, as one matrix X with p standardised columns.

    The predictors are X B, where B (p × P) is ``selection @ coefficients``. `presence`
    has the terms of each part that can be absent; their predictors follow the others.
    """

    def __init__(
        self,
        sides: Sequence[str],
        predictors: Sequence[str],
        terms: dict[str, Terms],
        coefficients: str,
        presence: dict[str, str],
    ) -> None:
        check_choice("coefficients", coefficients, ("separate", "shared"))
        if len(sides) not in (1, len(predictors)):
            raise DataError(
                f"The formula has {len(sides)} sets of terms, split by '|', for "
                f"{len(predictors)} predictors ({listing(predictors)}). Give one set, or one for "
                "each. Terms for a Dirichlet's precision go in precision=."
            )
        if coefficients == "shared" and len(set(sides)) > 1:
            raise DataError("Shared coefficients need one set of terms. Remove the '|'.")
        self.terms, self.coefficients, self.presence = terms, coefficients, presence
        each = list(sides) * (len(predictors) // len(sides))
        groups = [(name, each[k], [k]) for k, name in enumerate(predictors)]
        if coefficients == "shared":
            groups = [("all", each[0], list(range(len(predictors))))]
        for number, (part, side) in enumerate(presence.items(), len(predictors)):
            groups.append((f"presence[{part}]", side, [number]))

        columns = [(side, name) for side, terms in self.terms.items() for name in terms.names]
        entries = [
            (label, name, columns.index((side, name)), members)
            for label, side, members in groups
            for name in self.terms[side].names
        ]
        self.labels = pd.MultiIndex.from_tuples(
            [entry[:2] for entry in entries], names=["predictor", "term"]
        )
        self.selection = np.zeros((len(columns), len(predictors) + len(presence), len(entries)))
        for number, (_, _, column, members) in enumerate(entries):
            self.selection[column, members, number] = 1
        self.to_raw = linalg.block_diag(*(self.terms[side].to_raw for _, side, _ in groups))

    def matrix(self, table: Table) -> np.ndarray:
        """X, with NaN in rows that cannot be predicted."""
        return np.hstack([terms.matrix(table) for terms in self.terms.values()])
