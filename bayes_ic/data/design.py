"""The right side of a formula: validated covariates, through formulaic, to a design matrix."""

import ast
import builtins
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from bayes_ic.arrays import Array, chunks
from bayes_ic.data import columns, limits
from bayes_ic.data.formula import Code
from bayes_ic.errors import DataError, listed


@dataclass(frozen=True)
class Terms:
    """A parsed right side, with the columns and the caller's names that it uses."""

    formula: Any
    variables: list[str]
    #: Columns wrapped in ``C()``, which are categories whatever their type.
    wrapped: list[str]
    context: dict[str, Any]

    @classmethod
    def parse(cls, source: str, frame: pd.DataFrame, outside: Mapping[str, Any]) -> "Terms":
        try:
            formula = Formula(source)
        except (FormulaicError, SyntaxError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise DataError(f"The terms {source!r} cannot be read: {reason}") from error
        if not isinstance(formula, SimpleFormula):
            raise DataError(f"'|' has no meaning in {source!r}. Use strata= or frailty=.")
        if "1" not in [str(term) for term in formula]:
            raise DataError("The baseline is the intercept: remove '- 1' or '0 +'.")
        variables: dict[str, None] = {}
        wrapped, context = [], {}
        for factor in (factor for term in formula for factor in term.factors):
            if factor.eval_method.value == "lookup":
                columns.column(frame, factor.expr, "The formula")
                variables[factor.expr] = None
            elif factor.eval_method.value == "python":
                code = Code.parse(factor.expr)
                for name in code.names(frame):
                    if name in frame.columns:
                        variables[name] = None
                    elif name not in TRANSFORMS:
                        context.update(_outside(name, outside, frame))
                match code.tree:
                    case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
                        wrapped += [name for name in variables if name == code.name(first)]
        return cls(formula, list(variables), wrapped, context)

    def as_groups(self) -> list[str]:
        """The columns of a right side that only names groups."""
        plain = {"1", *self.variables}
        plain |= {f"C({quote}{name}{quote})" for name in self.wrapped for quote in ("", "`")}
        if others := [f.expr for term in self.formula for f in term.factors if f.expr not in plain]:
            raise DataError(f"Groups are named by columns, not by {listed(others)}. Add a column.")
        return self.variables


def _outside(name: str, outside: Mapping[str, Any], frame: pd.DataFrame) -> dict[str, Any]:
    """Look a name up in the caller's scope. Functions and constants may come from there."""
    if name in ("strata", "cluster", "frailty", "offset") and name not in outside:
        remedy = "It is not supported." if name == "offset" else f"Pass {name}='column' instead."
        raise DataError(f"{name}() is not a formula term. {remedy}")
    if name not in outside and hasattr(builtins, name):
        return {}
    value = outside.get(name)
    if value is None or (isinstance(value, np.ndarray | pd.Series) and value.size == len(frame)):
        columns.column(frame, name, "The formula")
    return {name: value}


def clean_covariate(values: pd.Series) -> pd.Series:
    """Return a covariate as plain numbers or as a Categorical."""
    if columns.is_date(values) or values.dtype.kind == "m":
        raise DataError(f"The covariate {values.name!r} holds dates. Convert it to numbers.")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "ifb":
        return values
    if columns.is_number(values):
        whole = values.dtype.kind in "iub" and not values.isna().any()
        return (
            values.astype(bool if values.dtype.kind == "b" else int) if whole else _floats(values)
        )
    if values.dtype == object:
        kind = pd.api.types.infer_dtype(values)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
            return values.astype(object).where(values.notna(), np.nan).astype(float)
    coded = columns.categories(values)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        _refuse_spoilt_numbers(coded)
    return coded


def _floats(values: pd.Series) -> pd.Series:
    return pd.Series(columns.numbers(values), index=values.index, name=values.name)


def _refuse_spoilt_numbers(coded: pd.Series) -> None:
    """One stray entry turns a column of numbers into text, and so into many categories."""
    parsed, bad = columns.parse_numbers(pd.Series(coded.cat.categories))
    numeric = np.count_nonzero(~np.isnan(parsed))
    dressed = (
        pd.Series(coded.cat.categories)
        .astype("str")
        .str.fullmatch(r"[-+$€£ ]*\d[\d.,' \xa0]*[%$€£]?")
    )
    if len(parsed) > 20 and dressed.all() and bad.any():
        rows = coded.isin(coded.cat.categories[bad]).to_numpy()
        columns.refuse_values(
            coded, rows, "holds numbers written as text", "Remove the marks and units."
        )
    if numeric > 5 and numeric > 2 * bad.sum() and numeric < len(parsed):
        rows = coded.isin(coded.cat.categories[np.isnan(parsed)]).to_numpy()
        remedy = "Correct them or leave them empty; if it is a category, make it a Categorical."
        columns.refuse_values(coded, rows, "holds numbers, but also text", remedy)


def lookalike_levels(name: str, levels: list[Any]) -> list[str]:
    """Describe levels that differ in case, spaces, width or a last dot, or that spell 'missing'."""
    groups: dict[str, list[Any]] = {}
    for level in levels:
        plain = "".join(normalize("NFKC", str(level)).split()).casefold()
        groups.setdefault(plain.rstrip(".") or plain, []).append(level)
    notes = [
        f"{name!r} has the levels {listed(group)}, which look alike. "
        "They are kept apart; recode them if they are one level."
        for group in groups.values()
        if len(group) > 1
    ]
    return notes + [
        f"{name!r} has a level {group[0]!r}. If it marks missing values, make them empty."
        for key, group in groups.items()
        if key in columns.MISSING - {"none"}
    ]


@dataclass(frozen=True)
class Design:
    """A fitted right side, which codes new covariates as it coded the data."""

    terms: Terms
    spec: Any
    #: The levels of each categorical column, reference first.
    levels: dict[str, list[Any]]

    @classmethod
    def fit(cls, terms: Terms, frame: pd.DataFrame, weight: Array) -> tuple["Design", Array]:
        """Learn the coding from cleaned, complete covariates, and return their matrix."""
        levels = {
            name: columns.categories(frame[name]).cat.categories.tolist()
            for name in terms.variables
            if name in terms.wrapped or frame[name].dtype in ("category", bool)
        }
        for name, found in levels.items():
            if len(found) == 1:
                raise DataError(f"The covariate {name!r} is constant ({found[0]!r}). Remove it.")
        _check_width(terms, frame, levels)
        x, spec = _evaluate(terms.formula, terms, frame)
        if any(spec.transform_state.values()) and (weight != 1).any():
            # center(), bs() and the like must see each row as often as it counts.
            limits.check_rows(int(weight.sum()))
            repeated = frame.iloc[np.repeat(np.arange(len(frame)), weight.astype(int))]
            x, spec = _evaluate(_evaluate(terms.formula, terms, repeated)[1], terms, frame)
        limits.check_design(len(frame), x.shape[1], "the formula's functions")
        return cls(terms, spec, levels), x

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.spec.column_names[1:]]

    @property
    def groups(self) -> dict[str, list[int]]:
        """The columns of the matrix that each of the formula's terms makes."""
        indices = self.spec.term_indices.items()
        return {str(term): [at - 1 for at in found] for term, found in indices if found != [0]}

    def columns_of(self, variable: str) -> list[int]:
        """The columns of the matrix that depend on one column of the data."""
        found = self.spec.variable_indices
        return sorted({at - 1 for name in found if str(name) == variable for at in found[name]})

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the covariates of new data, typed like those of the fitted data."""
        cleaned = {}
        for name in self.terms.variables:
            values = columns.column(frame, name, "The model needs a covariate in newdata: it")
            if name in self.levels:
                known = self.levels[name]
                coded = pd.Categorical.from_codes(columns.recode(values, known), known)
                plain = name in self.terms.wrapped or isinstance(known[0], bool)
                is_category = self.spec.encoder_state.get(name, (None, {}))[1]
                cleaned[name] = np.asarray(coded) if plain and not is_category else coded
            else:
                cleaned[name] = columns.numbers(values)
                problem = f"{name!r} is missing"
                columns.refuse(frame.index, np.isnan(cleaned[name]), problem, "Fill it in.")
        return pd.DataFrame(cleaned, index=frame.index)

    def matrix(self, cleaned: pd.DataFrame) -> Array:
        return _evaluate(self.spec, self.terms, cleaned)[0]


def _check_width(terms: Terms, frame: pd.DataFrame, levels: dict[str, list[Any]]) -> None:
    def width(factor: Any) -> int:
        if factor.eval_method.value != "python":
            return len(levels.get(factor.expr, "12")) - 1
        code = Code.parse(factor.expr)
        used = [name for name in code.names(frame) if name in levels]
        return max([len(levels[name]) - 1 for name in used], default=1)

    widths = {str(term): math.prod(map(width, term.factors)) for term in terms.formula}
    limits.check_design(len(frame), sum(widths.values()) - 1, max(widths, key=widths.__getitem__))


_UNDEFINED = "Check the formula's functions against these values (the log of zero, say)."


def _only_numbers(source: Any, terms: Terms, table: pd.DataFrame) -> bool:
    """Whether this is a long table whose terms are just its numeric columns."""
    named = [str(term) for term in terms.formula][1:] == terms.variables
    numeric = all(dtype.kind in "if" for dtype in table.dtypes)
    return len(table) > 10_000 and source is terms.formula and named and numeric


def _finite(x: Array, spec: Any, frame: pd.DataFrame) -> Array:
    if not np.isfinite(x.sum()):
        for name, values in zip(spec.column_names[1:], x.T, strict=True):
            columns.refuse(frame.index, ~np.isfinite(values), f"{name!r} is not finite", _UNDEFINED)
    return x


def _evaluate(source: Any, terms: Terms, frame: pd.DataFrame) -> tuple[Array, Any]:
    """Run formulaic, turning each of its silent repairs into an error."""
    table = frame[terms.variables].reset_index(drop=True)
    if not terms.variables:
        table = pd.DataFrame({"_": np.zeros(len(frame))})
    if _only_numbers(source, terms, table):  # formulaic's answer, without its copies
        spec = _evaluate(source, terms, frame.iloc[:1])[1]
        return _finite(table[list(spec.column_names[1:])].to_numpy(dtype=float), spec, frame), spec
    dropped: set[int] = set()
    plain = all(
        factor.eval_method.value != "python" for term in terms.formula for factor in term.factors
    )
    options = {"output": "numpy", "na_action": "ignore" if plain else "drop"}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            made = source.get_model_matrix(
                table,
                context=terms.context,
                drop_rows=dropped,
                **(options if source is terms.formula else {}),
            )
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise DataError(f"The formula's terms cannot be computed: {error}") from error
    undefined = np.isin(np.arange(len(frame)), list(dropped)) if dropped else np.array(False)
    problem = f"A function of {listed(terms.variables)} in the formula is undefined"
    columns.refuse(frame.index, undefined, problem, _UNDEFINED)
    return _finite(np.asarray(made, dtype=float)[:, 1:], made.model_spec, frame), made.model_spec


def check_rank(x: Array, names: list[str], stratum: Array) -> None:
    """Refuse covariates that the baseline, or other covariates, already describe."""
    if not names:
        return
    size = np.bincount(stratum)
    if len(size) == 1:
        means = x.mean(axis=0)[None]
    else:
        means = np.column_stack([np.bincount(stratum, values) for values in x.T])
        means /= np.maximum(size, 1)[:, None]
    gram = np.zeros((len(names), len(names)))
    for part in chunks(len(x), len(names)):
        centred = x[part] - (means[stratum[part]] if len(size) > 1 else means)
        gram += centred.T @ centred
    spread = np.sqrt(np.diag(gram))
    within = " within strata" if len(size) > 1 else ""
    constant = spread <= 1e-11 * np.abs(means).max(axis=0) * np.sqrt(len(x))
    if constant.any():
        found = listed(np.array(names)[constant])
        raise DataError(f"The covariate {found} is constant{within}. Remove it from the formula.")
    values, vectors = np.linalg.eigh(gram / np.outer(spread, spread))
    involved = (np.abs(vectors[:, values < 1e-12]) > 1e-4).any(axis=1)
    if involved.any():
        raise DataError(
            f"The covariates {listed(np.array(names)[involved])} are collinear{within}: one is "
            "a combination of the others. Remove one, or centre a variable before taking powers."
        )
