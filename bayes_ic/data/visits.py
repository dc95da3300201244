"""From one row for each visit to one interval for each subject."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from numbers import Real
from typing import Any, overload

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, marks
from bayes_ic.data.assessments import Assessments, coded_results, derived
from bayes_ic.data.columns import Table
from bayes_ic.data.covariates import lookalike_ids
from bayes_ic.data.dates import UNITS, Clock
from bayes_ic.data.paths import Paths
from bayes_ic.data.times import merged
from bayes_ic.errors import DataError, DataWarning, choose, listed, warn
from bayes_ic.progress import waiting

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
    subjects: Table | None = ...,
    positive: Any = ...,
    negative: Any = ...,
    unknown: Any = ...,
    death: str | None = ...,
    max_gap: float | None = ...,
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
    subjects: Table | None = ...,
    positive: Any = ...,
    negative: Any = ...,
    unknown: Any = ...,
    death: str | None = ...,
    max_gap: float | None = ...,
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
    subjects: Table | None = None,
    positive: Any = None,
    negative: Any = None,
    unknown: Any = None,
    death: str | None = None,
    max_gap: float | None = None,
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
    subjects : DataFrame or dict, optional
        A row for each subject, with the same id column, so that those without a visit are kept. It
        may hold ``origin`` and ``death``. With it, a visit before the origin counts as at it.
    positive, negative, unknown : value or list, optional
        The codes of ``result``, in any case: such as "PD", ["CR", "PR", "SD"] and "NE". With
        ``positive`` alone, RECIST's other codes are understood, and any more are taken as negative
        with a warning. With ``negative`` too, any more are an error.
    death : str, optional
        The column with the time or the date of death, empty for the living. A death without an
        earlier positive result is an event at that exact time.
    max_gap : float, optional
        An event or a death that comes more than this long after the last negative result, or after
        the origin if there was none, is censored there.

    Returns
    -------
    data : DataFrame
        The id column, ``left``, ``right``, each subject's number of ``unknown_results``, the
        columns of ``subjects``, and every other that is constant within subjects. With any of the
        last six arguments comes the ``reason``: "event", "death", "censored", "event after a long
        gap", "death after a long gap", "no assessment" or "event at baseline".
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
    if not (max_gap is None or (isinstance(max_gap, Real) and max_gap > 0)):
        raise ValueError(f"max_gap is a positive time, in the unit of the result; not {max_gap!r}.")
    frame = columns.as_frame(visits, "visits")
    measured = [paths] if isinstance(paths, str) else list(paths or [])
    if not len(frame):
        raise DataError("The visits have no rows.")
    for name, role in (
        (id, "id"),
        (result, "result"),
        (time, "time"),
        *zip(measured, repeat("paths")),
    ):
        columns.column(frame, name, role)
    columns.refuse(frame.index, frame[id].isna(), f"{id!r} is missing", "Fill it in.")
    people, subject = _people(frame.drop(columns=[time, result, *measured]), id, subjects)
    status = coded_results(frame[result], positive, negative, unknown)

    def clock_for(table: pd.DataFrame) -> Clock:
        start = table[origin] if isinstance(origin, str) and origin in table.columns else origin
        clock = Clock(start, unit, dayfirst, first_day)
        unplaced = f"{clock.origin_in_words} is missing"
        columns.refuse(
            table.index, clock.unplaced(len(table)), unplaced, "Fill it in, or leave those out."
        )
        return clock

    if subjects is not None and origin in people.columns:
        clock_for(people)
        frame = frame.assign(**{str(origin): people[origin].array[subject]})
    clock, died = clock_for(frame), np.full(len(people), np.inf)
    if death is not None:
        dates = columns.column(people, death, "death, which needs one value for each subject,")
        died = np.nan_to_num(clock_for(people).times(dates), nan=np.inf, posinf=np.inf)
    when, died = merged(clock.times(frame[time]), died)
    seen = Assessments(people[id], subject, when, status)
    if subjects is not None:
        seen = _from_baseline(seen, clock.start)
    usable = ((seen.time >= 0) & (seen.time < np.inf)) | (np.isnan(when) & np.isnan(status))
    columns.refuse(frame.index, ~usable, f"{time!r} is missing or negative", "Correct it.")
    died = seen.deaths(died, 0.0 if origin is None else 1 / UNITS[str(unit)])
    as_tests = f"Tests({time}, {result}), with id="
    remedy = f"If the test can err, model {as_tests}, sensitivity= and specificity=."
    left, right = seen.ends(reversals, remedy)
    if (prevalent := right == clock.start).any():
        warn(
            f"{seen.named(prevalent)} is already positive at the start. Such prevalent cases were "
            "never at risk: leave them out of a model, and report their number. To model them, use "
            f"{as_tests} and prevalent=True.",
            DataWarning,
        )
    if (skipped := seen.count(np.isnan(status))).any() and unknown is None:
        warn(
            f"{skipped.sum():,} visits have an unknown result and are skipped. "
            "See unknown_results.",
            DataWarning,
        )
    found = derived(left, right, died, clock.start, max_gap or np.inf)
    found["unknown_results"] = skipped
    if all(own is None for own in (subjects, positive, unknown, death, max_gap)):
        del found["reason"]  # the ends say it all, and release 0.1 had no such column
    else:
        found["left"] = np.maximum(found["left"], clock.start * (found["right"] == np.inf))
    if taken := [name for name in people if name in found]:
        raise DataError(
            f"The visits or the subjects already have a column {listed(taken)}. Rename it."
        )
    order = dict.fromkeys([id, *_OWN, *people.columns, *found])
    data = people.assign(**found)[list(order)].reset_index(drop=True)
    if paths is None:
        return data
    table = frame[[id, *measured]].assign(**{time: when})
    dated = ~np.isnan(when) | table[measured].notna().any(axis=1)
    return data, Paths(table[dated], id, time, interpolation)


def _people(visits: pd.DataFrame, id: str, subjects: Table | None) -> tuple[pd.DataFrame, Array]:
    """A row for each subject, with the visits' columns that are constant; and each visit's row."""
    if subjects is None:
        subject, ids = pd.factorize(visits[id])
        people = pd.DataFrame({id: ids})
        for doubt in lookalike_ids(people[id]):
            warn(doubt, DataWarning)
    else:
        people = columns.as_frame(subjects, "subjects")
        ids = columns.column(people, id, "For subjects, id")
        columns.refuse(people.index, ids.isna(), f"{id!r} is missing in subjects", "Fill it in.")
        columns.refuse_values(ids, ids.duplicated(), "is in subjects twice", "Give each one row.")
        subject = pd.Index(ids).get_indexer(visits[id])
        remedy = (
            "Add them there, or leave their visits out. Both tables must spell ids alike: as_text= "
            "keeps a file's leading zeros."
        )
        columns.refuse_values(visits[id], subject < 0, "has ids that subjects lacks", remedy)
    others = visits.drop(columns=people.columns, errors="ignore").groupby(subject)
    constant = others.first().loc[:, (others.nunique() <= 1).all()].reindex(range(len(people)))
    found = pd.concat([people, constant.set_axis(people.index)], axis=1)
    return marks.inherited(found, visits, people), subject


def _from_baseline(seen: Assessments, start: float) -> Assessments:
    """A trial's screening comes before randomisation; but so does a mistyped year."""
    if (early := seen.count(seen.time < 0)).any():
        warn(
            f"{early.sum():,} visits come before the origin, and are taken as at it: those of "
            f"{seen.named(early > 0)}.",
            DataWarning,
        )
    return replace(seen, time=np.where(seen.time < 0, start, seen.time))
