"""Checks of a model's effects, made before any fitting."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatialcoda.components import Sharing
from spatialcoda.formula.survey import Survey
from spatialcoda.formula.terms import is_factor
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.errors import DataError, listing, warn

# With more places than this share of the rows, too few rows have sisters to matter.
_MOSTLY_DISTINCT = 0.9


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


def shared_places(survey: Survey, effects: Sequence[Sharing]) -> str:
    """Return a warning of rows that a field predicts from others at the same place.

    It is empty if such rows are few, or if an effect already has a level for each place.
    """
    rows, structures = survey.rows, [effect.structure for effect in effects]
    if not any(one.needs_coordinates and not one.columns for one in structures):
        return ""
    # As complex numbers, the coordinates can be counted in one pass.
    place_of_row, distinct = pd.factorize(rows.coordinates(None) @ np.array([1, 1j]))
    places = len(distinct)
    columns = [rows.column(name) for one in structures for name in one.columns]
    if places > _MOSTLY_DISTINCT * len(rows) or any(
        _names_the_place(column, place_of_row) for column in columns
    ):
        return ""
    return (
        f"The {len(rows)} rows share {places} places. A row that is left out is predicted from "
        "its sisters, which flatters a field. Add an IID effect for the place, and compare by "
        "cross_validate(groups=)."
    )


def _names_the_place(column: pd.Series, place_of_row: np.ndarray) -> bool:
    """Say whether a column's levels repeat, mostly each at one place, as a profile's id does."""
    level_of_row, levels = pd.factorize(column)
    pairs = len(pd.unique(level_of_row + 1j * place_of_row))
    return _MOSTLY_DISTINCT * pairs <= len(levels) <= _MOSTLY_DISTINCT * len(column)
