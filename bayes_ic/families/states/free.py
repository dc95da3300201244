"""The NPMLE of competing risks, as an estimate."""

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.baselines import origin_note
from bayes_ic.engine.estimates import Estimate
from bayes_ic.inference.newton import FitFailure
from bayes_ic.npmle.incidence import candidates, maxima
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.results.fitted import Interpretation

_TOLERANCE = 1e-7
_NOTE = (
    "Each mass lies at the right end of the interval that may hold it, so between visits the "
    "incidences are the least that fit the data."
)
_IRREGULAR = (
    "Bootstrap limits for a step curve are unreliable unless subjects share their visit times, "
    "which these do not. Those of a spline baseline do not need that."
)
_DEGENERATE = (
    "The NPMLE is degenerate: it leaves almost nobody event-free when some subjects enter. Use a "
    "spline baseline, or leave out the earliest entries."
)


def free_estimate(data: Observations) -> Estimate:
    rows, closed_left = data.rows, data.roles.closed == "both"
    curves = candidates(rows, data.states, data.strata, closed_left)
    found = maxima(curves, rows, closed_left, _TOLERANCE)
    gap, problems = max(own.gap for own in found), []
    if not min(own.least_window for own in found) > 1e-3 / rows.count:
        problems.append(_DEGENERATE)
    elif not gap < 100 * _TOLERANCE:
        problems.append(f"The Kuhn-Tucker gap is {gap:.1e}, so this is not the maximum.")

    def refit(drawn: Rows) -> Array:
        if len(np.unique(drawn.stratum)) < data.strata:
            raise FitFailure("The resample lacks a group.")
        again = maxima(curves, drawn, closed_left, 1e-4)
        if not max(own.gap for own in again) < 1e-3:
            raise FitFailure("The resample has no maximum.")
        return np.concatenate([own.mass for own in again])

    ends = np.unique(rows.right[rows.bounded])
    is_irregular = rows.copies @ rows.bounded < 5 * len(ends)
    notes = [_NOTE] * bool(len(ends)) + origin_note(curves.origin)
    return Estimate(
        np.concatenate([own.mass for own in found]),
        Interpretation(curves, ReportedTable.empty(), notes=notes),
        {},
        refit,
        sum(own.value for own in found),
        problems=problems,
        details={"iterations": max(own.iterations for own in found), "gap": gap},
        remarks=[_IRREGULAR] * bool(is_irregular),
    )
