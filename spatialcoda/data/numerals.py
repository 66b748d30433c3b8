"""Numbers as people write them."""

import re

GAP = r"[ \u00a0\u202f\u2009'’]"
# For each decimal mark, the pattern of a number.
NUMBER = {
    mark: rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:\{other}|{GAP})[0-9]{{3}})+)"
    rf"(?:\{mark}[0-9]*)?|\{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]?(?ai:inf)"
    for mark, other in (".,", ",.")
}
PLAIN = str.maketrans("−０１２３４５６７８９．－％", "-0123456789.-%")
DECORATION = r"^[<≤]\s*|\s*[%°]$"
NON_DETECT = (
    r"(?i)n\.? ?d\.?|b\.?d\.?(?:l\.?)?|(?:[<≤]|below) ?(?:l?lo[dqr]|m?[dr]\.?l\.?|l[dq])"
    r"|lod|b(?:ql|lq|ld)|(?:not |un)detected|non-?detect|(?:[<≤]|below) ?detection(?: limit)?"
)
BLANKS = {"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#na", "-", "–", ".", "?"}


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number in either notation."""
    bare = re.sub(DECORATION, "", cell.strip().translate(PLAIN))
    return any(re.fullmatch(pattern, bare) for pattern in NUMBER.values())


def is_word(cell: str) -> bool:
    """Whether a cell has no place among numbers."""
    cell = cell.strip()
    return not (cell.casefold() in BLANKS or looks_numeric(cell) or re.fullmatch(NON_DETECT, cell))
