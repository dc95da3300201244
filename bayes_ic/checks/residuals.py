"""Cox-Snell, martingale and deviance residuals for intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.arrays import Array, chunks
from bayes_ic.checks.check import (
    Check,
    central_draws,
    checked,
    covariate,
    new_check,
    require_intervals,
    turnbull,
)
from bayes_ic.data import columns
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.inference.survey import score_variance
from bayes_ic.likelihood.curves import Curves
from bayes_ic.progress import waiting
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.predictions import beside
from bayes_ic.results.result import Result, internals

_NOTE = (
    "The event's cumulative hazard lies in (cox_snell_left, cox_snell_right], and cox_snell is its "
    "expected value there. If the model is right, those intervals are a sample from "
    "Exponential(1), and martingale residuals have a mean of 0 at every value of a covariate. "
    "Positive residuals mean earlier events than the model expects."
)


@with_shared_text
@waiting("Finding the residuals")
def check_residuals(result: Result, against: str | None = None) -> Check:
    r"""Compute Cox-Snell, martingale and deviance residuals for censored intervals.

    Under the model, the cumulative hazard from a subject's entry to its event is exponential with
    mean 1. The data put it in :math:`(a, b]`, between its values at the two ends of the subject's
    interval. The Cox-Snell residual is its expected value there,

    .. math:: c = 1 + a - \frac{b - a}{e^{b - a} - 1},

    which is :math:`a` for an exact time and :math:`1 + a` for a right-censored one. The martingale
    residual is :math:`1 - c`. The deviance residual has the same sign, and its square is twice the
    log-likelihood that the subject would gain from the best factor on its own hazard. Positive
    values of these two mean an earlier event than the model expects.

    A posterior uses the posterior means of :math:`a` and :math:`b`. Weights do not scale residuals.

    Parameters
    ----------
    $result
    against : str, optional
        The covariate against which ``plot`` shows the martingale residuals. By default the first
        numeric one, or else the first.

    Returns
    -------
    Check
        A DataFrame indexed by ``row``, the position in the model's data. It has the covariates,
        ``cox_snell_left`` and ``cox_snell_right`` (:math:`a` and :math:`b`), ``cox_snell``,
        ``martingale`` and ``deviance``. Its ``plot`` has a panel for each kind of residual.

    References
    ----------
    Farrington, C. P. (2000). Residuals for proportional hazards models with interval-censored
    survival data. *Biometrics* 56, 473-482.

    Examples
    --------
    $example_fit
    >>> residuals = bi.check_residuals(fit)
    >>> residuals[["cox_snell", "martingale", "deviance"]].head(3).round(2)
         cox_snell  martingale  deviance
    row
    0         0.01        0.99      2.72
    1         0.02        0.98      2.52
    2         0.03        0.97      2.43
    """
    data = internals(checked(result)).data
    require_intervals(result, "check_residuals")
    rows = data.standardised
    curves, thetas = central_draws(result)
    low, high = _ends(result, curves, thetas)
    cox_snell = _expected(low, high)
    martingale = 1 - cox_snell
    deviance = np.sign(martingale) * np.sqrt(np.maximum(_deviance(low, high), 0.0))
    residuals = {
        "cox_snell_left": low,
        "cox_snell_right": high,
        "cox_snell": cox_snell,
        "martingale": martingale,
        "deviance": deviance,
    }
    table = beside(data.frame[data.design.terms.variables], pd.DataFrame(residuals))
    table = table.set_axis(pd.Index(data.position, name="row"))

    if against is None:
        against = _default_covariate(data)
    values = pd.Series(data.position) if against is None else covariate(data, against, "against")
    points = pd.DataFrame(
        {
            "row": data.position,
            "x": values.array,
            "weight": rows.weight,
            "martingale": martingale,
            "deviance": deviance,
        }
    )
    points = points[data.informative]
    if data.groupings:  # averaged over the effects, residuals vary less than exponential ones
        low, high = _ends(result, curves, thetas[-1:])
    hazard = _residual_hazard(replace(rows, left=low, right=high, entry=np.zeros(len(rows))))
    means, name = _means(points, rows.where(data.informative)[1]), against or "Row"
    return new_check(table, _NOTE, hazard, "residuals", points=points, means=means, name=name)


def _default_covariate(data: Observations) -> str | None:
    variables = data.design.terms.variables
    numbers = [name for name in variables if name not in data.design.levels]
    return next(iter([*numbers, *variables, *data.stratifiers]), None)


def _ends(result: Result, curves: Curves, thetas: Array) -> tuple[Array, Array]:
    """The cumulative hazard from entry to each end; for a posterior, its mean."""
    fitted = internals(result)
    rows = fitted.data.standardised
    times = np.column_stack([rows.entry, rows.left, rows.ends])
    if curves.base.stepped:
        # An event at a time owns the step there, except under Breslow's rule, where it follows it.
        breslow = fitted.description.arguments.get("ties") in ("breslow", "efron")
        before = np.where(rows.exact, not breslow, fitted.data.roles.closed == "both")
        times *= 1 + 1e-12
        times[before, 1] = np.maximum(rows.left * (1 - 1e-12), times[:, 0])[before]
    found = np.empty((len(rows), 2))
    for part in chunks(len(rows), 3 * len(thetas), 1 << 20):
        with np.errstate(all="ignore"):
            total = curves.cumulative_hazard(thetas, rows.take(part), times[None, part])
            found[part] = (total[..., 1:] - total[..., :1]).mean(axis=0)
    low, high = found.T
    return low, np.where(np.isinf(rows.right), np.inf, np.maximum(low, high))


def _expected(low: Array, high: Array) -> Array:
    """The mean of an Exponential(1) variable that lies in (low, high]."""
    with np.errstate(invalid="ignore"):
        return np.asarray(1 + low - 1 / special.exprel(high - low))


def _deviance(low: Array, high: Array) -> Array:
    """Twice the gain in each row's log-likelihood from the best factor on its hazard."""
    with np.errstate(all="ignore"):
        width = high - low
        fitted = np.log(-np.expm1(-width)) - low
        best = np.log(width / high) - low * np.log1p(width / low) / width
        best = np.where((low == 0) | np.isinf(high), 0.0, best)
        return 2 * np.where(width > 0, best - fitted, low - 1 - np.log(low))


def _residual_hazard(rows: Rows) -> pd.DataFrame:
    """Turnbull's cumulative hazard of the residuals' intervals, which should be the identity."""
    rows = rows.take(np.flatnonzero((rows.weight > 0) & (rows.right > 0) & np.isfinite(rows.left)))
    if not np.isfinite(rows.right).any():
        return pd.DataFrame(columns=["residual", "estimate", "lower", "upper"], dtype=float)
    times = np.quantile(rows.end_points, np.linspace(0, 0.99, 200), method="nearest")
    table = turnbull(rows).cumulative_hazard(None, np.unique(np.append(0.0, times)))
    return table.drop(columns="row").rename(columns={"time": "residual"})


def _means(points: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """The mean martingale residual and its standard error, at each level or in up to ten bins."""
    x, weight, value = points["x"], points["weight"], points["martingale"]
    numeric = columns.is_number(x)
    count = int(np.clip(weight.sum() // 15, 2, 10))
    bins = x
    if numeric and x.nunique() > count:
        bins = pd.qcut(x, count, duplicates="drop")
    parts = {"n": weight, "first": weight * value, "second": weight * value**2}
    if numeric:
        parts["x"] = weight * x
    grouped = pd.DataFrame(parts).groupby(bins)
    sums = grouped.sum()
    mean = sums["first"] / sums["n"]
    if rows.survey is None:
        se = np.sqrt(np.maximum(sums["second"] / sums["n"] - mean**2, 0) / (sums["n"] - 1))
    else:
        se = _errors_of_means(rows, grouped.ngroup().to_numpy(), value.to_numpy())
    place = sums["x"] / sums["n"] if numeric else sums.index
    return pd.DataFrame({"x": place, "mean": mean, "se": se}).reset_index(drop=True)


def _errors_of_means(rows: Rows, group: Array, value: Array) -> Array:
    """The linearised standard error of each group's weighted mean; NaN for a lone subject."""
    size = np.bincount(group, rows.weight)
    influence = (value - (np.bincount(group, rows.weight * value) / size)[group]) / size[group]
    variances = [
        score_variance([(slice(None), (influence * (group == at))[:, None])], rows).item()
        for at in range(len(size))
    ]
    return np.where(np.bincount(group, rows.copies) > 1, np.sqrt(np.maximum(variances, 0)), np.nan)
