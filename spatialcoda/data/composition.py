"""Reads the parts from a table, checks them, closes them to one, and treats their zeros.

Throughout, `values` has a row for each site and a column for each part, with NaN where a part is
missing. Whatever changes the user's data is reported.
"""

import re
from collections.abc import Sequence

import numpy as np

from spatialcoda.data.columns import normalised_name
from spatialcoda.data.limits import limit_name
from spatialcoda.data.numerals import MISSING_CODES
from spatialcoda.data.rounding import rounding_errors
from spatialcoda.data.table import Table
from spatialcoda.data.wholes import Whole, with_rest
from spatialcoda.runtime.errors import DataError, listing, note, warn
from spatialcoda.simplex import replace_zeros, shrink_zeros
from spatialcoda.simplex.zeros import SHRINK_THRESHOLD

MOST_PARTS = 200
_MOST_CAUSES = 6
_FEWEST_ROWS = 3
# Past this fraction of a part, a value that stands in for its zeros biases slopes and variances.
_MANY_ZEROS = 0.1
# If shrinkage multiplies a part's mean by more than this, the fit is mostly of what it added.
_MOST_SHRINKAGE = 2

# A part says little if one value fills this fraction of its rows, and at least so many.
_REPEATED_FRACTION_OF_COUNTS = 0.97
_REPEATED_FRACTION_OF_SHARES = 0.8
_FEWEST_REPEATS = 4

# Rows were meant to have one total if most are within this relative error of the median total.
_SAME_TOTAL = 0.02
# A total is then suspect if its error exceeds this multiple of the median error, within bounds.
_SUSPECT_TOTAL_MULTIPLE = 10
_SUSPECT_TOTAL_BOUNDS = (0.035, 0.05)

# A log-ratio is constant if its range is less than this.
_CONSTANT_LOG_RATIO = 1e-9


def read_parts(
    table: Table, columns: Sequence[str], whole: Whole | None = None
) -> tuple[list[str], np.ndarray]:
    """Return the parts' names and values.

    Amounts of a `whole` get the rest after them. Otherwise one column gets its complement first.
    """
    if len(columns) > MOST_PARTS:
        raise DataError(
            f"A regression takes at most {MOST_PARTS} parts, not {len(columns)}. Pool rare ones, "
            "or use fit_dirichlet."
        )
    parts = list(columns)
    _refuse_transformed(table, parts)
    values = np.column_stack([table.numbers(name) for name in columns])
    has_complement = len(columns) == 1 and whole is None
    if has_complement:
        parts = [f"1 - {columns[0]}", columns[0]]
        values = np.hstack([1 - values, values])

    single_precision = any(str(table.column(name).dtype).lower() == "float32" for name in columns)
    is_error = rounding_errors(values, single_precision=single_precision)
    if is_error.any():
        warn(
            f"Took {_name_parts(parts, is_error)} as zero in "
            f"{table.name_rows(is_error.any(axis=1))}: {values[is_error][0]:.2g} is a rounding "
            "error."
        )
        values = np.where(is_error, 0.0, values)

    if has_complement:
        _refuse_above_one(table, columns[0], complement=values[:, 0])
    for part, column in zip(parts, values.T, strict=True):
        _refuse_negative(table, part, column)
    return (parts, values) if whole is None else with_rest(table, parts, values, whole)


def _refuse_transformed(table: Table, parts: list[str]) -> None:
    labels = {normalised_name(label) for label in table.frame.columns}
    for part in parts:
        is_expression = re.fullmatch(r"[\w.]+\(.*\)|.*[*/].*", part)
        if is_expression and normalised_name(part) not in labels:
            raise DataError(
                f"The data have no column {part!r}, and a part cannot be transformed in the "
                "formula. List the plain columns: the model takes their log-ratios itself."
            )


def _refuse_above_one(table: Table, part: str, complement: np.ndarray) -> None:
    above_one = complement < 0
    if above_one.any():
        raise DataError(
            f"A single part must lie in [0, 1], but {part!r} exceeds 1 in "
            f"{table.name_rows(above_one)}. Divide per cents by 100, or list all the parts."
        )


def _refuse_negative(table: Table, part: str, column: np.ndarray) -> None:
    negative = column < 0
    if not negative.any():
        return
    value = column[negative][0]
    remedy = "If that is a code for a missing value, use NaN."
    if value not in MISSING_CODES:
        remedy = (
            f"If that means 'below {-value:g}', put each limit in a column {limit_name(part)!r}, "
            "and set those cells to 0. Treating them as missing would bias the fit; use NaN only "
            "for what was not measured."
        )
    raise DataError(
        f"Part {part!r} is negative in {table.name_rows(negative)}, such as {value:g}. {remedy}"
    )


def drop_incomplete(table: Table, columns: Sequence[str], usable: np.ndarray) -> np.ndarray:
    """Return the one mask of the rows to fit, and report the others.

    A row is kept if it has a value in all `columns`, and if its parts are `usable`.
    """
    missing = np.column_stack([table.frame[list(columns)].isna().to_numpy(dtype=bool), ~usable])
    dropped, counts = missing.sum(axis=1) > 0, missing.sum(axis=0)
    kept = ~dropped
    names = [*map(repr, columns), "the parts"]
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    causes = ", ".join(f"{names[k]} in {counts[k]}" for k in np.sort(worst[:_MOST_CAUSES]))
    if len(worst) > _MOST_CAUSES:
        causes += f", and {len(worst) - _MOST_CAUSES} more columns"
    if kept.sum() < _FEWEST_ROWS:
        explanation = f"Missing: {causes}." if causes else ""
        raise DataError(
            f"Only {kept.sum()} of {len(table)} rows are usable, and a fit needs {_FEWEST_ROWS}. "
            f"{explanation}"
        )
    if dropped.any():
        warn(
            f"Dropped {dropped.sum()} of {len(table)} rows for missing values ({causes}): "
            f"{table.name_rows(dropped)}."
        )
    return kept


def checked_weights(table: Table, name: str) -> np.ndarray:
    """Return a column of weights, which may be missing or zero. Refuse negative ones."""
    weights = table.numbers(name)
    if (weights < 0).any():
        raise DataError(
            f"The weights {name!r} are negative in {table.name_rows(weights < 0)}. Correct them."
        )
    return weights


def drop_weightless(table: Table, name: str, kept: np.ndarray) -> np.ndarray:
    """Return the mask of the rows to fit, without those of weight zero, and report them."""
    weightless = kept & (checked_weights(table, name) == 0)
    kept = kept & ~weightless
    if kept.sum() < _FEWEST_ROWS:
        raise DataError(f"Only {kept.sum()} rows have a weight, and a fit needs {_FEWEST_ROWS}.")
    if weightless.any():
        warn(f"Dropped {table.name_rows(weightless)}, whose weight {name!r} is zero.")
    return kept


def check_parts(table: Table, parts: Sequence[str], values: np.ndarray, *, counts: bool) -> None:
    """Refuse what no model can use, and warn of what looks like a mistake."""
    totals = np.nansum(values, axis=1)
    empty = totals == 0
    if empty.any():
        raise DataError(f"All parts are zero in {table.name_rows(empty)}. Drop those rows.")
    for part, column in zip(parts, values.T, strict=True):
        if not (column > 0).any():
            raise DataError(f"Part {part!r} is zero or missing everywhere. Leave it out.")
        if counts:
            _refuse_fractions(table, part, column)
        _warn_if_nearly_constant(part, column, counts=counts)


def _refuse_fractions(table: Table, part: str, counts: np.ndarray) -> None:
    fractional = np.nan_to_num(counts) % 1 > 0
    if fractional.any():
        raise DataError(
            f"Counts must be whole numbers (integers), but {part!r} is "
            f"{counts[fractional][0]:.12g} in {table.name_rows(fractional)}. For shares, use "
            "'dirichlet' or 'lndm'."
        )


def _warn_if_nearly_constant(part: str, column: np.ndarray, *, counts: bool) -> None:
    distinct, repeats = np.unique(column[~np.isnan(column)], return_counts=True)
    fraction = _REPEATED_FRACTION_OF_COUNTS if counts else _REPEATED_FRACTION_OF_SHARES
    if repeats.max() >= max(fraction * repeats.sum(), _FEWEST_REPEATS):
        warn(
            f"Part {part!r} is {distinct[repeats.argmax()]:g} in {repeats.max()} of "
            f"{repeats.sum()} rows, so it says little. Pool it with another part."
        )


def warn_of_suspect_totals(table: Table, parts: Sequence[str], values: np.ndarray) -> None:
    """If most complete rows have one total, such as 100, warn of those that do not."""
    totals = values.sum(axis=1)
    complete = ~np.isnan(totals)
    if not complete.any():
        return
    usual_total = np.median(totals[complete])
    errors = np.abs(totals / usual_total - 1)
    most_rows_agree = np.mean(errors[complete] < _SAME_TOTAL) > 0.5
    median_error = np.median(errors[complete])
    tolerance = np.clip(_SUSPECT_TOTAL_MULTIPLE * median_error, *_SUSPECT_TOTAL_BOUNDS)
    # A row may fall short by what its zeros hide below their detection limits.
    hidden = np.nansum(np.where(values == 0, limits_of(table, parts), 0), axis=1)
    nearest_totals = np.clip(usual_total, totals, totals + hidden)
    suspect = complete & (np.abs(nearest_totals / usual_total - 1) > tolerance)
    if most_rows_agree and suspect.any():
        suspect_totals = listing(f"{total:.4g}" for total in totals[suspect])
        warn(
            f"Most rows sum to {usual_total:.4g}, but not {table.name_rows(suspect)} "
            f"({suspect_totals}). All rows were closed to one; check those for a typing error."
        )


def check_ratios(parts: Sequence[str], shares: np.ndarray, *, each_pair: bool) -> None:
    """Refuse log-ratios that have no variance to estimate.

    With `each_pair`, one constant ratio is refused. Otherwise all of them must be constant.
    """
    logs = np.log(shares[(shares > 0).all(axis=1)])
    if len(logs) < _FEWEST_ROWS:
        return
    for first in range(len(parts) - 1):
        log_ratios = logs[:, first + 1 :] - logs[:, [first]]
        constant = np.ptp(log_ratios, axis=0) < _CONSTANT_LOG_RATIO
        # The ratios to part 0 determine all the others.
        all_constant = first == 0 and constant.all()
        if all_constant or (each_pair and constant.any()):
            second = first + 1 + constant.argmax()
            raise DataError(
                f"Parts {parts[first]!r} and {parts[second]!r} have the same ratio in "
                "every row, so the precision is not identified. Pool the two, or leave one out."
            )


def limits_of(table: Table, parts: Sequence[str]) -> np.ndarray:
    """Return each cell's detection limit from the ``<part>_limit`` columns, or NaN for none."""
    names = [limit_name(part) for part in parts]
    return table.frame.reindex(columns=names).to_numpy(dtype=float)


def treat_zeros(
    table: Table,
    parts: Sequence[str],
    values: np.ndarray,
    limits: np.ndarray,
    treatment: str,
    threshold: float = SHRINK_THRESHOLD,
) -> np.ndarray:
    """Return the rows as shares, with their zeros treated, and report what was done.

    "shrink" and "replace" make the zeros positive. "absent" and "censor" leave them to the
    likelihood. "error" refuses them.
    """
    shares = values / np.nansum(values, axis=1, keepdims=True)
    is_zero = values == 0
    zeros_in_words = _describe_zeros(parts, is_zero)
    advice = many_zeros(parts, values)
    advice = advice and f"{advice} {advice_on_zeros(values)}"
    if treatment == "shrink":
        shrunk = shrink_zeros(values, threshold)
        if not np.array_equal(shrunk, shares, equal_nan=True):
            change = _checked_shrinkage(parts, shares, shrunk)
            warn(
                f"Shrank all {len(values)} rows towards equal shares, because of {zeros_in_words} "
                f"or shares within {threshold:g} of 0 or 1. That takes {change}. {advice}".strip()
            )
        return shrunk
    if treatment == "absent":
        note(f"Took {zeros_in_words} as parts that are not there.")
        return shares
    if not is_zero.any():
        return shares
    if treatment == "error":
        raise DataError(
            f"The parts hold {zeros_in_words}, in {table.name_rows(is_zero.any(axis=1))}. "
            "Choose another treatment with zeros=, such as 'replace'."
        )
    if treatment == "censor":
        _refuse_zeros_without_limit(table, parts, is_zero & ~(limits > 0))
        warn(f"Censored {zeros_in_words} at their detection limits.")
        return shares
    # Unlike censoring, replacement can do with a limit of NaN.
    _refuse_zeros_without_limit(table, parts, is_zero & (limits <= 0))
    replaced = replace_zeros(values, limits)
    warn(
        f"Replaced {zeros_in_words} by 0.65 of the detection limit, or else of the 5% quantile of "
        f"the part's positive shares. {advice}".strip()
    )
    return replaced


def _checked_shrinkage(parts: Sequence[str], shares: np.ndarray, shrunk: np.ndarray) -> str:
    """Describe the greatest relative rise of a part's mean. Refuse one that swamps the data."""
    before, after = np.nanmean(shares, axis=0), np.nanmean(shrunk, axis=0)
    part = (after / before).argmax()
    change = f"the mean share of {parts[part]!r} from {before[part]:.3g} to {after[part]:.3g}"
    if after[part] > _MOST_SHRINKAGE * before[part]:
        raise DataError(f"zeros='shrink' would take {change}. Use zeros='replace'.")
    return change


def many_zeros(parts: Sequence[str], values: np.ndarray) -> str:
    """Name the parts whose zeros are too many to replace. It is empty if there is no such part."""
    fractions = (values == 0).sum(axis=0) / (~np.isnan(values)).sum(axis=0)
    many = [position for position in np.argsort(-fractions) if fractions[position] > _MANY_ZEROS]
    if not many:
        return ""
    named = [f"{fractions[position]:.0%} of {parts[position]!r}" for position in many[:3]]
    others = f" (and over 10% of {len(many) - 3} more of the parts)" if len(many) > 3 else ""
    return f"Zeros are {', '.join(named)}{others}, so the value that replaces them shapes the fit."


def advice_on_zeros(values: np.ndarray) -> str:
    """Name the treatments that can take the place of replacement."""
    are_whole = not (np.nan_to_num(values) % 1).any()
    of_counts = "If these are counts, use family='multinomial' or 'dirichlet-multinomial'. "
    return (
        f"{of_counts * are_whole}If the zeros lie below detection limits, use "
        "family=LNDM(zeros='censor') with those. If a part is truly not there, use zeros='absent'."
    )


def _describe_zeros(parts: Sequence[str], is_zero: np.ndarray) -> str:
    """Count the zeros in words, as in "3 zeros (1 in 'sand', 2 in 'clay')"."""
    total = is_zero.sum()
    if total == 0:
        return "0 zeros"
    noun = "zero" if total == 1 else "zeros"
    counts = zip(parts, is_zero.sum(axis=0), strict=True)
    by_part = ", ".join(f"{count} in {part!r}" for part, count in counts if count)
    return f"{total} {noun} ({by_part})"


def _refuse_zeros_without_limit(table: Table, parts: Sequence[str], cells: np.ndarray) -> None:
    if cells.any():
        raise DataError(
            f"The zeros of {_name_parts(parts, cells)} in {table.name_rows(cells.any(axis=1))} "
            "have no positive detection limit. Give detection_limits in the data's unit."
        )


def _name_parts(parts: Sequence[str], cells: np.ndarray) -> str:
    """List the parts that have any of the marked cells."""
    return listing(np.array(parts)[cells.any(axis=0)])
