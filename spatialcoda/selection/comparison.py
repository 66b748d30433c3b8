"""Ranking fits of the same data.

Two fits differ in a criterion by a sum or a mean over the rows. Its standard error comes from the
rows' differences, of which only those in different groups count as independent.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from spatialcoda.report.remarks import Standings, open_order_warning, remarks
from spatialcoda.report.summary import RemarkedTable
from spatialcoda.results.adequacy import one_intercept_for_unlike_parts
from spatialcoda.results.checks import waic_doubt
from spatialcoda.results.fit import Fit
from spatialcoda.results.groups import Grouping, Groups
from spatialcoda.results.tables import totals
from spatialcoda.runtime.errors import DataError, check_choice, listing, warn
from spatialcoda.selection.pairing import Name, Paired

Criterion = Literal["lcpo_group", "lcpo_joint", "lcpo", "waic", "dic", "log_evidence"]
CRITERIA: tuple[Criterion, ...] = get_args(Criterion)
# The entry of `Fit.integration` that stands for each criterion's Monte Carlo error.
_ERRORS = {"waic": "error", "dic": "error", "log_evidence": "evidence_error"}
# Odds under 3 to 1 are no evidence.
_LEAST_LOG_ODDS = np.log(3)


class Comparison(NamedTuple):
    """The table of `compare`, the fits that tie with its first, and each fit's groups."""

    table: RemarkedTable
    tied: Sequence[Hashable]
    groups: dict[Hashable, Groups]


def compare(
    fits: Mapping[Name, Fit] | Sequence[Fit],
    *,
    by: Criterion | None = None,
    groups: Grouping = None,
) -> RemarkedTable:
    """Tabulate the criteria of several fits, best first.

    Parameters
    ----------
    fits : dict or list
        Fits to the same rows, with the same treatment of zeros. `Fit.scores` compares any others.
    by : {"lcpo_group", "lcpo_joint", "lcpo", "waic", "dic", "log_evidence"}, optional
        Default: `lcpo_group`, minus the mean log density of a row given all other groups. If each
        group has one row, that is `lcpo_joint`.
    groups : optional
        As for `Fit.scores`. Labels follow the first fit's rows.

    Returns
    -------
    DataFrame
        `delta` is how much worse than the best a fit is, and `delta_se` its standard error
        from the groups' differences. The evidence has none. Printing it also says which fits
        cannot be told apart, and which the integration's error could swap. A row that some fit
        could predict only by its vague prior counts for none. A fit whose criterion is NaN comes
        last, with no `delta`.
    """
    return rank(fits, by, groups).table


def rank(
    fits: Mapping[Name, Fit] | Sequence[Fit], by: Criterion | None, grouping: Grouping
) -> Comparison:
    """Do the work of `compare`."""
    check_choice("criterion", by or "lcpo_joint", CRITERIA)
    named = by_name(fits)
    paired = Paired(named, grouping)
    _warn_of_doubts(named)
    groups = paired.groups
    terms, notes = paired.terms(by_group=not groups.are_single or by == "lcpo_group")

    table = pd.DataFrame([totals(rows) for rows in terms.values()], index=list(named))
    table["log_evidence"] = [fit.fitted.posterior.log_evidence for fit in named.values()]
    has_group_terms = "lcpo_group" in table and table["lcpo_group"].notna().all()
    by = by or ("lcpo_group" if has_group_terms else "lcpo_joint")
    if unranked := list(table.index[table[by].isna()]):
        warn(f"{listing(unranked)} cannot be ranked, for lack of a {by}. Their check() says why.")
    table = table.sort_values(by, ascending=by != "log_evidence", kind="stable")
    table["delta"] = (table[by] - table[by].iloc[0]).abs()
    table["delta_se"] = np.nan
    if by != "log_evidence":
        best = terms[table.index[0]][by]
        of_rows = groups.take(best.index.to_numpy())
        # The LCPOs are means, and the others sums.
        count = 1 if "lcpo" in by else len(best)
        gaps = ((terms[name][by] - best).to_numpy() for name in table.index)
        table["delta_se"] = [count * of_rows.standard_error(gap) for gap in gaps]
        table["delta_se"] = table["delta_se"].mask(table[by].isna())

    standings = _standings(table, named, by)
    remarked = RemarkedTable.of(table, notes + remarks(standings))
    return Comparison(remarked, standings.tied, {name: paired.groups_of(name) for name in named})


def by_name(fits: object) -> dict[Hashable, Fit]:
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


def _standings(table: pd.DataFrame, fits: dict[Hashable, Fit], by: Criterion) -> Standings:
    """Find what deserves a remark. Warn if only the integration's error leaves the best open."""
    names, delta = table.index, table["delta"]
    errors = np.array([fits[name].integration[_ERRORS.get(by, "lcpo_error")] for name in names])
    by_rows = (2 * table["delta_se"]).fillna(_LEAST_LOG_ODDS)
    by_integration = 2 * np.nan_to_num(np.hypot(errors[0], errors))
    tied = delta <= np.hypot(by_rows, by_integration)
    at_modes = [name for name in names if fits[name].fitted.posterior.method == "mode"]
    swappable = np.diff(delta) < 2 * np.hypot(errors[:-1], errors[1:])
    standings = Standings(
        by=by,
        tied=list(names[tied]),
        unranked=list(names[table[by].isna()]),
        flattered=at_modes if len(at_modes) < len(names) else [],
        misfitted=[
            name for name in names[~tied] if one_intercept_for_unlike_parts(fits[name].fitted)
        ],
        rough=[name for name in names if waic_doubt(fits[name].fitted)],
        swappable=[(names[rank], names[rank + 1]) for rank in np.flatnonzero(swappable)],
    )
    if standings.swappable and ((delta > by_rows) & (delta < by_integration)).any():
        warn(open_order_warning(standings))
    return standings
