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
from bayes_ic.families.gridded import (
    GriddedCurves,
    place_nodes,
    proportional_target,
    smoothed_block,
)
from bayes_ic.families.model import Model, Shared
from bayes_ic.families.sampling import Bayes
from bayes_ic.families.tensor import VaryingCurves
from bayes_ic.families.varying import Varying
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Fixed, Random, Space
from bayes_ic.kernels.jet import Objective
from bayes_ic.kernels.tensor import TimeBasis
from bayes_ic.kernels.trapezoid import TrapezoidLikelihood
from bayes_ic.results.curves import pick
from bayes_ic.results.result import Layout

MAX_KNOTS = 30


def default_nodes(rows: Rows, count: int) -> Array:
    """Knots at quantiles of the end points; if there are few, at each, and if only two, none."""
    visits = len(rows.end_points)
    return place_nodes(
        rows, None, min(count, visits - 1) * (visits > 2), "knots", snap=count >= visits - 1
    )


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
        distinct end points; or one at each, if there are fewer.
    varying : sequence of str, optional
        Terms whose log hazard ratios are splines in time, each with its own smoothing.

    The other arguments are shared by all models. Priors: ``beta`` or a term, ``level`` (the mean
    log hazard over the knots, at the covariates' means), ``slope``, ``smoothing_sd``, and for a
    varying term ``drift[term]`` and ``varying_sd[term]``.
    """

    methods = ("reml", "poisson")
    _honours = Model._honours | {"id", "paths"}
    _title = "Spline proportional hazards"
    _effect = "ph"

    def __init__(
        self,
        formula: str,
        data: Any,
        knots: Any = None,
        varying: Any = None,
        **shared: Unpack[Shared],
    ) -> None:
        super().__init__(formula, data, {"knots": knots, "varying": varying}, **shared)

    def _prepare(self) -> None:
        rows = self._data.rows
        nodes = place_nodes(rows, self._own["knots"], 0, "knots")
        if self._own["knots"] is None:
            nodes = default_nodes(rows, min(int(rows.count) // 4, MAX_KNOTS))
        self._basis = basis = SplineBasis.at(nodes)
        self._level = float(np.log(rows.crude_rate))
        self._columns = columns = [np.ones((len(nodes), 1)), basis.line[:, None], basis.wiggles]
        self._varying = Varying.of(self._data, TimeBasis(nodes, 1), self._own["varying"])
        self._curves = self._varying.curves(columns, columns[1:], self._level)

    @property
    def _tensor(self) -> VaryingCurves:
        return self._varying.tensor(self._columns, self._columns[1:], self._level)

    @property
    def knots(self) -> Array:
        """The knots' times."""
        return self._curves.kinks[1:-1].copy()

    def _space(self, priors: PriorChoices | None) -> Space:
        basis, choices, data = self._basis, priors or PriorChoices(None), self._data
        level = choices.get("level", Prior("Normal", mu=self._level, sigma=2.5))
        slope = choices.get("slope", Prior("Normal", sigma=2.5 / basis.spread))

        def wiggles(copies: int, size: float, term: str = "") -> list[Fixed | Random]:
            count = basis.wiggles.shape[1] * copies
            return (
                [smoothed_block("wiggle", count, basis.unit, choices, size, term)] if count else []
            )

        blocks = [
            self._beta(priors),
            self._by_stratum("level", level, shift=self._level),
            self._by_stratum("slope", slope, factor=1 / basis.spread),
            *wiggles(data.strata, 1.0),
        ]
        for term, found in self._varying.groups.items():
            units, names = (
                basis.spread * data.spread[found],
                [data.design.names[at] for at in found],
            )
            drifts = [
                choices.get(f"drift[{term}]", Prior("Normal", sigma=1 / unit)) for unit in units
            ]
            blocks.append(
                Fixed(f"drift[{term}]", drifts, f"column[{term}]", names, factor=1 / units)
            )
            blocks += wiggles(len(found), 0.25, term)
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
        for block in (block for block in space.fixed if block.name.startswith("drift")):
            for at, name in enumerate(block.labels):
                entries.append(
                    (
                        f"drift[{name}]",
                        pick(places[block.name].start + at, block.factor[at]),
                        0.0,
                        False,
                    )
                )
        entries += [(s.name, pick(places[s.name].start), 0.0, True) for s in space.scales]
        return self._varying.layout(self._curves, self._coefficients(), entries)

    def _fit_reml(self) -> Estimate:
        return self._smoothed(self._curves.objective)

    def _fit_poisson(self) -> Estimate:
        if (count := self._data.rows.weight @ self._data.rows.bounded) > 0:
            raise DataError(
                f"fit('poisson') is for exact and right-censored times, but {count:,.0f} subjects "
                "are left- or interval-censored. Use fit('reml'), which is exact for them."
            )
        if not isinstance(self._curves, GriddedCurves):
            raise ValueError(
                "fit('poisson') takes neither varying effects nor paths. fit('reml') does."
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
        target = proportional_target(self._curves, space, self._data.rows, np.zeros(space.size))
        return Bayes(target, self._layout(space))
