"""The first sentences of a report: which model is shown, how well it predicts, and what to do."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialcoda.report.remarks import names_in_words
from spatialcoda.report.summary import RemarkedTable
from spatialcoda.report.wording import unit_of_shares
from spatialcoda.runtime.errors import rounded
from spatialcoda.runtime.findings import Finding

# With a smaller R², a model does little better than the mean.
_LEAST_R2 = 0.05
# A grid's skill is stated if its R², or the log of its error, differs from the sites' by this much.
_NOTABLE_R2, _NOTABLE_LOG_RATIO = 0.05, 0.1


class GridSkill(NamedTuple):
    """The pooled R² to expect at new rows, with its 90% limits; and each part's error there."""

    r2: float
    lower: float
    upper: float
    rmse: np.ndarray


class Skill(NamedTuple):
    """How well a fit predicts.

    Attributes
    ----------
    scores
        The table of `Fit.scores`.
    parts, whole
        The user's own parts, and what they are amounts of.
    group, remarks
        What one left-out group is called, and what a reader must know of the groups.
    on_grid
        What the model expects on the report's grid, if it has one.
    """

    scores: RemarkedTable
    parts: list[str]
    whole: float | str | None
    group: str
    remarks: list[str]
    on_grid: GridSkill | None

    @property
    def pooled(self) -> pd.Series:
        """The row "shares". It goes by position, as a part may have that name too."""
        return self.scores.iloc[-2]

    @property
    def of_parts(self) -> pd.DataFrame:
        """The scores of the user's own parts, with any error on the grid as `grid_rmse`."""
        table = self.scores.iloc[:-2].assign(grid_rmse=self.on_grid and self.on_grid.rmse)
        return table.loc[self.parts].dropna(subset="r2")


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
            "left-out score. So it is shown."
        )
    tie = f"{names_in_words(tied)} tie: their left-out scores are within two standard errors."
    if chosen == first:
        return f"{tie} {chosen} is shown, as it ranks first and no other has less against it."
    return f"{tie} {first} ranks first, but {chosen} is shown, as the checks have less against it."


def skill_in_words(skill: Skill, findings: Sequence[Finding]) -> list[str]:
    """Say how well the shares are predicted: at the sites, on the grid, and part by part."""
    r2, of_parts = skill.pooled["r2"], skill.of_parts
    if not np.isfinite(r2) or of_parts.empty:
        return ["How well it predicts could not be computed. The checks say why."]
    new = f"a new {skill.group}"
    if any(finding.about == "skill" for finding in findings):
        headline = f"It predicts {new} worse than the mean composition does: R² is {r2:.2f}."
    elif r2 < _LEAST_R2:
        headline = f"It predicts {new} no better than the mean composition: R² is {r2:z.2f}."
    else:
        headline = f"It predicts {r2:.0%} of the variation in the shares, for {new}."

    factor, unit = unit_of_shares(skill.whole)
    best, worst = (of_parts.iloc[rank] for rank in of_parts["r2"].round(2).argsort().iloc[[-1, 0]])
    error = f"a typical error of {rounded(factor * best['rmse'], 2)} {unit}"
    details = f"At the sites, {best.name} has {error}."
    if best["r2"] >= _LEAST_R2 and round(best["r2"], 2) > round(worst["r2"], 2):
        details = (
            f"At the sites it does best for {best.name}, with an R² of {best['r2']:.2f} and "
            f"{error}, and worst for {worst.name}, with {worst['r2']:z.2f}."
        )
    details += f" Its 95% intervals hold {skill.pooled['coverage']:.0%} of the left-out shares."
    return [" ".join([headline, *skill.remarks]), *_grid_in_words(skill, best), details]


def _grid_in_words(skill: Skill, part: pd.Series) -> list[str]:
    """State the skill on the grid, with one part's error, if it differs from the sites'."""
    grid, (factor, unit) = skill.on_grid, unit_of_shares(skill.whole)
    if grid is None:
        return []
    expected = f"an error of {rounded(factor * part['grid_rmse'], 2)} {unit} for {part.name}"
    ratio = np.sqrt(np.mean(grid.rmse**2)) / skill.pooled["rmse"]
    if abs(max(grid.r2, 0) - max(skill.pooled["r2"], 0)) > _NOTABLE_R2:
        limits = f"likely {grid.lower:z.0%} to {grid.upper:z.0%}"
        expected = f"about {max(grid.r2, 0):.0%} of the variation ({limits}), and {expected}"
    elif abs(np.log(ratio)) < _NOTABLE_LOG_RATIO:
        return []
    return [
        f"On the grid that is mapped, expect {expected}. That is the model's own estimate, and "
        "holds only if the model does there."
    ]


def next_step(findings: Sequence[Finding], skill: Skill, *, has_maps: bool) -> str:
    """Give the gravest finding with its remedy, or else the step that follows a sound fit."""
    if findings:
        others = f" The checks below list {len(findings) - 1} more." if findings[1:] else ""
        return f"Next: {findings[0]}{others}"
    if skill.pooled["r2"] < _LEAST_R2:
        return "Next: this model says little of a new sample. Look for covariates that say more."
    if not has_maps:
        return "Next: the fit passed its checks. For maps, give the report a grid."
    return "Next: the fit passed its checks. To test it far from any site, use cross_validate."
