"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from spatialcoda.data.numerals import looks_numeric
from spatialcoda.runtime.errors import DataError, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"]
_STRAY = "[\udc80-\udcff]"
_ANGLE = r"-?\d+ ?[°º][\d.'\"′″ ]*[NSEW]?|[\d.]+ ?[NSEW]"
_DELIMITERS = "\t;,| "


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file, in the given encoding or the one it seems to have."""
    if encoding is None:
        content = _mended(content)
    encoding = encoding or _detect_encoding(content)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"The file is not {encoding} text. Name its encoding=.") from error
    if "\0" in text.rstrip("\0"):
        raise DataError("The file is not a text table. Save it as CSV, Excel or GeoPackage.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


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


def _mended(content: bytes) -> bytes:
    """UTF-8 with a few bytes pasted in from a Western code page, as pure UTF-8."""
    if content.isascii() or b"\0" in content[:2000]:
        return content
    text = content.decode("utf-8", errors="surrogateescape")
    stray = len(re.findall(_STRAY, text))
    if not 0 < stray <= len(re.findall("[\u0080-\ud7ff\ufeff]", text)):
        return content
    # Two-byte code pages pass for UTF-8 here and there, and their strays come in runs.
    in_runs = re.search(f"{_STRAY}[^\0-\x7f]|[^\0-\x7f]{_STRAY}", text)
    if in_runs and any("\ufffd" not in content.decode(one, "replace") for one in _CODE_PAGES[-3:]):
        return content
    warn(
        f"The file is UTF-8 but for {stray} stray bytes, which were read as cp1252. If letters "
        "look wrong, pass encoding=."
    )
    return re.sub(
        _STRAY, lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text
    ).encode()


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        guess = _code_page(content)
        warn(f"The file is not UTF-8; read it as {guess}. If letters look wrong, pass encoding=.")
        return guess
    return "utf-8"


def _code_page(content: bytes) -> str:
    """Western European, unless that garbles words: a few accents tell a detector too little."""
    from charset_normalizer import from_bytes

    western = content[:500_000].decode("cp1252", errors="replace")
    if not re.search(r"\ufffd|[^\x00-\x7f]{4}|[a-zA-Z][³¹¿¾¼£¥¯][a-z]|[£¥¯][óa-z]", western):
        return "cp1252"
    words = b" ".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", content[:500_000]))
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"
