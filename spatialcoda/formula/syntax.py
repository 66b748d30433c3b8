"""Reads the text of a formula, and prepares each set of its terms for formulaic.

In ``sand + silt + clay ~ depth | depth + slope``, the *parts* stand on the left of the tilde. Each
set of terms on its right, between bars, is a *side*. A side's smooth terms, s(…), and its groups,
(1 | …), are taken out. formulaic gets the *plain* terms that remain.
"""

import ast
import keyword
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spatialcoda.formula.expressions import CONTRASTS
from spatialcoda.runtime.errors import DataError, listing

_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
# A part runs up to the next plus sign that is outside backticks.
_PART = r"(?:`[^`]*`|[^+])+"
_ALIAS = r"_v\d+_"
_TOKEN = re.compile(
    r"""
      \bQ\(\s*['"](?P<name_in_q>[^'"]+)['"]\s*\)    # a column, as Q("name")
    | `[^`]+`                                       # a column, as `name`
    | (?P<string>'[^']*'|"[^"]*")
    | (?<![\w.])(?:
          (?P<code>
              [^\W\d][\w.]*\s*(?=\(|=(?!=))         # a function, or a keyword argument
            | (?:np|contr)\.\w+                     # a member of a module
          )
        | [^\W\d]\w*(?:\.\w+)*                      # a bare name
      )
    """,
    re.VERBOSE,
)

# An argument of s() may hold brackets, three deep.
_BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_ARGUMENT = rf"(?:`[^`]*`|{_BRACKETS}|[^(),`])++"
_SMOOTH = re.compile(rf"s\s*\(((?:{_ARGUMENT}|,)*+)\)")
_COLUMN = r"\s*(?:`[^`]+`|\w[\w. ]*)\s*"
_GROUPS = re.compile(rf"\(\s*1\s*\|({_COLUMN}(?:[/:]{_COLUMN})*)\)")
_LONG_SMOOTH = re.compile(
    rf"\bs\s*\((?P<shown>(?:{_ARGUMENT},){{3}})(?:{_ARGUMENT},)+{_ARGUMENT}\)"
)

# Other packages' formulas have syntax that these lack. Each pattern has its advice.
_FOREIGN_SYNTAX = {
    r"(?<![\w.`)])\.(?![\w.`])": "A dot does not stand for the other columns. Name each term.",
    r"\boffset\s*\(": "There is no offset: a row's total cancels from its shares.",
    r"(^|\+)\s*\([^()|<>=]*\|([^()<>=]|\(\w*\))*\)\s*($|\+)": (
        "Groups are written (1 | site), (1 | site/plot) or (1 | site:year), among the formula's "
        "own terms. For a slope in each group, add effects=[Replicated(IID('site'), by='x')]."
    ),
    r"\b(te|ti|f)\s*\(": "For a smooth function of one column or of several, write s(a, b).",
    r"\bs\s*\(": (
        "s() must stand alone between plus signs, and not in precision=. It already lets its "
        "columns interact, factors too: write s(x, group)."
    ),
}

# A message quotes this many characters at each end of a long formula.
_QUOTED_END = 40
# More terms than this would take hours to expand, only to be refused.
_MOST_TERMS = 20_000
# A sum of n terms to the power p has fewer than n^p distinct products, so p is discounted.
_POWER_DISCOUNT = 1.5
# Even one term takes time to raise to a huge power, so n counts as at least this.
_SMALLEST_BASE = 1.1


@dataclass(frozen=True)
class Formula:
    """The parts on the left, and one or more sets of terms on the right."""

    parts: tuple[str, ...]
    sides: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Formula":
        """Split a formula into its parts and its sides. The terms themselves are read later."""
        if not isinstance(text, str):
            raise _unreadable_formula(text)
        tildes = [token.start() for token in re.finditer(r"`[^`]*`|~", text) if token[0] == "~"]
        if len(tildes) != 1:
            raise _unreadable_formula(text)
        left, right = text[: tildes[0]], text[tildes[0] + 1 :]
        parts = tuple(part.strip().strip("`") for part in re.findall(_PART, left))
        sides = tuple(_split(right, "|"))
        if not parts or not all(parts) or not all(sides):
            raise _unreadable_formula(text)
        repeated = {part for part in parts if parts.count(part) > 1}
        if repeated:
            raise DataError(f"The formula lists {listing(sorted(repeated))} twice on its left.")
        return cls(parts, sides)

    @property
    def groups(self) -> tuple[tuple[str, ...], ...]:
        """The columns of each group. Refuse sides that have different ones."""
        groups = split_side(self.sides[0]).groups
        if any(set(split_side(side).groups) != set(groups) for side in self.sides):
            raise DataError("A group such as (1 | site) enters all parts. Write it in every set.")
        return groups

    def __str__(self) -> str:
        parts = (part if part.isidentifier() else f"`{part}`" for part in self.parts)
        return f"{' + '.join(parts)} ~ {' | '.join(self.sides)}"


def quoted(text: object) -> str:
    """Quote a formula or its terms in a message. Of a long one, only both ends are shown."""
    whole = repr(text)
    if len(whole) <= 3 * _QUOTED_END:
        return whole
    return f"{whole[:_QUOTED_END]} ... {whole[-_QUOTED_END:]}"


def _unreadable_formula(text: object) -> DataError:
    return DataError(
        f"Cannot read the formula {quoted(text)}. Write the parts, a tilde, then the terms: "
        "'sand + silt + clay ~ depth', or '... ~ 1' for no covariates."
    )


def _split(text: str, separator: str) -> list[str]:
    """Split the text at each separator that is outside brackets and quotes."""
    ends = [-1]
    depth = 0
    for token in re.finditer(rf"{_QUOTED}|[][(){{}}]|{re.escape(separator)}", text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == separator and depth == 0:
            ends.append(token.start())
    return [text[start + 1 : end].strip() for start, end in pairwise([*ends, len(text)])]


class SplitSide(NamedTuple):
    """The text of a side's plain terms, that of each smooth one, and each group's columns."""

    plain: str
    smooths: tuple[str, ...]
    groups: tuple[tuple[str, ...], ...]


@lru_cache(maxsize=64)
def split_side(side: str) -> SplitSide:
    """Take the smooth terms and the groups out of a side."""
    plain, smooths, groups = [], [], []
    for piece in _split(side, "+"):
        first, *removed = _split(piece, "-")
        if call := _SMOOTH.fullmatch(first):
            smooths.append(f"s({', '.join(_split(call[1], ','))})")
        elif bracket := _GROUPS.fullmatch(first):
            # site/plot stands for site, and for site:plot.
            columns: tuple[str, ...] = ()
            for level in _split(bracket[1], "/"):
                columns += tuple(name.strip("`") for name in _split(level, ":"))
                groups.append(columns)
        else:
            plain.append(piece)
            continue
        if removed:
            plain.append(" - ".join(["1", *removed]))
    if not (smooths or groups):
        return SplitSide(side, (), ())
    distinct = tuple(dict.fromkeys(smooths)), tuple(dict.fromkeys(groups))
    return SplitSide(" + ".join(plain) or "1", *distinct)


def smooth_arguments(smooth: str) -> list[str]:
    """Return the text of each argument of a term from `split_side`."""
    return _split(smooth[2:-1], ",")


def abridged(text: str) -> str:
    """Cut each long list of a smooth term's arguments down to its first few."""
    return _LONG_SMOOTH.sub(lambda match: f"s({match['shown']} ...)", text)


class ColumnUse(NamedTuple):
    """A column in a set of terms, and whether C() or factor() declares it a factor there."""

    name: str
    declared_factor: bool


class Side:
    """A set of terms in which every column has a safe alias, so formulaic never sees its name.

    A column inside C() has a separate alias, and so can be a number elsewhere. So has each of its
    uses within one call, as formulaic keeps the constants of only one of two identical calls there.

    Attributes
    ----------
    text
        The terms with aliases: ``log(pH.w) + C(soil)`` becomes ``log(_v0_) + C(_v1_)``.
    columns
        The column that each alias stands for.
    """

    def __init__(self, text: str, column_labels: Iterable[object]) -> None:
        self.columns: dict[str, ColumnUse] = {}
        self._alias_of_use: dict[tuple[str, bool, int], str] = {}
        self._uses_in_call: Counter[tuple[str, str]] = Counter()
        self._spelling_of_alias: dict[str, str] = {}
        self.text = _TOKEN.sub(self._replace_token, _quote_columns(text, column_labels))

        unquoted = re.sub(_QUOTED, "", self.text)
        if unquoted.count("(") != unquoted.count(")"):
            raise DataError(f"Cannot read the terms {quoted(text)}: their brackets do not pair up.")
        for pattern, advice in _FOREIGN_SYNTAX.items():
            if re.search(pattern, unquoted):
                raise DataError(f"Cannot use the terms {quoted(text)}. {advice}")
        if _log_term_count(_without_arguments(unquoted)) > np.log(_MOST_TERMS):
            raise DataError(f"The terms {quoted(text)} make too many interactions. Name fewer.")

    def restore_names(self, label: str) -> str:
        """Put the user's spelling of each column back into a label or message of formulaic's."""

        def spelling_of(alias: re.Match[str]) -> str:
            spelling = self._spelling_of_alias.get(alias[0], alias[0])
            before = label[: alias.start()]
            inside_call = before.count("(") > before.count(")")
            return spelling if inside_call else spelling.strip("`")

        return re.sub(_ALIAS, spelling_of, label)

    def columns_in(self, trees: Iterable[ast.AST]) -> set[str]:
        """Return the names of the columns whose aliases occur anywhere in these syntax trees."""
        nodes = (node for tree in trees for node in ast.walk(tree))
        identifiers = {node.id for node in nodes if isinstance(node, ast.Name)}
        return {use.name for alias, use in self.columns.items() if alias in identifiers}

    def _replace_token(self, token: re.Match[str]) -> str:
        """Return a column's alias, and record it. Return any other token as it is."""
        spelling = token[0]
        if not _is_column(token):
            return spelling
        declared_factor = _is_declared_factor(token)
        next_alias = f"_v{len(self._alias_of_use)}_"
        # All tokens within one outermost call have the same text before that call.
        call = _without_arguments(re.sub(_QUOTED, "_", token.string[: token.start()]))
        self._uses_in_call[call, spelling] += 1
        use = spelling, declared_factor, self._uses_in_call[call, spelling]
        alias = self._alias_of_use.setdefault(use, next_alias)
        self._spelling_of_alias[alias] = spelling
        self.columns[alias] = ColumnUse(token["name_in_q"] or spelling.strip("`"), declared_factor)
        return alias


def _is_column(token: re.Match[str]) -> bool:
    """Say whether a match of `_TOKEN` names a column."""
    spelling = token[0]
    if token["string"] or token["code"] or keyword.iskeyword(spelling):
        return False
    if ".__" in spelling and not spelling.startswith("`"):
        # A special attribute stays in the text, where `check_expression` refuses it.
        return False
    # In C(soil, Sum), Sum is a contrast. Anywhere else it could be a column.
    before = token.string[: token.start()]
    is_later_argument = re.search(r"(,|\bcontrasts\s*=)\s*$", before)
    return not (is_later_argument and spelling in CONTRASTS)


def _is_declared_factor(token: re.Match[str]) -> bool:
    """Say whether a match of `_TOKEN` is the whole first argument of C() or factor()."""
    opens_call = re.search(r"\b(C|factor)\s*\(\s*$", token.string[: token.start()])
    ends_argument = re.match(r"\s*[,)]", token.string[token.end() :])
    return bool(opens_call and ends_argument)


def _quote_columns(side: str, column_labels: Iterable[object]) -> str:
    """Put backticks round columns whose names hold dots or spaces, or are Python's keywords."""
    mentioned = (name for name in map(str, column_labels) if name in side)
    names = [name for name in mentioned if re.fullmatch(r"[^\W\d][\w. ]*", name)]
    need_quotes = [name for name in names if not name.isidentifier() or keyword.iskeyword(name)]
    if not need_quotes:
        return side
    longest_first = "|".join(map(re.escape, sorted(need_quotes, key=len, reverse=True)))
    # Quoted text is matched too, so that no name inside it is touched.
    return re.sub(
        rf"{_QUOTED}|(?<![\w.])(?P<name>{longest_first})(?![\w.(])",
        lambda match: f"`{match['name']}`" if match["name"] else match[0],
        side,
    )


def _without_arguments(text: str) -> str:
    """Cut each call down to its name and drop code in braces, to leave the formula's operators."""
    kept = ""
    depth = 0
    for piece in re.split(r"([(){}])", text):
        opens_call = piece == "(" and re.match(r"\w", kept.rstrip()[-1:])
        if depth == 0 and not opens_call and piece != "{":
            kept += piece
        elif piece in ("(", "{"):
            depth += 1
        elif piece in (")", "}"):
            depth -= 1
    return kept


def _log_term_count(text: str) -> float:
    """Return the log of a rough bound on the number of terms, once powers and products expand."""
    exponents = [float(power) for power in re.findall(r"(?:\*\*|\^)[\s(]*(\d+)", text)]
    raised_sums = re.findall(r"\((.*)\)\s*(?:\*\*|\^)", text)
    sum_lengths = [raised.count("+") + 1 for raised in raised_sums]
    base = max([*sum_lengths, _SMALLEST_BASE])
    from_powers = np.prod(exponents) * np.log(base) / _POWER_DISCOUNT

    # Each crossing doubles the terms: a * b is a + b + a:b.
    name_crossings = max(len(re.findall(r"\b\s*\*\s*\b", term)) for term in text.split("+"))
    bracket_crossings = text.count(")*") + text.count(") *")
    from_crossings = (name_crossings + bracket_crossings) * np.log(2)
    return max(from_powers, from_crossings)
