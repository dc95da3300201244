"""Cai, Hyndman and Wand's Poisson approximation to the right-censored likelihood.

The cumulative hazard is a trapezoid sum over the distinct observed times, with a rectangle up to
the first. Events at each time are then Poisson counts, whose offset is the log of the time at risk
that the rule gives to that time.
"""

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.hazards.spline import SplineHazard
from bayes_ic.numerics.matrices import dense
from bayes_ic.numerics.objective import Derivatives


class PoissonLikelihood:
    """The Poisson log-likelihood and its derivatives in (beta, the baseline's parameters)."""

    def __init__(self, rows: Rows, hazard: SplineHazard) -> None:
        origin = hazard.origin
        times = np.unique(np.concatenate([rows.left, rows.entry[rows.entry > origin]]))
        columns = dense(hazard.columns).reshape(hazard.strata, hazard.splines.size, -1)
        self._basis, self._offset = hazard.splines.matrix(times) @ columns, hazard.offset
        self._widths = np.diff(times, prepend=origin)
        self._rows = rows
        # A row is at risk on the pieces from ``first`` up to, but not including, ``stop``.
        self._first = np.searchsorted(times, rows.entry, "right")
        self._stop = np.searchsorted(times, rows.left, "right")
        self._events = np.zeros((hazard.strata, len(times)))
        np.add.at(self._events, (rows.stratum, self._stop - 1), rows.weight * rows.exact)

    def exposure(self, values: Array) -> Array:
        """Q'values: spread each row's values, times its time at risk, over the times."""
        change = np.zeros((len(self._basis), len(self._widths) + 1, values.shape[1]))
        np.add.at(change, (self._rows.stratum, self._first), values)
        np.subtract.at(change, (self._rows.stratum, self._stop), values)
        half = change.cumsum(axis=1)[:, :-1] * self._widths[:, None] / 2
        spread = half.copy()
        spread[:, :-1] += half[:, 1:]
        spread[:, 0] += half[:, 0]
        return spread

    def __call__(self, theta: Array) -> Derivatives:
        rows, x = self._rows, self._rows.x
        beta, baseline = np.split(theta, [x.shape[1]])
        with np.errstate(all="ignore"):
            log_hazard = self._basis @ baseline + self._offset
            hazard, risk = np.exp(log_hazard), rows.weight * np.exp(x @ beta)
            expected = self.exposure(np.column_stack([risk, risk[:, None] * x])) * hazard[..., None]
            pieces = (hazard + np.column_stack([hazard[:, 0], hazard[:, :-1]])) * self._widths / 2
            summed = np.pad(pieces.cumsum(axis=1), ((0, 0), (1, 0)))
            fitted = risk * (summed[rows.stratum, self._stop] - summed[rows.stratum, self._first])
            events = rows.weight * rows.exact
            basis = self._basis.reshape(-1, len(baseline))
            expected = expected.reshape(len(basis), -1)
            value = (self._events * log_hazard).sum() + events @ x @ beta - fitted.sum()
            residual = self._events.ravel() - expected[:, 0]
            cross = basis.T @ expected[:, 1:]
            inner = (basis.T * expected[:, 0]) @ basis
            hessian = -np.block([[(x.T * fitted) @ x, cross.T], [cross, inner]])
            gradient = np.concatenate([(events - fitted) @ x, residual @ basis])
        return Derivatives(value, gradient, hessian)
