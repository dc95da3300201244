"""The nonparametric maximum-likelihood estimate of competing risks' cumulative incidences.

Mass lies on pairs of a cause and a time (Hudgens, Satten and Longini, 2001). With the causes laid
end to end, a row's chance is a sum over ranges of masses, as in a truncated sample.
"""

from typing import cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.data.states import WAYS, States
from bayes_ic.npmle.truncated import TruncatedMaximum, TruncatedSample
from bayes_ic.results.states.free import FreeIncidence


def _ranges(rows: Rows, states: States, closed_left: bool) -> tuple[Array, Array, Array]:
    """Each row's (left, right], and which causes it allows. A censored row allows them all."""
    visits, seen = cast(Array, rows.visits), cast(Array, rows.seen)
    last = np.arange(len(rows)), np.isfinite(visits).sum(axis=1) - 1
    moved = (label := seen[last] // WAYS) > 0
    right = np.where(moved, visits[last], np.inf)
    includes = moved & (rows.exact | (closed_left & (rows.left > rows.entry)))
    left = np.where(includes, np.nextafter(rows.left, 0), rows.left)
    return left, right, states.members[label, 1:] | ~moved[:, None]


def candidates(rows: Rows, states: States, strata: int, closed_left: bool) -> FreeIncidence:
    """Where mass may lie: at each right end, or entry, that has a left end since the one before.

    Each stratum ends with a mass at inf, for those who outlast all follow-up.
    """
    (left, right, allows), found = _ranges(rows, states, closed_left), []
    for stratum in range(strata):
        for cause in range(allows.shape[1]):
            own = (rows.stratum == stratum) & allows[:, cause]
            ends = np.unique(np.append(right[own & (right < np.inf)], rows.entry[own]))
            ends = np.append(ends, np.inf)[np.unique(ends.searchsorted(left[own], "right"))]
            found += [(stratum, cause, time) for time in ends[np.isfinite(ends)]]
        found.append((stratum, allows.shape[1], np.inf))
    stratum_of, cause_of, times = np.transpose(found)
    return FreeIncidence(
        states, stratum_of.astype(np.intp), cause_of.astype(np.intp), times, float(rows.entry.min())
    )


def maxima(
    curves: FreeIncidence, rows: Rows, closed_left: bool, tolerance: float
) -> list[TruncatedMaximum]:
    """One for each stratum."""
    found = []
    for stratum in np.unique(curves.stratum):
        own = rows.where(rows.stratum == stratum)[1]
        left, right, allows = _ranges(own, curves.states, closed_left)
        allows = np.column_stack([allows, np.isinf(right)]).T
        cause, times = (part[curves.stratum == stratum] for part in (curves.cause, curves.times))

        def places(at: Array, cause: Array = cause, times: Array = times) -> Array:
            each = range(cause[-1] + 1)
            return np.array(
                [cause.searchsorted(k) + times[cause == k].searchsorted(at, "right") for k in each]
            )

        low = places(left)
        intervals = low, np.where(allows, places(right), low)
        windows = places(own.entry), places(np.full(len(own), np.inf))
        found.append(TruncatedSample(len(times), own.weight, intervals, windows).maximum(tolerance))
    return found
