r"""A test of proportional hazards for any censoring.

Schoenfeld's residuals need exact times. Instead, each term's log hazard ratio gets a trend,

.. math:: \beta(t) = \beta + \gamma g(t),

where g is the share of a typical subject's events that come before t, and :math:`\gamma = 0` is
tested by the likelihood ratio. The baseline is a penalised spline whatever the result's family, so
that a wrong baseline does not pass for a changing effect.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayes_ic.arrays import Array
from bayes_ic.checks.check import Check, checked
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.errors import ConvergenceWarning, DataError, listed, warn
from bayes_ic.families.fitting import FEW_CLUSTERS, likelihood_errors
from bayes_ic.families.spline import SplinePH, default_nodes
from bayes_ic.families.tensor import VaryingCurves
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.progress import waiting
from bayes_ic.results.result import Result
from bayes_ic.results.uncertainty import critical
from bayes_ic.threads import serial_blas

MAX_KNOTS = 10
OVERALL = "overall"


@dataclass(frozen=True)
class _Null:
    """The fit with proportional hazards, whose smoothing every alternative keeps."""

    rows: Rows
    curves: VaryingCurves
    theta: Array
    penalty: Array
    value: float
    #: g at the nodes, less its mean.
    trend: Array

    def with_trends(self, columns: list[int]) -> tuple[Maximum, Array]:
        """The maximum with a trend in these columns, and its covariance."""
        raw = linalg.block_diag(self.curves.raw, *[self.trend[:, None]] * len(columns))
        curves = replace(self.curves, raw=raw, varying=np.append(self.curves.varying, columns))
        start, penalty = (np.pad(own, (0, len(columns))) for own in (self.theta, self.penalty))
        found = maximise(curves.objective(self.rows), start, penalty, tolerance=1e-8)
        if self.rows.cluster is None:
            return found, found.covariance
        errors = likelihood_errors(found, curves, self.rows)["robust"](np.random.default_rng(0))
        return found, errors.covariance(np.eye(len(start)))

    def test(self, columns: list[int]) -> tuple[float, Array, Array]:
        """The statistic, or NaN if the fit failed; and the estimate with its covariance."""
        found, covariance = self.with_trends(columns)
        own = slice(len(self.theta), None)
        statistic = 2 * (found.value - self.value)
        if self.rows.cluster is not None:
            statistic = found.theta[own] @ linalg.pinvh(covariance[own, own]) @ found.theta[own]
        if not found.converged or found.undetermined[own].any():
            statistic = np.nan
        return max(statistic, 0.0), found.theta, covariance


def _null(data: Observations, varying: list[str]) -> _Null:
    rows = data.rows
    knots = default_nodes(rows, min(int(rows.count) // 10, MAX_KNOTS))[1:-1]
    model = SplinePH(data.roles.formula, data, knots, varying or None)
    fit = model.fit(se="none", progressbar=False)
    penalty, curves = fit._layout.penalty, model._tensor
    assert penalty is not None
    theta = fit._errors.theta[: len(penalty)]
    typical = replace(rows.at(rows.left), x=np.zeros(rows.x.shape))
    kinds, first = np.unique(typical.stratum, return_index=True)
    total = curves.cumulative_hazard(theta[None], typical.take(first), curves.kinks[None, None])
    share = np.bincount(rows.stratum, rows.weight)[kinds] @ -np.expm1(-total[0])
    value = fit.log_likelihood - penalty @ theta**2 / 2
    return _Null(rows, curves, theta, penalty, value, share / share[-1] - 0.5)


def check_proportional_hazards(result: Result, level: float = 0.95) -> Check:
    """Test, for each term and ``overall``, whether its hazard ratio drifts over time.

    Returns a DataFrame by term with ``statistic``, ``df`` and ``p``; then ``change``, the log
    hazard ratio at the end of the follow-up less that at its start, with its ``se``. The test is of
    the result's data and terms, so it is the same for every family. Terms that the model already
    lets vary stay so, and are not tested. With clusters or frailty it is a robust Wald test.
    """
    data, z = checked(result)._data, critical(level)
    if not (names := data.design.names):
        raise DataError("This model has no terms to test. Put them in the formula of CoxPH.")
    if (shared := data.roles.frailty) is not None:
        roles = replace(data.roles, frailty=None, cluster=shared)
        data = replace(data, roles=roles, table=replace(data.table, cluster=data.table.group))
    varying = result._layout.averaged
    if not (tested := [at for at, name in enumerate(names) if name not in varying]):
        raise DataError("Every term of this model varies over time already. Plot 'hazard_ratio'.")
    summaries, tables = [], []
    with waiting("Testing proportional hazards", True, len(tested) + 1) as advance, serial_blas():
        null = _null(data, varying)
        for at in tested:
            statistic, theta, covariance = null.test([at])
            change = np.array([theta[-1], np.sqrt(covariance[-1, -1])]) / data.spread[at]
            summaries.append([statistic, 1, *change])
            design = np.column_stack([np.ones(len(null.trend)), null.trend]) / data.spread[at]
            both = [at, -1]
            margin = z * np.sqrt(((design @ covariance[np.ix_(both, both)]) * design).sum(axis=1))
            line = design @ theta[both]
            band = {"estimate": line, "lower": line - margin, "upper": line + margin}
            constant = {"constant": null.theta[at] / data.spread[at]}
            where = {"term": names[at], "time": null.curves.kinks}
            tables.append(pd.DataFrame(where | band | constant))
            advance(1)
        overall = null.test(tested)[0] if len(tested) > 1 else statistic
    last = OVERALL if OVERALL not in names else f"({OVERALL})"
    table = pd.DataFrame(
        [*summaries, [overall, len(tested), np.nan, np.nan]],
        pd.Index([*(names[at] for at in tested), last], name="term"),
        ["statistic", "df", "change", "se"],
    )
    df, p = table["df"], special.chdtrc(table["df"], table["statistic"])
    if data.rows.cluster is not None:  # Hotelling's law, since the clusters may be few
        clusters = len(np.unique(data.rows.cluster))
        spare = (clusters - df).where(clusters > df)
        p = special.fdtrc(df, spare, table["statistic"] * spare / (clusters * df))
    table.insert(2, "p", p)
    if (failed := table["p"].isna()).any():
        warn(
            f"The data do not determine a trend for {listed(table.index[failed])}, so p is NaN.",
            ConvergenceWarning,
        )
    kind = "Likelihood-ratio" if data.roles.cluster is None else "Cluster-robust Wald"
    note = (
        f"{kind} tests of a trend in each log hazard ratio, over a smooth baseline. A small p "
        "means that the hazards are not proportional; 'change' is the trend from start to end."
    )
    if data.rows.cluster is not None and clusters < FEW_CLUSTERS:
        note += f" With only {clusters} clusters, p is rough and se too small."
    if shared is not None:
        note += f" These ratios compare subjects across {shared!r}, which frailty makes fade."
    return Check._of(table, note, pd.concat(tables, ignore_index=True), "trends", level=level)
