"""A test of proportional hazards for any censoring."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayes_ic.arrays import Array
from bayes_ic.checks.check import Check, checked, new_check
from bayes_ic.data.groupings import is_replicated
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.errors import robust_covariance
from bayes_ic.engine.fitting import FEW_CLUSTERS
from bayes_ic.engine.small_strata import likely_bias
from bayes_ic.errors import ConvergenceWarning, DataError, listed, warn
from bayes_ic.families.spline.basis import default_nodes
from bayes_ic.families.spline.model import SplinePH
from bayes_ic.hazards.spline import SplineHazard
from bayes_ic.hazards.varying import VaryingEffects, with_varying
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.inference.survey import degrees_of_freedom, wald_p
from bayes_ic.likelihood.likelihood import objective
from bayes_ic.likelihood.regression import Regression
from bayes_ic.progress import waiting
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.result import Result, internals
from bayes_ic.results.uncertainty import critical
from bayes_ic.threads import serial_blas

MAX_KNOTS = 10
OVERALL = "overall"


class _TrendTest(NamedTuple):
    """A fit with trends, whose coefficients end ``theta``."""

    #: NaN if the fit failed.
    statistic: float
    theta: Array
    covariance: Array


@dataclass(frozen=True)
class _Null:
    """The fit with proportional hazards, whose smoothing every alternative keeps."""

    rows: Rows
    curves: Regression
    theta: Array
    penalty: Array
    #: The penalised log-likelihood at ``theta``.
    value: float
    #: At each node, the share of a typical subject's events that come before it, less a half.
    trend: Array

    def with_trends(self, columns: list[int]) -> tuple[Maximum, Array]:
        """The maximum with a trend in these columns, and its covariance."""
        hazard = self.curves.hazard
        assert isinstance(hazard, SplineHazard | VaryingEffects)
        trending = with_varying(hazard, columns, {"trend": self.trend[:, None]})
        curves = self.curves.with_hazard(trending)
        start = np.pad(self.theta, (0, len(columns)))
        penalty = np.pad(self.penalty, (0, len(columns)))
        found = maximise(objective(curves, self.rows), start, penalty, tolerance=1e-8)
        if self.rows.simple:
            return found, found.covariance
        return found, robust_covariance(found, curves, self.rows)

    def test(self, columns: list[int]) -> _TrendTest:
        """By the likelihood ratio; with clusters or a sampling design, by Wald's statistic."""
        found, covariance = self.with_trends(columns)
        own = slice(len(self.theta), None)
        if self.rows.simple:
            statistic = 2 * (found.value - self.value)
        else:
            statistic = found.theta[own] @ linalg.pinvh(covariance[own, own]) @ found.theta[own]
        if not found.converged or found.undetermined[own].any():
            statistic = np.nan
        return _TrendTest(max(statistic, 0.0), found.theta, covariance)


def _null(data: Observations, varying: list[str]) -> _Null:
    rows = data.rows
    knots = default_nodes(data.shaping, min(int(data.shaping.count) // 10, MAX_KNOTS))[1:-1]
    model = SplinePH(
        data.roles.formula, cast(Any, data), knots, varying or None, time_scale="linear"
    )
    fit = model.fit(se="none", progressbar=False)
    fitted = internals(fit)
    curves = fitted.regression
    penalty = fitted.interpretation.penalty
    assert penalty is not None
    theta = fitted.uncertainty.theta[: len(penalty)]
    typical = replace(rows.at(rows.left), x=np.zeros(rows.x.shape), group=None)
    kinds, first = np.unique(typical.stratum, return_index=True)
    total = curves.cumulative_hazard(theta[None], typical.take(first), curves.kinks[None, None])
    share = np.bincount(rows.stratum, rows.weight)[kinds] @ -np.expm1(-total[0])
    value = fit.log_likelihood - penalty @ theta**2 / 2
    return _Null(rows, curves, theta, penalty, value, share / share[-1] - 0.5)


@with_shared_text
def check_proportional_hazards(result: Result, level: float = 0.95) -> Check:
    r"""Test the proportional hazards assumption, for each term and overall.

    Schoenfeld's residuals need exact times. Here each term's log hazard ratio is instead given a
    trend in time :math:`t`,

    .. math:: \beta(t) = \beta + \gamma \{g(t) - 1/2\},

    and :math:`\gamma = 0` is tested by the penalised likelihood ratio. The function :math:`g` rises
    from 0 to 1: it is the share of a typical subject's events during the follow-up that come before
    :math:`t`. A hazard ratio that rises and then falls can escape the test.

    The baseline is always a penalised spline, so that a wrong baseline does not pass for a changing
    effect. The test thus depends on the result's data and terms, and not on its model. Terms that
    the model already lets vary stay so, and are not tested. Smooths and random effects stay in the
    model, untested, so that the ratios are those within a group. With clusters it is a
    cluster-robust Wald test, referred to an F distribution. Many small strata count as clusters.
    With a sampling design it is the same, with the design's covariance and degrees of freedom.

    Parameters
    ----------
    $result
    level : float, default 0.95
        The level of the pointwise confidence bands in the plot.

    Returns
    -------
    Check
        A DataFrame indexed by ``term``, with a last row "overall" for all the trends together. It
        has ``statistic``, ``df`` and ``p``; then ``change``, the estimate of :math:`\gamma`, and
        its ``se``. That is the log hazard ratio at the end of the follow-up minus that at the
        start. Its ``plot`` draws each :math:`\beta(t)` beside the constant estimate.

    Examples
    --------
    $example_fit
    >>> bi.check_proportional_hazards(fit).round(2)
                      statistic  df     p  change    se
    term
    treatment[T.RCT]       4.15   1  0.04    2.56  1.26
    overall                4.15   1  0.04     NaN   NaN
    """
    fitted = internals(checked(result))
    data = fitted.data
    data.refuse_states("check_proportional_hazards", "Use check_states, with by=.")
    z = critical(level)
    names = data.design.names
    if not names:
        raise DataError(
            "This model has no coefficients to test. Put the terms in the formula of CoxPH."
        )
    frailty = None
    if data.rows.group is not None and not is_replicated(data.rows.group[:, 0], data.rows):
        data = data.without_groups()
    if likely_bias(data):  # a spline for each small stratum would be slow, and biased
        data.refuse_survey("With so many small strata, this test", "Use fewer strata.")
        frailty, rows = ", ".join(data.stratifiers), data.table
        cluster = rows.stratum if rows.cluster is None else rows.cluster
        pooled = replace(rows, stratum=np.zeros_like(rows.stratum), cluster=cluster)
        roles = replace(data.roles, strata=None, cluster=data.roles.cluster or frailty)
        data = replace(data, roles=roles, table=pooled, stratifiers=())
    varying = fitted.interpretation.averaged
    tested = [at for at, name in enumerate(names) if name not in varying]
    if not tested:
        raise DataError("Every term of this model varies over time already. Plot 'hazard_ratio'.")

    summaries = []
    tables = []
    with waiting("Testing proportional hazards", True, len(tested) + 1) as advance, serial_blas():
        null = _null(data, varying)
        for at in tested:
            test = null.test([at])
            change = test.theta[-1] / data.spread[at]
            se = np.sqrt(test.covariance[-1, -1]) / data.spread[at]
            summaries.append({"statistic": test.statistic, "df": 1, "change": change, "se": se})
            tables.append(_trend_table(data, null, test, at, z))
            advance(1)
        if len(tested) > 1:
            test = null.test(tested)
        summaries.append({"statistic": test.statistic, "df": len(tested)})
    overall = f"({OVERALL})" if OVERALL in names else OVERALL
    table = pd.DataFrame(summaries, pd.Index([*(names[at] for at in tested), overall], name="term"))
    clusters = None if data.rows.cluster is None else len(np.unique(data.rows.cluster))
    table.insert(2, "p", _p_values(table["statistic"], table["df"], data.rows))
    if (failed := table["p"].isna()).any():
        warn(
            f"The data do not determine a trend for {listed(table.index[failed])}, so p is NaN.",
            ConvergenceWarning,
        )
    kind = "Penalised likelihood-ratio" if data.roles.cluster is None else "Cluster-robust Wald"
    if data.rows.survey is not None:
        kind = "Design-based Wald"
    note = (
        f"{kind} tests of a trend in each log hazard ratio, over a smooth baseline. A small p "
        "means that the hazards are not proportional; 'change' is the trend from start to end."
    )
    if clusters is not None and clusters < FEW_CLUSTERS:
        note += f" With only {clusters} clusters, p is rough and se too small."
    if data.parts:
        note += " The hazards are those of the main formula, and not of the whole population."
    if frailty is not None:
        note += (
            f" The strata are too small for a baseline each, so {frailty!r} is taken for clusters. "
            "These ratios compare subjects across them, and fade if their risks differ."
        )
    return new_check(table, note, pd.concat(tables, ignore_index=True), "trends", level=level)


def _trend_table(
    data: Observations, null: _Null, test: _TrendTest, at: int, z: float
) -> pd.DataFrame:
    """The log hazard ratio of column ``at`` over time, with and without its trend."""
    design = np.column_stack([np.ones(len(null.trend)), null.trend]) / data.spread[at]
    both = [at, -1]
    line = design @ test.theta[both]
    variance = ((design @ test.covariance[np.ix_(both, both)]) * design).sum(axis=1)
    margin = z * np.sqrt(variance)
    return pd.DataFrame(
        {
            "term": data.design.names[at],
            "time": null.curves.kinks,
            "estimate": line,
            "lower": line - margin,
            "upper": line + margin,
            "constant": null.theta[at] / data.spread[at],
        }
    )


def _p_values(statistic: pd.Series, df: pd.Series, rows: Rows) -> pd.Series | Array:
    if rows.survey is not None:
        return wald_p(statistic.to_numpy(), df.to_numpy(), degrees_of_freedom(rows))
    if rows.cluster is None:
        return special.chdtrc(df, statistic)
    # Hotelling's law, since the clusters may be few.
    clusters = len(np.unique(rows.cluster))
    spare = (clusters - df).where(clusters > df)
    return special.fdtrc(df, spare, statistic * spare / (clusters * df))
