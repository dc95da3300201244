"""Times that differ only by rounding, such as 0.1 + 0.2 and 0.3, are one time.

Two neighbours are merged if their gap is under ``TOLERANCE`` of the smaller of their size and the
spread of all the times. That is R's ``timefix``, except that it does not depend on the unit.
"""

from functools import partial

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.threads import together

TOLERANCE = 1.5e-8
#: What a few sums and products can do to a number, relative to its size.
ROUNDING = 1e-13


def _reach(times: Array, ordered: Array) -> Array:
    """How far from each time another may be and still be the same."""
    spread = ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]
    return np.asarray(np.maximum(TOLERANCE * np.minimum(times, spread), ROUNDING * times))


def merged(*columns: Array) -> list[Array]:
    """The same columns, with each run of nearly equal positive times set to its smallest."""
    times = np.unique(np.concatenate([own[(own > 0) & (own < np.inf)] for own in columns]))
    if len(times) < 2:
        return list(columns)
    gaps = np.diff(times)
    near = np.flatnonzero(gaps <= TOLERANCE * times[:-1])
    near = near[gaps[near] <= _reach(times[near], times)]
    if not len(near):
        return list(columns)
    smallest = np.maximum.accumulate(np.where(np.diff(near, prepend=-2) > 1, times[near], 0.0))

    def moved(own: Array) -> Array:
        found, index = own.copy(), np.flatnonzero((own > 0) & (own < np.inf))
        place = pd.Index(times[near + 1]).get_indexer(own[index])
        found[index[place >= 0]] = smallest[place[place >= 0]]
        return found

    return together(*(partial(moved, own) for own in columns), rows=len(times))


def snapped(times: Array, anchors: Array, tolerance: float | None = None) -> Array:
    """Move times onto the sorted ``anchors`` that they equal but for rounding."""
    if not len(anchors):
        return times
    above = np.searchsorted(anchors, times).clip(max=len(anchors) - 1)
    low, high = anchors[np.maximum(above - 1, 0)], anchors[above]
    nearest = np.where(times - low < high - times, low, high)
    reach = _reach(nearest, anchors) if tolerance is None else tolerance * nearest
    return np.where(np.abs(times - nearest) <= reach, nearest, times)


def merged_ends(left: Array, right: Array, entry: Array) -> list[Array]:
    """Merge a response's times. NaN is an open end.

    A row's own interval, however narrow, stays an interval unless rounding alone explains it.
    """
    size = ROUNDING * np.where(np.isfinite(right), right, np.nanmax(left, initial=0.0))
    left, entry = (np.where(np.abs(own) < size, 0.0, own) for own in (left, entry))
    given = left, right, entry
    found = merged(*given)
    if found[0] is left:
        return found
    with np.errstate(invalid="ignore"):
        has_width = right - np.fmax(left, entry) > ROUNDING * right
    keep = has_width & (found[1] <= np.fmax(found[0], found[2]))
    return [np.where(keep, old, new) for old, new in zip(given, found, strict=True)]
