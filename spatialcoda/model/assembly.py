"""From a checked survey and its components to the arrays of the latent model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialcoda.components import Normal, Sharing
from spatialcoda.components.priors import VAGUE
from spatialcoda.components.structure import BindingContext
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.plan import cost_of_a_node
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.errors import DataError, listing, warn

# Nodes that a structure may choose for itself, when three coordinates are solved apart: so many
# at least, more for each row, and so many at most.
_NODES, _PER_ROW, _MOST_NODES = 10_000, 5, 200_000
_LARGEST_ARRAY = 500_000_000


def checked_effects(effects: Any) -> list[Sharing]:
    effects = list(effects) if isinstance(effects, list | tuple) else [effects]
    for effect in effects:
        if not isinstance(effect, Sharing):
            raise DataError(
                f"An effect is a structure inside a sharing, such as Replicated(Matern()), "
                f"and not {type(effect).__name__} alone."
            )
    names = [effect.name for effect in effects]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(f"Two effects are called {listing(repeated)}. Give one another name=.")
    return effects


def binding_context(survey: Survey, family: Likelihood, effects: int) -> BindingContext:
    """What structures are bound to."""
    cost = cost_of_a_node(family, survey.observations, effects)
    nodes = min(_NODES + _PER_ROW * len(survey.observations), _MOST_NODES)
    return BindingContext(survey.rows, survey.table, int(nodes / max(cost, 1)))


def check_effect(effect: Sharing, family: Likelihood) -> None:
    unit = effect.placed(np.ones(len(effect.priors())))
    if family.per_part and unit[0].any() and np.allclose(family.to_alr @ unit, 0):
        warn(
            f"With parametrization='alpha', the shared effect {effect.name!r} moves only "
            "the precision, and no share. Use parametrization='mean'."
        )


def latent_model(
    survey: Survey, family: Likelihood, effects: Sequence[Sharing], given: Normal | None
) -> LatentModel:
    """`given` is the user's prior on the coefficients."""
    weights = [effect.project(survey.rows, effect.structure.start()).weights for effect in effects]
    projector = sparse.hstack([sparse.csr_array((len(survey.rows), 0)), *weights], format="csr")
    size = max(projector.shape) * survey.selection.shape[0] * len(family.predictors) ** 2
    if size > _LARGEST_ARRAY:
        raise DataError(
            f"Rows or nodes × terms × parts² is {size:.2g}; the limit is {_LARGEST_ARRAY:.0e}. "
            "Pool parts, drop terms or use a coarser mesh."
        )
    to_raw, prior = survey.design.to_raw, given or VAGUE
    scaling = np.eye(len(to_raw)) if given is None else to_raw
    return LatentModel(
        family,
        survey.observations,
        survey.covariates,
        survey.selection,
        np.linalg.solve(scaling, np.full(len(scaling), float(prior.mean))),
        scaling.T @ scaling / prior.sd**2,
        tuple(effects),
        projector,
    )


def shared_places(survey: Survey, effects: Sequence[Sharing]) -> str:
    """A sentence on rows that a field predicts from their sisters; empty if they are few."""
    rows = survey.rows
    if not any(e.structure.needs_coordinates and not e.structure.columns for e in effects):
        return ""
    places = len(pd.unique(rows.coordinates(None) @ np.array([1, 1j])))
    groups = [rows.column(name).nunique() for e in effects for name in e.structure.columns]
    if places > 0.9 * len(rows) or places in groups:
        return ""
    return (
        f"The {len(rows)} rows share {places} places. A row that is left out is predicted from "
        "its sisters, which flatters a field. Add an IID effect for the place, and compare by "
        "cross_validate(groups=)."
    )
