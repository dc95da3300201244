"""Public data sets. Each keeps the licence of the package it came from: see ``describe``."""

from importlib import resources as _resources

import pandas as _pd

from bayes_ic.datasets._catalogue import CATALOGUE as _CATALOGUE
from bayes_ic.errors import choose as _choose

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """The names that ``load`` takes."""
    return list(_CATALOGUE)


def describe(name: str) -> str:
    """What a data set holds, who made it, and its terms."""
    _choose("name", name, _CATALOGUE)
    entry = _CATALOGUE[name]
    return f"{entry.about}\nCredit: {entry.credit}\nSource: {entry.source}\nTerms: {entry.terms}"


def load(name: str) -> _pd.DataFrame:
    """Return a data set. Each event lies in (left, right], and text columns are Categoricals."""
    _choose("name", name, _CATALOGUE)
    with (_resources.files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        frame = _pd.read_csv(file, dtype={"left": float, "right": float})
    for column in frame.select_dtypes("str"):
        levels = _CATALOGUE[name].levels.get(column)
        frame[column] = _pd.Categorical(frame[column], levels)
    return frame
