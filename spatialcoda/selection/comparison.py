"""Ranking fits of the same data."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.model.assembly import shared_places
from spatialcoda.report.summary import Summary
from spatialcoda.results.checks import waic_doubt
from spatialcoda.results.fit import Fit
from spatialcoda.runtime.errors import DataError, check_choice, listing, warn
from spatialcoda.selection.pairing import common_orders

CRITERIA = ("lcpo_joint", "lcpo", "waic", "dic", "log_evidence")
# The entry of `Fit.integration` that stands for each criterion's Monte Carlo error.
_ERRORS = {"lcpo_joint": "lcpo_error", "lcpo": "lcpo_error", "waic": "error", "dic": "error"}


class Comparison(pd.DataFrame):
    """A DataFrame that prints in plain numbers, with remarks. Its slices are plain ones."""

    _metadata = ["remarks"]
    remarks: str = ""

    def summary(self) -> Summary:
        return Summary.of([("", pd.DataFrame(self)), self.remarks or " "])

    def __repr__(self) -> str:
        return self.summary().rstrip()

    def _repr_html_(self) -> str:
        return self.summary().html


def compare(fits: Mapping[Any, Fit] | Sequence[Fit], *, by: str = "lcpo_joint") -> Comparison:
    """The criteria of several fits, best first.

    Parameters
    ----------
    fits : dict or list
        Fits to the same rows, with the same treatment of zeros.
    by : {"lcpo_joint", "lcpo", "waic", "dic", "log_evidence"}

    Returns
    -------
    DataFrame
        `delta` is how much worse than the best a fit is, and `delta_se` its standard error
        from the rows' differences. The evidence has none. Printing it also says which fits
        cannot be told apart, and which the integration's error could swap. A fit whose
        criterion is NaN comes last, with no `delta`.
    """
    check_choice("criterion", by, CRITERIA)
    named: dict[Hashable, Fit] = (
        dict(fits)
        if isinstance(fits, Mapping)
        else dict(enumerate(fits))
        if isinstance(fits, Sequence)
        else {}
    )
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise DataError("compare needs a dict or list of fits, from Model.fit or fit_types.")
    orders = common_orders(named)
    if len(references := {fit.model.reference for fit in named.values()}) > 1:
        warn(
            f"The fits have different references ({listing(sorted(references))}), so their lcpo "
            "does not compare. The other criteria do."
        )
    if failed := [name for name, fit in named.items() if not fit.converged]:
        warn(f"{listing(failed)} did not converge, so the ranking is not to be trusted.")
    doubts = {shared_places(fit.model.survey, fit.model.effects) for fit in named.values()}
    for sisters in filter(None, doubts):
        warn(sisters)
    table = pd.DataFrame([fit.criteria for fit in named.values()], index=list(named))
    if unranked := list(table.index[table[by].isna()]):
        warn(f"{listing(unranked)} cannot be ranked, for lack of a {by}. Their check() says why.")
    table = table.sort_values(by, ascending=by != "log_evidence", kind="stable")
    table["delta"] = (table[by] - table[by].iloc[0]).abs()
    table["delta_se"] = np.nan
    if by != "log_evidence":
        rows = np.array(
            [named[name].pointwise[by].to_numpy()[orders[name]] for name in table.index]
        )
        count = rows.shape[1]
        errors = pd.DataFrame(rows - rows[0], table.index).std(axis=1) / np.sqrt(count)
        errors = errors.mask(table[by].isna())
        table["delta_se"] = errors if "lcpo" in by else errors * count
    result = Comparison(table)
    result.remarks = "\n".join([*_remarks(table, named, by), *_open_orders(table, named, by)])
    return result


def _open_orders(table: pd.DataFrame, fits: dict[Any, Fit], by: str) -> list[str]:
    """A remark on neighbours in the ranking that the integration's error could swap.

    It is a warning too if the rows' own differences would have told the best from such a fit.
    """
    if by not in _ERRORS:
        return []
    errors = np.array([fits[name].integration[_ERRORS[by]] for name in table.index])
    deltas = table["delta"].to_numpy()
    swappable = np.flatnonzero(np.diff(deltas) < 2 * np.hypot(errors[:-1], errors[1:]))
    if not len(swappable):
        return []
    pairs = "; ".join(f"{table.index[k]} and {table.index[k + 1]}" for k in swappable)
    remark = f"The integration's error in {by} could change the order of {pairs}."
    if ((deltas > 2 * table["delta_se"]) & (deltas < 2 * np.hypot(errors[0], errors))).any():
        other = "" if "lcpo" in by else ", or rank by lcpo_joint"
        warn(f"{remark} Fit those with integration='precise'{other}.")
    return [remark]


def _remarks(table: pd.DataFrame, fits: dict[Any, Fit], by: str) -> Iterator[str]:
    def names(labels: Any) -> str:
        *first, last = map(str, labels)
        return f"{', '.join(first)} and {last}" if first else last

    # Odds under 3 to 1 are no evidence.
    close = table["delta"] <= (2 * table["delta_se"]).fillna(np.log(3))
    if close.sum() > 1:
        why = "odds of 3 to 1" if by == "log_evidence" else "two standard errors"
        tied = names(table.index[close])
        yield f"{tied} cannot be told apart: by {by}, they are within {why} of the best."
    if unranked := list(table.index[table[by].isna()]):
        yield f"{names(unranked)} cannot be ranked: {by} could not be computed."
    at_modes = [name for name in table.index if fits[name].fitted.posterior.method == "mode"]
    if 0 < len(at_modes) < len(table):
        yield (
            f"integration='mode' flatters {names(at_modes)}, as it takes the hyperparameters as "
            "known. Fit all in one way before you compare them."
        )
    if offset := [name for name in table.index[~close] if _misses_the_means(fits[name])]:
        yield (
            f"In {names(offset)} the parts share one intercept, which fits badly: their mean "
            "log-ratios differ."
        )
    if rough := [name for name in table.index if waic_doubt(fits[name].fitted)]:
        yield f"WAIC and DIC are rough for {names(rough)}: those fits follow many rows closely."


def _misses_the_means(fit: Fit) -> bool:
    if fit.model.survey.design.coefficients != "shared":
        return False
    residuals = fit.residuals("alr")
    return bool((residuals.mean().abs() > residuals.std() / 2).any())
