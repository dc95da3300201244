"""The rows of a prediction as a plot shows them: their names, colours and informed times."""

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data.newdata import in_words
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows

#: A curve counts as informed while this many subjects are followed, or a tenth if that is fewer.
FOLLOWED = 10
#: A column with more values than this is taken for a measurement.
_FEW = 24


def _differs(shown: pd.DataFrame) -> pd.Series:
    return shown.nunique(dropna=False) > 1


def group_labels(shown: pd.DataFrame) -> list[str]:
    """Name each row by the covariates in which the rows differ."""
    differing = shown.loc[:, _differs(shown)]
    return [in_words(differing, at) for at in range(len(shown))]


def held(shown: pd.DataFrame) -> str:
    """The values that all the rows share."""
    return in_words(shown.loc[:, ~_differs(shown)], 0)


def grouping(data: Observations) -> str | None:
    """The covariate that a plot varies: the first category, or else the first with two values."""
    two_valued = (name for name in data.design.terms.variables if len(_values(data, name)) == 2)
    return next(iter(data.design.levels), None) or next(two_valued, None)


def _values(data: Observations, name: str) -> list[object]:
    if name in data.source.two_valued:
        return list(data.source.two_valued[name])
    distinct = data.frame[name].drop_duplicates() if name in data.frame else pd.Series([])
    return distinct.sort_values().tolist() if len(distinct) <= _FEW else []


def naming_columns(data: Observations, shown: pd.DataFrame) -> list[str]:
    """Those in which the rows differ; or for one row, those that make the data's groups."""
    usual = [
        str(name) for name in dict.fromkeys([grouping(data), *data.stratifiers]) if name in shown
    ]
    return list(shown.columns[_differs(shown)]) or usual


def names_and_colours(data: Observations, shown: pd.DataFrame) -> tuple[list[str], list[int]]:
    """A colour is a place in the palette, which a group's values in the data decide; or else -1."""
    named = naming_columns(data, shown)
    colours, known = np.zeros(len(shown), dtype=int), np.ones(len(shown), dtype=bool)
    for name in sorted(named):
        values = _values(data, name)
        codes = np.array([values.index(own) if own in values else -1 for own in shown[name]])
        colours, known = colours * len(values) + codes, known & (codes >= 0)
    names = [in_words(shown[named], at) for at in range(len(shown))]
    return names, np.where(known, colours, -1).tolist()


def _informed(rows: Rows, stepped: bool) -> tuple[float, float]:
    share = min(FOLLOWED / rows.count, 0.1)
    start, stop = (
        float(np.quantile(times, at, weights=rows.weight, method="inverted_cdf"))
        for times, at in ((rows.entry, share), (rows.midpoints, 1 - share))
    )
    if not stepped and len(rows.end_points):  # before the first visit, only the model has a say
        start = max(start, float(rows.end_points[0]))
    return (start, stop) if start < stop else (float(rows.entry.min()), rows.last)


def informed_times(rows: Rows, strata: Array | None, stepped: bool) -> Array:
    """For each of these strata, or for all together, the first and last time that data inform."""
    if strata is None:
        return np.array([_informed(rows, stepped)])
    own = (rows.where(rows.stratum == stratum)[1] for stratum in np.unique(strata))
    found = np.array([_informed(part, stepped) if len(part) else (0.0, 0.0) for part in own])
    return np.asarray(found[np.unique(strata, return_inverse=True)[1]])
