"""Which formulas may be stored. Opening a file evaluates its formula, so that must be harmless."""

import ast

from formulaic import Formula
from formulaic.utils.code import sanitize_variable_names

from bayes_ic.data.formula import Code, Response, split
from bayes_ic.errors import DataError

_NUMPY = (
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "expm1",
    "sqrt",
    "abs",
    "minimum",
    "maximum",
    "sin",
    "cos",
    "floor",
    "ceil",
    "clip",
    "where",
)
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly")
FUNCTIONS = frozenset(
    [
        "C",
        "I",
        "Q",
        "center",
        "scale",
        "standardize",
        "poly",
        "bs",
        "cr",
        "cc",
        "cs",
        "log",
        "log2",
        "log10",
        "exp",
        "abs",
    ]
    + [f"np.{name}" for name in _NUMPY]
    + [f"contr.{name}" for name in _CONTRASTS]
    + [name.capitalize() for name in _CONTRASTS]
)
_VALUES = {"np.inf", "np.pi", *(f"contr.{name}" for name in _CONTRASTS)}
_PLAIN = (
    ast.Name,
    ast.Constant,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.List,
    ast.Tuple,
    ast.keyword,
)
_MARKS = ast.operator, ast.unaryop, ast.cmpop, ast.expr_context


def check_portable(formula: str, outside: list[str]) -> None:
    """Allow only columns, constants, arithmetic, comparisons and the listed functions.

    ``outside`` are the names that the formula took from the user's program.
    """
    left, right = split(formula)
    response = Response.parse(left)
    trees = [part.tree for part in (*response.arguments, *response.options.values())]
    for factor in (factor for term in Formula(right) for factor in term.factors):
        if factor.eval_method.value == "python":
            # The text that formulaic itself will evaluate, so that quoting cannot hide anything.
            trees.append(ast.parse(sanitize_variable_names(factor.expr, {}, {}), mode="eval").body)
    found = [*outside, *(ast.unparse(node) for tree in trees for node in _forbidden(tree))]
    if found:
        raise DataError(
            f"A saved formula cannot use {found[0]!r}, since opening a file must never run code. "
            "Compute it as a column first. The functions allowed are "
            f"{', '.join(sorted(FUNCTIONS))}."
        )


def _forbidden(node: ast.AST) -> list[ast.AST]:
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Call(func=function):
            if Code(node, {}).name(function) not in FUNCTIONS or isinstance(function, ast.Call):
                return [function]
            children.remove(function)
        case ast.Attribute():
            return [] if ast.unparse(node) in _VALUES else [node]
        case ast.BinOp(op=ast.Pow() | ast.LShift(), right=ast.BinOp(op=ast.Pow() | ast.LShift())):
            return [node]  # a tower of powers would never finish
        case _ if not isinstance(node, _PLAIN + _MARKS):
            return [node]
    return [found for child in children for found in _forbidden(child)]
