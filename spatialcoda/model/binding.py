"""A family and its effects, bound to a survey."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spatialcoda.components import Sharing, Structure
from spatialcoda.components.sharings import Target
from spatialcoda.formula.survey import Survey
from spatialcoda.likelihoods.base import Likelihood
from spatialcoda.likelihoods.hurdle import Hurdle


def bound_family(family: Likelihood, survey: Survey) -> Likelihood:
    bound = family.bind(survey.ordered_parts, survey.precision)
    if family.option("zeros") != "absent":
        return bound
    return Hurdle(bound, tuple(map(survey.ordered_parts.index, survey.design.presence)))


def with_presence(effects: Sequence[Sharing], family: Likelihood) -> list[Sharing]:
    """The effects, and then their copies for the logits of presence."""
    copies = [replace(effect, name=f"presence_{effect.name}") for effect in effects]
    return [*effects, *copies * _has_copies(family)]


def bound_effects(
    effects: Sequence[Sharing], structures: Sequence[Structure], family: Likelihood, survey: Survey
) -> tuple[Sharing, ...]:
    guess, columns = family.guess(survey.observations), survey.covariates
    residuals = guess - columns @ np.linalg.lstsq(columns, guess)[0]
    split, count = family.shares_at.stop, len(effects) // (1 + _has_copies(family))
    targets = [
        Target(family.predictors, slice(split), not family.per_part, residuals[:, :split]),
        Target(family.predictors, slice(split, None), False, residuals[:, split:]),
    ]
    pairs = enumerate(zip(effects, structures, strict=True))
    return tuple(effect.bind(structure, targets[k >= count]) for k, (effect, structure) in pairs)


def _has_copies(family: Likelihood) -> bool:
    own = family.given_presence
    return own.predictors != family.predictors and own.option("presence") is None
