"""Refuses all but arithmetic and known transforms, so that a formula runs no other code.

formulaic evaluates a term such as ``I(depth / 100)`` as Python. So each node of the term's syntax
tree must first be on one of the lists here.
"""

import ast

import numpy as np

from spatialcoda.formula.transforms import SPLINES
from spatialcoda.runtime.errors import DataError, listing

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_FUNCTIONS = {
    *("I", "C", "factor", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs"),
    *("log", "log2", "log10", "exp", "exp2", "exp10", "abs", "sqrt"),
    *CONTRASTS,
}
# With any but an element-wise function, a row's prediction would depend on its neighbours.
# A ufunc is element-wise unless it has a signature, as `matmul` does.
_ELEMENTWISE = {
    name
    for name, member in vars(np).items()
    if isinstance(member, np.ufunc) and member.signature is None
}
_MODULE_MEMBERS = {
    "np": _ELEMENTWISE | {"where", "clip", "round", "pi", "e"},
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS"},
}
_PLAIN_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
# A larger degree or exponent would take hours to refuse.
_LARGEST_COUNT = 500


def check_expression(expression: str, term: str) -> None:
    """Refuse Python code that a formula may not hold. Messages quote it as `term`."""
    try:
        _check_node(ast.parse(expression, mode="eval").body, term)
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise DataError(f"Cannot read the term {term!r}: {error}.") from error


def _check_node(node: ast.AST, term: str) -> None:
    """Check a node, and all those below it."""
    if isinstance(node, ast.Name) or _is_allowed_member(node):
        return
    children: list[ast.AST]
    if isinstance(node, ast.Call) and _calls_allowed_function(node):
        _check_arguments(node, term)
        children = [*node.args, *node.keywords]
    else:
        _check_plain_syntax(node, term)
        children = list(ast.iter_child_nodes(node))
    for child in children:
        _check_node(child, term)


def _check_arguments(call: ast.Call, term: str) -> None:
    """Refuse a factor that is made of no column, and a basis of unbounded size."""
    function = _function_name(call)
    if function in ("C", "factor"):
        first_argument = call.args[0] if call.args else None
        if not isinstance(first_argument, ast.Name | ast.Compare):
            raise DataError(f"In {term!r}, C() needs a column. Add one to the data.")
    if function in ("poly", *SPLINES):
        named_sizes = [option.value for option in call.keywords if option.arg in ("df", "degree")]
        positional_size = call.args[1:2]
        if not all(_is_small_constant(size) for size in named_sizes + positional_size):
            raise DataError(f"In {term!r}, degree and df must be numbers up to {_LARGEST_COUNT}.")


def _check_plain_syntax(node: ast.AST, term: str) -> None:
    """Refuse a node that is not arithmetic, a comparison or a constant."""
    if isinstance(node, ast.BinOp) and _may_exhaust_memory(node):
        raise DataError(f"The term {term!r} is not allowed. Write its constant as a number.")
    if isinstance(node, ast.BitXor):
        raise DataError(f"In {term!r}, write a power as ** and not as ^.")
    if not isinstance(node, _PLAIN_SYNTAX):
        raise DataError(
            f"The term {term!r} is not allowed. A formula may hold columns, arithmetic, "
            f"NumPy's element-wise functions and {listing(sorted(_FUNCTIONS), 30)}. "
            "Compute anything else as a column."
        )


def _may_exhaust_memory(operation: ast.BinOp) -> bool:
    """Say whether the result may be a whole number, a list or a string that has no bound."""
    if _is_literal_sequence(operation.left) or _is_literal_sequence(operation.right):
        return True
    nodes = list(ast.walk(operation))
    if any(isinstance(node, ast.Name) for node in nodes):
        # Arithmetic with a column has a fixed width.
        return False
    if not isinstance(operation.op, ast.Pow | ast.LShift):
        return False
    powers_and_shifts = sum(isinstance(node, ast.Pow | ast.LShift) for node in nodes)
    return powers_and_shifts > 1 or not _is_small_constant(operation.right)


def _is_literal_sequence(node: ast.AST) -> bool:
    """Say whether a node is a string, a list or a tuple, or is taken from a list or a tuple."""
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str)
    if isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return isinstance(node, ast.List | ast.Tuple)


def _is_small_constant(node: ast.AST) -> bool:
    """Say whether a node is None, or a number of either sign up to `_LARGEST_COUNT` in size."""
    if isinstance(node, ast.UnaryOp):
        node = node.operand
    if not isinstance(node, ast.Constant):
        return False
    if node.value is None:
        return True
    return isinstance(node.value, int | float) and node.value <= _LARGEST_COUNT


def _calls_allowed_function(call: ast.Call) -> bool:
    return _is_allowed_member(call.func) or _function_name(call) in _FUNCTIONS


def _function_name(call: ast.Call) -> str | None:
    """Return the name that is called, or None if the function is not a bare name."""
    return call.func.id if isinstance(call.func, ast.Name) else None


def _is_allowed_member(node: ast.AST) -> bool:
    """Say whether a node is a listed member of a module, such as ``np.sin``."""
    if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
        return False
    return node.attr in _MODULE_MEMBERS.get(node.value.id, ())
