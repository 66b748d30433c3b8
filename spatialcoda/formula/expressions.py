"""Which expressions a formula may hold."""

import ast

import numpy as np

from spatialcoda.formula.transforms import SPLINES
from spatialcoda.runtime.errors import DataError, listing

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_TRANSFORMS = {
    *("I", "C", "factor", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs"),
    *("log", "log2", "log10", "exp", "exp2", "exp10", "abs", "sqrt"),
    *CONTRASTS,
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
_LARGEST_COUNT = 500


def check_node(node: ast.AST, term: str) -> None:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name) or _is_member(node):
        return
    if isinstance(node, ast.Call) and (_is_member(node.func) or _called(node) in _TRANSFORMS):
        children = [*node.args, *node.keywords]
        first = node.args[0] if node.args else None
        if _called(node) in ("C", "factor") and not isinstance(first, ast.Name | ast.Compare):
            raise DataError(f"In {term!r}, C() needs a column. Add one to the data.")
        if _called(node) in ("poly", *SPLINES):
            counts = [k.value for k in node.keywords if k.arg in ("df", "degree")]
            if not all(_is_small(count) for count in counts + node.args[1:2]):
                raise DataError(f"In {term!r}, degree and df must be numbers up to 500.")
    elif isinstance(node, ast.BinOp) and _may_explode(node):
        raise DataError(f"The term {term!r} is not allowed. Write its constant as a number.")
    elif isinstance(node, ast.BitXor):
        raise DataError(f"In {term!r}, write a power as ** and not as ^.")
    elif not isinstance(node, _SYNTAX):
        raise DataError(
            f"The term {term!r} is not allowed. A formula may hold columns, arithmetic, "
            f"NumPy's element-wise functions and {listing(sorted(_TRANSFORMS), 30)}. "
            "Compute anything else as a column."
        )
    for child in children:
        check_node(child, term)


def _is_small(node: ast.AST) -> bool:
    value = getattr(getattr(node, "operand", node), "value", "")
    return value is None or (isinstance(value, int | float) and value <= _LARGEST_COUNT)


def _may_explode(node: ast.BinOp) -> bool:
    """Python's whole numbers, lists and strings can grow without bound."""
    sides = node.left, node.right
    if any(isinstance(getattr(side, "value", side), ast.List | ast.Tuple | str) for side in sides):
        return True
    inner = list(ast.walk(node))
    if any(isinstance(one, ast.Name) for one in inner):
        return False
    growing = sum(isinstance(one, ast.Pow | ast.LShift) for one in inner)
    return isinstance(node.op, ast.Pow | ast.LShift) and (growing > 1 or not _is_small(node.right))


def _called(node: ast.AST) -> str | None:
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def _is_member(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and node.attr in _MEMBERS.get(
        getattr(node.value, "id", ""), ()
    )
