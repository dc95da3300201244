"""The likelihood-ratio test, and the proof that one fit is nested in another."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.catalogue import DECLARED, Nesting, by_command
from bayes_ic.checks.comparison import require_same_data
from bayes_ic.checks.nested_terms import (
    added_variances,
    integrated_otherwise,
    outcomes_differ,
    shared_spread,
    terms_differ,
)
from bayes_ic.data.observations import Observations
from bayes_ic.inference.newton import maximise
from bayes_ic.likelihood import likelihood
from bayes_ic.likelihood.integrated import lifted
from bayes_ic.likelihood.regression import block_name
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.progress import waiting
from bayes_ic.results import display
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fit import Fit
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.result import internals
from bayes_ic.terms.integrated import SPREAD
from bayes_ic.terms.linear import BETA
from bayes_ic.threads import serial_blas

#: By how much two integrals over the same random effects may differ.
QUADRATURE_ERROR = 0.01


@with_shared_text
@dataclass(frozen=True, repr=False)
class RatioTest(display.Printed):
    """The outcome of ``likelihood_ratio_test``.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        Its degrees of freedom.
    p : float
        The p-value from the chi-squared distribution.
    method : str
        The name of the test, which says whether the likelihoods were penalised.

    Examples
    --------
    $example_fit
    >>> null = bi.Parametric("Interval(left, right) ~ 1", data).fit()
    >>> bi.likelihood_ratio_test(null, fit).method
    'Likelihood-ratio test'
    """

    statistic: float
    df: int
    p: float
    method: str

    def _sections(self) -> list[display.Section]:
        line = display.chi_squared(self.statistic, self.df, self.p)
        return [display.Section(self.method, [line])]


@with_shared_text
@waiting("Testing the likelihood ratio")
def likelihood_ratio_test(smaller: Fit, larger: Fit) -> RatioTest:
    r"""Test a fit against a larger one that contains it, by the likelihood ratio.

    .. math:: 2 (\ell_1 - \ell_0) \sim \chi^2_d

    Here :math:`\ell_0` and :math:`\ell_1` are the maximised log-likelihoods of the smaller model
    and the larger, and :math:`d` is the number of parameters that the larger adds. For ``SplinePH``
    and the smooth ``AFT``, the smaller model is fitted again with the larger one's smoothing, and
    the penalised likelihoods are compared; so too if the formulas have ``s()``.

    A random effect's variance of 0 lies on a bound. If the larger model adds one, p comes from an
    even mixture of :math:`\chi^2_{d-1}` and :math:`\chi^2_d` (Stram and Lee, 1994).

    Parameters
    ----------
    smaller, larger : Fit
        Converged fits by the same model and estimator, to the same subjects in the same order. The
        larger may add linear terms, correlations and one random effect, but no smooth. Under
        ``Parametric`` it may also add strata or use a wider distribution, and under ``PiecewisePH``
        add strata, cuts or time-varying effects. With several events, it may add no random effect.

    Returns
    -------
    RatioTest
        With ``statistic``, ``df``, ``p`` and ``method``.

    Raises
    ------
    ValueError
        If the fits are not nested, have ``cluster`` or a sampling design, or come from an estimator
        whose likelihood ratio has no chi-squared distribution.

    Examples
    --------
    $example_fit
    >>> null = bi.Parametric("Interval(left, right) ~ 1", data).fit()
    >>> test = bi.likelihood_ratio_test(null, fit)
    >>> round(test.statistic, 2), test.df, round(test.p, 4)
    (10.82, 1, 0.001)
    """
    for fit in (smaller, larger):
        _require_maximum(fit)
    require_same_data({"smaller": smaller, "larger": larger})
    if (reason := _not_nested(smaller, larger)) is not None:
        if _not_nested(larger, smaller) is None:
            remedy = "Give the smaller one first."
        else:
            remedy = "Compare their aic, or use compare_loo."
        raise ValueError(f"The first fit is not nested in the second: {reason}. {remedy}")
    small, large = internals(smaller), internals(larger)
    free, variances = shared_spread(small, large), added_variances(small, large)
    if variances > 1:
        raise ValueError("The larger fit adds several random effects. Test one at a time.")
    df = len(larger.coef) - len(smaller.coef) + int((~free).sum())
    if large.interpretation.penalty is not None:
        method = "Penalised likelihood-ratio test"
        gain = _constrained_gain(smaller, larger)
    else:
        method = "Likelihood-ratio test"
        gain = larger.log_likelihood - smaller.log_likelihood
        if integrated_otherwise(small, large):
            gain = _constrained_gain(smaller, larger)
        if np.isfinite(larger.df):
            df = round(larger.df - smaller.df)
    if df < 1:
        raise ValueError("The two fits are the same model, so there is nothing to test.")
    if gain < -(QUADRATURE_ERROR if large.data.groupings else 1e-6):
        raise ValueError("The larger model fits worse, so it has not reached its maximum.")
    statistic = 2 * max(gain, 0.0)
    p = special.chdtrc(df, statistic)
    if variances:
        method += ", with a variance at its bound"
        p = (p + (special.chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2 if gain > 1e-6 else 1.0
    return RatioTest(statistic, df, float(p), method)


def _nesting(fit: Fit) -> Nesting:
    family = by_command(internals(fit).description.command)
    return Nesting(()) if family is None else family.nesting


def _require_maximum(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise ValueError("Give two results of fit(). For posteriors, use compare_loo.")
    fitted = internals(fit)
    if fit.method not in _nesting(fit).methods:
        able = "; ".join(
            f"{name} {', '.join(family.nesting.methods)}"
            for name, family in DECLARED.items()
            if family.nesting.methods
        )
        raise ValueError(
            f"The likelihood ratio of {fitted.description.family} {fit.method!r} has no "
            f"chi-squared law. These have one: {able}. For groups without a model, use "
            "logrank_test."
        )
    fitted.data.refuse_survey("The likelihood ratio", "Use the p of summary().")
    if fitted.data.roles.cluster is not None:
        raise ValueError("The likelihood ratio would ignore cluster=. Use the p of summary().")
    if "uncorrected" in fit.details:
        raise ValueError("Small strata inflate the likelihood ratio. Use the p of summary().")
    if not fit.converged:
        raise ValueError(f"A fit did not converge. {fit.warnings[0]}")


def _not_nested(smaller: Fit, larger: Fit) -> str | None:
    """The reason why the first fit is not a case of the second, or None if it is one."""
    small, large = internals(smaller), internals(larger)
    if small.description.command != large.description.command or smaller.method != larger.method:
        return "they differ in family or estimator"
    if small.data.roles.closed != large.data.roles.closed:
        return "they differ in ties or closed"
    nesting = _nesting(smaller)
    if (objection := nesting.objection(small, large)) is not None:
        return objection
    may_add_baseline = nesting.counts_baseline

    strata = [data.table.stratum[data.expanded] for data in (small.data, large.data)]
    cells = len(np.unique(np.column_stack(strata), axis=0))
    loses_strata = cells > large.data.strata
    adds_strata = cells > small.data.strata
    if loses_strata or (adds_strata and not may_add_baseline):
        return "their strata differ"

    if (difference := outcomes_differ(small, large) or terms_differ(small, large)) is not None:
        return difference
    if (mapping := _mapping(small.data, large.data)) is None:
        return "it has a term that the second lacks"

    small_knots, large_knots = _knots(smaller), _knots(larger)
    loses_knots = not np.isin(small_knots, large_knots).all()
    adds_knots = len(small_knots) < len(large_knots)
    if loses_knots or (adds_knots and not may_add_baseline):
        return "their knots or cuts differ, as the defaults may"

    small_varying = np.isin(small.data.design.names, small.interpretation.averaged)
    large_varying = np.isin(large.data.design.names, large.interpretation.averaged)
    loses_varying = (np.abs(mapping[np.ix_(~large_varying, small_varying)]) > 1e-8).any()
    adds_varying = small_varying.sum() < large_varying.sum()
    # A penalised effect is constant only on the boundary, where the chi-squared law fails.
    if loses_varying or (adds_varying and not may_add_baseline):
        return "their varying terms differ; check_proportional_hazards tests those"
    return None


def _knots(fit: Fit) -> Array:
    """Those of several transitions are their family's to compare."""
    own = fit.details.get("cuts", fit.details.get("knots", []))
    return np.asarray([] if isinstance(own, dict) else own)


def _mapping(small: Observations, large: Observations) -> Array | None:
    """The matrix that makes the smaller model's standardised columns from the larger's, if any."""
    are_fixed = small.table.paths is None and large.table.paths is None
    # Covariates that change are compared at several shares of each subject's follow-up.
    shares = np.ones(1) if are_fixed else np.arange(1, 9) / 8

    def values(data: Observations) -> Array:
        rows = data.standardised.take(data.expanded[data.informative[data.expanded]])
        x = np.vstack([rows.at(rows.entry + s * (rows.ends - rows.entry)).x for s in shares])
        return (x - x.mean(axis=0))[:, : len(data.design.names)]

    def whole(data: Observations) -> Array:
        """A block of columns for each predictor, and of rows for each thing that they act on."""
        blocks = {name: values(own) for name, own in ({MAIN: data} | data.parts).items()}
        teams = [[name] for name in blocks]
        if data.has_states:
            teams = list(map(data.states.acting_on, data.states.transitions))
        return np.block([[x * (name in team) for name, x in blocks.items()] for team in teams])

    wanted, offered = whole(small), whole(large)
    found = np.linalg.lstsq(offered, wanted)[0]
    return found if np.abs(offered @ found - wanted).max(initial=0.0) < 1e-7 else None


def _coefficients(fitted: Fitted) -> Array:
    """Their places in theta."""
    places = fitted.regression.places
    return np.r_[*(places[block_name(part, BETA)] for part in (MAIN, *fitted.data.parts))]


def _constrained_gain(smaller: Fit, larger: Fit) -> float:
    """The fall in the larger fit's penalised likelihood when it is held to the smaller's terms."""
    small, large = internals(smaller), internals(larger)
    regression = large.regression
    theta, penalty = large.uncertainty.theta[: regression.size], large.interpretation.penalty
    penalty = np.zeros(len(theta)) if penalty is None else penalty
    # The columns of the matrix span what the smaller model may use.
    places, mapping = _coefficients(large), cast(Array, _mapping(small.data, large.data))
    free = ~np.isin(np.arange(len(theta)), places)
    if SPREAD in regression.places:
        free[regression.places[SPREAD]] = shared_spread(small, large)
    whole, start = np.eye(len(theta)), lifted(regression, theta).copy()
    matrix = np.hstack([whole[:, places] @ mapping, whole[:, free]])
    start[places] = mapping @ small.uncertainty.theta[_coefficients(small)]
    objective = likelihood.objective(large.regression, large.data.rows)

    def constrained(point: Array) -> Derivatives:
        value, gradient, hessian = objective(matrix @ point)
        return Derivatives(value, gradient @ matrix, matrix.T @ hessian @ matrix)

    with serial_blas():
        found = maximise(constrained, np.linalg.lstsq(matrix, start)[0], penalty @ matrix**2)
    if not found.converged:
        raise ValueError("The smaller model could not be fitted with the larger one's smoothing.")
    # With several events, theta holds any random effects, which the fit's figure integrates out.
    top = objective(theta).value if large.data.has_states else larger.log_likelihood
    return float(top - penalty @ theta**2 / 2 - found.value)
