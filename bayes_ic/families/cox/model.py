"""Cox's model and its estimators."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Unpack, cast

from bayes_ic.catalogue import DECLARED, OUTCOMES, PATHS, SURVEY, USUAL, Family, Nesting, supporting
from bayes_ic.data import columns
from bayes_ic.data.columns import Table
from bayes_ic.data.rows import Rows
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.cells import cell_posterior
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.model import Model
from bayes_ic.engine.small_strata import bias_warning, likely_bias, stratified_estimate
from bayes_ic.engine.specification import PosteriorSetup
from bayes_ic.engine.verdicts import HEAVY_TIES, tied_share
from bayes_ic.errors import choose, whole_number
from bayes_ic.families.cox import imputation
from bayes_ic.families.cox.efron import efron_estimate
from bayes_ic.families.cox.em import Stopping, em_estimate
from bayes_ic.families.cox.imputation import Scheme
from bayes_ic.families.cox.imputers import FromBreslow, FromLaw, FromRankings
from bayes_ic.families.parametric import Parametric, best_baseline
from bayes_ic.inference.resampling import Seed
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

    Four more estimators impute the event times and fit Cox's partial likelihood. "satten" and
    "goggins" maximise it summed over the rankings that the intervals allow, by stochastic
    approximation and by Monte Carlo EM. "satten-datta-williamson" imputes from a parametric
    baseline, ``dist``, and "pan" from Breslow's. Their options are ``m``, the imputations in a
    round, and ``rounds``. Give ``random_seed`` to repeat a result.

    Parameters
    ----------
    $formula_and_data
    ties : {"breslow", "discrete", "efron"}, default "breslow"
        What an exact time contributes: Breslow's hazard term, which gives Cox's partial likelihood
        on right-censored data, or the jump in survival. Efron's rule, the default in R, is for
        fits to data without intervals.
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

    Satten, G. A. (1996). Rank-based inference in the proportional hazards model for interval
    censored data. *Biometrika* 83, 355-370.

    Goggins, W. B., Finkelstein, D. M., Schoenfeld, D. A. and Zaslavsky, A. M. (1998). A Markov
    chain Monte Carlo EM algorithm for analyzing interval-censored data under the Cox proportional
    hazards model. *Biometrics* 54, 1498-1507.

    Satten, G. A., Datta, S. and Williamson, J. M. (1998). Inference based on imputed failure times
    for the proportional hazards model with interval-censored data. *Journal of the American
    Statistical Association* 93, 318-327.

    Pan, W. (2000). A multiple imputation approach to Cox regression with interval-censored data.
    *Biometrics* 56, 199-203.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> bi.CoxPH("Interval(left, right) ~ treatment", data).fit().coef.round(2).to_dict()
    {'treatment[T.RCT]': 0.79}
    """

    methods = ("npmle", "em", "satten", "goggins", "satten-datta-williamson", "pan")
    _family = Family(
        command="cox",
        title="Cox proportional hazards",
        effect="ph",
        sentence="The baseline hazard has no assumed shape.",
        supports=USUAL | PATHS | SURVEY | OUTCOMES,
        without_survey=methods[1:],
        allows_ties=True,
        samples_paths=False,
        nesting=Nesting(("npmle",), objection=_other_ties),
    )

    def __init__(
        self, formula: str, data: Table, ties: str = "breslow", **shared: Unpack[Shared]
    ) -> None:
        choose("ties", ties, ("breslow", "discrete", "efron"))
        super().__init__(formula, data, {"ties": ties}, **shared)

    def _prepare(self) -> None:
        if self._data.table.paths is not None and self._data.roles.closed == "both":
            raise ValueError("CoxPH cannot honour closed='both' together with changing covariates.")
        self._steps = StepModel.of(self._data, breslow=self._own["ties"] == "breslow")
        if self._own["ties"] == "efron":
            columns.refuse(
                self._data.frame.index,
                self._data.table.bounded,
                "ties='efron' is for exact and right-censored times, but there is an interval",
                "Leave ties= out, or see bi.conventional for the analysis of right ends.",
            )
            if self._data.table.paths is not None and self._data.table.paths.change.any():
                raise ValueError(
                    "With ties='efron', paths move in steps. Use interpolation='step'."
                )

    def _refuse_paths(self, what: str) -> None:
        if self._data.table.paths is not None:
            able = [name for name in supporting("paths") if DECLARED[name].samples_paths]
            raise ValueError(
                f"{what} of CoxPH cannot follow changing covariates. fit('npmle') can, and so can "
                f"the posteriors of {', '.join(able)}."
            )

    def _require_plain(self, method: str) -> None:
        self._refuse_paths(f"fit({method!r})")
        if not self._steps.breslow:
            raise ValueError(
                f"fit({method!r}) is built on Breslow's rule. For ties={self._own['ties']!r}, use "
                "'npmle'."
            )

    def _fit_npmle(self, correct: bool | None = None) -> Estimate:
        if self._own["ties"] == "efron":
            if correct:
                raise ValueError("A partial likelihood has no bias for correct=True to remove.")
            data = self._data
            return efron_estimate(data.rows, data.strata, leading_coefficients(data))
        return self._minding_ties(stratified_estimate(self._steps, self._data, correct))

    def _fit_em(
        self, m: int = 20, tolerance: float = 1e-9, max_iter: int = 30_000, accelerate: bool = True
    ) -> Estimate:
        self._require_plain("em")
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

    def _fit_satten(self, random_seed: Seed, m: int = 10, rounds: int = 40) -> Estimate:
        scheme = Scheme(self._rankings(), imputation.step_up, imputation.by_louis, m, rounds)
        return self._by_imputation("satten", scheme, random_seed)

    def _fit_goggins(self, random_seed: Seed, m: int = 20, rounds: int = 20) -> Estimate:
        update = imputation.solve_mean_score
        scheme = Scheme(self._rankings(), update, imputation.by_louis, m, rounds)
        return self._by_imputation("goggins", scheme, random_seed)

    def _fit_satten_datta_williamson(
        self, random_seed: Seed, m: int = 20, rounds: int = 20, dist: str = "weibull"
    ) -> Estimate:
        law = partial(best_baseline, Parametric(self.formula, cast(Table, self._data), dist, "ph"))
        update = imputation.solve_mean_score
        scheme = Scheme(
            lambda rows: FromLaw(rows, law(rows)), update, imputation.by_louis, m, rounds
        )
        return self._by_imputation("satten-datta-williamson", scheme, random_seed)

    def _fit_pan(self, random_seed: Seed, m: int = 10, rounds: int = 40) -> Estimate:
        scheme = Scheme(FromBreslow, imputation.mean_of_fits, imputation.by_rubin, m, rounds)
        return self._by_imputation("pan", scheme, random_seed)

    def _rankings(self) -> Callable[[Rows], FromRankings]:
        if self._data.rows.entry.any():
            raise ValueError("Rankings do not allow for late entry. fit('npmle') and 'pan' do.")
        return partial(FromRankings, closed_left=self._steps.closed_left)

    def _by_imputation(self, method: str, scheme: Scheme, random_seed: Seed) -> Estimate:
        data = self._data
        self._require_plain(method)
        whole_number("m", scheme.m, 2)
        whole_number("rounds", scheme.rounds, 8)
        if not data.design.names:
            raise ValueError(f"fit({method!r}) needs a covariate. For curves alone, use Turnbull.")
        by_rankings = method in ("satten", "goggins")  # which take tied times in every order
        if self._steps.closed_left and not by_rankings:
            raise ValueError(f"fit({method!r}) cannot honour closed='both'. fit('npmle') can.")
        terms = leading_coefficients(data)
        found = imputation.imputation_estimate(scheme, self._steps, data.rows, terms, random_seed)
        if bias := likely_bias(data, data.rows.exact):
            found.remarks.append(bias_warning(data, bias))
        return found if by_rankings else self._minding_ties(found)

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
        if self._own["ties"] == "efron":
            raise ValueError("Efron's rule is for fit(), and a posterior would ignore it.")
        discrete = not self._steps.breslow
        found = cell_posterior(self._data, priors, masses=discrete)
        as_masses = found.interpretation.regression.gives_masses
        if discrete and self._data.rows.exact.any() and not as_masses:
            found.remarks.append(
                "There are too many distinct times for each to end a cell, so an exact one counts "
                "as a density in spite of ties='discrete'. Give rounded times as intervals."
            )
        return self._minding_ties(found)
