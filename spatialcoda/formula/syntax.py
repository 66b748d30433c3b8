"""The text of a formula: its sides, and which expressions it may hold."""

import ast
import keyword
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from spatialcoda.formula.expressions import CONTRASTS, check_node
from spatialcoda.runtime.errors import DataError, listing

_OTHER_LANGUAGES = {
    r"(?<![\w.`)])\.(?![\w.`])": "A dot does not stand for the other columns. Name each term.",
    r"\boffset\s*\(": "There is no offset: a row's total cancels from its shares.",
    r"(^|\+)\s*\([^()|<>=]*\|[^()<>=]*\)\s*($|\+)": "Groups are effects: for (1 | site), "
    "write effects=[Replicated(IID('site'))], and add by='x' for a slope.",
    r"\b(s|te|f)\s*\(": "For a smooth curve, write bs(x, df=5), or effects=[Replicated(RW2('x'))].",
}
# Larger counts and exponents would take hours to refuse.
_MOST_TERMS = 20_000
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_ALIAS = r"_v\d+_"
# Q("name"), `name` or a bare name; a function, a member, a keyword argument; or text.
_TOKEN = re.compile(
    r"""\bQ\(\s*['"](?P<q>[^'"]+)['"]\s*\)|`[^`]+`|(?P<text>'[^']*'|"[^"]*")"""
    r"|(?<![\w.])(?:(?P<call>[^\W\d][\w.]*\s*(?=\(|=(?!=))|(?:np|contr)\.\w+)|[^\W\d]\w*(?:\.\w+)*)"
)


@dataclass(frozen=True)
class Formula:
    """The parts on the left, and one or more sets of terms on the right."""

    parts: tuple[str, ...]
    sides: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Formula":
        left, tilde, right = text.partition("~") if isinstance(text, str) else ("", "", "")
        parts = tuple(part.strip().strip("`") for part in re.findall(r"(?:`[^`]*`|[^+])+", left))
        sides = tuple(_split_sides(right))
        if not tilde or not parts or not all(parts) or not all(sides) or "~" in right:
            raise DataError(
                f"Cannot read the formula {text!r}. Write the parts, a tilde, then the terms: "
                "'sand + silt + clay ~ depth', or '... ~ 1' for no covariates."
            )
        if repeated := {part for part in parts if parts.count(part) > 1}:
            raise DataError(f"The formula lists {listing(sorted(repeated))} twice on its left.")
        return cls(parts, sides)

    def __str__(self) -> str:
        parts = (part if part.isidentifier() else f"`{part}`" for part in self.parts)
        return f"{' + '.join(parts)} ~ {' | '.join(self.sides)}"


class Side:
    """A set of terms in which every column has a safe alias, so formulaic never sees its name.

    A column inside C() has an alias of its own, and can be a number elsewhere.
    """

    def __init__(self, text: str, known: Iterable[object]) -> None:
        self._aliases: dict[tuple[str, bool], str] = {}
        self.columns: dict[str, tuple[str, bool]] = {}
        self.text = _TOKEN.sub(self._alias, _quote_columns(text, known))
        self._spellings = {alias: key[0] for key, alias in self._aliases.items()}
        bare = re.sub(_QUOTED, "", self.text)
        for pattern, answer in _OTHER_LANGUAGES.items():
            if re.search(pattern, bare):
                raise DataError(f"Cannot use the terms {text!r}. {answer}")
        if _expansion(_outside_calls(bare)) > np.log(_MOST_TERMS):
            raise DataError(f"The terms {text!r} make too many interactions. Name fewer.")

    def spelled(self, label: str) -> str:
        """A label or message of formulaic's, in the user's words."""

        def restore(match: re.Match[str]) -> str:
            inside = label.count("(", 0, match.start()) > label.count(")", 0, match.start())
            spelling = self._spellings.get(match[0], match[0])
            return spelling if inside else spelling.strip("`")

        return re.sub(_ALIAS, restore, label)

    def inside(self, expressions: list[str], wanted: Callable[[ast.AST], bool]) -> set[str]:
        """The columns anywhere below the wanted nodes."""
        nodes = [node for text in expressions for node in ast.walk(ast.parse(text)) if wanted(node)]
        names = {getattr(below, "id", "") for node in nodes for below in ast.walk(node)}
        return {name for alias, (name, _) in self.columns.items() if alias in names}

    def check(self, expression: str) -> None:
        """Refuse all but arithmetic and known transforms, so that a formula runs no other code."""
        term = self.spelled(expression)
        try:
            check_node(ast.parse(expression, mode="eval").body, term)
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise DataError(f"Cannot read the term {term!r}: {error}.") from error

    def _alias(self, match: re.Match[str]) -> str:
        token, before = match[0], match.string[: match.start()]
        argument = re.search(r"(,|\bcontrasts\s*=)\s*$", before) and token in CONTRASTS
        member = ".__" in token and token[0] != "`"
        if match["text"] or match["call"] or argument or keyword.iskeyword(token) or member:
            return token
        alone = re.match(r"\s*[,)]", match.string[match.end() :])
        declared = bool(alone and re.search(r"\b(C|factor)\s*\(\s*$", before))
        alias = self._aliases.setdefault((token, declared), f"_v{len(self._aliases)}_")
        self.columns[alias] = (match["q"] or token.strip("`"), declared)
        return alias


def _quote_columns(side: str, columns: Iterable[object]) -> str:
    """Put backticks round columns whose names hold dots or spaces, or are Python's words."""
    names = [name for name in map(str, columns) if re.fullmatch(r"[^\W\d][\w. ]*", name)]
    odd = [name for name in names if not name.isidentifier() or keyword.iskeyword(name)]
    if not odd:
        return side
    choices = "|".join(map(re.escape, sorted(odd, key=len, reverse=True)))
    return re.sub(
        rf"{_QUOTED}|(?<![\w.])({choices})(?![\w.(])",
        lambda match: f"`{match[1]}`" if match[1] else match[0],
        side,
    )


def _outside_calls(text: str) -> str:
    """With each call cut down to its name, so that only the formula's own operators are left."""
    kept, depth = "", 0
    for letter in text:
        if depth or letter == "{" or (letter == "(" and re.search(r"\w\s*$", kept)):
            depth += (letter in "({") - (letter in ")}")
        else:
            kept += letter
    return kept


def _expansion(text: str) -> float:
    """The log of a bound on the number of terms."""
    powers = [float(power) for power in re.findall(r"(?:\*\*|\^)[\s(]*(\d+)", text)]
    groups = [group.count("+") + 1 for group in re.findall(r"\((.*)\)\s*(?:\*\*|\^)", text)]
    crossed = max(len(re.findall(r"\b\s*\*\s*\b", term)) for term in text.split("+"))
    raised = np.prod(powers) * np.log(max([*groups, 1.1])) / 1.5
    return max(raised, (crossed + text.count(")*") + text.count(") *")) * np.log(2))


def _split_sides(text: str) -> list[str]:
    sides, depth = [""], 0
    for token in re.findall(rf"{_QUOTED}|.", text, flags=re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token == "|" and depth == 0:
            sides.append("")
        else:
            sides[-1] += token
    return [side.strip() for side in sides]
