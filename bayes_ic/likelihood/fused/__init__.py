"""Fast paths: a hazard and the plain interval likelihood, compiled together.

Each gives what the general route gives, and is here only because ``benchmarks.fast_paths`` shows
that it pays. Any other term, hazard or outcome takes the general route.
"""

import math
from collections.abc import Callable
from typing import Any, TypeGuard

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.hazards.hazard import Hazard
from bayes_ic.hazards.power_start import PowerStart
from bayes_ic.hazards.spline import SplineHazard, TabulatedHazard
from bayes_ic.hazards.varying import VaryingHazard
from bayes_ic.likelihood.fused import location_scale
from bayes_ic.likelihood.fused.spline import SplineKernel
from bayes_ic.likelihood.fused.varying import VaryingTotals
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.objective import Objective, in_parts
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.terms.linear import LinearTerm
from bayes_ic.threads import PART


def _plain(regression: Regression, rows: Rows) -> tuple[Hazard | None, Rows]:
    """The hazard and its intervals, if nothing but a predictor stands between them."""
    outcome = regression.outcome
    if len(regression.parts) > 1 or type(outcome) is not IntervalOutcome or rows.paths is not None:
        return None, rows
    hazard, rows = regression.hazard, outcome.as_intervals(rows)
    if type(hazard) is PowerStart and not hazard.meets(rows.entry, rows.left, rows.right):
        return hazard.spline, rows
    return hazard, rows


def _is_linear(regression: Regression) -> bool:
    return [type(term) for term in regression.terms] == [LinearTerm]


def _is_linear_spline(hazard: Any) -> TypeGuard[SplineHazard]:
    return type(hazard) in (SplineHazard, TabulatedHazard) and hazard.splines.degree <= 1


def objective(regression: Regression, rows: Rows) -> Objective | None:
    if not _is_linear(regression):
        return None
    hazard, rows = _plain(regression, rows)
    if _is_linear_spline(hazard):
        size = max(PART, math.prod(hazard.columns.shape) * 9)  # each part pays for a chain rule
        return in_parts(lambda own: SplineKernel(own, hazard), rows, size)
    if location_scale.suits(hazard):
        return in_parts(lambda own: location_scale.LocationScaleKernel(own, hazard), rows)
    return None


def totals(regression: Regression, rows: Rows) -> Callable[[Array], Array] | None:
    hazard, rows = _plain(regression, rows)
    if _is_linear_spline(hazard) and _is_linear(regression):
        return SplineKernel(rows, hazard).totals
    if isinstance(hazard, VaryingHazard) and hazard.splines.degree == 1:
        return VaryingTotals(regression, hazard, rows)
    return None
