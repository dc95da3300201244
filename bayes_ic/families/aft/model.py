"""The semiparametric AFT model and its five estimators."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError, choose
from bayes_ic.families.aft import equations, mixture
from bayes_ic.families.aft.equations import Equation
from bayes_ic.families.fitting import Estimate, smoothed_estimate
from bayes_ic.families.gridded import graph_predictor
from bayes_ic.families.model import Model, Shared
from bayes_ic.families.parametric import ParametricCurves
from bayes_ic.families.sampling import Bayes
from bayes_ic.families.stepwise import StepModel
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Fixed, Random, Space
from bayes_ic.inference.target import GraphCurve, Target
from bayes_ic.kernels.ops import Ops
from bayes_ic.results.curves import Linear, pick
from bayes_ic.results.result import Layout

_LI_PU = (
    "Li and Pu's estimator is inconsistent unless the visits are independent of the covariate on "
    "the residual scale, which a shared schedule is not. It is then biased towards zero, the more "
    "so the fewer the visits. fit('smooth') and fit('rabinowitz') need no such assumption."
)


class AFT(Model):
    """Accelerated failure time with an unspecified error law. Positive means longer times.

    Methods of ``fit``, with their options:

    - ``"smooth"``: penalised likelihood with a flexible error law; any censoring.
    - ``"rabinowitz"``: ``g`` is "logistic", "extreme-value" or "normal"; any censoring.
    - ``"li-pu"``: Kendall's tau; one covariate.
    - ``"rank"``: ``score`` is "logrank", "wilcoxon" or "gehan"; right-censored data.
    - ``"ritov"``: ``psi`` is "identity" (Buckley-James) or "huber"; right-censored data.

    The arguments are those shared by all models. Priors: ``beta`` or a term, ``location`` (of log
    time, at the covariates' means), ``scale`` and ``smoothing_sd``.
    """

    methods = ("smooth", "rabinowitz", "li-pu", "rank", "ritov")
    _honours = Model._honours - {"strata"}
    _title = "Semiparametric accelerated failure time"
    _effect = "aft"

    def __init__(self, formula: str, data: Any, **shared: Unpack[Shared]) -> None:
        super().__init__(formula, data, {}, **shared)

    def _prepare(self) -> None:
        columns, self._unit = mixture.departures()
        centre = self._data.rows.log_centre
        self._curves = mixture.MixtureCurves(centre, mixture.CENTRES, mixture.WIDTH, columns)

    def _pilot(self, precision: float = 0.0) -> Maximum:
        """The log-logistic fit, which is quick and cares little about outliers."""
        rows = self._data.rows
        curves = ParametricCurves("loglogistic", "aft", rows.log_centre, 1)
        return maximise(
            curves.objective(rows), np.zeros(rows.x.shape[1] + 2), precision, tolerance=1e-10
        )

    def _start(self) -> Array:
        start = self._pilot(0.1).theta
        start[-1] += np.log(np.pi / np.sqrt(3))
        return np.append(start, np.zeros(self._curves.columns.shape[1]))

    def _space(self, priors: PriorChoices | None) -> Space:
        choices, rate = priors or PriorChoices(None), self._data.rows.crude_rate
        location = choices.get("location", Prior("Normal", mu=-np.log(rate), sigma=2.5))
        scale = choices.get("scale", Prior("LogNormal", mu=0, sigma=1))
        smoothing = choices.get("smoothing_sd", Prior("HalfNormal", sigma=0.5 / self._unit))
        return Space(
            [
                self._beta(priors),
                Fixed("location", [location], shift=self._curves.centre),
                Fixed("scale", [scale]),
                Random(
                    "bend",
                    self._curves.columns.shape[1],
                    [Fixed("smoothing_sd", [smoothing])],
                    self._unit,
                ),
            ]
        )

    def _layout(self, space: Space) -> Layout:
        data = self._data
        entries = [
            ("intercept", np.append(-data.centre / data.spread, 1.0), self._curves.centre, False),
            ("scale", pick(space.places["scale"].start), 0.0, True),
            ("smoothing_sd", pick(space.size), 0.0, True),
        ]
        return Layout(self._curves, self._coefficients(), Linear.of(entries))

    def _fit_smooth(self) -> Estimate:
        space = self._space(None)
        layout, rows = self._layout(space), self._data.rows
        return smoothed_estimate(
            self._curves.objective, space, self._start(), layout, rows, "the errors are normal"
        )

    def _solve(self, equation: Equation) -> Estimate:
        return equation.estimate(
            StepModel.of(self._data), self._data.rows, self._pilot(), self._coefficients()
        )

    def _require(self, method: str, right_censored: bool = False, entry: bool = False) -> None:
        rows = self._data.rows
        if right_censored and rows.bounded.any():
            raise DataError(
                f"fit({method!r}) is for exact and right-censored times, but "
                f"{rows.weight @ rows.bounded:,.0f} subjects are left- or interval-censored. "
                "For them, use 'smooth', 'rabinowitz' or 'li-pu'."
            )
        if rows.entry.any() and not entry:
            raise DataError(f"fit({method!r}) cannot honour entry=. 'smooth' and 'rank' can.")
        if right_censored and self._data.roles.closed == "both":
            raise DataError(f"fit({method!r}) cannot honour closed='both'. 'smooth' can.")

    def _fit_rabinowitz(self, g: str = "logistic") -> Estimate:
        choose("g", g, equations.G)
        self._require("rabinowitz")
        return self._solve(
            Equation(equations.rabinowitz(StepModel.of(self._data), equations.G[g]), 20)
        )

    def _fit_li_pu(self) -> Estimate:
        self._require("li-pu")
        if (count := len(self._data.spread)) != 1:
            raise DataError(
                f"fit('li-pu') takes one covariate, not {count}. 'smooth' and 'rabinowitz' take any number."
            )
        estimate = self._solve(Equation(equations.li_pu(self._data.roles.closed == "both")))
        return replace(estimate, remarks=[_LI_PU] if self._data.rows.bounded.any() else [])

    def _fit_rank(self, score: str = "logrank") -> Estimate:
        score = {"log-rank": "logrank", "prentice": "wilcoxon"}.get(score, score)
        choose("score", score, ("logrank", "wilcoxon", "gehan"))
        self._require("rank", right_censored=True, entry=True)
        return self._solve(
            Equation(equations.right_censored(lambda sets: sets.rank_emphasis(score)))
        )

    def _fit_ritov(self, psi: str = "identity") -> Estimate:
        choose("psi", psi, ("identity", "huber"))
        self._require("ritov", right_censored=True)
        return self._solve(
            Equation(equations.right_censored(lambda sets: sets.ritov_emphasis(psi)))
        )

    def _posterior(self, priors: PriorChoices) -> Bayes:
        space, curves, rows = self._space(priors), self._curves, self._data.rows

        def graph(ops: Ops, rows: Rows, blocks: dict[str, Any]) -> tuple[GraphCurve, GraphCurve]:
            return curves.graph(ops, graph_predictor(ops, rows, blocks), blocks)

        target = Target(
            space,
            rows,
            self._start(),
            curves.objective(rows),
            curves.likelihood(rows).totals,
            graph,
        )
        return Bayes(target, self._layout(space))
