"""Shares of variance: how much the clr at the sites varies with each source.

The sources are the terms, each effect, and the noise. Each one's variance over the rows is averaged
over joint draws. Covariances between sources are left out, so the shares sum to one.
"""

import numpy as np
import pandas as pd

from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.results.skill import replicates, subset_of_rows


def variance_shares(
    fitted: FittedModel, *, by_term: bool, by_part: bool
) -> pd.Series | pd.DataFrame:
    """Divide the variance of the whole composition, or of each part's clr, among the sources."""
    model, survey, subset = fitted.latent, fitted.survey, subset_of_rows(fitted)
    covariates, from_eta = model.covariates[subset], fitted.likelihood.to_alr.T
    term_of_column = np.array(
        [name for terms in survey.design.terms.values() for name in terms.term_names]
    )
    terms = [name for name in dict.fromkeys(term_of_column.tolist()) if by_term and name != "1"]

    totals = np.zeros((len(terms) + len(model.effects) + 2, len(survey.parts)))
    for draws, _, noise in replicates(fitted, subset):
        coefficients = (model.selection @ draws.coefficients.T).transpose(2, 0, 1)
        masks = (term_of_column == name for name in terms)
        of_each = (covariates[:, mask] @ coefficients[:, mask] for mask in masks)
        sources = (*of_each, covariates @ coefficients, *draws.effects)
        for number, eta in enumerate(sources):
            totals[number] += _clr_squares((eta - eta.mean(axis=1, keepdims=True)) @ from_eta)
        totals[-1] += _clr_squares(noise)

    totals = totals[:, np.argsort(survey.order)] if by_part else totals.sum(axis=1, keepdims=True)
    of_each, of_all, others = np.split(totals, [len(terms), len(terms) + 1])
    names = [*(effect.name for effect in model.sharings), "noise"]
    if by_term:
        # Terms are correlated, so each takes its part of what they explain together.
        of_all = of_all * of_each / of_each.sum(axis=0)
        # An effect is named after its column, which may be a term too.
        terms = [f"{term} (term)" if term in names else term for term in terms]
    table = pd.DataFrame(np.vstack([of_all, others]), [*(terms if by_term else ["terms"]), *names])
    table /= table.sum()
    return table.set_axis(survey.parts, axis="columns") if by_part else table[0].rename("share")


def _clr_squares(ratios: np.ndarray) -> np.ndarray:
    """Sum the squares of each part's clr, given alr coordinates as draws × rows × K."""
    logs = np.pad(ratios, [(0, 0), (0, 0), (0, 1)])
    return np.nansum((logs - logs.mean(axis=-1, keepdims=True)) ** 2, axis=(0, 1))
