"""From a survey and its bound components to the arrays that inference sees.

    η = X B + A F,    B = selection · β,    β ~ N(prior mean, prior precision⁻¹),

where X holds the standardised covariates, and A puts the effects' projectors side by side.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from spatialcoda.components import Normal, Sharing
from spatialcoda.components.priors import VAGUE
from spatialcoda.formula.checks import MOST_CELLS
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.errors import DataError


def latent_model(
    survey: Survey,
    family: Likelihood,
    effects: Sequence[Sharing],
    coefficient_prior: Normal | None,
) -> LatentModel:
    """Build the latent model. Refuse one whose largest array would not fit in memory."""
    projector = _projector(survey, effects)
    cells = max(projector.shape) * survey.selection.shape[0] * len(family.predictors) ** 2
    if cells > MOST_CELLS:
        raise DataError(
            f"Rows or nodes × terms × parts² is {cells:.2g}; the limit is {MOST_CELLS:.0e}. "
            "Pool parts, drop terms or use a coarser mesh."
        )
    prior_mean, prior_precision = _prior_of_coefficients(survey, coefficient_prior)
    return LatentModel(
        family,
        survey.observations,
        survey.covariates,
        survey.selection,
        prior_mean,
        prior_precision,
        tuple(effects),
        projector,
    )


def _projector(survey: Survey, effects: Sequence[Sharing]) -> sparse.csr_array:
    """Return A, which has no columns if there is no effect."""
    blocks = [sparse.csr_array((len(survey.rows), 0))]
    blocks += [effect.project(survey.rows, effect.structure.start()).weights for effect in effects]
    return sparse.hstack(blocks, format="csr")


def _prior_of_coefficients(survey: Survey, prior: Normal | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and precision of β, the coefficients of the standardised columns.

    A user's prior is on the coefficients of the raw columns. The default is on β itself.
    """
    scaling = survey.design.to_raw
    if prior is None:
        prior, scaling = VAGUE, np.eye(len(scaling))
    mean = np.linalg.solve(scaling, np.full(len(scaling), float(prior.mean)))
    return mean, scaling.T @ scaling / prior.sd**2
