"""Ranking fits of the same data.

Two fits differ in a criterion by a sum or a mean over the rows. With d_i the difference in row i,
the standard error of the mean is sd(d) / √N, and that of the sum is N times as large.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from spatialcoda.model.screening import shared_places
from spatialcoda.report.remarks import Findings, open_order_warning, remarks
from spatialcoda.report.summary import Summary
from spatialcoda.results.checks import waic_doubt
from spatialcoda.results.fit import Fit
from spatialcoda.runtime.errors import DataError, check_choice, listing, warn
from spatialcoda.selection.pairing import Name, common_orders

Criterion = Literal["lcpo_joint", "lcpo", "waic", "dic", "log_evidence"]
CRITERIA: tuple[Criterion, ...] = get_args(Criterion)
# The entry of `Fit.integration` that stands for each criterion's Monte Carlo error.
_ERRORS = {"lcpo_joint": "lcpo_error", "lcpo": "lcpo_error", "waic": "error", "dic": "error"}
# Odds under 3 to 1 are no evidence.
_LEAST_LOG_ODDS = np.log(3)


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


def compare(
    fits: Mapping[Name, Fit] | Sequence[Fit], *, by: Criterion = "lcpo_joint"
) -> Comparison:
    """Tabulate the criteria of several fits, best first.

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
    named = _by_name(fits)
    orders = common_orders(named)
    _warn_of_doubts(named)

    table = pd.DataFrame([fit.criteria for fit in named.values()], index=list(named))
    if unranked := list(table.index[table[by].isna()]):
        warn(f"{listing(unranked)} cannot be ranked, for lack of a {by}. Their check() says why.")
    table = table.sort_values(by, ascending=by != "log_evidence", kind="stable")
    table["delta"] = (table[by] - table[by].iloc[0]).abs()
    table["delta_se"] = np.nan
    if by != "log_evidence":
        terms = [named[name].pointwise[by].to_numpy()[orders[name]] for name in table.index]
        table["delta_se"] = _standard_errors(pd.DataFrame(np.array(terms), table.index), by)
        table["delta_se"] = table["delta_se"].mask(table[by].isna())

    errors = _integration_errors([named[name] for name in table.index], by)
    findings = _findings(table, named, by, errors)
    # An open order matters only if the rows would have told the best from such a fit.
    told_apart = table["delta"] > 2 * table["delta_se"]
    within_error = table["delta"] < 2 * np.hypot(errors[0], errors)
    if findings.swappable and (told_apart & within_error).any():
        warn(open_order_warning(findings))
    comparison = Comparison(table)
    comparison.remarks = remarks(findings)
    return comparison


def _by_name(fits: object) -> dict[Hashable, Fit]:
    """Return the fits as a dict, in which those of a list are numbered."""
    named = {}
    if isinstance(fits, Mapping):
        named = dict(fits)
    elif isinstance(fits, Sequence):
        named = dict(enumerate(fits))
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise DataError("compare needs a dict or list of fits, from Model.fit or fit_types.")
    return named


def _warn_of_doubts(fits: dict[Hashable, Fit]) -> None:
    references = {fit.model.reference for fit in fits.values()}
    if len(references) > 1:
        warn(
            f"The fits have different references ({listing(sorted(references))}), so their lcpo "
            "does not compare. The other criteria do."
        )
    if failed := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"{listing(failed)} did not converge, so the ranking is not to be trusted.")
    messages = {shared_places(fit.model.survey, fit.model.effects) for fit in fits.values()}
    for message in messages - {""}:
        warn(message)


def _standard_errors(terms: pd.DataFrame, by: Criterion) -> pd.Series:
    """Return that of each fit's difference from the first, given fits × rows of terms."""
    rows = terms.shape[1]
    of_mean = (terms - terms.iloc[0]).std(axis=1) / np.sqrt(rows)
    return of_mean if "lcpo" in by else of_mean * rows


def _integration_errors(fits: list[Fit], by: Criterion) -> np.ndarray:
    if by not in _ERRORS:
        return np.full(len(fits), np.nan)
    return np.array([fit.integration[_ERRORS[by]] for fit in fits])


def _findings(
    table: pd.DataFrame, fits: dict[Hashable, Fit], by: Criterion, errors: np.ndarray
) -> Findings:
    """Find what deserves a remark. The integration's `errors` are in the table's order."""
    names = table.index
    tied = table["delta"] <= (2 * table["delta_se"]).fillna(_LEAST_LOG_ODDS)
    at_modes = [name for name in names if fits[name].fitted.posterior.method == "mode"]
    swappable = np.diff(table["delta"]) < 2 * np.hypot(errors[:-1], errors[1:])
    return Findings(
        by=by,
        tied=list(names[tied]),
        unranked=list(names[table[by].isna()]),
        flattered=at_modes if len(at_modes) < len(names) else [],
        misfitted=[name for name in names[~tied] if _misses_the_means(fits[name])],
        rough=[name for name in names if waic_doubt(fits[name].fitted)],
        swappable=[(names[rank], names[rank + 1]) for rank in np.flatnonzero(swappable)],
    )


def _misses_the_means(fit: Fit) -> bool:
    """Tell whether a shared intercept leaves some coordinate's residuals far off centre."""
    if fit.model.survey.design.coefficients != "shared":
        return False
    residuals = fit.residuals("alr")
    return bool((residuals.mean().abs() > residuals.std() / 2).any())
