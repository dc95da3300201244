"""The semiparametric AFT model and its five estimators."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError, choose
from bayes_ic.families.aft import equations, mixture
from bayes_ic.families.aft.equations import Equation
from bayes_ic.families.fitting import Estimate, current_status_note, smoothed_estimate, undetermined
from bayes_ic.families.gridded import graph_predictor, smoothed_block
from bayes_ic.families.model import Model, Shared
from bayes_ic.families.parametric import ParametricCurves
from bayes_ic.families.sampling import Bayes
from bayes_ic.families.stepwise import StepModel
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Fixed, Space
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

    The arguments are those shared by all models. Priors: ``beta`` or a term, and for the
    mixture's log weights ``tilt``, ``curvature`` and ``smoothing_sd``.
    """

    methods = ("smooth", "rabinowitz", "li-pu", "rank", "ritov")
    _honours = Model._honours - {"strata"}
    _title = "Semiparametric accelerated failure time"
    _effect = "aft"

    def __init__(self, formula: str, data: Any, **shared: Unpack[Shared]) -> None:
        super().__init__(formula, data, {}, **shared)

    def _prepare(self) -> None:
        self._columns, self._unit = mixture.weight_columns()

    def _pilot(self, precision: float = 0.0) -> Maximum:
        """The log-logistic fit, which is quick and cares little about outliers."""
        rows = self._data.rows
        curves = ParametricCurves("loglogistic", "aft", rows.log_centre, 1)
        return maximise(
            curves.objective(rows), np.zeros(rows.x.shape[1] + 2), precision, tolerance=1e-10
        )

    def _smooth(
        self, priors: PriorChoices | None
    ) -> tuple[mixture.MixtureCurves, Space, Array, Layout]:
        """The mixture on a grid placed by a pilot, which a faint penalty keeps finite."""
        *beta, location, log_scale = self._pilot(0.1).theta
        place = self._data.rows.log_centre + location, float(np.exp(log_scale) * np.pi / np.sqrt(3))
        curves = mixture.MixtureCurves(*place, mixture.CENTRES, mixture.WIDTH, self._columns)
        choices = priors or PriorChoices(None)
        space = Space(
            [
                self._beta(priors),
                Fixed("tilt", [choices.get("tilt", Prior("Normal", sigma=1))]),
                Fixed("curvature", [choices.get("curvature", Prior("Normal", sigma=0.5))]),
                smoothed_block("bend", self._columns.shape[1] - 2, self._unit, choices, 0.5),
            ]
        )
        entries = [
            (name, pick(space.places[name].start), 0.0, name == "smoothing_sd")
            for name in ("tilt", "curvature", "smoothing_sd")
        ]
        start = np.append(beta, np.zeros(self._columns.shape[1]))
        notes = current_status_note(self._data.rows)
        return curves, space, start, Layout(curves, self._coefficients(), Linear.of(entries), notes)

    def _unbounded(self) -> Array:
        """The grid would stop a coefficient that has no bound, so the pilot has to tell."""
        return self._pilot().undetermined[: len(self._data.spread)]

    def _fit_smooth(self) -> Estimate:
        curves, space, start, layout = self._smooth(None)
        found = smoothed_estimate(
            curves.objective, space, start, layout, self._data.rows, "the errors are normal"
        )
        lost = self._unbounded()
        return replace(found, problems=[undetermined(lost, layout)]) if lost.any() else found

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
                f"fit('li-pu') takes one covariate, not {count}. "
                "'smooth' and 'rabinowitz' take any number."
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
        curves, space, start, layout = self._smooth(priors)

        def graph(ops: Ops, rows: Rows, blocks: dict[str, Any]) -> tuple[GraphCurve, GraphCurve]:
            own = ops.xp.concatenate([blocks[name] for name in ("tilt", "curvature", "bend")])
            return curves.graph(ops, graph_predictor(ops, rows, blocks), own)

        return Bayes(
            Target(space, self._data.rows, start, curves, graph, steep=True),
            layout,
            self._unbounded(),
        )
