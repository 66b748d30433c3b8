"""The parts of a table: checked, closed, and with their zeros treated."""

from collections.abc import Sequence

import numpy as np

from spatialcoda.data.rounding import rounding_errors
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, listing, note, warn
from spatialcoda.simplex import replace_zeros, shrink_zeros
from spatialcoda.simplex.zeros import SHRINK_THRESHOLD

MOST_PARTS = 200


def read_parts(table: Table, columns: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The parts' names and values. One column in [0, 1] gets its complement, placed first."""
    if len(columns) > MOST_PARTS:
        raise DataError(
            f"A regression takes at most {MOST_PARTS} parts, not {len(columns)}. Pool rare ones, "
            "or use fit_dirichlet."
        )
    values = np.column_stack([table.numbers(name) for name in columns])
    parts = list(columns)
    if len(columns) == 1:
        parts, values = [f"1 - {columns[0]}", columns[0]], np.hstack([1 - values, values])
    single = any(str(table.column(name).dtype).lower() == "float32" for name in columns)
    if (noise := rounding_errors(values, single)).any():
        warn(
            f"Took {listing(np.array(parts)[noise.any(axis=0)])} as zero in "
            f"{table.name_rows(noise.any(axis=1))}: {values[noise][0]:.2g} is a rounding error."
        )
        values = np.where(noise, 0.0, values)
    if len(columns) == 1 and (large := values[:, 0] < 0).any():
        raise DataError(
            f"A single part must lie in [0, 1], but {columns[0]!r} exceeds 1 in "
            f"{table.name_rows(large)}. Divide per cents by 100, or list all the parts."
        )
    for name, column in zip(parts, values.T, strict=True):
        if (negative := column < 0).any():
            raise DataError(
                f"Part {name!r} is negative in {table.name_rows(negative)}, such as "
                f"{column[negative][0]:g}. If that is a code for a missing value, use NaN."
            )
    return parts, values


def limits_of(table: Table, parts: Sequence[str]) -> np.ndarray:
    """Each cell's limit, from those columns; NaN where there is none."""
    return table.frame.reindex(columns=[f"{part}_limit" for part in parts]).to_numpy(dtype=float)


def check_parts(table: Table, parts: Sequence[str], values: np.ndarray, *, counts: bool) -> None:
    """Refuse what no model can use, and warn of what looks like a mistake."""
    totals = np.nansum(values, axis=1)
    if (empty := totals == 0).any():
        raise DataError(f"All parts are zero in {table.name_rows(empty)}. Drop those rows.")
    for name, column in zip(parts, values.T, strict=True):
        if not (column > 0).any():
            raise DataError(f"Part {name!r} is zero or missing everywhere. Leave it out.")
        if counts and (broken := np.nan_to_num(column) % 1 > 0).any():
            raise DataError(
                f"Counts must be whole numbers (integers), but {name!r} is "
                f"{column[broken][0]:.12g} in {table.name_rows(broken)}. For shares, use "
                "'dirichlet' or 'lndm'."
            )
        distinct, repeats = np.unique(column[~np.isnan(column)], return_counts=True)
        if repeats.max() >= max((0.97 if counts else 0.8) * repeats.sum(), 4):
            warn(
                f"Part {name!r} is {distinct[repeats.argmax()]:g} in {repeats.max()} of "
                f"{repeats.sum()} rows, so it says little. Pool it with another part."
            )
    complete = ~np.isnan(values).any(axis=1)
    if counts or not complete.any():
        return
    usual = np.median(totals[complete])
    error = np.abs(totals / usual - 1)
    odd = complete & (error > np.clip(10 * np.median(error[complete]), 0.035, 0.05))
    if np.mean(error[complete] < 0.02) > 0.5 and odd.any():
        warn(
            f"Most rows sum to {usual:.4g}, but not {table.name_rows(odd)} "
            f"({listing(f'{total:.4g}' for total in totals[odd])}). All rows were closed to one; "
            "check those for a typing error."
        )


def check_ratios(parts: Sequence[str], shares: np.ndarray, *, each_pair: bool) -> None:
    """Refuse log-ratios with no variance to estimate: any of them, or else all."""
    logs = np.log(shares[(shares > 0).all(axis=1)])
    for k in range(len(parts) - 1 if len(logs) > 2 else 0):
        fixed = np.ptp(logs[:, k + 1 :] - logs[:, [k]], axis=0) < 1e-9
        if fixed.any() if each_pair else k == 0 and fixed.all():
            raise DataError(
                f"Parts {parts[k]!r} and {parts[k + 1 + fixed.argmax()]!r} have the same ratio in "
                "every row, so the precision is not identified. Pool the two, or leave one out."
            )


def treat_zeros(
    table: Table,
    parts: Sequence[str],
    values: np.ndarray,
    limits: np.ndarray,
    treatment: str,
    threshold: float = SHRINK_THRESHOLD,
) -> np.ndarray:
    """Shares. What changes is reported."""
    shares = values / np.nansum(values, axis=1, keepdims=True)
    zeros = values == 0
    counted = ", ".join(f"{n} in {p!r}" for p, n in zip(parts, zeros.sum(axis=0), strict=True) if n)
    found = f"{zeros.sum()} zero{'s' * int(zeros.sum() != 1)}" + f" ({counted})" * bool(counted)
    if treatment == "shrink":
        shrunk = shrink_zeros(values, threshold)
        if not np.array_equal(shrunk, shares, equal_nan=True):
            warn(
                f"Shrank all {len(values)} rows towards equal shares, because of {found} or shares "
                f"within {threshold:g} of 0 or 1."
            )
        return shrunk
    if treatment == "absent":
        note(f"Took {found} as parts that are not there.")
        return shares
    if not zeros.any():
        return shares
    if treatment == "error":
        raise DataError(
            f"The parts hold {found}, in {table.name_rows(zeros.any(axis=1))}. "
            "Choose another treatment with zeros=, such as 'replace'."
        )
    unusable = zeros & (~(limits > 0) if treatment == "censor" else limits <= 0)
    if unusable.any():
        raise DataError(
            f"The zeros of {listing(np.array(parts)[unusable.any(axis=0)])} in "
            f"{table.name_rows(unusable.any(axis=1))} have no positive detection limit. "
            "Give detection_limits in the data's unit."
        )
    if treatment == "censor":
        warn(f"Censored {found} at their detection limits.")
        return shares
    shares = replace_zeros(values, limits)
    warn(f"Replaced {found} by 0.65 of the detection limit, or else of the part's smallest share.")
    return shares


def drop_incomplete(table: Table, columns: Sequence[str], usable: np.ndarray) -> np.ndarray:
    """The one mask of rows to fit; the rest are reported. `usable` judges the parts."""
    gaps = {repr(name): table.column(name).isna().to_numpy() for name in columns}
    gaps["the parts"] = ~usable
    dropped = np.any(list(gaps.values()), axis=0)
    causes = ", ".join(f"{name} in {gap.sum()}" for name, gap in gaps.items() if gap.any())
    if (~dropped).sum() < 3:
        raise DataError(
            f"Only {(~dropped).sum()} of {len(table)} rows are usable, and a fit needs 3. "
            + f"Missing: {causes}." * bool(causes)
        )
    if dropped.any():
        report = f"Dropped {dropped.sum()} of {len(table)} rows for missing values ({causes})"
        warn(f"{report}: {table.name_rows(dropped)}.")
    return ~dropped
