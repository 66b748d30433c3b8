"""Which of a smooth term's columns matter most.

Each column in turn is shuffled among the fitted rows, and the posterior mean of the term moves. Its
importance is the root mean square of that move in the clr, over √2. For a straight line, that is
the Aitchison distance which one sd of the column makes. A term on presence moves the logits.
"""

import numpy as np
import pandas as pd

from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.runtime.errors import DataError

# The mean runs over about this many pairs of a row and a column, within these numbers of rows.
_CELLS = 400_000
_LEAST_ROWS, _MOST_ROWS = 200, 4000


def importance(fitted: FittedModel) -> pd.DataFrame:
    """Rank the columns of all smooth terms, the most important first."""
    survey, design = fitted.survey, fitted.survey.design
    if not design.smooths:
        raise DataError("This model has no term s(...). See variance_shares(by_term=True).")
    to_logs = np.pad(fitted.likelihood.to_alr.T, [(0, 0), (0, 1)])
    to_clr = to_logs - to_logs.mean(axis=1, keepdims=True)

    tables = []
    for term, penalty in {penalty.term: penalty for penalty in fitted.latent.penalties}.items():
        smooth = design.smooths[penalty.text]
        enters = fitted.latent.coefficient_directions[:, penalty.coefficients[0]].sum(axis=1)
        to_scale = to_clr if enters[fitted.likelihood.shares_at].any() else np.diag(enters)
        groups = smooth.inputs.groups
        count = int(np.clip(_CELLS / len(groups), _LEAST_ROWS, _MOST_ROWS))
        # The choice is random but fixed, and takes all rows equally often.
        rng = np.random.default_rng(0)
        rows = np.resize(rng.permutation(len(survey.rows)), count)
        coefficients = fitted.posterior.moments.coefficients[design.smooth_slices[penalty.text]]
        squares = smooth.mean_squared_changes(survey.rows.take(rows), coefficients @ to_scale, rng)
        columns = {"term": term, "importance": np.sqrt(squares / 2)}
        tables.append(pd.DataFrame(columns, pd.Index(groups, name="column")))
    return pd.concat(tables).sort_values("importance", ascending=False, kind="stable")
