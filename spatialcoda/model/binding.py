"""Binding: a family and its effects, which hold only options, get copies that know the survey.

With true zeros, the family becomes a hurdle. Each effect then gets a twin, which enters the
logits of presence, unless the family has terms of its own for those.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spatialcoda.components import Sharing
from spatialcoda.components.sharings import Target
from spatialcoda.components.structure import BindingContext, Structure
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.routing import cost_of_a_node
from spatialcoda.likelihoods.base import Likelihood
from spatialcoda.likelihoods.hurdle import Hurdle

# A structure may choose so many nodes for itself, when three coordinates are solved apart.
_LEAST_NODES, _NODES_PER_ROW, _MOST_NODES = 10_000, 5, 200_000


def bound_family(family: Likelihood, survey: Survey, *, has_effects: bool) -> Likelihood:
    if survey.weights is not None:
        family = family.for_weights(survey.typical_weight)
    bound = family.bind(survey.ordered_parts, survey.precision)
    if has_effects:
        bound = bound.with_noise_floor(survey.observations)
    if family.options.zeros != "absent":
        return bound
    optional = tuple(survey.ordered_parts.index(part) for part in survey.design.presence)
    return Hurdle(bound, optional)


def binding_context(survey: Survey, family: Likelihood, effect_count: int) -> BindingContext:
    """Return the rows that structures are bound to, with the nodes that each can afford."""
    cost = cost_of_a_node(family, survey.observations, effect_count)
    nodes = min(_LEAST_NODES + _NODES_PER_ROW * len(survey.observations), _MOST_NODES)
    return BindingContext(survey.rows, survey.table, int(nodes / max(cost, 1)))


def bound_effects(
    effects: Sequence[Sharing], family: Likelihood, survey: Survey
) -> tuple[Sharing, ...]:
    """Bind the user's effects. Any twins follow them, and share their structures."""
    twins = []
    if _has_twins(family):
        twins = [replace(effect, name=f"presence_{effect.name}") for effect in effects]
    context = binding_context(survey, family, len(effects) + len(twins))
    structures = [effect.structure.bind(context) for effect in effects]
    if twins:
        structures += structures
    return on_structures([*effects, *twins], structures, family, survey)


def on_structures(
    effects: Sequence[Sharing], structures: Sequence[Structure], family: Likelihood, survey: Survey
) -> tuple[Sharing, ...]:
    """Bind each effect, twins included, to a structure that is already bound."""
    guess, covariates = family.rough_eta(survey.observations), survey.plain_covariates
    residuals = guess - covariates @ np.linalg.lstsq(covariates, guess)[0]
    of_shares = slice(family.shares_at.stop)
    of_presence = slice(family.shares_at.stop, None)
    ratios = not family.per_part
    shares = Target(family.predictors, of_shares, ratios, residuals[:, of_shares], survey.reference)
    presence = Target(family.predictors, of_presence, False, residuals[:, of_presence])

    first_twin = len(effects) // 2 if _has_twins(family) else len(effects)
    return tuple(
        effect.bind(structure, shares if number < first_twin else presence)
        for number, (effect, structure) in enumerate(zip(effects, structures, strict=True))
    )


def _has_twins(family: Likelihood) -> bool:
    of_shares = family.given_presence
    has_logits = of_shares.predictors != family.predictors
    return has_logits and of_shares.options.presence is None
