"""Checks of the covariates: their types, their levels, and whether they can be told apart."""

from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array, chunks
from bayes_ic.data import columns
from bayes_ic.errors import DataError, listed


def clean_covariate(values: pd.Series) -> pd.Series:
    """Return a covariate as plain numbers or as a Categorical."""
    if columns.is_date(values) or values.dtype.kind == "m":
        raise DataError(f"The covariate {values.name!r} holds dates. Convert it to numbers.")
    if columns.is_number(found := columns.plain(values)):
        return found
    coded = columns.categories(values)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        _refuse_spoilt_numbers(coded)
    return coded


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


def lookalike_levels(name: str, levels: list[Any], as_written: bool) -> list[str]:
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
        if key in columns.MISSING - {"none"} and not as_written
    ]


def lookalike_ids(ids: pd.Series) -> list[str]:
    """A stray space makes two subjects of one."""
    if columns.is_number(ids):
        return []
    distinct = pd.Series(ids.dropna().unique()).astype("str")
    if not (alike := distinct.str.strip().duplicated(keep=False)).any():
        return []
    return [
        f"{ids.name!r} has the values {listed(sorted(distinct[alike], key=str.strip), 6)}, which "
        "differ only in spaces. They are taken as different subjects; trim them if they are not."
    ]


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
        found = np.array(names)[involved].tolist()
        raise DataError(
            f"The covariates {listed(found)} are collinear{within}: one is a combination of the "
            f"others. {_remedy_for_collinear(found[0])}"
        )


def _remedy_for_collinear(name: str) -> str:
    if name.startswith(("cr(", "cs(", "cc(")) and "constraints" not in name:
        return (
            "This spline's columns add up to 1, which repeats the baseline. Write "
            f"{name[:2]}(x, df=4, constraints='center')."
        )
    return "Remove one, or centre a variable before taking powers."
