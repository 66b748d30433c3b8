"""From cells of text to typed columns."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from spatialcoda.runtime.errors import DataError, listing, warn

_NO_NUMBER = {"", "na", "n/a", "nan", "null", "none", "#n/a", "#na", "-", "–", ".", "?"}
_GAP = r"[ \u00a0\u202f\u2009'’]"
_NUMBER = {
    mark: rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:\{other}|{_GAP})\d{{3}})+)(?:\{mark}\d*)?"
    rf"|\{mark}\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf)"
    for mark, other in (".,", ",.")
}
_PLAIN = str.maketrans("−０１２３４５６７８９．－％", "-0123456789.-%")
_DECORATION = r"^[<≤]\s*|\s*[%°]$"


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number in either notation."""
    bare = re.sub(_DECORATION, "", cell.strip().translate(_PLAIN))
    return any(re.fullmatch(pattern, bare) for pattern in _NUMBER.values())


def is_blank(cell: str) -> bool:
    """Whether a cell would be a missing value among numbers."""
    return cell.casefold() in _NO_NUMBER


def typed_columns(
    frame: pd.DataFrame, decimal: str | None, usual_mark: str | None, missing: Collection[str]
) -> pd.DataFrame:
    """Numbers where a column of text holds only numbers; `usual_mark` settles '1,234'."""
    texts = {name: _Text(frame[name], missing) for name in frame if _holds_text(frame[name])}
    proven = {text.marks[0] for text in texts.values() if len(text.marks) == 1}
    columns: dict[str, object] = {}
    for name in frame:
        text = texts.get(name)
        if text is None or not text.marks or (decimal and decimal not in text.marks):
            columns[name] = frame[name] if text is None else text.as_labels(name)
            continue
        mark = decimal or (text.marks[0] if len(text.marks) == 1 else None)
        mark = mark or text.settle_mark(name, proven, usual_mark)
        values, below = text.as_numbers(mark)
        columns[name] = values
        if below.any():
            limit = f"{name}_limit"
            if limit in frame:
                raise DataError(f"{name!r} has cells with '<', but {limit!r} exists. Rename it.")
            columns[name], columns[limit] = (
                np.where(below, 0, values),
                np.where(below, values, np.nan),
            )
            warn(f"Read {below.sum()} cells with '<' in {name!r} as 0, with limits in {limit!r}.")
    return pd.DataFrame(columns, index=frame.index)


def _holds_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


class _Text:
    """A column of text, worked on through its distinct cells."""

    def __init__(self, column: pd.Series, missing: Collection[str]) -> None:
        self.codes, distinct = pd.factorize(column.fillna(""))
        cells = pd.Series(distinct, dtype=object).str.strip()
        self.cells = cells.mask(cells.isin(missing), "")
        self.blank = self.cells.str.casefold().isin(_NO_NUMBER)
        self.bare = self.cells[~self.blank].str.translate(_PLAIN)
        self.bare = self.bare.str.replace(_DECORATION, "", regex=True)
        self.marks = [m for m, form in _NUMBER.items() if self.bare.str.fullmatch(form).all()]
        whole = bool(self.marks) and self.bare.str.fullmatch(r"\d+").all()
        if whole and self.bare.str.fullmatch(r"0\d+|\d{16,}").any():
            self.marks = []  # identifiers, which a number would not keep
        if len(self.bare) == 0 and (self.cells == "None").any():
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
        return mark

    def as_numbers(self, mark: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which cells were below a limit."""
        plain = self.bare.str.replace(f"{_GAP}|[{'.,'.replace(mark, '')}]", "", regex=True)
        values = np.full(len(self.cells), np.nan)
        values[~self.blank] = plain.str.replace(",", ".").to_numpy().astype(float)
        if not self.blank.any() and plain.str.fullmatch(r"[-+]?\d{1,15}").all():
            values = values.astype(np.int64)
        return values[self.codes], self.cells.str.match("[<≤]").to_numpy(dtype=bool)[self.codes]

    def as_labels(self, name: str) -> np.ndarray:
        """The text, with empty cells missing; True and False become booleans."""
        truth = self.cells.str.casefold()
        if truth.isin(["true", "false"]).all():
            return (truth == "true").to_numpy()[self.codes]
        if (marked := self.cells.isin(["NA", "#N/A"])).any():
            warn(
                f"Kept {listing(self.cells[marked])} in {name!r} as text. See missing= to drop it."
            )
        return self.cells.mask(self.cells == "").to_numpy()[self.codes]
