"""Several grouping factors: Laplace's approximation, by sparse algebra.

The value is the log density at the mode less half the log determinant of the curvature A there,
and the gradient is exactly that of the value. The Hessian leaves out the determinant's share, which
is small except in the columns of L. Those are differences of the gradient, as all are in
``calibrate``.
"""

from collections.abc import Iterable

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.likelihood.integrated.integral import AnyExpansion, Conditional, Integral
from bayes_ic.numerics.objective import Derivatives

#: The steps in a shift that give third derivatives, and in theta that give the Hessian.
_SHIFT, _STEP = 1e-3, 1e-4
_BEFORE, _AT, _AFTER = np.eye(3)[:, :, None]


class Laplace(Integral):
    tolerance = 1e-8
    #: What ``calibrate`` found the quick Hessian to lack.
    _correction: Array | float = 0.0

    def _expanded(self, given: Conditional) -> AnyExpansion:
        return given.terms.expanded(self.shifts_at_mode(given) + _SHIFT * (_AFTER - _BEFORE))

    def _scores(self, given: Conditional, expansion: AnyExpansion) -> Array:
        members, curvature, loadings = self.members, given.mode.curvature, given.loadings
        effects = given.mode.effects[members.positions]
        first, second = expansion.first[1, :, None], expansion.second[1, :, None]
        third = (expansion.second[2] - expansion.second[0])[:, None] / (2 * _SHIFT)
        # The covariance of each row's effects with its shift, and that shift's variance.
        together = (curvature.covariances() @ loadings[..., None])[..., 0]
        variance = (together * loadings).sum(axis=1, keepdims=True)
        # The determinant moves with the mode, as if the effects lay this much further on.
        further = curvature.solve(members.by_effect(loadings * variance * third / 2))
        further = further[members.positions]
        moved = (further * loadings).sum(axis=1, keepdims=True)
        found = expansion.scores(_AT * np.ones(len(effects)))
        found += expansion.mixed(_AT * moved.T + (_AFTER - _BEFORE) * variance.T / (4 * _SHIFT))
        by_loading = first * (effects + further) + second * (together + moved * effects)
        by_loading += variance * third * effects / 2
        found[:, self.spread] = self.scaled * by_loading[:, self.columns]
        return found

    def scores(self, given: Conditional) -> Array:
        return self._scores(given, self._expanded(given))

    def _differences(self, theta: Array, gradient: Array, columns: Iterable[int]) -> Array:
        found = []
        for column in columns:
            given = self.conditional(theta + _STEP * (np.arange(len(theta)) == column))
            moved = np.nan if given is None else self.members.weight @ self.scores(given)
            found.append((moved - gradient) / _STEP)
        return np.array(found)

    def _derivatives(self, given: Conditional) -> Derivatives:
        weight, spread, mode = self.members.weight, self.spread, given.mode
        expansion = self._expanded(given)
        gradient, pull = weight @ self._scores(given, expansion), self.pull(given, expansion, 1)
        hessian = expansion.total(_AT * weight).hessian + pull.T @ mode.curvature.solve(pull)
        rows = self._differences(given.terms.theta, gradient, range(spread.start, spread.stop))
        hessian[spread], hessian[:, spread] = rows, rows.T
        hessian = (hessian + hessian.T) / 2 + self._correction
        return Derivatives(self.value(given), gradient, hessian)

    def calibrate(self, theta: Array) -> None:
        """Make the Hessian exact at this point, and so nearly exact round it."""
        _, gradient, hessian = self(theta)
        with np.errstate(all="ignore"):
            exact = self._differences(theta, gradient, range(len(theta)))
        if np.isfinite(exact).all():
            # Each entry is found twice. The smaller gradient has the less rounding error, which
            # would swamp the curvature along a parameter that is running away.
            size = np.abs(np.diag(hessian)) + 1e-300
            exact *= size[:, None] / (size[:, None] + size)
            self._correction = self._correction + exact + exact.T - hessian
