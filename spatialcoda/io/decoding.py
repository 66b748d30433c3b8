"""From the bytes of a file to its text."""

import codecs
import re

from spatialcoda.runtime.errors import DataError, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"]
_STRAY = "[\udc80-\udcff]"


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
