"""How many of a curve's subjects are still followed, and how many events have been found."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.newdata import in_words
from bayes_ic.data.observations import Observations
from bayes_ic.data.roles import CURE, PREVALENT
from bayes_ic.data.times import snapped
from bayes_ic.errors import DataError
from bayes_ic.results.fitted import Fitted


def _members(data: Observations, group: pd.DataFrame) -> Array:
    """Which rows of the data have the values of this table's one row."""
    found = np.ones(len(data.frame), dtype=bool)
    for name, wanted in group.items():
        own = columns.column(data.frame, str(name), "at_risk")
        if changes_over_time(data, str(name)):
            raise DataError(f"{name!r} changes over time, so its groups have no fixed members.")
        levels = columns.categories(own).cat
        if own.dtype == "category" or wanted.iloc[0] in levels.categories:
            (code,) = columns.recode(
                wanted, levels.categories.tolist(), data.design.codes.get(str(name))
            )
            found &= levels.codes.to_numpy() == code
        else:
            found[:] = False
    if not found.any():
        raise DataError(f"No subject has {in_words(group, 0)}, so it has no numbers at risk.")
    return found


def changes_over_time(data: Observations, name: str) -> bool:
    if (paths := data.table.paths) is None:
        return False
    own = data.design.own_columns().get(name, [])
    first = np.repeat(paths.x[paths.first[:-1]], np.diff(paths.first), axis=0)
    return bool((paths.x != first)[:, own].any() or paths.change[:, own].any())


def _counts(data: Observations, group: pd.DataFrame, times: Array) -> Array:
    remedy = "Draw the curves without it."
    data.refuse_outcomes("at_risk", remedy, but=(CURE, PREVALENT, "right_truncation"))
    rows, found = data.table.where(_members(data, group))[1], []
    for time in snapped(times, rows.end_points):
        stays = np.where(rows.bounded, rows.right > time, rows.left >= time) & (rows.right > 0)
        found.append(
            [rows.copies @ own for own in (stays & (rows.entry <= time), rows.right <= time)]
        )
    return np.reshape(found, (-1, 2)).astype(np.int64)


def numbers_at_risk(members: list[Fitted], group: pd.DataFrame, times: Array) -> Array:
    """(times, followed or events). Subjects count alike, whatever their sampling weights."""
    first, *others = (_counts(own.data, group, times) for own in members)
    if any((own != first).any() for own in others):
        raise DataError("The imputed tables differ in their numbers at risk. Ask one of .results.")
    return first


def checked_times(times: ArrayLike) -> Array:
    found = np.ravel(times)
    if (
        found.dtype.kind not in "fiu"
        or not len(found)
        or not ((found >= 0) & (found < np.inf)).all()
    ):
        raise ValueError(f"Numbers at risk need finite times from 0, not {times!r}.")
    return found.astype(float)
