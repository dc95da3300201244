"""From one row for each visit to one interval for each subject."""

import datetime
from collections.abc import Sequence
from typing import overload

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, marks
from bayes_ic.data.columns import Table
from bayes_ic.data.dates import Clock
from bayes_ic.data.paths import Paths
from bayes_ic.data.times import merged
from bayes_ic.errors import DataError, DataWarning, choose, listed, warn
from bayes_ic.progress import waiting

_WORDS = dict.fromkeys(("positive", "pos", "+"), "1") | dict.fromkeys(("negative", "neg", "-"), "0")
_WORDS |= dict.fromkeys(("unknown", "indeterminate", "equivocal", "?"), "")
_OWN = ("left", "right", "unknown_results")


@overload
def from_visits(
    visits: Table,
    id: str = ...,
    time: str = ...,
    result: str = ...,
    *,
    reversals: str = ...,
    paths: None = ...,
    interpolation: str | dict[str, str] = ...,
    origin: str | datetime.date | None = ...,
    unit: str | None = ...,
    dayfirst: bool | None = ...,
    first_day: int | None = ...,
) -> pd.DataFrame: ...


@overload
def from_visits(
    visits: Table,
    id: str = ...,
    time: str = ...,
    result: str = ...,
    *,
    reversals: str = ...,
    paths: Sequence[str],
    interpolation: str | dict[str, str] = ...,
    origin: str | datetime.date | None = ...,
    unit: str | None = ...,
    dayfirst: bool | None = ...,
    first_day: int | None = ...,
) -> tuple[pd.DataFrame, Paths]: ...


@waiting("Reading the visits")
def from_visits(
    visits: Table,
    id: str = "id",
    time: str = "time",
    result: str = "result",
    *,
    reversals: str = "raise",
    paths: Sequence[str] | None = None,
    interpolation: str | dict[str, str] = "step",
    origin: str | datetime.date | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    first_day: int | None = None,
) -> pd.DataFrame | tuple[pd.DataFrame, Paths]:
    """Turn a table with a row for each visit into one with an interval for each subject.

    The interval runs from the last negative result to the first positive one. With no negative
    result it starts at 0, and with no positive result it ends at inf. A ``DataWarning`` tells of
    visits with an unknown result, which are skipped, and of subjects who are positive at the start.

    Parameters
    ----------
    visits : DataFrame or dict
        The visits, in any order; a polars or Arrow table will do too.
    id : str, default "id"
        The column that names the subject.
    time : str, default "time"
        The column with the time or the date of the visit.
    result : str, default "result"
        The column that says whether the event had happened: 1/0, true/false, yes/no,
        positive/negative, pos/neg or +/-. A missing value, "unknown", "indeterminate", "equivocal"
        and "?" are unknown results.
    reversals : {"raise", "first", "last"}, default "raise"
        What to do about a negative result at or after a positive one: raise an error, believe the
        first positive result, or believe the last negative one.
    paths : list of str, optional
        Covariates measured at the visits, to be returned as time-dependent covariates.
    interpolation : {"step", "linear"} or dict, default "step"
        How those covariates move between visits, as in ``Paths``.
    origin : str or date, optional
        For visits given as dates, the start of follow-up: a column of dates, or one date for all.
    unit : {"hours", "days", "weeks", "months", "years"}, optional
        The unit in which dates or durations become times. A year is 365.25 days, and a month a
        twelfth of that.
    dayfirst : bool, optional
        Whether 03/04/2024 is in April. It is needed only if the dates themselves do not tell.
    first_day : {0, 1}, optional
        The day number of the origin's own date. It is 0 by default, and 1 for CDISC study days.

    Returns
    -------
    data : DataFrame
        The id column, ``left``, ``right``, each subject's number of ``unknown_results``, and every
        other column that is constant within subjects.
    paths : Paths
        The covariates named in ``paths``. Without that argument, ``data`` is returned alone.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> visits = {
    ...     "id": [1, 1, 1, 2, 2],
    ...     "month": [0, 6, 12, 0, 7],
    ...     "test": ["neg", "neg", "pos", "neg", "neg"],
    ...     "cd4": [520, 480, 390, 610, 640],
    ... }
    >>> data, paths = bi.from_visits(visits, time="month", result="test", paths=["cd4"])
    >>> data
       id  left  right  unknown_results
    0   1   6.0   12.0                0
    1   2   7.0    inf                0
    >>> paths
    Paths of 'cd4': 5 measurements of 2 subjects
    """
    choose("reversals", reversals, ("raise", "first", "last"))
    frame = columns.as_frame(visits, "visits")
    measured = [paths] if isinstance(paths, str) else list(paths or [])
    if not len(frame):
        raise DataError("The visits have no rows.")
    whose = columns.column(frame, id, "id")
    found = columns.column(frame, result, "result")
    start = frame[origin] if isinstance(origin, str) and origin in frame.columns else origin
    clock = Clock(start, unit, dayfirst, first_day)
    (when,) = merged(clock.times(columns.column(frame, time, "time")))
    columns.refuse(frame.index, whose.isna(), f"{id!r} is missing", "Fill it in.")
    unplaced = f"{clock.origin_in_words} is missing"
    columns.refuse(frame.index, clock.unplaced(len(frame)), unplaced, "Fill it in.")
    usable = (when >= 0) & np.isfinite(when)
    columns.refuse(frame.index, ~usable, f"{time!r} is missing or negative", "Correct it.")
    status = positive_results(found)
    subject, ids = pd.factorize(whose)

    def extreme(which: np.ufunc, rows: np.ndarray, empty: float) -> np.ndarray:
        """Each subject's earliest or latest time among these visits; ``empty`` if it has none."""
        values = np.full(len(ids), empty)
        which.at(values, subject[rows], when[rows])
        return values

    left = extreme(np.maximum, status == 0, -1.0)
    right = extreme(np.minimum, status == 1, np.inf)
    if (reversed_ := left >= right).any() and reversals == "raise":
        raise DataError(
            f"{id} {listed(ids[reversed_], 5)} has a negative result at or after a positive one. "
            "Correct it, or choose reversals='first' (believe the positive) or 'last' (the "
            "negative). If the test can err, model the visits as they are: "
            f"Tests({time}, {result}), with id=, sensitivity= and specificity=."
        )
    if reversals == "first":
        left = extreme(np.maximum, (status == 0) & (when < right[subject]), 0.0)
    else:
        right = extreme(np.minimum, (status == 1) & (when > left[subject]), np.inf)
    if (prevalent := right == clock.start).any():
        warn(
            f"{id} {listed(ids[prevalent], 5)} is already positive at the start. Such prevalent "
            "cases were never at risk: leave them out of a model, and report their number. To "
            f"model them, use Tests({time}, {result}) with id= and prevalent=True.",
            DataWarning,
        )
    unknown = np.bincount(subject[np.isnan(status)], minlength=len(ids))
    if unknown.any():
        warn(
            f"{unknown.sum():,} visits have an unknown result and are skipped. "
            "See unknown_results.",
            DataWarning,
        )
    for name in measured:
        columns.column(frame, name, "paths")
    others = frame.drop(columns=[id, time, result, *measured]).groupby(subject)
    constant = others.first().loc[:, (others.nunique() <= 1).all()]
    if taken := [name for name in (id, *constant.columns) if name in _OWN]:
        raise DataError(f"The visits already have a column {listed(taken)}. Rename it.")
    own = {id: ids, "left": np.maximum(left, 0.0), "right": right, "unknown_results": unknown}
    data = pd.concat([pd.DataFrame(own), constant], axis=1)
    data.attrs = frame.attrs  # the value labels
    if paths is None:
        return data
    return data, Paths(frame[[id, *measured]].assign(**{time: when}), id, time, interpolation)


def positive_results(results: pd.Series) -> Array:
    """1.0, 0.0 or NaN. Labels that are not among the known words are read by their codes."""
    if columns.is_number(results):
        return columns.flags(results)
    try:
        return columns.flags(columns.text(results).replace(_WORDS))
    except DataError:
        if not marks.codes_of(results, str(results.name)):
            raise
        return columns.flags(results)
