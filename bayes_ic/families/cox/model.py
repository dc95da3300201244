"""Cox's model and its two estimators."""

from dataclasses import replace
from typing import Unpack

from bayes_ic.catalogue import DECLARED, OUTCOMES, PATHS, SURVEY, USUAL, Family, Nesting, supporting
from bayes_ic.data.columns import Table
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.cells import cell_posterior
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.model import Model
from bayes_ic.engine.small_strata import bias_warning, likely_bias, stratified_estimate
from bayes_ic.engine.specification import PosteriorSetup
from bayes_ic.engine.verdicts import HEAVY_TIES, tied_share
from bayes_ic.errors import choose, whole_number
from bayes_ic.families.cox.em import Stopping, em_estimate
from bayes_ic.npmle.problem import StepModel
from bayes_ic.parameters.priors import PriorChoices
from bayes_ic.results.fitted import Fitted
from bayes_ic.terms.linear import leading_coefficients


def _other_ties(smaller: Fitted, larger: Fitted) -> str | None:
    same = smaller.description.arguments["ties"] == larger.description.arguments["ties"]
    return None if same else "they differ in ties or closed"


class CoxPH(Model):
    r"""Cox's proportional hazards model, for any censoring.

    .. math:: S(t \mid x) = \exp\{-H_0(t) e^{x'\beta}\}

    The baseline :math:`H_0` is a step function, and the coefficients are log hazard ratios.
    ``fit("npmle")`` maximises Finkelstein's full likelihood. Many small strata bias that, so then
    the coefficients come from the order of events within strata; its option ``correct`` forces
    either. ``fit("em")`` is Goetghebeur and Ryan's estimator, with the options ``m`` (imputations),
    ``tolerance``, ``max_iter`` and ``accelerate``. ``sample`` fits a piecewise constant baseline
    hazard, without smoothing.

    Parameters
    ----------
    $formula_and_data
    ties : {"breslow", "discrete"}, default "breslow"
        What an exact time contributes: Breslow's hazard term, which gives Cox's partial likelihood
        on right-censored data, or the jump in survival.
    $shared

    Notes
    -----
    Priors: ``beta`` or a term, and ``hazard``, the rate within each piece at the covariates'
    means.

    References
    ----------
    Finkelstein, D. M. (1986). A proportional hazards model for interval-censored failure time data.
    *Biometrics* 42, 845-854.

    Goetghebeur, E. and Ryan, L. (2000). Semiparametric regression analysis of interval-censored
    data. *Biometrics* 56, 1139-1144.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> bi.CoxPH("Interval(left, right) ~ treatment", data).fit().coef.round(2).to_dict()
    {'treatment[T.RCT]': 0.79}
    """

    methods = ("npmle", "em")
    _family = Family(
        command="cox",
        title="Cox proportional hazards",
        effect="ph",
        sentence="The baseline hazard has no assumed shape.",
        supports=USUAL | PATHS | SURVEY | OUTCOMES,
        without_survey=("em",),
        allows_ties=True,
        samples_paths=False,
        nesting=Nesting(("npmle",), objection=_other_ties),
    )

    def __init__(
        self, formula: str, data: Table, ties: str = "breslow", **shared: Unpack[Shared]
    ) -> None:
        choose("ties", ties, ("breslow", "discrete"))
        super().__init__(formula, data, {"ties": ties}, **shared)

    def _prepare(self) -> None:
        if self._data.table.paths is not None and self._data.roles.closed == "both":
            raise ValueError("CoxPH cannot honour closed='both' together with changing covariates.")
        self._steps = StepModel.of(self._data, breslow=self._own["ties"] == "breslow")

    def _refuse_paths(self, what: str) -> None:
        if self._data.table.paths is not None:
            able = [name for name in supporting("paths") if DECLARED[name].samples_paths]
            raise ValueError(
                f"{what} of CoxPH cannot follow changing covariates. fit('npmle') can, and so can "
                f"the posteriors of {', '.join(able)}."
            )

    def _fit_npmle(self, correct: bool | None = None) -> Estimate:
        return self._minding_ties(stratified_estimate(self._steps, self._data, correct))

    def _fit_em(
        self, m: int = 20, tolerance: float = 1e-9, max_iter: int = 30_000, accelerate: bool = True
    ) -> Estimate:
        self._refuse_paths("fit('em')")
        if not self._steps.breslow:
            raise ValueError(
                "fit('em') is built on Breslow's rule. For ties='discrete', use 'npmle'."
            )
        stopping = Stopping(tolerance, whole_number("max_iter", max_iter, 1), accelerate)
        model = replace(self._steps, breslow=False)
        estimate = em_estimate(
            model,
            self._data.rows.in_order(),
            leading_coefficients(self._data),
            stopping,
            whole_number("m", m, 2),
        )
        if bias := likely_bias(self._data, self._data.rows.exact):
            estimate.remarks.append(bias_warning(self._data, bias))
        return self._minding_ties(estimate)

    def _minding_ties[T: (Estimate, PosteriorSetup)](self, found: T) -> T:
        rows, strata = self._data.rows, self._data.strata
        if self._steps.breslow and rows.x.shape[1] and tied_share(rows, strata) > HEAVY_TIES:
            found.remarks.append(
                "Many exact times are tied, so Breslow's rule biases coefficients towards zero. "
                "Give rounded times as intervals, or use ties='discrete'."
            )
        return found

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        self._refuse_paths("sample()")
        discrete = not self._steps.breslow
        found = cell_posterior(self._data, priors, masses=discrete)
        as_masses = found.interpretation.regression.gives_masses
        if discrete and self._data.rows.exact.any() and not as_masses:
            found.remarks.append(
                "There are too many distinct times for each to end a cell, so an exact one counts "
                "as a density in spite of ties='discrete'. Give rounded times as intervals."
            )
        return self._minding_ties(found)
