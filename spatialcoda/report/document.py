"""The report: all that a reader needs to judge a fit, in the order in which it is read."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from spatialcoda.report.page import image, page
from spatialcoda.report.summary import Block, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCORES = (
    "Each row is predicted from all the others. Coverage is that of 95% intervals; the last row "
    "is in Aitchison distance."
)


class Ranking(NamedTuple):
    """The comparison of several fits, as a table and a chart, and the name of the best."""

    summary: Summary
    chart: "Figure"
    best: Hashable


class Report(NamedTuple):
    """The tables and figures of one fit, and the ranking that chose it, if one did."""

    title: str
    notes: list[str]
    ranking: Ranking | None
    description: list[Block]
    coefficients: "Figure"
    problems: list[str]
    residuals: "Figure"
    scores: pd.DataFrame
    variance_shares: pd.Series
    maps: "Figure | None"

    def html(self) -> str:
        """Lay out the page."""
        sections = {"Notes": _lines(self.notes, "Nothing was dropped or replaced.")}
        heading = "Model"
        if self.ranking is not None:
            heading = f"Best model: {self.ranking.best}"
            chart = image(self.ranking.chart, "Each model's distance from the best")
            sections["Comparison"] = self.ranking.summary.html + chart

        description = Summary.of(self.description).html
        sections[heading] = description + image(self.coefficients, "Coefficients")
        problems = _lines(self.problems, "No problem was found.")
        sections["Checks"] = problems + image(self.residuals, "Residuals")
        shares = self.variance_shares.to_frame().rename_axis(None)
        scores: list[Block] = [_SCORES, ("", self.scores), ("Shares of variance", shares)]
        sections["Scores"] = Summary.of(scores).html
        if self.maps is not None:
            sections["Maps"] = image(self.maps, "Maps")
        return page(self.title, sections)


def _lines(lines: list[str], if_none: str) -> str:
    return Summary.of(["\n".join(lines) or if_none]).html
