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

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from scipy import linalg, sparse

from spatialcoda.components import Normal, Sharing
from spatialcoda.components.priors import FIRM_SD, VAGUE, CoefficientPrior
from spatialcoda.formula.checks import MOST_CELLS
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.penalty import Penalty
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
    penalised = 0, survey.selection.shape[2] - len(prior_mean)
    return LatentModel(
        family,
        survey.observations,
        survey.covariates,
        survey.selection,
        np.pad(prior_mean, penalised),
        np.pad(prior_precision, penalised),
        tuple(effects),
        projector,
        penalties=tuple(_penalties(survey, family)),
    )


def _penalties(survey: Survey, family: Likelihood) -> Iterator[Penalty]:
    """Yield one for each block of each smooth term: those on the shares, then those on presence."""
    design = survey.design
    halves = [
        ("", family.shares_at, _between_shares(survey, family.given_presence)),
        ("presence_", slice(family.shares_at.stop, None), (np.eye(len(design.presence)), 1.0)),
    ]
    for (prefix, predictors, prior), (text, smooth) in product(halves, design.smooths.items()):
        term, start = prefix + design.smooth_labels[text], design.smooth_slices[text].start
        for block, size in smooth.bases.sizes.items():
            columns = slice(start, start + size)
            selection = survey.selection[columns, predictors]
            coefficients = np.nonzero(selection.any(axis=1))[1].reshape(size, -1)
            if coefficients.size:
                directions = selection[0][:, coefficients[0]]
                yield Penalty(text, term, block, columns, coefficients, directions, *prior)
            start = columns.stop


def _between_shares(survey: Survey, family: Likelihood) -> tuple[np.ndarray | Likelihood, float]:
    """Return the C and w of a penalty on the shares."""
    if family.noise_scale(np.zeros(len(family.priors()))) is not None:
        return family, survey.typical_weight
    # Each part's log has a function of its own, and the reference's enters every log-ratio.
    return np.eye(len(family.predictors)) + (not family.per_part), 1.0


def _projector(survey: Survey, effects: Sequence[Sharing]) -> sparse.csr_array:
    """Return A, which has no columns if there is no effect."""
    blocks = [sparse.csr_array((len(survey.rows), 0))]
    blocks += [effect.project(survey.rows, effect.structure.start()).weights for effect in effects]
    return sparse.hstack(blocks, format="csr")


def _prior_of_coefficients(
    survey: Survey, prior: CoefficientPrior
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and precision of the plain coefficients, for the standardised columns.

    A user's prior is on the coefficients of the raw columns. The vague one is on β itself.
    """
    scaling = survey.design.to_raw
    if not isinstance(prior, Normal):
        prior, scaling = VAGUE, np.eye(len(scaling))
    mean = np.linalg.solve(scaling, np.full(len(scaling), float(prior.mean)))
    return mean, scaling.T @ scaling / prior.sd**2


def _firm_precision(survey: Survey, family: Likelihood) -> np.ndarray:
    """Return what the terms of counts, or of presence, add to the plain coefficients' precision."""
    terms = [
        f"{side}: {name}" for side, one in survey.design.terms.items() for name in one.term_names
    ]
    grams = []
    for term in dict.fromkeys(terms):
        columns = survey.plain_covariates[:, np.equal(terms, term)]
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
    selection = sparse.csr_array(survey.plain_selection.reshape(-1, len(survey.design.labels)))
    between_columns = sparse.csr_array(linalg.block_diag(*grams))
    of_entries = sparse.kron(between_columns, between_predictors / FIRM_SD**2)
    return (selection.T @ of_entries @ selection).toarray()
