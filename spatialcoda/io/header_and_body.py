"""From rows of cells to a header and a body."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from itertools import zip_longest

import pandas as pd

from spatialcoda.data.numerals import BLANKS, is_word, looks_numeric
from spatialcoda.runtime.errors import DataError, listing, warn

_SAMPLE = 200
_SUMMARY = (
    r"(grand|sub|overall|column)? ?(totals?|sum|mean|average|avg|median|variance|m(in|ax)imum)"
    r"( values?| \(.*\))?|st(d|andard)?\.? ?(dev(iation)?p?|err(or)?)?|summe|mittelwert|moyenne"
)
# These could be sites, and count only beside one of the above.
_SHORT_SUMMARY = r"n|count|m(in|ax)|s\.?[de]|sem|r?sd ?%?|cv ?%?|var|range|iqr|q[13]|\d\d ?%"
_LIMITS = r"units?|method|lo[dq]|m?dl|detection limits?|limit of detection"


def frame_from_rows(
    rows: list[list[str]], header_row: int | None, skip: int | Collection[int] | None
) -> pd.DataFrame:
    """A frame of text, without titles, notes and empty rows. What is guessed is reported."""
    listed = isinstance(skip, Collection)
    unwanted = set(skip) if isinstance(skip, Collection) else range(skip or 0)
    lines = [
        (k + 1, row)
        for k, row in enumerate(rows)
        if k not in unwanted and k - len(rows) not in unwanted and _filled(row)
    ]
    if len(lines) < 2 + (header_row or 0):
        raise DataError("The file holds no table: it needs a header and at least one row.")
    start = header_row
    if start is None:
        start = _header_position([row for _, row in lines[:_SAMPLE]])
    header, body = lines[start][1], lines[start + 1 :]
    skipped = lines[:start] if header_row is None else []
    if not listed:
        first, last = _data_span([row for _, row in body], _filled(header))
        skipped, body = skipped + body[:first] + body[last:], body[first:last]
    if not body:
        raise DataError("The file holds a header but no rows.")
    if skipped:
        quoted = [" ".join(filter(None, row))[:40] for _, row in skipped]
        warn(
            f"Skipped lines that are not part of the table: {listing(quoted, 3)}. If that is "
            "wrong, give header= and a list in skip=."
        )

    width = len(header)
    if long := [number for number, row in body if len(row) > width and _filled(row[width:])]:
        raise DataError(
            f"Lines {listing(long)} have more cells than the header's {width}. Look for decimal "
            "commas or commas in text that lack quotation marks, or a column with no name; or "
            "settle the layout with header= and skip=."
        )
    needed = max(position for position, name in enumerate(header) if name.strip()) + 1
    if short := [number for number, row in body if len(row) < needed]:
        warn(f"Lines {listing(short)} have fewer cells than the header; the last ones are missing.")
    frame = pd.DataFrame([row[:width] + [""] * (width - len(row)) for _, row in body], dtype=object)
    used = [k for k, name in enumerate(header) if name.strip() or frame[k].str.strip().any()]
    return frame[used].set_axis(clean_names([header[k] for k in used]), axis=1)


def clean_names(header: list[str]) -> list[str]:
    """Names without stray spaces, each one different."""
    names: list[str] = []
    for position, cell in enumerate(header):
        name = " ".join(unicodedata.normalize("NFC", cell).split()) or f"column_{position + 1}"
        while name in names:
            warn(f"Two columns are called {name!r}; the later is now '{name}_{position + 1}'.")
            name = f"{name}_{position + 1}"
        names.append(name)
    return names


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _numeric(row: list[str]) -> list[bool]:
    return [looks_numeric(cell) for cell in row]


def _header_position(rows: list[list[str]]) -> int:
    """The fullest row above the first row of data; of equals, the first that is no comment."""
    counts = Counter(map(_filled, rows))
    usual = max(counts, key=lambda count: (counts[count] * count, count))
    wide = [k for k, row in enumerate(rows) if _filled(row) > usual / 2]
    data = (k for k in wide if any(_numeric(rows[k])) and _filled(rows[k]) >= min(usual, 3))
    first = next((k for k in data if len(rows[k]) >= usual), len(rows))
    if above := [k for k in wide if k < first]:
        # The column of row labels often has no name.
        labelled = first < len(rows) and bool(rows[first][0].strip())
        names = {k: _filled(rows[k]) + (labelled and not rows[k][0].strip()) for k in above}
        return max(above, key=lambda k: (min(names[k], usual), rows[k][0][:1] != "#", -k))
    if first + 1 < len(rows) and _numeric(rows[first]) == _numeric(rows[first + 1]):
        raise DataError(
            "The table has no header: its first row holds numbers. Name the columns, or pass "
            "header=0 if those are their names."
        )
    return min(first, len(rows) - 1)


def _data_span(rows: list[list[str]], width: int) -> tuple[int, int]:
    """Where the data begin and end, between rows of units and rows of sums or remarks."""
    columns = zip_longest(*map(_numeric, rows[:_SAMPLE]), fillvalue=False)
    counts = [sum(column) for column in columns]
    numeric = [k for k, count in enumerate(counts) if count >= max(max(counts) / 2, 2)]
    first, last = 0, len(rows)
    while first < last - 2 and _is_units(rows[first], numeric):
        first += 1
    sure = last
    while last > first + 1:
        label = _label(rows[last - 1])
        repeated = any(_label(row) == label for row in rows[first : min(last - 1, _SAMPLE)])
        if re.fullmatch(_SUMMARY, label) and not repeated and label != "st":
            sure = first
        elif width > 2 and _is_note(rows[last - 1], rows[first], numeric):
            sure = last - 1 if sure == last else sure
        elif repeated or not re.fullmatch(_SHORT_SUMMARY, label):
            break
        last -= 1
    return first, max(last, sure)


def _label(row: list[str]) -> str:
    return next(cell for cell in row if cell.strip()).strip().rstrip(":.").casefold()


def _is_units(row: list[str], numeric: list[int]) -> bool:
    """Whether a row has words where the others have numbers, or calls itself a row of limits."""
    cells = [row[k].strip() for k in numeric if k < len(row)]
    if re.fullmatch(_LIMITS, _label(row)):
        return True
    if all(cell.strip().casefold() in BLANKS for cell in row) and "-" in row:
        return True
    return not any(_numeric(cells)) and sum(map(is_word, cells)) > (len(numeric) > 1)


def _is_note(row: list[str], typical: list[str], numeric: list[int]) -> bool:
    """Whether a last row is a remark, which its commas may have split."""
    sentence = " " in row[0].strip() and " " not in typical[0].strip()
    if _filled(row) == 1:
        return is_word(row[0]) and (len(row) == 1 or sentence or looks_numeric(typical[0]))
    cells = [row[k] for k in numeric if k < len(row)]
    prose = is_word(row[0]) and (len(row[0].split()) > 2 or ":" in row[0] or sentence)
    return prose and any(map(is_word, cells)) and 2 * sum(_numeric(cells)) <= len(numeric)
