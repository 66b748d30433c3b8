"""From a survey and its bound components to the arrays that inference sees.

    η = X B + A F,    B = selection · β,    β ~ N(prior mean, prior precision⁻¹),

where X holds the standardised covariates, and A puts the effects' projectors side by side.

Where a part never occurs in a level, counts and presence bound its coefficient on one side alone,
and a vague prior would leave a posterior that no normal describes. So their default is firmer. A
term with the columns X adds d = (X − its h-weighted mean) b to the log of each outcome's chance,

    with the log prior −½ Σ h d² / 2.5².

If X marks levels, a row's h is one over its level's size, so each level has an sd of 2.5, whatever
its size or its coding. Otherwise h is 1 / N, so a standardised slope has that sd.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from spatialcoda.components import Normal, Sharing
from spatialcoda.components.priors import FIRM_SD, VAGUE, CoefficientPrior
from spatialcoda.formula.checks import MOST_CELLS
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.errors import DataError


def latent_model(
    survey: Survey,
    family: Likelihood,
    effects: Sequence[Sharing],
    coefficient_prior: CoefficientPrior,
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
    if coefficient_prior is None and (family.counts or survey.design.presence):
        prior_precision = prior_precision + _firm_precision(survey, family)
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


def _prior_of_coefficients(
    survey: Survey, prior: CoefficientPrior
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and precision of β, the coefficients of the standardised columns.

    A user's prior is on the coefficients of the raw columns. The vague one is on β itself.
    """
    scaling = survey.design.to_raw
    if not isinstance(prior, Normal):
        prior, scaling = VAGUE, np.eye(len(scaling))
    mean = np.linalg.solve(scaling, np.full(len(scaling), float(prior.mean)))
    return mean, scaling.T @ scaling / prior.sd**2


def _firm_precision(survey: Survey, family: Likelihood) -> np.ndarray:
    """Return what the terms of counts, or of presence, add to the precision of β."""
    terms = [
        f"{side}: {name}" for side, one in survey.design.terms.items() for name in one.term_names
    ]
    grams = []
    for term in dict.fromkeys(terms):
        columns = survey.covariates[:, np.equal(terms, term)]
        _, level, sizes = np.unique(columns, axis=0, return_inverse=True, return_counts=True)
        marks_levels = len(sizes) <= columns.shape[1] + 1
        h = 1 / sizes[level] if marks_levels else np.full(len(columns), 1 / len(columns))
        centred = columns - np.average(columns, axis=0, weights=h)
        grams.append(centred.T * h @ centred)

    count = len(family.predictors)
    if family.counts:
        # The parts' logs are independent, so the reference is like any other.
        between_predictors = np.eye(count) - 1 / (count + 1)
    else:
        # A logit is the difference of two such logs, of presence and of absence.
        between_predictors = np.diag(np.arange(count) >= family.shares_at.stop) / 2
    selection = sparse.csr_array(survey.selection.reshape(-1, survey.selection.shape[2]))
    between_columns = sparse.csr_array(linalg.block_diag(*grams))
    of_entries = sparse.kron(between_columns, between_predictors / FIRM_SD**2)
    return (selection.T @ of_entries @ selection).toarray()
