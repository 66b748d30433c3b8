"""The first sentences of a report: which model is shown, how well it predicts, and what to do."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialcoda.report.remarks import names_in_words
from spatialcoda.runtime.errors import rounded

# With a smaller R², a model does little better than the mean.
_LEAST_R2 = 0.05


class Choice(NamedTuple):
    """The fit to show, the fit that ranks first, and all that tie with that one."""

    chosen: Hashable
    first: Hashable
    tied: Sequence[Hashable]


def choice_in_words(choice: Choice) -> str:
    """Say which fits tie, and why one of them is shown."""
    chosen, first, tied = choice
    if len(tied) < 2:
        return (
            f"{first} predicts best: no other model is within two standard errors of its "
            "leave-one-out score. So it is shown."
        )
    tie = f"{names_in_words(tied)} tie: their leave-one-out scores are within two standard errors."
    if chosen == first:
        return f"{tie} {chosen} is shown, as it ranks first and no other has fewer problems."
    return f"{tie} {first} ranks first, but {chosen} is shown, as the checks have less against it."


def skill_in_words(scores: pd.DataFrame) -> str:
    """Say how well each row is predicted from the others, given the table of `Fit.scores`."""
    of_parts = scores.iloc[:-1]
    r2, coverage = scores["r2"].iloc[-1], of_parts["coverage"].mean()
    if not np.isfinite(r2) or of_parts["r2"].isna().all():
        return "How well it predicts could not be computed."
    best, worst = of_parts["r2"].idxmax(), of_parts["r2"].idxmin()
    if r2 < _LEAST_R2:
        text = "It predicts a left-out site hardly better than the mean composition does"
    else:
        text = f"It predicts {r2:.0%} of the variation in left-out compositions"
    error = rounded(100 * of_parts["rmse"][best], 2)
    text += f". It does best for {best}, with a typical error of {error} percentage points"
    text += "." if best == worst else f", and worst for {worst}."
    if np.isfinite(coverage):
        text += f" Its 95% intervals hold {coverage:.0%} of those sites' shares."
    return text


def next_step(problems: Sequence[str], *, has_maps: bool) -> str:
    """Give the first problem with its remedy, or else the step that follows a sound fit."""
    if problems:
        others = f" The checks below list {len(problems) - 1} more." if problems[1:] else ""
        return f"Next: {problems[0]}{others}"
    if not has_maps:
        return "Next: the checks found nothing, so give the report a grid to map."
    return "Next: the checks found nothing. To judge maps far from any site, use cross_validate."
