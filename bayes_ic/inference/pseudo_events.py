"""A maximum steadied by fractions of events, in the stretches of time that have none.

As in Firth's correction, each point gets its leverage in a Poisson regression on the time at risk.
A stretch so gains about one event for each degree of freedom that the curve has there.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.inference.newton import FitFailure, Maximum, compact_inverse, maximise
from bayes_ic.likelihood import likelihood
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.arrow import plus_diagonal
from bayes_ic.numerics.objective import Derivatives, Objective, added_up
from bayes_ic.numerics.slopes import Slopes

#: A log hazard is vague if its standard error exceeds this, which is that of a single event.
_VAGUE = 1.0
#: If none were seen, no more than about this many events can have been expected.
_UNSEEN = 3.0
_SAMPLE, _CELLS, _PER_CELL = 1000, 24, 3


def exposure_points(rows: Rows, kinks: Array) -> Rows:
    """Events at times when subjects were known to be at risk, weighted by the time they stand for.

    Each enters at its event, so that its term in the likelihood is its log hazard alone.
    """
    origin, last, strata = rows.entry.min(), rows.left.max(), rows.stratum.max() + 1
    if (stride := 1 + len(rows) // _SAMPLE) > 1:
        latest = np.argpartition(rows.left, -50)[-50:]
        weight = np.where(np.arange(len(rows)) % stride, 0.0, stride * rows.weight)
        weight[latest] = rows.weight[latest]
        rows = rows.reweighted(weight)
    rows, shares = rows.take(np.argsort(rows.stratum)), np.linspace(0, 1, _CELLS)
    edges = np.union1d(origin + shares * (last - origin), np.quantile(rows.left, shares))
    edges = np.union1d(edges, kinks.clip(origin, last))
    times = (edges[1:] + edges[:-1]) / 2
    at_risk = (rows.entry[:, None] < times) & (times < rows.left[:, None])
    # In each cell, a few subjects at even steps through those at risk.
    total = np.cumsum(at_risk * rows.weight[:, None], axis=0)
    unit = np.maximum(total[-1], 1e-300) / (_PER_CELL * strata)
    steps = np.diff(np.floor(total / unit + 0.5), axis=0, prepend=0.0)
    who, cell = np.nonzero(steps)
    at, exposure = times[cell], steps[who, cell] * (unit * np.diff(edges))[cell]
    return replace(rows.take(who), left=at, right=at, entry=at, weight=exposure, group=None).at(at)


@dataclass(frozen=True)
class Steadier:
    regression: Regression
    rows: Rows
    #: The rows' log-likelihood, from which the maxima came.
    objective: Objective
    #: Its latest evaluation, a good start since rival fits are steadied to much the same place.
    _latest: list[tuple[Array, Derivatives]] = field(default_factory=list)

    @cached_property
    def points(self) -> Rows:
        return exposure_points(self.rows, self.regression.kinks)

    def __call__(self, found: Maximum) -> Maximum:
        """``found`` itself, if no hazard is vague."""
        penalty = found.penalty
        events = self._events(found, penalty)
        if not events.sum() > 0.01:
            return found
        added = likelihood.objective(self.regression, self.points.reweighted(events))

        def both(theta: Array) -> Derivatives:
            self._latest[:] = [(theta, self.objective(theta))]
            return added_up([self._latest[0][1], added(theta)])

        starts = [
            (theta, added_up([known, added(theta)]))
            for theta, known in [(found.theta, found.likelihood), *self._latest]
        ]
        start, known = max(starts, key=lambda pair: pair[1].value - penalty @ pair[0] ** 2 / 2)
        try:
            steadied = maximise(both, start, penalty, known=known, tolerance=1e-3, max_iter=50)
        except FitFailure:  # the fit has run away, which its verdict says
            return found
        return steadied if steadied.converged else found

    def _events(self, found: Maximum, penalty: Array) -> Array:
        points = self.points

        def log_hazards(thetas: Array) -> Array:
            return self.regression.log_hazard(thetas, points, points.left[None, :, None])[..., 0]

        with np.errstate(all="ignore"):
            logs, slopes = Slopes.of(log_hazards, found.theta, points.stratum, found.information)
            se = np.sqrt(slopes.variances(found.compact_covariance))
            expected = np.nan_to_num(points.weight * np.exp(logs), posinf=0.0)
            vague = se > _VAGUE
            if not vague.any():
                return np.zeros(len(points))
            # The leverages are those near the upper limit, since that is what they are for.
            most = points.weight * _UNSEEN / (points.weight @ vague)
            high = np.fmin(points.weight * np.exp(logs + 2 * se), most)
        expected = np.where(vague, np.maximum(expected, high), expected)
        covariance = compact_inverse(plus_diagonal(slopes.information(expected), penalty))
        return np.asarray(vague * expected * slopes.variances(covariance))
