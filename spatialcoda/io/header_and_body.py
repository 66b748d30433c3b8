"""Finding a table's header and body among the rows of a file.

People put titles above a table, units and detection limits below its header, and sums and notes
at its foot. Those rows are recognised here, and dropped with a warning.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from itertools import zip_longest
from typing import NamedTuple, TypeAlias

import pandas as pd

from spatialcoda.data.numerals import BLANKS, is_word, looks_numeric
from spatialcoda.runtime.errors import DataError, listing, warn

Row: TypeAlias = list[str]

# The guesses look at this many rows.
_SAMPLE_ROWS = 200
# A warning quotes this many characters of a skipped line.
_QUOTED_CHARACTERS = 40

# These patterns match a row's label, which is its first filled cell.
_SUMMARY_LABEL = (
    r"(grand|sub|overall|column)? ?(totals?|sum|mean|average|avg|median|variance|m(in|ax)imum)"
    r"( values?| \(.*\))?|st(d|andard)?\.? ?(dev(iation)?p?|err(or)?)?|summe|mittelwert|moyenne"
)
# These could be the names of sites, and count only beside one of the above.
_SHORT_SUMMARY_LABEL = r"n|count|m(in|ax)|s\.?[de]|sem|r?sd ?%?|cv ?%?|var|range|iqr|q[13]|\d\d ?%"
_METADATA_LABEL = r"units?|method|lo[dq]|m?dl|detection limits?|limit of detection"
# Each of these matches the spellings of one unit.
_CONCENTRATIONS = (
    r"(wt\.?|mass)?-?%|pct|percent|g/100g",
    r"‰|g/?kg|mg/g",
    r"ppm|mg/?kg|ug/g|g/t|mg/l",
    r"ppb|ug/?kg|ng/g|ug/l",
)


class _Line(NamedTuple):
    """A row of cells, with its number in the file. The numbers start at 1."""

    number: int
    cells: Row


def frame_from_rows(
    rows: list[Row], header_row: int | None, skip: int | Collection[int] | None
) -> pd.DataFrame:
    """Return the table as text, without titles, notes and empty rows. Guesses are reported.

    `header_row` and `skip` mean what `header` and `skip` do in `read_table`.
    """
    lines = _wanted_lines(rows, skip)
    if len(lines) < 2 + (header_row or 0):
        raise DataError("The file holds no table: it needs a header and at least one row.")

    dropped: list[_Line] = []
    remark = ""
    if header_row is None:
        header_row = _guess_header_row([line.cells for line in lines[:_SAMPLE_ROWS]])
        dropped = lines[:header_row]
    header = lines[header_row].cells
    body = lines[header_row + 1 :]

    # A list in `skip` names all the lines to drop, so nothing is left to guess.
    if not isinstance(skip, Collection):
        start, stop = _data_span([line.cells for line in body], _count_filled(header))
        dropped += body[:start] + body[stop:]
        remark = "".join(_unlike_units(header, line.cells) for line in body[:start])
        body = body[start:stop]
    if not body:
        raise DataError("The file holds a header but no rows.")
    if dropped:
        _warn_of_dropped_lines(dropped, remark)
    _check_widths(header, body)
    return _as_frame(header, [line.cells for line in body])


def clean_names(header: Row) -> list[str]:
    """Return the columns' names without stray spaces, and with none empty or repeated."""
    names: list[str] = []
    for number, cell in enumerate(header, start=1):
        name = " ".join(unicodedata.normalize("NFC", cell).split()) or f"column_{number}"
        while name in names:
            warn(f"Two columns are called {name!r}; the later is now '{name}_{number}'.")
            name = f"{name}_{number}"
        names.append(name)
    return names


def _wanted_lines(rows: list[Row], skip: int | Collection[int] | None) -> list[_Line]:
    """Number the rows, and leave out the empty ones and those that the user skips."""
    skipped = set(skip) if isinstance(skip, Collection) else range(skip or 0)
    lines = []
    for index, row in enumerate(rows):
        index_from_end = index - len(rows)
        if index not in skipped and index_from_end not in skipped and _count_filled(row):
            lines.append(_Line(index + 1, row))
    return lines


def _unlike_units(header: Row, row: Row) -> str:
    """Say so if a row gives concentrations in units that differ."""
    column_by_size: dict[str, str] = {}
    for name, cell in zip(header, row, strict=False):
        unit = re.sub(r"[\s()\[\]]", "", cell).casefold().replace("μ", "u")
        for pattern in _CONCENTRATIONS:
            if re.match(pattern, unit):
                column_by_size.setdefault(pattern, f"{name!r} is in {cell.strip()}")
    if len(column_by_size) < 2:
        return ""
    examples = ", ".join(column_by_size.values())
    return f" The columns' units differ: {examples}. Convert a composition's parts to one unit."


def _warn_of_dropped_lines(lines: list[_Line], remark: str) -> None:
    quotes = [" ".join(filter(None, line.cells))[:_QUOTED_CHARACTERS] for line in lines]
    warn(
        f"Skipped lines that are not part of the table: {listing(quotes, 3)}. If that is "
        f"wrong, give header= and a list in skip=.{remark}"
    )


def _check_widths(header: Row, body: list[_Line]) -> None:
    """Refuse lines with cells beyond the header, and warn of those that end before its names."""
    width = len(header)
    too_long = [number for number, row in body if len(row) > width and _count_filled(row[width:])]
    if too_long:
        raise DataError(
            f"Lines {listing(too_long)} have more cells than the header's {width}. Look for "
            "decimal commas or commas in text that lack quotation marks, or a column with no "
            "name; or settle the layout with header= and skip=."
        )
    last_named = max(column for column, name in enumerate(header) if name.strip())
    too_short = [number for number, row in body if len(row) <= last_named]
    if too_short:
        warn(
            f"Lines {listing(too_short)} have fewer cells than the header; the last ones are "
            "missing."
        )


def _as_frame(header: Row, body: list[Row]) -> pd.DataFrame:
    """Pad the rows to the header's width, and keep the columns that have a name or a value."""
    width = len(header)
    frame = pd.DataFrame([row[:width] + [""] * (width - len(row)) for row in body], dtype=object)
    used_columns = [
        column
        for column, name in enumerate(header)
        if name.strip() or frame[column].str.strip().any()
    ]
    names = clean_names([header[column] for column in used_columns])
    return frame[used_columns].set_axis(names, axis=1)


def _guess_header_row(rows: list[Row]) -> int:
    """Return the index of the fullest row above the first row of data."""
    usual_width = _usual_width(rows)
    wide_rows = [index for index, row in enumerate(rows) if _count_filled(row) > usual_width / 2]
    data_rows = (index for index in wide_rows if _looks_like_data(rows[index], usual_width))
    first_data = next(data_rows, len(rows))

    candidates = [index for index in wide_rows if index < first_data]
    if candidates:
        has_row_labels = first_data < len(rows) and bool(rows[first_data][0].strip())
        # Of equal rows, `max` takes the first.
        return max(
            candidates, key=lambda index: _header_merit(rows[index], usual_width, has_row_labels)
        )

    # Names can be numbers, such as years, but then the next row has numbers in other columns.
    second_data = first_data + 1
    if second_data < len(rows) and _are_numeric(rows[first_data]) == _are_numeric(
        rows[second_data]
    ):
        raise DataError(
            "The table has no header: its first row holds numbers. Name the columns, or pass "
            "header=0 if those are their names."
        )
    return min(first_data, len(rows) - 1)


def _usual_width(rows: list[Row]) -> int:
    """Return the number of filled cells in a row that accounts for the most cells in all."""
    rows_by_width = Counter(map(_count_filled, rows))
    return max(rows_by_width, key=lambda width: (rows_by_width[width] * width, width))


def _looks_like_data(row: Row, usual_width: int) -> bool:
    """Tell whether a row is of full length, holds a number, and is not nearly empty."""
    is_full = len(row) >= usual_width and _count_filled(row) >= min(usual_width, 3)
    return is_full and any(_are_numeric(row))


def _header_merit(row: Row, usual_width: int, has_row_labels: bool) -> tuple[int, bool]:
    """Rank a row as the header: by how many columns it names, and then by being no comment."""
    named_columns = _count_filled(row)
    # The column of row labels often has no name.
    if has_row_labels and not row[0].strip():
        named_columns += 1
    return min(named_columns, usual_width), not row[0].startswith("#")


def _data_span(body: list[Row], header_width: int) -> tuple[int, int]:
    """Return where the data start and stop, between rows of units and rows of sums or notes."""
    numeric_columns = _numeric_columns(body[:_SAMPLE_ROWS])
    start = 0
    while start < len(body) - 2 and _is_metadata(body[start], numeric_columns):
        start += 1
    return start, _footer_start(body, start, header_width, numeric_columns)


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Return the columns with at least two numbers, and at least half as many as any other."""
    columns = zip_longest(*map(_are_numeric, rows), fillvalue=False)
    counts = [sum(column) for column in columns]
    least_count = max(max(counts, default=0) / 2, 2)
    return [column for column, count in enumerate(counts) if count >= least_count]


def _footer_start(
    body: list[Row], data_start: int, header_width: int, numeric_columns: list[int]
) -> int:
    """Walk up from the last row, and return the index at which summaries and notes begin.

    A row with a short label, such as "SD", is dropped only if a sure summary is found too.
    """
    footer_start = len(body)
    last_notes_start = len(body)
    has_summary = False
    while footer_start > data_start + 1:
        index = footer_start - 1
        label = _label(body[index])
        # A label that other rows have too names a group of sites.
        rows_above = body[data_start : min(index, _SAMPLE_ROWS)]
        is_repeated = any(_label(row) == label for row in rows_above)
        # The pattern for "st. dev." also matches a bare "st", which is no summary.
        names_a_summary = re.fullmatch(_SUMMARY_LABEL, label) and label != "st"

        if names_a_summary and not is_repeated:
            has_summary = True
        elif header_width > 2 and _is_note(body[index], body[data_start], numeric_columns):
            if last_notes_start == footer_start:
                last_notes_start = index
        elif is_repeated or not re.fullmatch(_SHORT_SUMMARY_LABEL, label):
            break
        footer_start = index
    return footer_start if has_summary else last_notes_start


def _is_metadata(row: Row, numeric_columns: list[int]) -> bool:
    """Tell whether a row holds units, methods or detection limits.

    Its label may say so. Otherwise it holds only dashes, or words where other rows have numbers.
    """
    if re.fullmatch(_METADATA_LABEL, _label(row)):
        return True
    if all(cell.strip().casefold() in BLANKS for cell in row) and "-" in row:
        return True
    cells = [row[column].strip() for column in numeric_columns if column < len(row)]
    least_words = 2 if len(numeric_columns) > 1 else 1
    return not any(_are_numeric(cells)) and sum(map(is_word, cells)) >= least_words


def _is_note(row: Row, data_row: Row, numeric_columns: list[int]) -> bool:
    """Tell whether a row at the foot is a remark, which its commas may have split into cells."""
    first_cell = row[0]
    if not is_word(first_cell):
        return False
    has_unusual_space = " " in first_cell.strip() and " " not in data_row[0].strip()
    if _count_filled(row) == 1:
        return len(row) == 1 or has_unusual_space or looks_numeric(data_row[0])

    is_prose = len(first_cell.split()) > 2 or ":" in first_cell or has_unusual_space
    cells = [row[column] for column in numeric_columns if column < len(row)]
    has_few_numbers = 2 * sum(_are_numeric(cells)) <= len(numeric_columns)
    return is_prose and any(map(is_word, cells)) and has_few_numbers


def _label(row: Row) -> str:
    """Return the first filled cell, in lower case and without a final colon or point."""
    first_filled = next(cell for cell in row if cell.strip())
    return first_filled.strip().rstrip(":.").casefold()


def _count_filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _are_numeric(row: Row) -> list[bool]:
    return [looks_numeric(cell) for cell in row]
