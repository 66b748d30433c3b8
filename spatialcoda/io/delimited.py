"""From the bytes of a text file to rows of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from spatialcoda.data.numerals import looks_numeric
from spatialcoda.runtime.errors import DataError, warn

_ANGLE = r"-?\d+ ?[°º][\d.'\"′″ ]*[NSEW]?|[\d.]+ ?[NSEW]"
_DELIMITERS = "\t;,| "


def split_rows(text: str, delimiter: str | None) -> tuple[list[list[str]], str]:
    """Rows of cells, and the delimiter between them."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or max(_DELIMITERS, key=lambda one: _plausibility(text[:200_000], one))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"The delimiter must be one character, such as ';', not {delimiter!r}.")
    *rows, last = _rows(text.rstrip("\r\n") + "\n\0", delimiter, None)
    if last != ["\0"]:
        raise DataError(f"A quotation mark near line {len(rows) + 1} is never closed. Remove it.")
    if len(rows) < text.rstrip().count("\n"):
        spanning = (
            k for k, row in enumerate(rows, 1) if any(_holds_rows(c, row, delimiter) for c in row)
        )
        if lines := list(spanning):
            warn(
                f"A quoted cell near line {lines[0]} swallows whole lines. Look for a stray quote."
            )
    return rows, delimiter


def _holds_rows(cell: str, row: list[str], delimiter: str) -> bool:
    return "\n" in cell and cell.count(delimiter) >= len(row) - 1


def _rows(text: str, delimiter: str, count: int | None) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for row in islice(reader, count):
            rows.append(row)
    except csv.Error as error:
        if count is None:
            raise DataError(
                f"Cannot read line {reader.line_num}: {error}. Look for an unclosed quotation mark."
            ) from error
    return rows


def _plausibility(sample: str, delimiter: str) -> float:
    """The right delimiter gives rows of one length, and cells that are numbers."""
    rows = [row for row in _rows(sample, delimiter, 100) if any(map(str.strip, row))]
    lengths = Counter(len(row) for row in rows if len(row) > 1)
    if not lengths:
        return 0.0
    width, regular = lengths.most_common(1)[0]
    cells = [cell for row in rows if len(row) == width for cell in row[:200] if cell.strip()]
    numeric = sum(looks_numeric(cell) or bool(re.fullmatch(_ANGLE, cell)) for cell in cells) / max(
        len(cells), 1
    )
    # Spaces and commas also occur inside cells, so they need more evidence.
    return regular / len(rows) * (0.05 + numeric) * {" ": 0.2, ",": 0.6}.get(delimiter, 1.0)
