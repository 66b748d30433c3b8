"""The remarks under a comparison: what ties, and why a ranking may mislead."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple


class Findings(NamedTuple):
    """The names of the fits that call for each remark, when they are ranked `by` a criterion.

    Attributes
    ----------
    tied
        They cannot be told from the best, which is among them.
    unranked
        Their criterion is NaN.
    flattered
        They took the hyperparameters as known, while others integrated over them.
    misfitted
        They share one intercept between parts whose means differ.
    rough
        Their WAIC and DIC are rough.
    swappable
        The integration's error could swap each of these pairs of neighbours.
    """

    by: str
    tied: Sequence[Hashable]
    unranked: Sequence[Hashable]
    flattered: Sequence[Hashable]
    misfitted: Sequence[Hashable]
    rough: Sequence[Hashable]
    swappable: Sequence[tuple[Hashable, Hashable]]


def remarks(findings: Findings) -> str:
    """Word the findings, with one on each line."""
    by, lines = findings.by, []
    if len(findings.tied) > 1:
        margin = "odds of 3 to 1" if by == "log_evidence" else "two standard errors"
        lines.append(
            f"{names_in_words(findings.tied)} cannot be told apart: by {by}, they are within "
            f"{margin} of the best."
        )
    if findings.unranked:
        lines.append(
            f"{names_in_words(findings.unranked)} cannot be ranked: {by} could not be computed."
        )
    if findings.flattered:
        lines.append(
            f"integration='mode' flatters {names_in_words(findings.flattered)}, as it takes the "
            "hyperparameters as known. Fit all in one way before you compare them."
        )
    if findings.misfitted:
        lines.append(
            f"In {names_in_words(findings.misfitted)} the parts share one intercept, which fits "
            "badly: their mean log-ratios differ."
        )
    if findings.rough:
        lines.append(
            f"WAIC and DIC are rough for {names_in_words(findings.rough)}: those fits follow many "
            "rows closely."
        )
    if findings.swappable:
        lines.append(_open_order(findings))
    return "\n".join(lines)


def open_order_warning(findings: Findings) -> str:
    """Word the pairs that could swap, with the remedy."""
    alternative = "" if "lcpo" in findings.by else ", or rank by lcpo_joint"
    return f"{_open_order(findings)} Fit those with integration='precise'{alternative}."


def _open_order(findings: Findings) -> str:
    pairs = "; ".join(f"{better} and {worse}" for better, worse in findings.swappable)
    return f"The integration's error in {findings.by} could change the order of {pairs}."


def names_in_words(labels: Iterable[Hashable]) -> str:
    """Join names as in "A, B and C"."""
    *others, last = map(str, labels)
    return f"{', '.join(others)} and {last}" if others else last
