"""From rows of cells to a header and a body."""

import unicodedata
from collections import Counter

import pandas as pd

from spatialcoda.io.cells import is_blank, looks_numeric
from spatialcoda.runtime.errors import DataError, listing, warn

_SAMPLE = 200


def frame_from_rows(rows: list[list[str]]) -> pd.DataFrame:
    """A frame of text, without titles, notes and empty rows. What is skipped is reported."""
    lines = [(number, row) for number, row in enumerate(rows, 1) if any(map(str.strip, row))]
    if len(lines) < 2:
        raise DataError("The file holds no table: it needs a header and at least one row.")
    start = _header_position([row for _, row in lines[:_SAMPLE]])
    header, body = lines[start][1], lines[start + 1 :]
    skipped = lines[:start]
    if _is_units(body):
        skipped.append(body.pop(0))
    while body and _filled(header) > 2 and _is_note(body[-1][1], body[0][1]):
        skipped.append(body.pop())
    if not body:
        raise DataError("The file holds a header but no rows.")
    if skipped:
        quoted = [" ".join(filter(None, row))[:40] for _, row in skipped]
        warn(f"Skipped lines that are not part of the table: {listing(quoted, 3)}.")

    width = len(header)
    if long := [number for number, row in body if len(row) > width and _filled(row[width:])]:
        raise DataError(
            f"Lines {listing(long)} have more cells than the header's {width}. Look for decimal "
            "commas or commas in text that lack quotation marks, or a column with no name."
        )
    needed = max(position for position, name in enumerate(header) if name.strip()) + 1
    if short := [number for number, row in body if len(row) < needed]:
        warn(f"Lines {listing(short)} have fewer cells than the header; the last ones are missing.")
    frame = pd.DataFrame([row[:width] for _, row in body], dtype=object)
    frame = frame.reindex(columns=range(width)).fillna("").astype(object)
    used = [k for k, name in enumerate(header) if name.strip() or frame[k].str.strip().any()]
    return frame[used].set_axis(clean_names([header[k] for k in used]), axis=1)


def clean_names(header: list[str]) -> list[str]:
    """Names without stray spaces, each one different."""
    names: list[str] = []
    for position, cell in enumerate(header):
        name = " ".join(unicodedata.normalize("NFC", cell).split()) or f"column_{position + 1}"
        if name in names:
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
        return max(above, key=lambda k: (min(_filled(rows[k]), usual), rows[k][0][:1] != "#", -k))
    if first + 1 < len(rows) and _numeric(rows[first]) == _numeric(rows[first + 1]):
        raise DataError("The table has no header: its first row holds numbers. Name the columns.")
    return first


def _is_units(body: list[tuple[int, list[str]]]) -> bool:
    """Whether the first row has only words, where the next rows have numbers."""
    if len(body) < 3 or any(_numeric(body[0][1])):
        return False
    if all(is_blank(cell.strip()) for cell in body[0][1]) and "-" in body[0][1]:
        return True
    pairs = zip(body[0][1], _numeric(body[1][1]), _numeric(body[2][1]), strict=False)
    return sum(first and second and not is_blank(cell.strip()) for cell, first, second in pairs) > 1


def _is_note(row: list[str], typical: list[str]) -> bool:
    """Whether a last row is a total or a remark."""
    if row[0].strip(" :").casefold() in (
        "total",
        "totals",
        "sum",
        "mean",
        "average",
        "grand total",
    ):
        return True
    sentence = " " in row[0].strip() and " " not in typical[0].strip()
    alone = _filled(row) == 1 and (len(row) == 1 or sentence or looks_numeric(typical[0]))
    return alone and bool(row[0].strip()) and not looks_numeric(row[0])
