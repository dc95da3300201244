"""The semiparametric AFT model and its five estimators."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.catalogue import OUTCOMES, SURVEY, USUAL, Family, Nesting
from bayes_ic.data.columns import Table
from bayes_ic.data.groupings import is_replicated
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.baselines import smoothed_blocks, smoothing_sds
from bayes_ic.engine.estimates import Estimate, current_status_note, undetermined
from bayes_ic.engine.model import Model
from bayes_ic.engine.specification import Baseline, PosteriorSetup, Specification
from bayes_ic.errors import DataError, choose
from bayes_ic.families.aft import equations
from bayes_ic.families.aft.equations import Equation
from bayes_ic.hazards import mixture
from bayes_ic.hazards.parametric import ParametricHazard
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.npmle.problem import StepModel
from bayes_ic.parameters.declarations import Fixed
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import each_of
from bayes_ic.terms.linear import leading_coefficients

_LI_PU = (
    "Li and Pu's estimator is inconsistent unless the visits are independent of the covariate on "
    "the residual scale, which a shared schedule is not. It is then biased towards zero, the more "
    "so the fewer the visits. fit('smooth') and fit('rabinowitz') need no such assumption."
)


class AFT(Model):
    r"""Accelerated failure time, with no standard distribution assumed for the errors.

    .. math:: \log T = x'\beta + \varepsilon

    The coefficients are log time ratios, so a positive one means longer times. The methods of
    ``fit``, with their options, are:

    - ``"smooth"``: penalised likelihood, with errors from a mixture of logistic distributions; any
      censoring. ``sample`` uses this form too.
    - ``"rabinowitz"``: ``g`` is "logistic", "extreme-value" or "normal"; any censoring.
    - ``"li-pu"``: Kendall's tau; one covariate, and visits that are independent of it on the
      residual scale.
    - ``"rank"``: ``score`` is "logrank", "wilcoxon" or "gehan"; right-censored data.
    - ``"ritov"``: ``psi`` is "identity" (Buckley-James) or "huber"; right-censored data.

    Parameters
    ----------
    $formula_and_data
    $shared

    Notes
    -----
    Priors: ``beta`` or a term, and for the mixture's log weights ``tilt``, ``curvature`` and
    ``smoothing_sd``.

    References
    ----------
    Rabinowitz, D., Tsiatis, A. and Aragon, J. (1995). Regression with interval-censored data.
    *Biometrika* 82, 501-513.

    Li, L. and Pu, Z. (2003). Rank estimation of log-linear regression with interval-censored data.
    *Lifetime Data Analysis* 9, 57-70.

    Prentice, R. L. (1978). Linear rank tests with right censored data. *Biometrika* 65, 167-179.

    Ritov, Y. (1990). Estimation in a linear regression model with censored data. *Annals of
    Statistics* 18, 303-328.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> bi.AFT("Interval(left, right) ~ treatment", data).fit().coef.round(1).to_dict()
    {'treatment[T.RCT]': -0.6}
    """

    methods = ("smooth", "rabinowitz", "li-pu", "rank", "ritov")
    _family = Family(
        command="aft",
        title="Semiparametric accelerated failure time",
        effect="aft",
        sentence="The spread of log event times has no assumed shape.",
        adaptive=("smooth",),
        supports=USUAL - {"strata"} | SURVEY | OUTCOMES,
        without_survey=("rabinowitz", "li-pu", "rank", "ritov"),
        any_terms=("smooth",),
        nesting=Nesting(("smooth",)),
    )

    def __init__(self, formula: str, data: Table, **shared: Unpack[Shared]) -> None:
        super().__init__(formula, data, {}, **shared)

    def _prepare(self) -> None:
        self._columns, self._unit = mixture.weight_columns()

    def _pilot(self, precision: float = 0.0) -> Maximum:
        """The log-logistic fit, which is quick and cares little about outliers."""
        hazard = ParametricHazard("loglogistic", "aft", self._data.rows.log_centre, 1)
        data = self._data
        if data.rows.group is not None and not is_replicated(data.rows.group[:, 0], data.rows):
            data = data.without_groups()
        model = Specification.of(data, Baseline(hazard, flexible=False))
        return maximise(
            model.objective(data.rows), model.start, model.penalty + precision, tolerance=1e-10
        )

    def _specify(self, priors: PriorChoices | None) -> Specification:
        """The mixture on a grid placed by a pilot, which a faint penalty keeps finite."""
        pilot = self._pilot(0.1).theta
        beta, (location, log_scale) = pilot[: len(self._data.spread)], pilot[-2:]
        hazard = mixture.MixtureHazard(
            self._data.rows.log_centre + location,
            float(np.exp(log_scale) * np.pi / np.sqrt(3)),
            mixture.CENTRES,
            mixture.COMPONENT_SCALE,
            self._columns,
        )
        choices = priors or PriorChoices(None)
        blocks = [
            Fixed("tilt", [choices.get("tilt", Prior("Normal", sigma=1))]),
            Fixed("curvature", [choices.get("curvature", Prior("Normal", sigma=0.5))]),
            *smoothed_blocks("bend", hazard.sizes["bend"], self._unit, choices, 0.5),
        ]
        reported = [row for name in ("tilt", "curvature") for row in each_of(name, [name])]
        reported += smoothing_sds(blocks)
        notes = current_status_note(self._data.rows)
        baseline = Baseline(hazard, blocks, reported, {"beta": beta}, notes)
        return Specification.of(self._data, baseline, priors)

    def _unbounded(self) -> Array:
        """The grid would stop a coefficient that has no bound, so the pilot has to tell."""
        return self._pilot().undetermined[: len(self._data.spread)]

    def _fit_smooth(self) -> Estimate:
        found = self._specify(None).by_reml("the errors are normal")
        if (lost := self._unbounded()).any():
            return replace(found, problems=[undetermined(lost, found.interpretation)])
        return found

    def _solve(self, equation: Equation) -> Estimate:
        return equation.estimate(
            StepModel.of(self._data),
            self._data.rows,
            self._pilot(),
            leading_coefficients(self._data),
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

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        return self._specify(priors).posterior(self._unbounded(), steep=True)
