"""Whether a model lets a change differ from place to place. If not, its map cannot show that."""

import re

import pandas as pd

from spatialcoda.data.columns import kind_of
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.scenarios import Scenarios
from spatialcoda.results.groups import Groups

_NAMES_OF_TIME = r"(?i)(^|[\W_])(years?|yr|date|time|period|month|season|visit|census)($|[\W_\d])"
# The survey follows its places along a covariate if each of its values has this many rows on
# average, and if this share of the places has several.
_ROWS_PER_VALUE, _FOLLOWED_SHARE = 10, 0.25


def doubt_on_local_change(fitted: FittedModel, scenarios: Scenarios) -> str:
    """Say whether a change between occasions must be the same everywhere. It is empty if not."""
    survey, places = fitted.survey, Groups.of_places(fitted) if scenarios.baseline else None
    if places is None or places.noun != "place":
        return ""
    for name in scenarios.baseline:
        column = survey.rows.column(name)
        is_time = kind_of(column) == "dates" or bool(re.search(_NAMES_OF_TIME, name))
        is_occasion = name in survey.columns and (is_time or _is_followed(column, places))
        if not is_occasion or _may_vary(fitted, name, scenarios.changed):
            continue
        are_levels = kind_of(column) == "levels" or (name in survey.factors and not is_time)
        remedy = f"field=SpaceTime(Matern(), {'IID' if are_levels else 'AR1'}({name!r}))"
        if not (is_time or are_levels):
            remedy += f" or a second field with by={name!r}"
        return (
            f"This model gives {name!r} the same effect on the log-ratios at every place. So it "
            "cannot show where a change is local, and its intervals leave that out. To allow for "
            f"it, fit {remedy}, and compare."
        )
    return ""


def _is_followed(column: pd.Series, places: Groups) -> bool:
    is_repeated = column.groupby(places.numbers).nunique() > 1
    has_few_values = _ROWS_PER_VALUE * column.nunique() <= len(column)
    return bool(has_few_values and is_repeated.mean() >= _FOLLOWED_SHARE)


def _may_vary(fitted: FittedModel, name: str, changed: set[str]) -> bool:
    """Say whether a field reads this column, or a term or effect joins it to one that stays."""
    design, effects = fitted.survey.design, fitted.latent.sharings
    if any(effect.structure.spatial and name in effect.columns for effect in effects):
        return True
    together = [reads for terms in design.terms.values() for reads in terms.term_columns.values()]
    together += [set(smooth.columns) for smooth in design.smooths.values()]
    together += [set(effect.columns) for effect in effects]
    return any(name in reads and reads - changed for reads in together)
