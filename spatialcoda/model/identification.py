"""Rows that leave a likelihood without a maximum. This is algebra, so rounding cannot sway it."""

from typing import Any

import numpy as np
from scipy import linalg

from spatialcoda.formula.survey import Survey
from spatialcoda.likelihoods.base import Likelihood

# A log-ratio that is this close to its fitted value holds rounding error, and no noise.
_EXACT = 1e-11


def missing_maximum(survey: Survey, family: Likelihood, used: Any = True) -> str:
    """Why the noise can shrink to nothing in some of the `used` rows; empty if it cannot.

    It can where the terms fit rows exactly, and their precision is not tied to any other row's.
    """
    rows, columns = survey.observations, survey.covariates
    # Rows with gaps are not tested, and count as noisy.
    used, partial = (
        used & (rows.positive.sum(axis=1) > least) for least in (len(survey.parts) - 1, 1)
    )
    if family.counts or not (family.priors() or family.per_part) or not used.any():
        return ""
    levels = columns if family.per_part else rows.covariates
    levels, noisy = levels[used], levels[partial & ~used]
    ratios, columns = family.coordinates(rows)[used], columns[used]
    slopes = np.einsum("kp,cpb->kcb", family.to_alr, survey.selection)
    # On the span of the columns the least-squares problem is small, whatever the rows.
    span, triangle = np.linalg.qr(columns)
    fitted = np.linalg.lstsq(np.vstack(triangle @ slopes), (span.T @ ratios).T.ravel())[0]
    exact = np.abs(ratios - columns @ (slopes @ fitted).T).max(axis=1) < _EXACT
    free = linalg.null_space(
        np.linalg.qr(np.vstack([levels * ~exact[:, None], noisy]), mode="r"), rcond=1e-9
    )
    loose = (np.abs(levels @ free) > 1e-6).any(axis=1)
    if not loose.any():
        return ""
    named = survey.rows.take(used).name_rows(loose)
    return f"the precision is not identified, as the terms fit {named} exactly"
