"""The remarks under a comparison: what ties, and why a ranking may mislead."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple


class Standings(NamedTuple):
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


def remarks(standings: Standings) -> list[str]:
    """Word each remark that applies."""
    by, lines = standings.by, []
    if len(standings.tied) > 1:
        margin = "odds of 3 to 1" if by == "log_evidence" else "two standard errors"
        lines.append(
            f"{names_in_words(standings.tied)} cannot be told apart: by {by}, they are within "
            f"{margin} of the best."
        )
    if standings.unranked:
        lines.append(
            f"{names_in_words(standings.unranked)} cannot be ranked: {by} could not be computed."
        )
    if standings.flattered:
        lines.append(
            f"integration='mode' flatters {names_in_words(standings.flattered)}, as it takes the "
            "hyperparameters as known. Fit all in one way before you compare them."
        )
    if standings.misfitted:
        lines.append(
            f"In {names_in_words(standings.misfitted)} the parts share one intercept, which fits "
            "badly: their mean log-ratios differ."
        )
    if standings.rough:
        lines.append(
            f"WAIC and DIC are rough for {names_in_words(standings.rough)}: those fits follow many "
            "rows closely."
        )
    if standings.swappable:
        lines.append(_open_order(standings))
    return lines


def open_order_warning(standings: Standings) -> str:
    """Word the pairs that could swap, with the remedy."""
    alternative = "" if "lcpo" in standings.by else ", or leave out by="
    return f"{_open_order(standings)} Fit those with integration='precise'{alternative}."


def _open_order(standings: Standings) -> str:
    pairs = "; ".join(f"{better} and {worse}" for better, worse in standings.swappable)
    return f"The integration's error in {standings.by} could change the order of {pairs}."


def names_in_words(labels: Iterable[Hashable]) -> str:
    """Join names as in "A, B and C"."""
    *others, last = map(str, labels)
    return f"{', '.join(others)} and {last}" if others else last
