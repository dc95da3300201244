"""Turnbull's estimate under right truncation, with its errors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.baselines import origin_note
from bayes_ic.engine.errors import Errors
from bayes_ic.engine.estimates import Estimate
from bayes_ic.inference.newton import FitFailure, invert
from bayes_ic.npmle.problem import on_steps, step_curves
from bayes_ic.npmle.truncated import TruncatedMaximum, truncated_samples
from bayes_ic.records import record
from bayes_ic.results.fitted import Interpretation
from bayes_ic.results.steps import StepCurves, StepDelta
from bayes_ic.terms.linear import leading_coefficients

_TOLERANCE = 1e-8
#: Above this many steps their information is too large to invert, and errors are the bootstrap's.
MAX_STEPS = 3000
_NOTE = (
    "Each curve is that of subjects whose event comes by its group's last cutoff. Truncated data "
    "cannot say how many come later."
)
_DEGENERATE = (
    "The NPMLE is degenerate: some rows' windows hold almost none of its mass, as when no event "
    "links the rows with short cutoffs to those with long ones. Use a smooth model such as "
    "SplinePH, or leave out the rows with the shortest windows."
)


@record("dense_step_errors", "theta", "curves", "of_beta", "matrix")
@dataclass(frozen=True)
class DenseStepErrors(StepDelta):
    theta: Array
    curves: StepCurves
    of_beta: Array
    #: The covariance of theta, with zeros where that is infinite.
    matrix: Array

    def joint(self, steps: Array) -> Array:
        return self.matrix[np.ix_(steps, steps)]


def _solved(
    data: Observations, rows: Rows, tolerance: float
) -> tuple[StepCurves, Array, list[TruncatedMaximum]]:
    whole, samples = truncated_samples(rows, data.strata, data.roles.closed == "both")
    found, increments = [], np.zeros(len(whole))
    for first, sample in samples.items():
        found.append(own := sample.maximum(tolerance))
        increments[first + 1 : first + sample.size] = own.increments[:-1]
    return *step_curves(whole, rows, np.empty(0), increments, "ph"), found


def _covariance(found: TruncatedMaximum) -> Array:
    """That of log H after each step. A last step, to a survival of 0, has none."""
    survival = 1 - np.cumsum(found.mass[found.mass > 0])[:-1]
    slope = -1 / (survival * np.log(survival))
    inner = invert(found.information()) * np.outer(slope, slope) if len(slope) else np.empty((0, 0))
    return np.pad(inner, (0, int(found.mass[-1] == 0)))


def truncated_estimate(data: Observations) -> Estimate:
    rows = data.rows
    curves, theta, found = _solved(data, rows, _TOLERANCE)
    gap, problems = max(own.gap for own in found), []
    if not min(own.least_window for own in found) > 1e-3 / rows.count:
        problems.append(_DEGENERATE)
    elif not gap < 100 * _TOLERANCE:
        problems.append(f"The Kuhn-Tucker gap is {gap:.1e}, so this is not the maximum.")

    def refit(drawn: Rows) -> Array:
        again, own, maxima = _solved(data, drawn, 1e-5)
        if not max(one.gap for one in maxima) < 1e-4:
            raise FitFailure("The resample has no maximum.")
        return on_steps(curves, again, own, 0)

    def model(rng: np.random.Generator) -> DenseStepErrors:
        matrix = linalg.block_diag(*map(_covariance, found))
        return DenseStepErrors(theta, curves, np.empty((0, 0)), matrix)

    assert rows.cutoff is not None
    notes = [_NOTE] * bool(np.isfinite(rows.cutoff).all()) + origin_note(curves.origin)
    errors: Errors = {"model": model} if len(theta) <= MAX_STEPS and not problems else {}
    return Estimate(
        theta,
        Interpretation(curves, leading_coefficients(data), notes=notes),
        errors,
        refit,
        sum(own.value for own in found),
        problems=problems,
        details={"iterations": max(own.iterations for own in found), "gap": gap},
    )
