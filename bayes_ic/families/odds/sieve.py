"""Huang and Rossini's (1997) sieve: log odds that are linear and rising between knots.

It is linear in log time, so that one piece is the log-logistic model, and F(0) = 0 needs no special
knot. Outside the knots the odds are proportional to time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.inference.target import GraphCurve
from bayes_ic.kernels.jet import Derivatives, Jet, Objective, in_parts
from bayes_ic.kernels.odds import OddsPoints
from bayes_ic.kernels.ops import NUMPY, Ops
from bayes_ic.results.curves import Curves, gather, linear_predictor
from bayes_ic.threads import PART


@dataclass(frozen=True)
class SieveCurves(Curves):
    """theta is beta; each stratum's log odds at the middle knot; then the slopes' parameters."""

    knots: Array
    #: Maps the slopes' parameters to the log of each piece's slope, stratum by stratum.
    slopes: Array

    tail = "the odds of an event grow in proportion to time"

    @property
    def kinks(self) -> Array:
        return self.knots

    @property
    def jumps(self) -> Array:
        return self.knots

    @property
    def pieces(self) -> int:
        return len(self.knots) - 1

    @property
    def strata(self) -> int:
        return len(self.slopes) // self.pieces

    def sums(self) -> Array:
        """Maps (levels, slopes) to the log odds at each stratum's knots."""
        climbed = np.tri(len(self.knots), self.pieces, -1) * np.diff(np.log(self.knots))
        each = np.eye(self.strata)
        level = np.kron(each, np.ones((len(self.knots), 1)))
        return np.hstack([level, np.kron(each, climbed - climbed[len(self.knots) // 2])])

    def locate(self, times: Array, stratum: Any) -> tuple[Array, Array, Array, Array]:
        """Each time's piece, the knot before it, its place there, and its log distance outside."""
        with np.errstate(divide="ignore"):
            logs, edges = np.log(times), np.log(self.knots)
        inside = np.clip(logs, edges[0], edges[-1])
        at = np.clip(np.searchsorted(self.knots, times) - 1, 0, self.pieces - 1)
        place = (inside - edges[at]) / np.diff(edges)[at]
        return at + stratum * self.pieces, at + stratum * len(self.knots), place, logs - inside

    def _log_odds(self, theta: Array, subjects: Subjects, times: Array) -> tuple[Array, Array]:
        """The log odds, and the log of their slope in log time."""
        p, strata = subjects.x.shape[1], self.strata
        logs = theta[:, p + strata : p + strata + self.slopes.shape[1]] @ self.slopes.T
        alpha = np.hstack([theta[:, p : p + strata], np.exp(logs)]) @ self.sums().T
        piece, knot, place, outside = self.locate(
            times, subjects.stratum[:, None] if strata > 1 else 0
        )
        found = gather(alpha, knot) * (1 - place) + gather(alpha, knot + 1) * place + outside
        return found + linear_predictor(theta, subjects), np.where(
            outside == 0, gather(logs, piece), 0.0
        )

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return NUMPY.softplus(self._log_odds(theta, subjects, times)[0])

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        times = np.maximum(times, self.knots[0] * 1e-100)
        odds, log_slope = self._log_odds(theta, subjects, times)
        return log_slope - NUMPY.softplus(-odds) - np.log(times)

    def objective(self, rows: Rows) -> Objective:
        size = max(PART, len(self.slopes) ** 2)  # each part pays for the chain rule
        return in_parts(lambda own: SieveLikelihood(self, own), rows, size)

    def graph(
        self, ops: Ops, rows: Rows, eta: Any, level: Any, own: Any
    ) -> tuple[GraphCurve, GraphCurve]:
        logs = ops.data("piece_slopes", self.slopes) @ own
        alpha = ops.data("knot_sums", self.sums()) @ ops.xp.concatenate([level, ops.xp.exp(logs)])

        def log_odds(name: str, owner: Array, times: Array) -> Any:
            _, knot, place, _ = self.locate(times, rows.stratum[owner])
            low, high = (alpha[ops.data(f"{name}_knot_{side}", knot + side)] for side in (0, 1))
            return (
                low
                + (high - low) * ops.data(f"{name}_place", place)
                + eta[ops.data(f"{name}_row", owner)]
            )

        def log_hazard(ops: Ops, name: str, owner: Array, times: Array) -> Any:
            slope = logs[ops.data(f"{name}_piece", self.locate(times, rows.stratum[owner])[0])]
            return (
                slope
                - ops.softplus(-log_odds(name, owner, times))
                - ops.data(f"{name}_log_time", np.log(times))
            )

        return lambda ops, *where: ops.softplus(log_odds(*where)), log_hazard


class SieveLikelihood:
    """Derivatives in the log odds at the knots, where a row touches few, then by the chain rule."""

    def __init__(self, curves: SieveCurves, rows: Rows) -> None:
        self._points = points = OddsPoints.of(rows, curves.jumps)
        piece, knot, place, _ = curves.locate(points.times, rows.stratum[points.owner])
        values, columns = np.column_stack([1 - place, place]), np.column_stack([knot, knot + 1])
        shape = len(knot), curves.strata * len(curves.knots)
        self._design = sparse.csr_array(
            (values.ravel(), columns.ravel(), 2 * np.arange(len(knot) + 1)), shape
        )
        low, high = points.point[1:, points.paired]
        self._gaps = self._design[high] - self._design[low]
        weight = points.rows.weight[points.rows.exact]
        self._events = np.bincount(piece[points.events], weight, len(curves.slopes)) @ curves.slopes
        self._constant = -weight @ np.log(points.times[points.events])
        self._curves, self._sums = curves, curves.sums()

    def __call__(self, theta: Array) -> Derivatives:
        curves, p = self._curves, self._points.rows.x.shape[1]
        own, strata = theta[p:], curves.strata
        to_logs = np.vstack([np.zeros((strata, len(curves.slopes))), curves.slopes.T])
        with np.errstate(all="ignore"):
            alpha = Jet.linear(own, np.eye(len(own), strata) @ self._sums[:, :strata].T)
            alpha += np.exp(Jet.linear(own, to_logs)).through(self._sums[:, strata:])
            terms = self._points(theta[:p], self._design @ alpha.value)
            value, gradient, hessian = terms.derivatives(self._design, self._gaps)
            chain = linalg.block_diag(np.eye(p), alpha.jacobian)
            hessian = chain @ hessian @ chain.T
            hessian[p:, p:] += alpha.curvature(gradient[p:])
            gradient = chain @ gradient
        gradient[p + strata :] += self._events
        return Derivatives(value + self._constant + self._events @ own[strata:], gradient, hessian)
