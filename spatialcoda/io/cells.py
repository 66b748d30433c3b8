"""From cells of text to typed columns."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from spatialcoda.data.numerals import BLANKS, DECORATION, GAP, NON_DETECT, NUMBER, PLAIN
from spatialcoda.runtime.errors import DataError, listing, warn


class Stored(str):
    """A workbook's number, as it is shown. No decimal mark applies to its `value`."""

    value: float
    per_cent: bool

    @classmethod
    def of(cls, value: float, per_cent: bool) -> "Stored":
        cell = cls(value if isinstance(value, int) else f"{value:.15g}")
        cell.value, cell.per_cent = value, per_cent
        return cell


def typed_columns(
    frame: pd.DataFrame, decimal: str | None, usual_mark: str | None, missing: Collection[str]
) -> pd.DataFrame:
    """Numbers where a column of text holds only numbers; `usual_mark` settles '1,234'."""
    texts = {name: _Text(frame[name], missing) for name in frame if _holds_text(frame[name])}
    proven = {text.marks[0] for text in texts.values() if len(text.marks) == 1}
    columns: dict[str, object] = {}
    for name in frame:
        if (text := texts.get(name)) is None:
            coded = frame[name].dtype.kind in "iuf" and _is_code(frame[name], missing)
            columns[name] = frame[name].mask(coded) if np.any(coded) else frame[name]
        elif not text.marks or (decimal and decimal not in text.marks):
            columns[name] = text.as_labels(name)
        else:
            mark = decimal or (text.marks[0] if len(text.marks) == 1 else None)
            values, below = text.as_numbers(mark or text.settle_mark(name, proven, usual_mark))
            columns |= _with_limits(name, values, below, frame) if below.any() else {name: values}
    return pd.DataFrame(columns, index=frame.index)


def _with_limits(
    name: str, values: np.ndarray, below: np.ndarray, frame: pd.DataFrame
) -> dict[str, object]:
    """Non-detects are zeros. The limits that their cells state get a column."""
    columns: dict[str, object] = {name: np.where(below, 0, values)}
    report, limit = f"Read {below.sum()} cells below detection in {name!r} as 0", f"{name}_limit"
    if (stated := below & ~np.isnan(values)).any():
        if limit in frame:
            raise DataError(f"{name!r} has cells with '<', but {limit!r} exists. Rename it.")
        columns[limit] = np.where(below, values, np.nan)
        report += f", with limits in {limit!r}"
    if unstated := (below & ~stated).sum():
        report += (
            f". {unstated} state no limit: give detection_limits, or list them in missing= if "
            "they were not measured"
        )
    warn(f"{report}.")
    return columns


def _is_code(values: pd.Series, missing: Collection[str]) -> np.ndarray:
    """Codes match by value, also in single precision."""
    found, codes = _plain_numbers(values), _plain_numbers(pd.Series(list(missing), dtype=object))
    with np.errstate(over="ignore"):
        single = [code for code in codes if code % 1 or abs(code) > 1e30]
        return np.isin(found, codes) | np.isin(found.astype("f4"), np.array(single, "f4"))


def _plain_numbers(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind == "O":
        cells = cells.str.translate(PLAIN).str.replace(r",(?!\d{3}$)", ".", regex=True)
    return pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def _holds_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


class _Text:
    """A column of text, worked on through its distinct cells."""

    def __init__(self, column: pd.Series, missing: Collection[str]) -> None:
        cells = column.astype(object).fillna("").to_numpy()
        self.stored = np.array([type(cell) is Stored for cell in cells], dtype=bool)
        self.numbers = [cell.value for cell in cells[self.stored]]
        self.per_cent = any(cell.per_cent for cell in cells[self.stored])
        self.codes, distinct = pd.factorize(cells)
        self.cells = pd.Series(distinct, dtype=object).str.strip()
        if missing:
            self.cells[self.cells.isin(missing) | _is_code(self.cells, missing)] = ""
        self.blank = self.cells.str.casefold().isin(BLANKS)
        typed = np.bincount(self.codes, ~self.stored, len(self.cells)) > 0
        self.undetected = self.cells.str.fullmatch(NON_DETECT).astype(bool)
        self.bare = self.cells[typed & ~self.blank & ~self.undetected].str.translate(PLAIN)
        self.bare = self.bare.str.replace(DECORATION, "", regex=True)
        self.marks = [m for m, form in NUMBER.items() if self.bare.str.fullmatch(form).all()]
        whole = bool(self.marks) and self.bare.str.fullmatch(r"\d+").all()
        if whole and self.bare.str.fullmatch(r"0\d+|\d{16,}").any():
            self.marks = []  # identifiers, which a number would not keep
        if len(self.bare) + len(self.numbers) == 0 and self.cells.isin(["None", "ND", "BD"]).any():
            self.marks = []

    def settle_mark(self, name: str, proven: set[str], usual: str | None) -> str:
        """The decimal mark of a column that reads either way."""
        marked = self.bare[self.bare.str.contains("[.,]")]
        if len(marked) == 0:
            return "."
        seen = "," if marked.str.contains(",").any() else "."
        mark = next(iter(proven)) if len(proven) == 1 else "." if seen == "." else usual
        if mark is None:
            raise DataError(
                f"In column {name!r}, {marked.iloc[0]!r} is ambiguous: the comma may mark "
                "decimals or thousands. Say which with decimal=',' or decimal='.'."
            )
        if mark != seen:
            warn(
                f"Read the {seen!r} in column {name!r}, as in {marked.iloc[0]!r}, as a thousands "
                f"separator. If it marks decimals, pass decimal={seen!r}."
            )
        elif len(proven) != 1 and (
            usual not in (None, seen) or self.bare.str.fullmatch(r"\d{3}").any()
        ):
            warn(
                f"Read the {seen!r} in column {name!r}, as in {marked.iloc[0]!r}, as a decimal "
                f"mark. If it marks thousands, pass decimal={'.,'.replace(seen, '')!r}."
            )
        return mark

    def as_numbers(self, mark: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which cells were below a limit."""
        plain = self.bare.str.replace(f"{GAP}|[{'.,'.replace(mark, '')}]", "", regex=True)
        values = np.full(len(self.cells), np.nan)
        values[self.bare.index] = plain.str.replace(",", ".").to_numpy().astype(float)
        # A workbook stores 20% as 0.2, and what is typed beside it takes that unit.
        values = values[self.codes] / (100 if self.per_cent else 1)
        values[self.stored] = self.numbers
        values[self.blank.to_numpy()[self.codes]] = np.nan
        whole = plain.str.fullmatch(r"[-+]?\d{1,15}").all()
        if whole and (np.abs(values) < 1e15).all() and (values % 1 == 0).all():
            values = values.astype(np.int64)
        below = self.cells.str.match("[<≤]").astype(bool) | self.undetected
        return values, below.to_numpy()[self.codes]

    def as_labels(self, name: str) -> np.ndarray:
        """The text, with empty cells missing; True and False become booleans."""
        truth = self.cells.str.casefold()
        if truth.isin(["true", "false"]).all():
            return (truth == "true").to_numpy()[self.codes]
        if (marked := self.cells.isin(["NA", "#N/A"])).any():
            warn(
                f"Kept {listing(self.cells[marked])} in {name!r} as text. See missing= to drop it."
            )
        return self.cells.map(str).astype(object).mask(self.cells == "").to_numpy()[self.codes]
