"""The likelihood-ratio test, and the proof that one fit is nested in another."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from bayes_ic.arrays import Array
from bayes_ic.checks.comparison import require_same_data
from bayes_ic.data.observations import Observations
from bayes_ic.families.hare.results import HareFit
from bayes_ic.inference.newton import maximise
from bayes_ic.kernels.jet import Derivatives
from bayes_ic.progress import waiting
from bayes_ic.results import display
from bayes_ic.results.fit import Fit
from bayes_ic.threads import serial_blas

#: The estimators that maximise a likelihood over a space which the data's responses did not choose.
_MAXIMA = {
    "Parametric": "mle",
    "PiecewisePH": "mle",
    "CoxPH": "npmle",
    "ProportionalOdds": "huang-rossini npmle",
    "SplinePH": "reml",
    "AFT": "smooth",
    "HARE": "stepwise",
}
#: The laws that hold each law as a special case, in the interior of their parameters.
_WITHIN = {
    "exponential": ("weibull", "gamma", "gengamma"),
    "weibull": ("gengamma",),
    "gamma": ("gengamma",),
    "lognormal": ("gengamma",),
}
#: The effects that are one model under a law.
_ALIKE = {"exponential": {"aft", "ph"}, "weibull": {"aft", "ph"}, "loglogistic": {"aft", "po"}}


@dataclass(frozen=True, repr=False)
class RatioTest(display.Printed):
    """A chi-squared ``statistic`` on ``df`` degrees of freedom, and its ``p``."""

    statistic: float
    df: int
    p: float
    method: str

    def _sections(self) -> list[display.Section]:
        return [
            display.Section(self.method, [display.chi_squared(self.statistic, self.df, self.p)])
        ]


@waiting("Testing the likelihood ratio")
def likelihood_ratio_test(smaller: Fit, larger: Fit) -> RatioTest:
    """Test a fit against a larger one that contains it. Fits that are not nested are refused.

    For ``SplinePH`` and the smooth ``AFT``, the smaller model is fitted again with the larger one's
    smoothing, and the penalised likelihoods are compared.
    """
    for fit in (smaller, larger):
        _require_maximum(fit)
    require_same_data({"smaller": smaller, "larger": larger})
    if (reason := _not_nested(smaller, larger)) is not None:
        swapped = _not_nested(larger, smaller) is None
        remedy = (
            "Give the smaller one first." if swapped else "Compare their aic, or use compare_loo."
        )
        raise ValueError(f"The first fit is not nested in the second: {reason}. {remedy}")
    method, gain = "Likelihood-ratio test", larger.log_likelihood - smaller.log_likelihood
    df = len(larger.coef) - len(smaller.coef)
    if larger._layout.penalty is not None:
        method, gain = "Penalised likelihood-ratio test", _penalised_gain(smaller, larger)
    elif np.isfinite(larger.df):
        df = round(larger.df - smaller.df)
    if df < 1:
        raise ValueError("The two fits are the same model, so there is nothing to test.")
    if gain < -1e-6:
        raise ValueError("The larger model fits worse, so it has not reached its maximum.")
    statistic = 2 * max(gain, 0.0)
    return RatioTest(statistic, df, float(special.chdtrc(df, statistic)), method)


def _require_maximum(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise ValueError("Give two results of fit(). For posteriors, use compare_loo.")
    family = fit._description.family
    if fit.method not in _MAXIMA.get(family, "").split():
        able = "; ".join(
            f"{name} {methods.replace(' ', ', ')}" for name, methods in _MAXIMA.items()
        )
        raise ValueError(
            f"The likelihood ratio of {family} {fit.method!r} has no chi-squared law. These have "
            f"one: {able}. For groups without a model, use logrank_test."
        )
    if isinstance(fit, HareFit) and fit._description.arguments["basis"] is None:
        raise ValueError("HARE chose these terms from the data, which voids the test. Give basis=.")
    if fit._data.roles.cluster is not None:
        raise ValueError("The likelihood ratio would ignore cluster=. Use the p of summary().")
    if not fit.converged:
        raise ValueError(f"A fit did not converge. {fit.warnings[0]}")


def _not_nested(small: Fit, large: Fit) -> str | None:
    family, (a, b) = (
        small._description.family,
        (fit._description.arguments for fit in (small, large)),
    )
    if (family, small.method) != (large._description.family, large.method):
        return "they differ in family or estimator"
    if a.get("ties") != b.get("ties") or small._data.roles.closed != large._data.roles.closed:
        return "they differ in ties or closed"
    # Only a baseline with few parameters can be split further and still be counted.
    counted = family in ("Parametric", "PiecewisePH")
    strata = [fit._data.table.stratum[fit._data.expanded] for fit in (small, large)]
    cells = np.unique(np.column_stack(strata), axis=0)
    if len(cells) > large._data.strata or (len(cells) > small._data.strata and not counted):
        return "their strata differ"
    if (mapping := _mapping(small._data, large._data)) is None:
        return "it has a term that the second lacks"
    if isinstance(small, HareFit) and isinstance(large, HareFit):
        inside = a["degree"] == b["degree"] and set(small.basis) <= set(large.basis)
        return None if inside else "it has a basis function that the second lacks"
    if family == "Parametric":
        if b["dist"] not in (a["dist"], *_WITHIN.get(a["dist"], ())):
            return f"the {a['dist']} law is not a case of the {b['dist']}"
        effects = {a["effect"], b["effect"]}
        alike = effects == _ALIKE.get(a["dist"]) and (
            small._data.strata == 1 or a["dist"] == "exponential"
        )
        return None if len(effects) == 1 or alike or not len(small.coef) else "their effects differ"
    own, other = (fit.details.get("cuts", fit.details.get("knots", [])) for fit in (small, large))
    if not np.isin(own, other).all() or (len(own) < len(other) and not counted):
        return "their knots or cuts differ, as the defaults may"
    moving, free = (np.isin(fit._data.design.names, fit._layout.averaged) for fit in (small, large))
    # A penalised effect is constant only on the boundary, where the chi-squared law fails.
    if (np.abs(mapping[np.ix_(~free, moving)]) > 1e-8).any() or (
        moving.sum() < free.sum() and not counted
    ):
        return "their varying terms differ; check_proportional_hazards tests those"
    return None


def _mapping(small: Observations, large: Observations) -> Array | None:
    """The matrix that makes the smaller model's standardised columns from the larger's, if any."""

    def values(data: Observations) -> Array:
        rows = data.standardised.take(data.expanded[data.informative[data.expanded]])
        shares = [1.0] if small.table.tracks is large.table.tracks is None else np.arange(1, 9) / 8
        x = np.vstack([rows.at(rows.entry + s * (rows.ends - rows.entry)).x for s in shares])
        return x - x.mean(axis=0)

    wanted, offered = values(small), values(large)
    found = np.linalg.lstsq(offered, wanted)[0]
    return found if np.abs(offered @ found - wanted).max(initial=0.0) < 1e-7 else None


def _penalised_gain(small: Fit, large: Fit) -> float:
    """The fall in the larger fit's penalised likelihood when its coefficients are constrained."""
    penalty, mapping = large._layout.penalty, _mapping(small._data, large._data)
    assert penalty is not None and mapping is not None
    theta, (p, kept) = large._errors.theta[: len(penalty)], mapping.shape
    matrix = linalg.block_diag(mapping, np.eye(len(theta) - p))
    objective = large._layout.curves.objective(large._data.rows)  # type: ignore[attr-defined]

    def constrained(point: Array) -> Derivatives:
        value, gradient, hessian = objective(matrix @ point)
        return Derivatives(value, gradient @ matrix, matrix.T @ hessian @ matrix)

    with serial_blas():
        start = np.append(small._errors.theta[:kept], theta[p:])
        found = maximise(constrained, start, np.append(np.zeros(kept), penalty[p:]))
    if not found.converged:
        raise ValueError("The smaller model could not be fitted with the larger one's smoothing.")
    return float(large.log_likelihood - penalty @ theta**2 / 2 - found.value)
