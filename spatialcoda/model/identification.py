"""Rows that leave a likelihood without a maximum.

If the terms fit some rows exactly, and those rows have a precision of their own, then the
likelihood grows without end as their noise shrinks. The test is algebra, which rounding in a
search cannot sway.
"""

import numpy as np
from scipy import linalg

from spatialcoda.formula.survey import Survey
from spatialcoda.likelihoods.base import Likelihood

# A log-ratio that is this close to its fitted value holds rounding error, and no noise.
_EXACT = 1e-11


def missing_maximum(survey: Survey, family: Likelihood, used: np.ndarray | bool = True) -> str:
    """Say why the noise can shrink to nothing in some `used` rows. It is empty if it cannot."""
    rows = survey.observations
    parts_seen = rows.positive.sum(axis=1)
    complete = used & (parts_seen == len(survey.parts))
    has_precision = bool(family.priors()) or family.per_part
    if family.counts or not has_precision or not complete.any():
        return ""

    # Rows with gaps are not tested, and count as noisy.
    with_gaps = used & (parts_seen > 1) & ~complete
    exact = _fitted_exactly(survey, family, complete)
    precision_terms = survey.plain_covariates if family.per_part else rows.covariates
    noisy_terms = np.vstack(
        [precision_terms[complete] * ~exact[:, None], precision_terms[with_gaps]]
    )
    # Along these directions the precision's coefficients can grow, and no noisy row feels it.
    free = linalg.null_space(np.linalg.qr(noisy_terms, mode="r"), rcond=1e-9)
    unbounded = (np.abs(precision_terms[complete] @ free) > 1e-6).any(axis=1)
    if not unbounded.any():
        return ""
    named = survey.rows.take(complete).name_rows(unbounded)
    return f"the precision is not identified, as the terms fit {named} exactly"


def _fitted_exactly(survey: Survey, family: Likelihood, complete: np.ndarray) -> np.ndarray:
    """Return whether least squares leaves no residual, for each of the complete rows."""
    ratios = family.coordinates(survey.observations)[complete]
    covariates = survey.plain_covariates[complete]
    # slopes[k] takes the coefficients to those of coordinate k.
    slopes = np.einsum("kp,cpb->kcb", family.to_alr, survey.plain_selection)
    # On the span of the columns the least-squares problem is small, whatever the rows.
    span, triangle = np.linalg.qr(covariates)
    coefficients = np.linalg.lstsq(np.vstack(triangle @ slopes), (span.T @ ratios).T.ravel())[0]
    residuals = ratios - covariates @ (slopes @ coefficients).T
    return np.abs(residuals).max(axis=1) < _EXACT
