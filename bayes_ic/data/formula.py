"""Splitting a formula, and evaluating the arguments of its response."""

import ast
import re
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.data.columns import column
from bayes_ic.errors import DataError

RESPONSES = ("Interval", "Surv", "CurrentStatus")
_EXAMPLE = "Write it like 'Interval(left, right) ~ treatment', with odd names in `backticks`."
_QUOTED = re.compile(r"`[^`]*`|'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"")


def callers_names() -> Mapping[str, Any]:
    """Return the names visible where the user called the package, for formulas to use."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "bayes_ic",
        "contextlib",
    ):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def split(formula: str) -> tuple[str, str]:
    """Return the two sides of a formula."""
    if not isinstance(formula, str):
        raise DataError(f"The formula must be text, not {type(formula).__name__}. {_EXAMPLE}")
    masked = _QUOTED.sub(lambda match: "_" * len(match[0]), formula)
    depth = np.cumsum([(letter in "([{") - (letter in ")]}") for letter in masked])
    tildes = [at for at, letter in enumerate(masked) if letter == "~" and depth[at] == 0]
    if len(tildes) != 1:
        raise DataError(f"The formula {formula!r} needs one '~' outside brackets. {_EXAMPLE}")
    left, right = formula[: tildes[0]].strip(), formula[tildes[0] + 1 :].strip()
    if not right:
        raise DataError(f"The formula {formula!r} has no right side. For no covariates, write ~ 1.")
    return left, right


@dataclass(frozen=True)
class Code:
    """A Python expression in which `backticks` quote column names."""

    tree: ast.expr
    quoted: dict[str, str]

    @classmethod
    def parse(cls, source: str) -> "Code":
        quoted: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            if not match[0].startswith("`"):
                return match[0]
            quoted[name := f"_quoted_{len(quoted)}"] = match[0][1:-1]
            return name

        try:
            return cls(ast.parse(_QUOTED.sub(alias, source).strip(), mode="eval").body, quoted)
        except (SyntaxError, ValueError) as error:
            raise DataError(f"{source!r} cannot be read. {_EXAMPLE}") from error

    def name(self, node: ast.AST) -> str | None:
        """Return the name that a node spells (``a``, ``a.b`` or ``Q('a b')``), if it is one."""
        match node:
            case ast.Name(id=name):
                return self.quoted.get(name, name)
            case ast.Attribute(value=inner, attr=tail) if (head := self.name(inner)) is not None:
                return f"{head}.{tail}"
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return name
        return None

    def names(self, frame: pd.DataFrame) -> list[str]:
        """Return the columns and outside names in use, in order of appearance."""
        found: dict[str, None] = {}

        def visit(node: ast.AST, called: bool) -> None:
            name = self.name(node)
            if name is not None and not called and name in frame.columns:
                found[name] = None
            elif isinstance(node, ast.Name) or (name is not None and isinstance(node, ast.Call)):
                if not (called and name in frame.columns):
                    found[str(name)] = None
            else:
                for child in ast.iter_child_nodes(node):
                    visit(child, isinstance(node, ast.Call) and child is node.func)

        visit(self.tree, False)
        return list(found)

    def part(self, node: ast.expr) -> "Code":
        return Code(node, self.quoted)

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """Return a column, a constant, or the value of an expression in columns and ``np``."""
        if (name := self.name(self.tree)) is not None:
            return column(frame, name, "The response")
        aliases = {name: alias for alias, name in self.quoted.items()}
        scope: dict[str, Any] = {"np": np}
        for name in self.names(frame):
            if name != "np":
                values = column(frame, name, "The response")
                scope[name] = scope[aliases.get(name, name)] = values
        source = ast.unparse(self.tree)
        try:
            code = compile(ast.Expression(self.tree), "<formula>", "eval")
            value = eval(code, {"__builtins__": {}}, scope)
        except Exception as error:
            raise DataError(f"{source!r} in the response failed: {error}") from error
        if np.ndim(value) == 0:
            return value
        # A comparison with a missing value is False, which would pass for a censored row.
        known = frame[[name for name in self.names(frame) if name != "np"]].notna().all(axis=1)
        result = pd.Series(np.asarray(value), index=frame.index, name=source)
        is_comparison = pd.api.types.infer_dtype(result) == "boolean"
        return result.astype("boolean").where(known.to_numpy()) if is_comparison else result


@dataclass(frozen=True)
class Response:
    """The left side of a formula: a kind, its columns and its options."""

    kind: str
    arguments: list[Code]
    options: dict[str, Code]

    @classmethod
    def parse(cls, source: str) -> "Response":
        code = Code.parse(source)
        call = code.tree
        if not isinstance(call, ast.Call) or code.name(call.func) not in RESPONSES:
            raise DataError(
                f"The response must be Interval(left, right), Surv(time, event) or "
                f"CurrentStatus(time, occurred), not {source!r}."
            )
        options = {str(keyword.arg): code.part(keyword.value) for keyword in call.keywords}
        return cls(str(code.name(call.func)), [code.part(node) for node in call.args], options)

    def columns(self, frame: pd.DataFrame) -> list[str]:
        parts = [*self.arguments, *self.options.values()]
        return [name for part in parts for name in part.names(frame) if name in frame.columns]
