"""Recognises numbers and dates as people write them: "1 234,5", "<0.05" or "15.04.2016"."""

import re

# Spaces of any width, and apostrophes, may stand between thousands.
GAP = r"[ \u00a0\u202f\u2009'’]"


def _number_pattern(decimal_mark: str, thousands_mark: str) -> str:
    """Return the regular expression of a number in one notation."""
    grouped_digits = rf"[1-9][0-9]{{0,2}}(?:(?:\{thousands_mark}|{GAP})[0-9]{{3}})+"
    with_whole_part = rf"(?:[0-9]+|{grouped_digits})(?:\{decimal_mark}[0-9]*)?"
    fraction_alone = rf"\{decimal_mark}[0-9]+"
    exponent = r"(?:[eE][-+]?[0-9]+)?"
    infinity = r"[-+]?(?ai:inf)"
    return rf"[-+]?(?:{with_whole_part}|{fraction_alone}){exponent}|{infinity}"


# Each decimal mark has its pattern of a number.
NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# This translates the true minus sign and full-width characters to ASCII.
PLAIN = str.maketrans("−０１２３４５６７８９．－％", "-0123456789.-%")
# Laboratories have many ways to say that a value is below the detection limit.
_NON_DETECT = (
    r"n\.? ?d\.?"  # n.d.
    r"|b\.?d\.?(?:l\.?)?"  # b.d., BDL
    r"|(?:[<≤]|below) ?(?:l?lo[dqr]|m?[dr]\.?l\.?|l[dq])"  # <LOD, below MDL, <LQ
    r"|lod|b(?:ql|lq|ld)"
    r"|(?:not |un)detected|non-?detect"
    r"|(?:[<≤]|below) ?detection(?: limit)?"
)
NON_DETECT = f"(?i){_NON_DETECT}"
# A number may follow a less-than sign, and may end in a per cent or degree sign.
DECORATION = r"^[<≤]\s*|\s*[%°]$"
# A limit may also follow a word, as in "ND<0.3", "n.d. (<0.3)" or "<LOD (0.3)". It is the group.
LIMIT_AFTER_WORD = rf"(?i)^(?:{_NON_DETECT})[\s,:]*(?:\(\s*[<≤]?|[<≤])\s*([^()]+?)\s*\)?$"
_YEAR = r"(?:1[6-9]|2[0-2])\d\d"
_DAY = r"[0-3]?\d"
_MONTH_NAME = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_AND_MONTH = rf"{_YEAR}[-./](?:0?[1-9]|1[0-2])"
# The groups are the first number, the separator and the second number. Only after slashes may the
# year be short, since codes such as 01.02.03 are common.
YEAR_LAST = rf"^\s*({_DAY})([-./]) ?({_DAY})(?:[-./] ?{_YEAR}|/\d\d)"
NAMED_MONTH = rf"(?:{_DAY}[- ]{_MONTH_NAME}|{_MONTH_NAME} {_DAY}),?[- ](?:{_YEAR}|\d\d)"
# A time may follow a date.
DATE = rf"(?:\s*{_YEAR_AND_MONTH}[-./]{_DAY}|{YEAR_LAST}|{NAMED_MONTH})(?:[T ]\d\d?:\d.*)?\s*"
# These numbers often stand for a missing value.
MISSING_CODES = (-999, -9999, -99999, -32768)
# These stand for a missing value, in any letter case.
BLANKS = {"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#na", "-", "–", ".", "?"}


def looks_numeric(cell: str) -> bool:
    """Say whether a cell is a number, with either a decimal point or a decimal comma."""
    plain = re.sub(LIMIT_AFTER_WORD, r"\1", cell.strip().translate(PLAIN))
    undecorated = re.sub(DECORATION, "", plain)
    return any(re.fullmatch(pattern, undecorated) for pattern in NUMBER.values())


def is_above_limit(cell: str) -> bool:
    """Say whether a cell gives only a lower bound, as ">120" does."""
    cell = cell.strip()
    return cell.startswith((">", "≥")) and looks_numeric(cell[1:].lstrip("= "))


def is_word(cell: str) -> bool:
    """Say whether a cell is neither a blank, a number nor a non-detect."""
    cell = cell.strip()
    return not (cell.casefold() in BLANKS or looks_numeric(cell) or re.fullmatch(NON_DETECT, cell))
