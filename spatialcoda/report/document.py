"""The report: the answer first, then its maps, and then all that a reader needs to judge it."""

from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from spatialcoda.report.opening import Choice, Skill, choice_in_words, next_step, skill_in_words
from spatialcoda.report.page import image, page
from spatialcoda.report.summary import Block, Summary
from spatialcoda.report.wording import unit_of_shares
from spatialcoda.runtime.findings import Finding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each table is followed by a line on its columns.
_COMPARISON = (
    "lcpo_joint is minus the mean log density of a left-out row, and lcpo that of one log-ratio. "
    "lcpo_group, if it is there, leaves out the row's whole group, and ranks the models. "
    "dic and waic estimate lcpo_joint, summed and doubled, with the penalties p_dic and p_waic. "
    "Lower is better, but for log_evidence. delta is the distance from the best, with its "
    "standard error."
)
_SCORES = (
    "r2 is the share of the variance that is predicted, and coverage that of 95% intervals. rmse "
    "is the typical error and bias the mean error, both in {unit}. The row 'shares' pools the "
    "parts. The row 'all' is in Aitchison distance, unless zeros are fitted as they are."
)
_SHARES = "share is each source's part of the variation between the rows."
_EFFECTS = (
    "These are the typical sample's shares, averaged over the sites as if all had one value of a "
    "covariate, with 95% intervals. All else stays as it is."
)
_IMPORTANCE = (
    "importance is the typical Aitchison distance that a column of s() accounts for, found by "
    "shuffling it; for presence, it is in logits. Columns that are alike divide it between them."
)
_LISTED_COLUMNS = 15
_LEGENDS = {
    "Coefficients (log scale)": (
        "Each is the change in a part's log-ratio to the reference, per unit of a term: its mean, "
        "sd, 95% interval and median, and the chance that it is negative."
    ),
    "Hyperparameters": (
        "The columns are the mean, sd, 95% interval and median. sigma2 and gamma describe the "
        "noise, sd is an effect's size, and range is how far a field's correlation reaches. A "
        "smooth term's sds are multiples of a normal or t noise's, or else on the log scale."
    ),
    "Criteria": (
        "These compare models of the same rows, and mean nothing alone. Lower is better, but for "
        "log_evidence; p_dic and p_waic count the effective parameters."
    ),
}


class Ranking(NamedTuple):
    """The comparison of several fits, as a table and a chart, and the choice among them."""

    summary: Summary
    chart: "Figure"
    choice: Choice


class Maps(NamedTuple):
    """The maps of the means and of their sds, under a sentence on what they show."""

    caption: str
    means: "Figure"
    sds: "Figure"


class Effects(NamedTuple):
    """The shares along each covariate, for the first few of all that the model has."""

    figure: "Figure"
    shown: int
    total: int

    def html(self) -> str:
        which = f" These are {self.shown} of {self.total} covariates." * (self.shown < self.total)
        return _lines([_EFFECTS + which], "") + image(
            self.figure, "The shares along each covariate"
        )


class Report(NamedTuple):
    """The tables and figures of one fit, and the ranking that chose it, if one did."""

    title: str
    notes: list[str]
    ranking: Ranking | None
    description: list[Block]
    coefficients: "Figure"
    findings: list[Finding]
    residuals: "Figure"
    skill: Skill
    variance_shares: pd.Series
    importance: pd.DataFrame | None
    effects: Effects | None
    methods: str
    maps: Maps | None

    def html(self) -> str:
        """Lay out the page."""
        sections = {"In short": _lines(self._opening(), "")}
        if self.maps is not None:
            sections["Maps"] = (
                _lines([self.maps.caption], "")
                + image(self.maps.means, "Maps of the means", fills_page=True)
                + image(self.maps.sds, "Maps of their uncertainty", fills_page=True)
            )
        if self.effects is not None:
            sections["Effects of the covariates"] = self.effects.html()
        problems = _lines(list(map(str, self.findings)), "No problem was found.")
        sections["Checks"] = problems + image(self.residuals, "Residuals")
        shares = self.variance_shares.to_frame().rename_axis(None)
        scores: list[Block] = [*self._scores(), ("Shares of variance", shares), _SHARES]
        sections["Scores"] = Summary.of(scores).html
        if self.importance is not None:
            leading = self.importance.head(_LISTED_COLUMNS)
            sections["Columns that matter most"] = Summary.of([("", leading), _IMPORTANCE]).html

        heading = "Model"
        if self.ranking is not None:
            heading = f"Best model: {self.ranking.choice.chosen}"
            chart = image(self.ranking.chart, "Each model's distance from the best")
            sections["Comparison"] = self.ranking.summary.html + _lines([_COMPARISON], "") + chart
        description = Summary.of(_with_legends(self.description)).html
        sections[heading] = description + image(self.coefficients, "Coefficients")
        sections["Notes"] = _lines(self.notes, "Nothing was dropped or replaced.")
        sections["Methods"] = _lines([self.methods], "")
        return page(self.title, sections)

    def _opening(self) -> list[str]:
        lines = [] if self.ranking is None else [choice_in_words(self.ranking.choice)]
        lines += skill_in_words(self.skill, self.findings)
        return [*lines, next_step(self.findings, self.skill, has_maps=self.maps is not None)]

    def _scores(self) -> list[Block]:
        factor, unit = unit_of_shares(self.skill.whole)
        table = pd.DataFrame(self.skill.scores, copy=True)
        table.iloc[:-1, table.columns.get_indexer(["rmse", "bias"])] *= factor
        return [("", table), self.skill.scores.remarks, _SCORES.format(unit=unit)]


def _with_legends(blocks: list[Block]) -> list[Block]:
    explained: list[Block] = []
    for block in blocks:
        explained.append(block)
        if isinstance(block, tuple) and len(block[1]):
            explained.append(_LEGENDS[block[0]])
    return explained


def _lines(lines: list[str], if_none: str) -> str:
    return Summary.of(["\n".join(lines) or if_none]).html
