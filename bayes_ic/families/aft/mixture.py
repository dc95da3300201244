"""A flexible error law: a mixture of narrow logistic laws on a fixed grid.

A pilot fit places the grid. The log weights are a parabola plus a smooth departure, so heavy
smoothing gives the log-normal model. Logistic components need one exponential for each time,
not one for each component, and their tails let an outlier pull less than normal ones would.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.inference.target import GraphCurve
from bayes_ic.kernels.censored import Likelihood
from bayes_ic.kernels.jet import Jet, Objective, in_parts
from bayes_ic.kernels.ops import NUMPY, Ops
from bayes_ic.results.curves import Curves, linear_predictor

CENTRES = np.linspace(-4.8, 4.8, 33)
#: Each component's SD is the grid's spacing, which leaves ripples of under 0.1% in the density.
WIDTH = 0.3 * np.sqrt(3) / np.pi


def weight_columns() -> tuple[Array, float]:
    """Columns for the log weights: a tilt, a curvature, and bends that are clear of those two.

    Also returns the typical size of the bends when their second differences have an SD of 1.
    """
    bends = np.maximum(np.arange(len(CENTRES))[:, None] - np.arange(1, len(CENTRES) - 1), 0.0)
    root = np.exp(-(CENTRES**2) / 8)[:, None]
    quadratic = np.linalg.qr(root * np.vander(CENTRES, 3))[0]
    bends -= quadratic @ (quadratic.T @ (root * bends)) / root
    unit = float(np.sqrt(((root * bends) ** 2).sum() / (root**2).sum()))
    return np.column_stack([CENTRES, -(CENTRES**2) / 2, bends / unit]), unit


def _mix(ops: Ops, components: Any, weights: Any) -> Any:
    return (
        np.einsum("...k,...k->...", components, weights) if ops is NUMPY else components @ weights
    )


@dataclass(frozen=True)
class MixtureCurves(Curves):
    """theta is beta, then the coefficients of ``columns``.

    The components lie at ``location + scale * centres``, in log time at the covariates' means.
    """

    location: float
    scale: float
    centres: Array
    width: float
    columns: Array

    def weights(self, ops: Ops, own: Any) -> Any:
        logs = own @ ops.data("mixture_columns", self.columns.T) - self.centres**2 / 2
        raw = ops.xp.exp(logs - ops.fixed(logs.max(axis=-1, keepdims=True)))
        return raw / raw.sum(axis=-1, keepdims=True)

    def _components(self, ops: Ops, z: Any) -> tuple[Any, Any, Any]:
        """Each component's survival; a factor of all their odds; and how far z is past the grid.

        Forty widths out the mixture is exponential to all digits, so it is continued as such.
        """
        reach = float(self.centres[-1] / self.width + 40)
        inside = ops.xp.clip(z / self.width, -reach, reach)
        odds = ops.xp.exp(inside)
        return 1 / (1 + odds[..., None] * self._shifts), odds, z / self.width - inside

    @property
    def _shifts(self) -> Array:
        return np.exp(-self.centres / self.width)

    def formula(self, ops: Ops, z: Any, weights: Any, hazard: bool) -> Any:
        """The cumulative hazard, or with ``hazard`` the log hazard in z."""
        xp, (after, odds, beyond) = ops.xp, self._components(ops, z)
        ratio, early = odds / _mix(ops, after, weights), xp.minimum(beyond, 0.0)
        if hazard:
            return (
                xp.log(ratio * _mix(ops, after * after, weights * self._shifts) / self.width)
                + early
            )
        return xp.log1p(ratio * _mix(ops, after, weights * self._shifts)) * xp.exp(
            early
        ) + xp.maximum(beyond, 0.0)

    def _arrays(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Array:
        p = subjects.x.shape[1]
        z = (np.log(times) - self.location - linear_predictor(theta, subjects)) / self.scale
        weights, found = (
            self.weights(NUMPY, theta[:, p : p + self.columns.shape[1]]),
            np.empty(z.shape),
        )
        for part in chunks(len(theta), z[0].size * len(self.centres)):
            found[part] = self.formula(NUMPY, z[part], weights[part, None, None], hazard)
        return found - np.log(self.scale * times) if hazard else found

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._arrays(theta, subjects, times, False)

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._arrays(
            theta, subjects, np.maximum(times, np.exp(self.location) * 1e-280), True
        )

    def _jets(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Jet:
        beta, own = np.split(theta, [subjects.x.shape[1]])
        z = (
            Jet.linear(beta, subjects.x.T / -self.scale)
            + (np.log(times) - self.location) / self.scale
        )
        (after, odds, beyond), weights = self._components(NUMPY, z.value), self.weights(NUMPY, own)
        before = after * odds[:, None] * self._shifts
        density, survival = after * before / self.width, after @ weights
        slope = density * (after - before) / self.width
        # Early on, S - 1 has the digits that S lacks, and the same derivatives.
        level, fading = (
            np.where(survival[:, None] > 0.5, -before, after),
            np.exp(np.minimum(beyond, 0.0)),
        )
        total = self._mixed(z, weights, level, -density, -slope).apply(
            self.formula(NUMPY, z.value, weights, False), -fading / survival, fading / survival**2
        )
        if not hazard:
            return total
        bend = density * (1 - 6 * after * before) / self.width**2
        found = np.log(self._mixed(z, weights, density, slope, bend)) + total
        return found - (np.abs(beyond) + np.log(self.scale * times))

    def _mixed(self, z: Jet, weights: Array, value: Array, first: Array, second: Array) -> Jet:
        """The weighted sum of components, given their values and derivatives in z."""
        centred = self.columns - weights @ self.columns
        moves = centred * weights[:, None]

        def bend(pull: Array) -> Array:
            own = z.apply(z.value, first @ weights, second @ weights).curvature(pull)
            cross, each = (z.jacobian * pull) @ first @ moves, pull @ value
            return np.block(
                [[own, cross], [cross.T, (moves.T * (each - each @ weights)) @ centred]]
            )

        return Jet(
            value @ weights, np.vstack([z.jacobian * (first @ weights), (value @ moves).T]), bend
        )

    def objective(self, rows: Rows) -> Objective:
        return in_parts(self._objective, rows)

    def _objective(self, rows: Rows) -> Likelihood:
        return Likelihood(
            rows,
            lambda theta, who, times: self._jets(theta, who, times, False),
            lambda theta, who, times: self._jets(theta, who, times, True),
            width=2 * len(self.centres),
        )

    def graph(self, ops: Ops, eta: Any, own: Any) -> tuple[GraphCurve, GraphCurve]:
        weights, shift = self.weights(ops, own), eta / ops.data("grid_scale", self.scale)

        def curve(hazard: bool) -> GraphCurve:
            def build(ops: Ops, name: str, owner: Array, times: Array) -> Any:
                z = ops.data(f"{name}_z", (np.log(times) - self.location) / self.scale)
                found = self.formula(
                    ops, z - shift[ops.data(f"{name}_row", owner)], weights, hazard
                )
                return (
                    found - ops.data(f"{name}_log_unit", np.log(self.scale * times))
                    if hazard
                    else found
                )

            return build

        return curve(False), curve(True)
