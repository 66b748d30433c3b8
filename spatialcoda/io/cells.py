"""Turning columns of text into numbers, booleans or labels.

A column holds numbers if every cell is a number, a blank or a non-detect, such as "<0.05" or
"n.d.". The hard part is the decimal mark: "1,234" reads either way.

Workbooks and vector files declare their types. Their text stays text, unless it holds something
that a field of numbers could not, such as "<0.05".
"""

from collections.abc import Collection
from typing import Self

import numpy as np
import pandas as pd

from spatialcoda.data.numerals import (
    BLANKS,
    DECORATION,
    GAP,
    LIMIT_AFTER_WORD,
    NON_DETECT,
    NUMBER,
    PLAIN,
)
from spatialcoda.runtime.errors import DataError, listing, warn

# Whichever of these marks the decimals, the other may separate thousands.
_OTHER_MARK = {".": ",", ",": "."}
_USUAL_MARK_BY_DELIMITER = {",": ".", ";": ","}
# A number would not keep a leading zero, or more than 15 digits.
_IDENTIFIER = r"0\d+|\d{16,}"
# In a column without a number these are labels, and not blanks or non-detects.
_POSSIBLE_LABELS = ["None", "ND", "BD"]
# A code for missing values beyond this size stands for the largest single-precision number.
_HUGE_CODE = 1e30


class WorkbookNumber(str):
    """A workbook's number, as the text that is shown. No decimal mark applies to its `value`."""

    value: float
    is_percentage: bool

    @classmethod
    def of(cls, value: float, is_percentage: bool) -> Self:
        cell = cls(value if isinstance(value, int) else f"{value:.15g}")
        cell.value = value
        cell.is_percentage = is_percentage
        return cell


class WorkbookDate(str):
    """A workbook's date, as ISO text."""


class WorkbookError(str):
    """A workbook's error, such as #N/A, as an empty cell."""


def typed_columns(
    frame: pd.DataFrame,
    decimal: str | None,
    missing: Collection[str],
    *,
    has_types: bool,
    delimiter: str = "",
) -> pd.DataFrame:
    """Convert each column of text that holds only numbers, and mask the codes in `missing`.

    `decimal` is the mark that the user named. The `delimiter` of a text file settles "1,234" if
    nothing else does. If the file `has_types`, only a named mark converts its plain text.
    """
    usual_mark = _USUAL_MARK_BY_DELIMITER.get(delimiter)
    keeps_text = has_types and decimal is None
    text_columns = {
        name: _TextColumn(name, frame[name], missing, keeps_text=keeps_text)
        for name in frame
        if pd.api.types.infer_dtype(frame[name]) == "string"
    }
    # A column that reads in only one way is evidence for the others.
    proven_marks = {
        column.possible_marks[0]
        for column in text_columns.values()
        if len(column.possible_marks) == 1
    }
    columns: dict[str, pd.Series | np.ndarray] = {}
    for name in frame:
        column = text_columns.get(name)
        if column is None:
            columns[name] = _mask_missing_codes(frame[name], missing)
        elif column.holds_dates:
            columns[name] = pd.to_datetime(frame[name], format="ISO8601", errors="coerce")
        elif any(decimal in (None, mark) for mark in column.possible_marks):
            mark = decimal or column.choose_mark(proven_marks, usual_mark)
            columns |= _with_limits(name, column.as_numbers(mark), column.below_limit(), frame)
        else:
            columns[name] = column.as_labels()
    return pd.DataFrame(columns, index=frame.index)


class _TextColumn:
    """A column of text. Each distinct cell is parsed only once.

    Attributes
    ----------
    cells : Series
        The distinct cells, stripped. `is_blank` and `is_non_detect` describe them.
    cell_of_row : array
        For each row, its position in `cells`.
    numerals : Series
        Those of `cells` that are left to parse as numbers, without any "<", "%" or "°".
    possible_marks : list of str
        The decimal marks with which all `numerals` are numbers. A column of labels has none.
    """

    def __init__(
        self, name: str, column: pd.Series, missing: Collection[str], *, keeps_text: bool
    ) -> None:
        self.name = name
        rows = column.astype(object).fillna("").to_numpy()
        types = np.array(list(map(type, rows)))
        self.is_workbook_number = types == WorkbookNumber
        if error_count := (types == WorkbookError).sum():
            warn(f"Read {error_count} cells with errors, such as #N/A, in {name!r} as missing.")
        self.workbook_numbers: list[WorkbookNumber] = list(rows[self.is_workbook_number])

        self.cell_of_row, distinct = pd.factorize(rows)
        self.cells = pd.Series(distinct, dtype=object).str.strip()
        if missing:
            self.cells[self.cells.isin(missing) | _is_missing_code(self.cells, missing)] = ""
        self.is_blank = self.cells.str.casefold().isin(BLANKS)
        self.is_non_detect = self.cells.str.fullmatch(NON_DETECT).astype(bool)
        is_date, is_blank = types == WorkbookDate, self.is_blank.to_numpy()[self.cell_of_row]
        self.holds_dates = is_date.any() and (is_date | is_blank).all()

        self.numerals = self._find_numerals()
        is_text = keeps_text and self._holds_plain_numerals()
        self.possible_marks = [] if is_text else self._find_possible_marks()

    def choose_mark(self, proven_marks: set[str], usual_mark: str | None) -> str:
        """Return the decimal mark, and warn if it is in doubt.

        The column's own cells decide first, and then the other columns. Failing that, a point
        marks decimals, and a comma does if it is the `usual_mark`.
        """
        if len(self.possible_marks) == 1:
            return self.possible_marks[0]
        ambiguous = self.numerals[self.numerals.str.contains("[.,]")]
        if len(ambiguous) == 0:
            return "."
        example = ambiguous.iloc[0]
        separator = "," if ambiguous.str.contains(",").any() else "."

        is_proven = len(proven_marks) == 1
        if is_proven:
            (mark,) = proven_marks
        elif separator == ".":
            mark = "."
        elif usual_mark is not None:
            mark = usual_mark
        else:
            raise DataError(
                f"In column {self.name!r}, {example!r} is ambiguous: the comma may mark "
                "decimals or thousands. Say which with decimal=',' or decimal='.'."
            )

        subject = f"Read the {separator!r} in column {self.name!r}, as in {example!r},"
        if mark != separator:
            warn(
                f"{subject} as a thousands separator. If it marks decimals, pass "
                f"decimal={separator!r}."
            )
        elif not is_proven and self._may_mark_thousands(separator, usual_mark):
            warn(
                f"{subject} as a decimal mark. If it marks thousands, pass "
                f"decimal={_OTHER_MARK[separator]!r}."
            )
        return mark

    def as_numbers(self, mark: str) -> np.ndarray:
        """Return each row's number. A cell such as "<0.05" gives its limit."""
        ungrouped = self.numerals.str.replace(f"{GAP}|[{_OTHER_MARK[mark]}]", "", regex=True)
        cell_values = np.full(len(self.cells), np.nan)
        cell_values[self.numerals.index] = ungrouped.str.replace(",", ".").to_numpy().astype(float)

        values = cell_values[self.cell_of_row]
        # A workbook stores 20% as 0.2, and what is typed beside it takes that unit.
        if any(cell.is_percentage for cell in self.workbook_numbers):
            values /= 100
        values[self.is_workbook_number] = [cell.value for cell in self.workbook_numbers]
        values[self.is_blank.to_numpy()[self.cell_of_row]] = np.nan

        # A float holds any integer of up to 15 digits exactly.
        written_as_integers = ungrouped.str.fullmatch(r"[-+]?\d{1,15}").all()
        if written_as_integers and (np.abs(values) < 1e15).all() and (values % 1 == 0).all():
            return values.astype(np.int64)
        return values

    def below_limit(self) -> np.ndarray:
        """Return which rows are below a detection limit, whether they state it or not."""
        is_below = self.cells.str.match("[<≤]").astype(bool) | self.is_non_detect
        is_below |= self.cells.str.match(LIMIT_AFTER_WORD).astype(bool)
        return is_below.to_numpy()[self.cell_of_row]

    def as_labels(self) -> np.ndarray:
        """Return each row's text, with empty cells missing. True and False become booleans."""
        lower_case = self.cells.str.casefold()
        if lower_case.isin(["true", "false"]).all():
            return (lower_case == "true").to_numpy()[self.cell_of_row]
        perhaps_missing = self.cells[self.cells.isin(["NA", "#N/A"])]
        if len(perhaps_missing):
            warn(
                f"Kept {listing(perhaps_missing)} in {self.name!r} as text. See missing= to drop "
                "it."
            )
        labels = self.cells.map(str).astype(object).mask(self.cells == "")
        return labels.to_numpy()[self.cell_of_row]

    def _holds_plain_numerals(self) -> bool:
        """Tell whether all cells are text that a field of numbers could have held instead."""
        if self.workbook_numbers or self.is_blank.all():
            return False
        return bool(pd.to_numeric(self.cells[~self.is_blank], errors="coerce").notna().all())

    def _find_numerals(self) -> pd.Series:
        # A cell that occurs only as a workbook's number has its value already.
        rows_as_text = np.bincount(self.cell_of_row, ~self.is_workbook_number, len(self.cells))
        to_parse = self.cells[(rows_as_text > 0) & ~self.is_blank & ~self.is_non_detect]
        plain = to_parse.str.translate(PLAIN).str.replace(LIMIT_AFTER_WORD, r"\1", regex=True)
        return plain.str.replace(DECORATION, "", regex=True)

    def _find_possible_marks(self) -> list[str]:
        has_no_number = len(self.numerals) == 0 and not self.workbook_numbers
        if has_no_number and self.cells.isin(_POSSIBLE_LABELS).any():
            return []
        matches = self.numerals.str.fullmatch
        marks = [mark for mark, pattern in NUMBER.items() if matches(pattern).all()]
        if marks and matches(r"\d+").all() and matches(_IDENTIFIER).any():
            return []
        return marks

    def _may_mark_thousands(self, separator: str, usual_mark: str | None) -> bool:
        """Tell whether the delimiter, or a number such as 640 beside 1.022, suggests thousands."""
        if usual_mark not in (None, separator):
            return True
        return self.numerals.str.fullmatch(r"\d{3}").any()


def _with_limits(
    name: str, values: np.ndarray, below_limit: np.ndarray, frame: pd.DataFrame
) -> dict[str, np.ndarray]:
    """Return the column with its non-detects as zeros, and a column of any limits they state."""
    if not below_limit.any():
        return {name: values}
    columns = {name: np.where(below_limit, 0, values)}
    message = f"Read {below_limit.sum()} cells below detection in {name!r} as 0"

    states_limit = below_limit & ~np.isnan(values)
    if states_limit.any():
        limit_name = f"{name}_limit"
        if limit_name in frame:
            raise DataError(f"{name!r} has cells with '<', but {limit_name!r} exists. Rename it.")
        columns[limit_name] = np.where(below_limit, values, np.nan)
        message += f", with limits in {limit_name!r}"

    count_without_limit = (below_limit & ~states_limit).sum()
    if count_without_limit:
        message += (
            f". {count_without_limit} state no limit: give detection_limits, or list them in "
            "missing= if they were not measured"
        )
    warn(f"{message}.")
    return columns


def _mask_missing_codes(column: pd.Series, missing: Collection[str]) -> pd.Series:
    """Mask the codes for missing values in a column that the file itself has typed."""
    if column.dtype.kind not in "iuf":
        return column
    is_code = _is_missing_code(column, missing)
    return column.mask(is_code) if is_code.any() else column


def _is_missing_code(cells: pd.Series, missing: Collection[str]) -> np.ndarray:
    """Return which cells equal a code by value, so that "-9999" matches -9999.0.

    A file may hold fractional and huge codes in single precision, so they match in that too.
    """
    values = _as_floats(cells)
    codes = _as_floats(pd.Series(list(missing), dtype=object))
    with np.errstate(over="ignore"):
        inexact_codes = [code for code in codes if code % 1 or abs(code) > _HUGE_CODE]
        matches_rounded = np.isin(values.astype(np.float32), np.array(inexact_codes, np.float32))
        return np.isin(values, codes) | matches_rounded


def _as_floats(cells: pd.Series) -> np.ndarray:
    """Return floats, or NaN. A comma marks decimals unless just three digits follow it."""
    if cells.dtype.kind == "O":
        cells = cells.str.translate(PLAIN).str.replace(r",(?!\d{3}$)", ".", regex=True)
    return pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
