"""The text of a formula: its sides, and which expressions it may hold."""

import ast
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spatialcoda.runtime.errors import DataError, listing

_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_TRANSFORMS = {
    *("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs"),
    *("log", "log2", "log10", "exp", "exp2", "exp10", "abs"),
    *_CONTRASTS,
}
# Element-wise functions only: with any other, a row's prediction would depend on its neighbours.
_MEMBERS = {
    "np": {name for name, value in vars(np).items() if getattr(value, "signature", "") is None}
    | {"where", "clip", "round", "pi", "e"},
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS"},
}
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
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

    def spelled(self, label: str) -> str:
        """A label or message of formulaic's, in the user's words."""

        def restore(match: re.Match[str]) -> str:
            inside = label.count("(", 0, match.start()) > label.count(")", 0, match.start())
            spelling = self._spellings.get(match[0], match[0])
            return spelling if inside else spelling.strip("`")

        return re.sub(_ALIAS, restore, label)

    def check(self, expression: str) -> None:
        """Refuse all but arithmetic and known transforms, so that a formula runs no other code."""
        term = self.spelled(expression)
        try:
            self._visit(ast.parse(expression, mode="eval").body, term)
        except (SyntaxError, RecursionError) as error:
            raise DataError(f"Cannot read the term {term!r}: {error}.") from error

    def _alias(self, match: re.Match[str]) -> str:
        token, before = match[0], match.string[: match.start()]
        argument = re.search(r"(,|\bcontrasts\s*=)\s*$", before) and token in _CONTRASTS
        if match["text"] or match["call"] or argument or keyword.iskeyword(token):
            return token
        alone = re.match(r"\s*[,)]", match.string[match.end() :])
        declared = bool(alone and re.search(r"\b(C|factor)\s*\(\s*$", before))
        alias = self._aliases.setdefault((token, declared), f"_v{len(self._aliases)}_")
        self.columns[alias] = (match["q"] or token.strip("`"), declared)
        return alias

    def _visit(self, node: ast.AST, term: str) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name) or _is_member(node):
            return
        if isinstance(node, ast.Call) and (_is_member(node.func) or _called(node) in _TRANSFORMS):
            children = [*node.args, *node.keywords]
            first = node.args[0] if node.args else None
            if _called(node) in ("C", "factor") and not isinstance(first, ast.Name | ast.Compare):
                raise DataError(f"In {term!r}, C() needs a column. Add one to the data.")
        elif isinstance(node, ast.BitXor):
            raise DataError(f"In {term!r}, write a power as ** and not as ^.")
        elif not isinstance(node, _SYNTAX):
            raise DataError(
                f"The term {term!r} is not allowed. A formula may hold columns, arithmetic, "
                f"NumPy's element-wise functions and {listing(sorted(_TRANSFORMS), 30)}. "
                "Compute anything else as a column."
            )
        for child in children:
            self._visit(child, term)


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


def _called(node: ast.AST) -> str | None:
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def _is_member(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and node.attr in _MEMBERS.get(
        getattr(node.value, "id", ""), ()
    )


def _split_sides(text: str) -> list[str]:
    sides, depth = [""], 0
    for token in re.findall(rf"{_QUOTED}|.", text, flags=re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token == "|" and depth == 0:
            sides.append("")
        else:
            sides[-1] += token
    return [side.strip() for side in sides]
