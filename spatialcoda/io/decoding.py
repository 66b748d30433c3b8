"""Decoding a text file, whose encoding is detected unless the user names it."""

import codecs
import re

from spatialcoda.runtime.errors import DataError, warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SINGLE_BYTE_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254"]
_MULTIBYTE_CODE_PAGES = ["cp932", "gb18030", "cp949"]

# The search for the zero bytes of UTF-16 reads this many bytes.
_HEAD_BYTES = 2000
# The guess at a code page reads this many bytes.
_SAMPLE_BYTES = 500_000

# A stray byte is one that is no valid UTF-8. The handler "surrogateescape" puts it in this range.
_STRAY_BYTE = "[\udc80-\udcff]"
_VALID_NON_ASCII = "[\u0080-\ud7ff\ufeff]"
_STRAY_BESIDE_NON_ASCII = f"{_STRAY_BYTE}[^\0-\x7f]|[^\0-\x7f]{_STRAY_BYTE}"
# Read as cp1252, other code pages give undefined bytes, runs of accents, or symbols inside words.
_GARBLED_WORD = r"\ufffd|[^\x00-\x7f]{4}|[a-zA-Z][³¹¿¾¼£¥¯][a-z]|[£¥¯][óa-z]"


def decode(content: bytes, encoding: str | None) -> str:
    """Return the text of a file, in the given encoding or the one that it seems to have."""
    if encoding is None:
        content = _repair_stray_bytes(content)
    encoding = encoding or _detect_encoding(content)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"The file is not {encoding} text. Name its encoding=.") from error
    if "\0" in text.rstrip("\0"):
        raise DataError("The file is not a text table. Save it as CSV, Excel or GeoPackage.")
    # A byte order mark may stand before the text, and padding or DOS's end-of-file mark after it.
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _repair_stray_bytes(content: bytes) -> bytes:
    """Turn UTF-8 with a few bytes pasted in from a Western code page into pure UTF-8.

    Any other content is returned as it is.
    """
    if content.isascii() or b"\0" in content[:_HEAD_BYTES]:
        return content
    text = content.decode("utf-8", errors="surrogateescape")
    stray_count = len(re.findall(_STRAY_BYTE, text))
    if stray_count == 0 or stray_count > len(re.findall(_VALID_NON_ASCII, text)):
        return content
    # Multibyte code pages pass for UTF-8 here and there, and their stray bytes come in runs.
    if re.search(_STRAY_BESIDE_NON_ASCII, text) and _fits_a_multibyte_code_page(content):
        return content
    warn(
        f"The file is UTF-8 but for {stray_count} stray bytes, which were read as cp1252. If "
        "letters look wrong, pass encoding=."
    )
    return re.sub(_STRAY_BYTE, _stray_as_cp1252, text).encode()


def _fits_a_multibyte_code_page(content: bytes) -> bool:
    return any("\ufffd" not in content.decode(page, "replace") for page in _MULTIBYTE_CODE_PAGES)


def _stray_as_cp1252(stray: re.Match[str]) -> str:
    original_byte = ord(stray[0]) & 0xFF
    return bytes([original_byte]).decode("cp1252", "replace")


def _detect_encoding(content: bytes) -> str:
    """Look for a byte order mark, then for UTF-16 and UTF-8, and only then guess a code page."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16, one of the two bytes of each ASCII character is zero.
    head = content[:_HEAD_BYTES]
    if head.count(0) > len(head) / 4:
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        guess = _guess_code_page(content[:_SAMPLE_BYTES])
        warn(f"The file is not UTF-8; read it as {guess}. If letters look wrong, pass encoding=.")
        return guess
    return "utf-8"


def _guess_code_page(sample: bytes) -> str:
    """Choose the Western European code page, unless that garbles words.

    A detector is asked only then, because a few accents tell it too little.
    """
    from charset_normalizer import from_bytes

    if not re.search(_GARBLED_WORD, sample.decode("cp1252", errors="replace")):
        return "cp1252"
    non_ascii_words = b" ".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", sample))
    code_pages = _SINGLE_BYTE_CODE_PAGES + _MULTIBYTE_CODE_PAGES
    best = from_bytes(non_ascii_words, cp_isolation=code_pages).best()
    return best.encoding if best else "latin-1"
