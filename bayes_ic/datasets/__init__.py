"""Public data sets. Each keeps the licence of the package it came from: see ``describe``."""

from importlib import resources as _resources

import pandas as _pd

from bayes_ic.datasets._catalogue import CATALOGUE as _CATALOGUE
from bayes_ic.errors import choose as _choose

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """List the bundled data sets.

    Returns
    -------
    list of str
        The names that ``load`` and ``describe`` take.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> bi.datasets.names()[:4]
    ['cosmesis', 'marijuana', 'veteran', 'channing']
    """
    return list(_CATALOGUE)


def describe(name: str) -> str:
    """Say what a bundled data set holds, who made it, and under what licence.

    Parameters
    ----------
    name : str
        One of ``names()``.

    Returns
    -------
    str
        Four lines: a description, the publication to credit, the package from which this copy
        comes, and its licence.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> print(bi.datasets.describe("diabetes").splitlines()[1])
    Credit: Borch-Johnsen, Andersen and Deckert (1985), Diabetologia 28, 590-596
    """
    _choose("name", name, _CATALOGUE)
    entry = _CATALOGUE[name]
    return f"{entry.about}\nCredit: {entry.credit}\nSource: {entry.source}\nTerms: {entry.terms}"


def load(name: str) -> _pd.DataFrame:
    """Load a bundled data set.

    Parameters
    ----------
    name : str
        One of ``names()``. ``describe`` gives its unit of time, and any weights or entry times.

    Returns
    -------
    DataFrame
        Columns ``left`` and ``right``, then the data set's own, with text as Categoricals. Each
        event lies in (left, right]. The two are equal for an exact time, and ``right`` is inf for a
        right-censored one. ``cav_visits`` and ``psor`` have a row for each visit instead.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> bi.datasets.load("cosmesis").head(3)
       left  right treatment
    0   0.0    5.0        RT
    1   0.0    7.0        RT
    2   0.0    8.0        RT
    """
    _choose("name", name, _CATALOGUE)
    with (_resources.files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        frame = _pd.read_csv(file, dtype={"left": float, "right": float})
    for column in frame.select_dtypes("str"):
        levels = _CATALOGUE[name].levels.get(column)
        frame[column] = _pd.Categorical(frame[column], levels)
    return frame
