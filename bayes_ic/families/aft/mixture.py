"""A flexible error law: a mixture of narrow logistic laws on a fixed grid.

The log weights are those of a standard normal plus a smooth departure, so heavy smoothing gives the
log-normal model. Logistic components need one exponential for each time instead of one for each
component, and their tails let an outlier pull less than normal ones would.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.inference.target import GraphCurve
from bayes_ic.kernels.censored import Likelihood
from bayes_ic.kernels.jet import Jet
from bayes_ic.kernels.ops import NUMPY, Ops
from bayes_ic.results.curves import Curves, linear_predictor

CENTRES = np.linspace(-4.8, 4.8, 33)
#: Each component's SD is the grid's spacing, which leaves ripples of under 0.1% in the density.
WIDTH = 0.3 * np.sqrt(3) / np.pi


def departures() -> tuple[Array, float]:
    """Columns for the bends in the log weights, clear of location and scale, and their size."""
    bends = np.maximum(np.arange(len(CENTRES))[:, None] - np.arange(1, len(CENTRES) - 1), 0.0)
    root = np.exp(-(CENTRES**2) / 8)[:, None]
    quadratic = np.linalg.qr(root * np.vander(CENTRES, 3))[0]
    bends -= quadratic @ (quadratic.T @ (root * bends)) / root
    unit = float(np.sqrt(((root * bends) ** 2).sum() / (root**2).sum()))
    return bends / unit, unit


@dataclass(frozen=True)
class MixtureCurves(Curves):
    """theta is beta, the location less ``centre``, the log scale, and the departures' weights."""

    centre: float
    centres: Array
    width: float
    columns: Array

    def _weights(self, ops: Ops, own: Any) -> Any:
        logs = own @ ops.data("mixture_columns", self.columns.T) - self.centres**2 / 2
        raw = ops.xp.exp(logs - ops.fixed(logs.max(axis=-1, keepdims=True)))
        return raw / raw.sum(axis=-1, keepdims=True)

    def _components(self, ops: Ops, z: Any) -> tuple[Any, Any, Any]:
        """Each component's survival and distribution function, and how far z is past the grid.

        Forty widths out the mixture is exponential to all digits, so it is continued as such.
        """
        reach = float(self.centres[-1] / self.width + 40)
        inside = ops.xp.clip(z / self.width, -reach, reach)
        odds = ops.xp.exp(inside)[..., None] * np.exp(-self.centres / self.width)
        survival = 1 / (1 + odds)
        return survival, odds * survival, z / self.width - inside

    def formula(self, ops: Ops, z: Any, weights: Any, hazard: bool) -> Any:
        """The standard law's cumulative hazard, or with ``hazard`` its log hazard."""
        xp, (after, before, beyond) = ops.xp, self._components(ops, z)
        survival, early = (after * weights).sum(axis=-1), xp.minimum(beyond, 0.0)
        if hazard:
            return xp.log((after * before * weights).sum(axis=-1) / (survival * self.width)) + early
        return xp.log1p((before * weights).sum(axis=-1) / survival) * xp.exp(early) + xp.maximum(
            beyond, 0.0
        )

    def _arrays(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Array:
        p = subjects.x.shape[1]
        location, log_scale = theta[:, p, None, None], theta[:, p + 1, None, None]
        z = (np.log(times) - self.centre - location - linear_predictor(theta, subjects)) / np.exp(
            log_scale
        )
        weights = self._weights(NUMPY, theta[:, p + 2 : p + 2 + self.columns.shape[1]])
        found = np.empty(z.shape)
        for part in chunks(len(theta), z[0].size * len(self.centres)):
            found[part] = self.formula(NUMPY, z[part], weights[part, None, None], hazard)
        return found - log_scale - np.log(times) if hazard else found

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._arrays(theta, subjects, times, False)

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._arrays(theta, subjects, np.maximum(times, np.exp(self.centre) * 1e-280), True)

    def _jets(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Jet:
        count, p = subjects.x.shape
        shift, spread = np.zeros((2, p + 2, count))
        shift[:p], shift[p], spread[p + 1] = subjects.x.T, 1.0, 1.0
        log_scale = Jet.linear(theta[: p + 2], spread)
        z = (np.log(times) - self.centre - Jet.linear(theta[: p + 2], shift)) * np.exp(-log_scale)
        after, before, beyond = self._components(NUMPY, z.value)
        weights, density = self._weights(NUMPY, theta[p + 2 :]), after * before / self.width
        slope = density * (after - before) / self.width
        survival = after @ weights
        # Early on, S - 1 has the digits that S lacks, and the same derivatives.
        level = np.where(survival[:, None] > 0.5, -before, after)
        fading = np.exp(np.minimum(beyond, 0.0))
        total = self._mixed(z, weights, level, -density, -slope).apply(
            self.formula(NUMPY, z.value, weights, False), -fading / survival, fading / survival**2
        )
        if not hazard:
            return total
        bend = density * (1 - 6 * after * before) / self.width**2
        found = np.log(self._mixed(z, weights, density, slope, bend)) + total - np.abs(beyond)
        return (
            found
            - Jet.linear(theta, np.pad(spread, ((0, len(theta) - p - 2), (0, 0))))
            - np.log(times)
        )

    def _mixed(self, z: Jet, weights: Array, value: Array, first: Array, second: Array) -> Jet:
        """The weighted sum of components, given their values and derivatives in z."""
        centred = self.columns - weights @ self.columns
        moves = centred * weights[:, None]

        def bend(pull: Array) -> Array:
            own = z.apply(z.value, first @ weights, second @ weights).curvature(pull)
            cross = (z.jacobian * pull) @ first @ moves
            each = pull @ value
            inner = (moves.T * (each - each @ weights)) @ centred
            return np.block([[own, cross], [cross.T, inner]])

        return Jet(
            value @ weights, np.vstack([z.jacobian * (first @ weights), (value @ moves).T]), bend
        )

    def objective(self, rows: Rows) -> Likelihood:
        return Likelihood(
            rows,
            lambda theta, who, times: self._jets(theta, who, times, False),
            lambda theta, who, times: self._jets(theta, who, times, True),
            width=2 * len(self.centres),
        )

    def graph(self, ops: Ops, eta: Any, blocks: dict[str, Any]) -> tuple[GraphCurve, GraphCurve]:
        weights, log_scale = self._weights(ops, blocks["bend"]), blocks["scale"][0]

        def curve(hazard: bool) -> GraphCurve:
            def build(ops: Ops, name: str, owner: Array, times: Array) -> Any:
                logs = ops.data(f"{name}_log_time", np.log(times))
                shift = (
                    blocks["location"][0]
                    + ops.data("centre", self.centre)
                    + eta[ops.data(f"{name}_row", owner)]
                )
                found = self.formula(ops, (logs - shift) * ops.xp.exp(-log_scale), weights, hazard)
                return found - log_scale - logs if hazard else found

            return build

        return curve(False), curve(True)
