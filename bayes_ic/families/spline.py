r"""Proportional hazards with a penalised linear spline as the log baseline hazard.

.. math:: \log h(t \mid x) = a + s t + \sum_k b_k (t - \kappa_k)_+ + x'\beta, \quad
          b_k \sim N(0, \sigma^2)

This is Cai, Hyndman and Wand's (2002) mixed model, with covariates and any censoring. Each
truncated line has its own least-squares line through the nodes taken out. That leaves the curves
and the REML fit as they are, and makes (a, s) the overall trend, which a prior can speak about.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError
from bayes_ic.families.fitting import Estimate, smoothed_estimate
from bayes_ic.families.gridded import GriddedCurves, linear_grid, origin_note, place_nodes
from bayes_ic.families.model import Model, Shared
from bayes_ic.families.sampling import Bayes
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.smoothing import reml
from bayes_ic.inference.space import Fixed, Random, Space
from bayes_ic.kernels.jet import Objective
from bayes_ic.kernels.loglinear import Grid
from bayes_ic.kernels.trapezoid import TrapezoidLikelihood
from bayes_ic.results.curves import Linear, pick
from bayes_ic.results.result import Layout

MAX_KNOTS = 30


@dataclass(frozen=True)
class SplineBasis:
    """The spline's columns at the nodes, each of size 1: a line, and the knots' departures."""

    line: Array
    wiggles: Array
    #: The mean and SD of the nodes, and the typical size of the departures when sigma is 1.
    centre: float
    spread: float
    unit: float

    @classmethod
    def at(cls, nodes: Array) -> "SplineBasis":
        line = (nodes - nodes.mean()) / nodes.std()
        bends = np.maximum(nodes[:, None] - nodes[1:-1], 0.0)
        bends -= bends.mean(axis=0) + np.outer(line, line @ bends) / len(nodes)
        unit = float(np.sqrt((bends**2).sum() / len(nodes))) or 1.0
        return cls(line, bends / unit, float(nodes.mean()), float(nodes.std()), unit)


class SplinePH(Model):
    """Proportional hazards with a smooth baseline hazard, whose smoothness the data choose.

    Parameters
    ----------
    knots : int or sequence of float, optional
        The number of knots or their times. By default min(n / 4, 30) of them, at quantiles of the
        distinct end points.

    The other arguments are shared by all models. Priors: ``beta`` or a term, ``level`` (the mean
    log hazard over the knots, at the covariates' means), ``slope`` and ``smoothing_sd``.
    """

    methods = ("reml", "poisson")
    _title = "Spline proportional hazards"
    _effect = "ph"

    def __init__(
        self, formula: str, data: Any, knots: Any = None, **shared: Unpack[Shared]
    ) -> None:
        super().__init__(formula, data, {"knots": knots}, **shared)

    def _prepare(self) -> None:
        rows = self._data.rows
        automatic = max(0, min(int(rows.count) // 4, MAX_KNOTS, len(rows.end_points) - 2))
        nodes = place_nodes(rows, self._own["knots"], automatic, "knots")
        self._basis = basis = SplineBasis.at(nodes)
        self._level = float(np.log(rows.crude_rate))
        columns = [np.ones((len(nodes), 1)), basis.line[:, None], basis.wiggles]
        self._curves = GriddedCurves(linear_grid(nodes, self._data.strata, columns, self._level))

    @property
    def knots(self) -> Array:
        """The knots' times."""
        return self._curves.grid.nodes[1:-1].copy()

    def _space(self, priors: PriorChoices | None) -> Space:
        basis, choices = self._basis, priors or PriorChoices(None)
        level = choices.get("level", Prior("Normal", mu=self._level, sigma=2.5))
        slope = choices.get("slope", Prior("Normal", sigma=2.5 / basis.spread))
        blocks: list[Fixed | Random] = [
            self._beta(priors),
            self._by_stratum("level", level, shift=self._level),
            self._by_stratum("slope", slope, factor=1 / basis.spread),
        ]
        if size := basis.wiggles.shape[1] * self._curves.grid.strata:
            smoothing = choices.get("smoothing_sd", Prior("HalfNormal", sigma=1 / basis.unit))
            blocks.append(Random("wiggle", size, [Fixed("smoothing_sd", [smoothing])], basis.unit))
        return Space(blocks)

    def _layout(self, space: Space) -> Layout:
        basis, data, places = self._basis, self._data, space.places
        entries = []
        for at, name in enumerate(self._stratum_names("intercept")):
            weights = pick(places["slope"].start + at, -basis.centre / basis.spread)
            weights[places["beta"]] = -data.centre / data.spread
            weights[places["level"].start + at] = 1.0
            entries.append((name, weights, self._level, False))
        for at, name in enumerate(self._stratum_names("slope")):
            entries.append((name, pick(places["slope"].start + at, 1 / basis.spread), 0.0, False))
        entries += [(s.name, pick(places[s.name].start), 0.0, True) for s in space.scales]
        notes = origin_note(self._curves.origin)
        return Layout(self._curves, self._coefficients(), Linear.of(entries), notes)

    def _fit_reml(self) -> Estimate:
        return self._smoothed(self._curves.objective)

    def _fit_poisson(self) -> Estimate:
        if (count := self._data.rows.weight @ self._data.rows.bounded) > 0:
            raise DataError(
                f"fit('poisson') is for exact and right-censored times, but {count:,.0f} subjects "
                "are left- or interval-censored. Use fit('reml'), which is exact for them."
            )
        grid = self._curves.grid
        return self._smoothed(lambda rows: TrapezoidLikelihood(rows, grid))

    def _smoothed(self, objective: Callable[[Rows], Objective]) -> Estimate:
        space, rows = self._space(None), self._data.rows
        start, plain = np.zeros(space.size), "the log hazard is a straight line"
        found = smoothed_estimate(objective, space, start, self._layout(space), rows, plain)
        exact = self._curves.objective(rows)(found.theta[: space.size]).value
        return replace(found, log_likelihood=exact, details={"knots": self.knots})

    def _posterior(self, priors: PriorChoices) -> Bayes:
        space = self._space(priors)
        target = self._curves.target(space, self._data.rows, np.zeros(space.size))
        return Bayes(target, self._layout(space))
