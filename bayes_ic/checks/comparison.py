"""Results side by side."""

from collections.abc import Iterable, Mapping

import pandas as pd

from bayes_ic.results.result import Result

type Results = Result | Mapping[str, Result] | Iterable[Result]

SHARED = ["estimate", "se", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"]


def named(results: Results) -> dict[str, Result]:
    """Accept one result, a dict of them, or a list, which is named by family and method."""
    if isinstance(results, Result):
        results = [results]
    values = list(results.values() if isinstance(results, Mapping) else results)
    if not values or not all(isinstance(value, Result) for value in values):
        raise ValueError("Give results of fit() or sample(), such as {'REML': fit, 'Bayes': post}.")
    if isinstance(results, Mapping):
        return dict(zip(results, values, strict=True))
    names = [f"{value._description.family} {value.method}" for value in values]
    return {
        name if names.count(name) == 1 else f"{name} {names[: at + 1].count(name)}": value
        for at, (name, value) in enumerate(zip(names, values, strict=True))
    }


def _effects(result: Result) -> list[str]:
    averaged = result._layout.averaged
    return [("average " if term in averaged else "") + result.effect for term in result.coef.index]


def compare(results: Results, level: float = 0.95) -> pd.DataFrame:
    """One table of coefficients, with a row for each result and term.

    ``effect`` says what each row measures, since families differ in scale and in sign, and
    ``converged`` carries each result's verdict.
    """
    tables = [
        result.summary(level)[SHARED]
        .reset_index()
        .assign(result=name, effect=_effects(result), converged=result.converged)
        for name, result in named(results).items()
    ]
    return pd.concat(tables, ignore_index=True)[["result", "term", "effect", *SHARED, "converged"]]
