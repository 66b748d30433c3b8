"""From a text file to rows of cells. Encoding and delimiter are detected unless they are given."""

import csv
import io
import re
from collections import Counter
from functools import partial
from itertools import islice

from spatialcoda.data.numerals import looks_numeric
from spatialcoda.runtime.errors import DataError, listing, warn

# Among all that it knows, the detector takes a few Western accents for Chinese.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp932", "cp949", "gb18030"),
)
# A warning quotes from this many words that are not ASCII.
_QUOTED_FROM = 500
# The evidence for each candidate is multiplied by its weight, and a tie goes to the first.
# Commas and spaces also occur inside cells, so they need more evidence.
_DELIMITER_WEIGHTS = {"\t": 1.0, ";": 1.0, ",": 0.6, "|": 1.0, " ": 0.2}
# This is added to the share of numeric cells, so that a table of words has some evidence too.
_BASE_EVIDENCE = 0.05

# The delimiter is judged on this much of the text.
_SAMPLE_CHARACTERS = 200_000
_SAMPLE_ROWS = 100
_SAMPLE_COLUMNS = 200

# Coordinates such as 5°43'12"E and 5.74 W count as numbers.
_ANGLE = r"-?\d+ ?[°º][\d.'\"′″ ]*[NSEW]?|[\d.]+ ?[NSEW]"
# Excel reads a first line such as "sep=;" as the name of the delimiter.
_DECLARATION = r'"?sep=(.)"?[\r\n]'
# This is added as a last line. It comes back as a row only if all quotation marks are closed.
_SENTINEL = "\0"


def decode(content: bytes, encoding: str | None) -> str:
    """Return the text of a file, in the given encoding or the one that it seems to have."""
    import chardet

    detect = partial(chardet.detect, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    chosen = encoding or detect(content, compat_names=False)["encoding"]
    try:
        # A byte order mark may stand before the text, and padding or DOS's end mark after it.
        text = content.decode(chosen or "latin-1").lstrip("\ufeff").rstrip("\0\x1a")
    except (UnicodeError, LookupError) as error:
        raise DataError(f"The file is not {chosen} text. Name its encoding=.") from error
    if chosen is None or "\0" in text:
        raise DataError("The file is not a text table. Save it as CSV, Excel or GeoPackage.")
    if encoding is None and not (text.isascii() or chosen.startswith("utf")):
        non_ascii_words = islice(re.finditer(r"\w{0,20}[^\0-\x7f]\w{0,20}", text), _QUOTED_FROM)
        warn(
            f"The file is not UTF-8; read it as {chosen}, which gives "
            f"{listing(dict.fromkeys(word[0] for word in non_ascii_words))}. If that looks "
            "wrong, pass encoding=."
        )
    return text


def split_rows(text: str, delimiter: str | None) -> tuple[list[list[str]], str]:
    """Return the rows of cells, and the delimiter between the cells."""
    declaration = re.match(_DECLARATION, text)
    if declaration:
        delimiter = delimiter or declaration[1]
        # The line break stays, so that the lines keep their numbers.
        text = text[declaration.end() - 1 :]
    delimiter = delimiter or _detect_delimiter(text[:_SAMPLE_CHARACTERS])
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"The delimiter must be one character, such as ';', not {delimiter!r}.")

    *rows, last_row = _parse(text.rstrip("\r\n") + "\n" + _SENTINEL, delimiter)
    if last_row != [_SENTINEL]:
        raise DataError(f"A quotation mark near line {len(rows) + 1} is never closed. Remove it.")
    if len(rows) < text.rstrip().count("\n"):
        _warn_of_swallowed_lines(rows, delimiter)
    return rows, delimiter


def _parse(text: str, delimiter: str, most_rows: int | None = None) -> list[list[str]]:
    """Parse the whole text, or a sample of `most_rows`."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    # A cell may hold a long polygon. The limit is the process's, so it is put back.
    usual_limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    try:
        return list(islice(reader, most_rows))
    finally:
        csv.field_size_limit(usual_limit)


def _warn_of_swallowed_lines(rows: list[list[str]], delimiter: str) -> None:
    """Warn of the first cell that holds a line break and as many delimiters as a whole row."""
    for line_number, row in enumerate(rows, start=1):
        if any("\n" in cell and cell.count(delimiter) >= len(row) - 1 for cell in row):
            warn(
                f"A quoted cell near line {line_number} swallows whole lines. Look for a stray "
                "quote."
            )
            return


def _detect_delimiter(sample: str) -> str:
    return max(_DELIMITER_WEIGHTS, key=lambda delimiter: _evidence_for(delimiter, sample))


def _evidence_for(delimiter: str, sample: str) -> float:
    """Score a delimiter. The right one gives rows of one length, and cells that are numbers."""
    rows = [row for row in _parse(sample, delimiter, _SAMPLE_ROWS) if any(map(str.strip, row))]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0.0
    usual_width, _ = widths.most_common(1)[0]
    regular_rows = [row for row in rows if len(row) == usual_width]
    cells = [cell for row in regular_rows for cell in row[:_SAMPLE_COLUMNS] if cell.strip()]

    regular_share = len(regular_rows) / len(rows)
    numeric_share = sum(map(_is_number_or_angle, cells)) / max(len(cells), 1)
    return regular_share * (_BASE_EVIDENCE + numeric_share) * _DELIMITER_WEIGHTS[delimiter]


def _is_number_or_angle(cell: str) -> bool:
    return looks_numeric(cell) or bool(re.fullmatch(_ANGLE, cell))
