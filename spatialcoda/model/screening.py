"""Checks of a model's effects, made before any fitting."""

from collections.abc import Sequence

import numpy as np

from spatialcoda.components import Sharing
from spatialcoda.formula.survey import Survey
from spatialcoda.formula.terms import is_factor
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.errors import DataError, listing, warn


def checked_effects(effects: Sharing | Sequence[Sharing]) -> list[Sharing]:
    """Return the effects as a list. Refuse a bare structure, and a name that is used twice."""
    candidates = list(effects) if isinstance(effects, list | tuple) else [effects]
    sharings = []
    for effect in candidates:
        if not isinstance(effect, Sharing):
            raise DataError(
                f"An effect is a structure inside a sharing, such as Replicated(Matern()), "
                f"and not {type(effect).__name__} alone."
            )
        sharings.append(effect)
    names = [str(effect.name) for effect in sharings]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise DataError(f"Two effects are called {listing(repeated)}. Give one another name=.")
    return sharings


def refuse_levels_as_multiplier(effect: Sharing, survey: Survey) -> None:
    """Refuse a `by` column that holds levels, even if those look like numbers."""
    if effect.by is not None and is_factor(survey.rows.column(effect.by)):
        structure = type(effect.structure).__name__
        raise DataError(
            f"by={effect.by!r} multiplies the effect by a number, but that column holds levels. "
            f"For a field at each level, use SpaceTime({structure}(), IID({effect.by!r})). If "
            "they are amounts, convert them with astype(float)."
        )


def warn_if_no_share_moves(effect: Sharing, family: Likelihood) -> None:
    """Warn of an effect that adds the same to every log α, which leaves the shares as they are."""
    loadings = effect.embedded_loadings(np.ones(len(effect.priors())))
    if family.per_part and loadings[0].any() and np.allclose(family.to_alr @ loadings, 0):
        warn(
            f"With parametrization='alpha', the shared effect {effect.name!r} moves only "
            "the precision, and no share. Use parametrization='mean'."
        )
