"""The text of a formula: its sides, and which expressions it may hold."""

import ast
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spatialcoda.errors import DataError, listing

_TRANSFORMS = {
    *("I", "C", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs"),
    *("log", "log2", "log10", "exp", "exp2", "exp10", "abs"),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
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


def quote_columns(side: str, columns: Iterable[object]) -> str:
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


def read_expression(expression: str) -> tuple[list[str], list[str]]:
    """The columns that an expression uses, and those that it makes factors with C().

    Anything but arithmetic and known transforms is refused, so a formula runs no other code.
    """
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        quoted[name := f"_quoted_{len(quoted)}"] = match[0].strip("`")
        return name

    def visit(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
            return [] if node.id in _MEMBERS else [quoted.get(node.id, node.id)]
        if _is_member(node):
            return []
        if isinstance(node, ast.Call) and (_is_member(node.func) or _called(node) in _TRANSFORMS):
            if _called(node) == "Q":
                return [str(getattr(argument, "value", "")) for argument in node.args]
            # Contrasts such as Sum may be named without a call.
            extras = [x for x in node.args[1:] if getattr(x, "id", None) not in _TRANSFORMS]
            used = [name for x in node.args[:1] + extras + node.keywords for name in visit(x)]
            if _called(node) == "C" and node.args and not isinstance(node.args[0], ast.Compare):
                if not isinstance(node.args[0], ast.Name) and _called(node.args[0]) != "Q":
                    raise DataError(f"In {expression!r}, C() needs a column. Add one to the data.")
                factors.append(used[0])
            return used
        if isinstance(node, ast.BitXor):
            raise DataError(f"In {expression!r}, write a power as ** and not as ^.")
        if not isinstance(node, _SYNTAX):
            raise DataError(
                f"The term {expression!r} is not allowed. A formula may hold columns, arithmetic, "
                f"NumPy's element-wise functions and {listing(sorted(_TRANSFORMS), 30)}. "
                "Compute anything else as a column."
            )
        return [name for child in ast.iter_child_nodes(node) for name in visit(child)]

    factors: list[str] = []
    try:
        tree = ast.parse(re.sub(_QUOTED, alias, expression), mode="eval")
    except SyntaxError as error:
        raise DataError(f"Cannot read the term {expression!r}: {error.msg}.") from error
    return visit(tree.body), factors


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
