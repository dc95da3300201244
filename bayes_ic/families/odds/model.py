"""The proportional-odds model and its three estimators."""

from functools import cached_property
from typing import Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.catalogue import OUTCOMES, SURVEY, USUAL, Family, Nesting
from bayes_ic.data.columns import Table
from bayes_ic.data.rows import Rows
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.baselines import (
    Knots,
    RandomWalk,
    by_stratum,
    check_dense,
    place_nodes,
    smoothing_sds,
    stratum_names,
)
from bayes_ic.engine.estimates import Estimate, current_status_note
from bayes_ic.engine.model import Model
from bayes_ic.engine.small_strata import stratified_estimate
from bayes_ic.engine.specification import Baseline, PosteriorSetup, Specification
from bayes_ic.engine.start import first_time
from bayes_ic.errors import whole_number
from bayes_ic.families.odds.points import OddsPoints
from bayes_ic.families.odds.shen import ShenLikelihood, SplineSearch
from bayes_ic.hazards.sieve import OddsSieve
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.npmle.problem import StepModel
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import each_of

MAX_PIECES = 100


class ProportionalOdds(Model):
    r"""Proportional odds, with no distribution assumed for the baseline.

    .. math:: \log \frac{1 - S(t \mid x)}{S(t \mid x)} = \alpha(t) + x'\beta

    The coefficients are log odds ratios of having had the event, so a positive one means earlier
    events. The methods of ``fit`` differ in the rising function :math:`\alpha`:

    - ``"huang-rossini"``: linear in log time between knots. ``sample`` uses this form too.
    - ``"shen"``: the log of the integral of exp(spline), with knots and degrees that the data
      choose. Its options are ``max_degree`` (2) and ``max_knots`` (3).
    - ``"npmle"``: a step function. Its option ``correct`` concerns small strata, as in ``CoxPH``.

    Parameters
    ----------
    $formula_and_data
    knots : int or sequence of float, optional
        For "huang-rossini" and ``sample``, the number of inner knots or their times. By default
        the pieces number the cube root of the subjects.
    $shared

    Notes
    -----
    Priors: ``beta`` or a term, ``level`` (the log odds at the middle knot and the covariates'
    means), ``slope`` (of log odds in log time) and ``smoothing_sd`` (of the change in log slope
    from one piece to the next).

    References
    ----------
    Huang, J. and Rossini, A. J. (1997). Sieve estimation for the proportional-odds failure-time
    regression model with interval censoring. *Journal of the American Statistical Association* 92,
    960-967.

    Shen, X. (1998). Proportional odds regression and sieve maximum likelihood estimation.
    *Biometrika* 85, 165-177.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> model = bi.ProportionalOdds("Interval(left, right) ~ treatment", data)
    >>> model.fit("npmle").coef.round(2).to_dict()
    {'treatment[T.RCT]': 0.89}
    """

    methods = ("huang-rossini", "shen", "npmle")
    _family = Family(
        command="po",
        title="Proportional odds",
        effect="po",
        sentence="The baseline odds of an event rise with no assumed shape.",
        supports=USUAL | SURVEY | OUTCOMES,
        without_survey=("shen",),
        any_terms=("huang-rossini",),
        nesting=Nesting(("huang-rossini", "npmle")),
    )

    def __init__(
        self, formula: str, data: Table, knots: Knots = None, **shared: Unpack[Shared]
    ) -> None:
        super().__init__(formula, data, {"knots": knots}, **shared)

    def _prepare(self) -> None:
        if self._own["knots"] is not None:
            _ = self._knots  # mistaken knots are refused now

    @cached_property
    def _knots(self) -> Array:
        """Found only for the methods that use the sieve, whose size has limits."""
        rows = self._data.shaping
        pieces = max(1, min(round(rows.count ** (1 / 3)), MAX_PIECES, len(rows.end_points) - 1))
        inner = place_nodes(rows, self._own["knots"], pieces - 1, "knots", stratified=True)[1:]
        first = first_time(rows)
        return np.union1d(inner, [first if first < inner[-1] else first / 2])

    @property
    def knots(self) -> Array:
        """The monotone sieve's knots, which span every finite positive end point."""
        return self._knots.copy()

    @property
    def _crude_level(self) -> float:
        """About the log odds of an event by the middle knot."""
        return float(np.log(self._data.shaping.crude_rate * self._knots[len(self._knots) // 2]))

    def _refuse_knots(self, method: str) -> None:
        if self._own["knots"] is not None:
            raise ValueError(
                f"knots= sets the sieve of 'huang-rossini'; {method!r} would ignore it."
            )

    def _fit_huang_rossini(self) -> Estimate:
        data, knots = self._data, self._knots
        hazard = OddsSieve.of(knots, data.strata, {"log_slope": np.eye(len(knots) - 1)})
        notes = [f"The sieve has {len(knots)} knots.", *current_status_note(data.rows)]
        baseline = Baseline(
            hazard, start={"level": self._crude_level}, notes=notes, may_diverge=True
        )
        model = Specification.of(data, baseline)
        found = model.maximum(tolerance=1e-10, max_iter=500)

        def refit(rows: Rows) -> Maximum:
            return maximise(model.objective(rows), model.start, tolerance=1e-7)

        details = {"knots": self.knots, "iterations": found.iterations}
        # A flat piece, or a last one without bound, is a proper maximum, so check only the terms.
        return model.at_maximum(
            found, refit, details, slice(model.regression.places["level"].start)
        )

    def _fit_shen(self, max_degree: int = 2, max_knots: int = 3) -> Estimate:
        self._refuse_knots("shen")
        limits = whole_number("max_degree", max_degree, 0), whole_number("max_knots", max_knots, 0)
        search = SplineSearch(self._data.rows, self._data.strata, *limits)
        chosen = search.run()
        hazard = chosen.hazard

        def maximum(rows: Rows, tolerance: float = 1e-8) -> Maximum:
            likelihood = ShenLikelihood(hazard, OddsPoints.of(rows, hazard.jumps))
            return maximise(likelihood, chosen.found.theta, tolerance=tolerance)

        found, table = maximum(self._data.rows, 1e-12), search.table()
        shown = table[table["accepted"]].iloc[-1]
        notes = [
            f"Of {len(table)} splines tried, the chosen one has degrees {shown['degrees']} and "
            + (f"knots at {shown['knots']}." if shown["knots"] else "no knots."),
            "Standard errors and limits take that choice as given.",
        ]
        model = Specification.of(self._data, Baseline(hazard, notes=notes))
        details = {"knots": hazard.edges[1:-1], "degrees": hazard.degrees, "search": table}
        return model.at_maximum(found, maximum, details, model.regression.places["beta"])

    def _fit_npmle(self, correct: bool | None = None) -> Estimate:
        self._refuse_knots("npmle")
        return stratified_estimate(StepModel.of(self._data, "po"), self._data, correct)

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        check_dense(self._knots, self._data.rows, "a posterior", "fit()")
        data, walk = self._data, RandomWalk.over(len(self._knots) - 1)
        columns = {"slope": np.ones((len(walk.columns), 1)), "step": walk.columns}
        level = priors.get("level", Prior("Normal", mu=self._crude_level, sigma=2.5))
        slope = priors.get("slope", Prior("LogNormal", mu=0.5, sigma=1))
        blocks = [
            by_stratum(data, "level", level),
            by_stratum(data, "slope", slope),
            *walk.blocks(priors, data.strata, 0.5),
        ]
        reported = [
            *each_of("level", stratum_names(data, "level")),
            *each_of("slope", stratum_names(data, "slope"), positive=True),
            *smoothing_sds(blocks),
        ]
        hazard = OddsSieve.of(self._knots, data.strata, columns)
        baseline = Baseline(hazard, blocks, reported, {"level": self._crude_level})
        return Specification.of(data, baseline, priors).posterior()
