"""Whether a model lets a change differ from place to place. If not, its map cannot show that."""

from pandas.api.types import is_scalar

from spatialcoda.data.columns import kind_of
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.scenarios import Scenarios
from spatialcoda.results.groups import Groups
from spatialcoda.runtime.errors import listing

# A covariate marks occasions, as a year does, if each of its values has this many rows on average.
_ROWS_PER_OCCASION = 10


def doubt_on_local_change(fitted: FittedModel, scenarios: Scenarios) -> str:
    """Say whether a change between occasions must be the same everywhere. It is empty if not."""
    survey, changed = fitted.survey, set(scenarios.baseline)
    if not changed or Groups.of_places(fitted).noun != "place" or changed - set(survey.columns):
        return ""
    if not all(map(is_scalar, scenarios.baseline.values())):
        return ""
    columns = [survey.rows.column(name) for name in scenarios.baseline]
    if any(_ROWS_PER_OCCASION * column.nunique() > len(column) for column in columns):
        return ""

    design = survey.design
    read_together = [
        reads for terms in design.terms.values() for reads in terms.term_columns.values()
    ]
    read_together += [set(smooth.columns) for smooth in design.smooths.values()]
    for effect in fitted.latent.sharings:
        if effect.structure.spatial and changed & set(effect.columns):
            return ""
        read_together.append(set(effect.columns))
    if any(reads & changed and reads - scenarios.changed for reads in read_together):
        return ""
    name = columns[0].name
    in_time = "IID" if kind_of(columns[0]) == "levels" else "AR1"
    return (
        f"This model gives {listing(scenarios.baseline)} the same effect on the log-ratios at "
        "every place. So it cannot show where a change is local, and its intervals leave that out. "
        f"To allow for it, fit field=SpaceTime(Matern(), {in_time}({name!r})), and compare."
    )
