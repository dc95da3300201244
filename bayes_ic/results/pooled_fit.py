"""The fits of several imputed tables, as one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.inference.survey import degrees_of_freedom
from bayes_ic.numerics.matrices import dense
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.records import record
from bayes_ic.results.display import Section
from bayes_ic.results.fit import Fit
from bayes_ic.results.joint import rows_of, wald_statistic
from bayes_ic.results.pooled import POOLED_FIELDS, Pooled
from bayes_ic.results.result import effect_table, internals
from bayes_ic.results.rubin import Combined, degrees
from bayes_ic.results.spreads import fitted_spreads


def _complete_df(fit: Fit) -> float:
    """Its degrees of freedom, had nothing been imputed."""
    data = internals(fit).data
    if data.rows.survey is not None:
        return degrees_of_freedom(data.rows)
    if clusters := len(data.levels("cluster")):
        return clusters - 1
    return data.rows.count - (len(fit.coef) if np.isnan(fit.df) else fit.df)


@record("pooled_fit", *POOLED_FIELDS)
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PooledFit(Pooled):
    """The fits of several imputed tables, combined by Rubin's rules. ``bi.pool`` returns one.

    It predicts, plots and prints as a ``Fit`` does. It has no likelihood, and cannot be checked.

    Attributes
    ----------
    results : list of Fit
        Each table's own, in the order given.
    method : str
        The estimator, and the word "pooled".
    converged : bool
        Whether every table's fit converged.
    warnings : list of str
        Those of the tables' fits, and any about the pooling.
    """

    results: list[Fit]

    @property
    def _label(self) -> str:
        return f"{self.results[0]._label}, pooled"  # noqa: SLF001

    @property
    def se_method(self) -> str:
        """How each table's standard errors were found."""
        return self.results[0].se_method

    @property
    def _complete_df(self) -> float:
        return max(float(np.mean([_complete_df(own) for own in self.results])), 1.0)

    def _moments(self, each: list[ReportedTable]) -> tuple[Array, Array]:
        """Each table's estimates and their covariance, with positive parameters as logs."""
        errors = [fitted.uncertainty for fitted in self._forecaster.members]
        pairs = list(zip(each, errors, strict=True))
        return (
            np.array([rows.unconstrained(own.theta) for rows, own in pairs]),
            np.array([own.covariance(dense(rows.matrix)) for rows, own in pairs]),
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """Rubin's total covariance of ``coef``, with terms as rows and columns."""
        estimates, within = self._moments(self._reported("coefficients"))
        count, centred, index = len(estimates), estimates - estimates.mean(axis=0), self.coef.index
        between = centred.T @ centred / (count - 1)
        return pd.DataFrame(within.mean(axis=0) + (1 + 1 / count) * between, index, index)

    def _joint(self, terms: list[str]) -> tuple[float, int, float, str]:
        """Li, Raghunathan and Rubin's, with the df of ``summary`` extended to several terms."""
        estimates, each = self._moments([rows_of(own, terms) for own in self._forecaster.members])
        (count, df), within = estimates.shape, each.mean(axis=0)
        plain = wald_statistic(estimates.mean(axis=0), within)
        between = np.atleast_2d(np.cov(estimates, rowvar=False))
        added = (1 + 1 / count) * np.trace(np.linalg.solve(within, between)) / df
        below = degrees(added / (1 + added), df * (count - 1), self._complete_df)
        p = special.fdtrc(df, below, plain / (1 + added) / df)
        method = f"Pooled Wald test: F is the statistic over its df, on {df} and {below:.1f} df"
        return plain / (1 + added), df, float(p), method

    def _pooled_table(self, each: list[ReportedTable], level: float) -> pd.DataFrame:
        rows, (estimates, within) = each[0], self._moments(each)
        variances = np.maximum(np.diagonal(within, axis1=1, axis2=2), 0.0)
        return self._by_rubin(rows.names, estimates, variances, rows.natural, rows.slope, level)

    def _spreads(self, level: float) -> pd.DataFrame:
        """SDs are pooled as logs, and correlations as Fisher's z."""
        spreads = [fitted_spreads(own, level) for own in self._forecaster.members]
        names, each = zip(*spreads, strict=True)
        values, errors = (np.array([own[key] for own in each]) for key in ("estimate", "se"))
        is_sd = np.array([not name.startswith("cor[") for name in names[0]])

        def natural(working: Array) -> Array:
            return np.where(is_sd, np.exp(working), np.tanh(working))

        def slope(values: Array) -> Array:
            return np.where(is_sd, values, 1 - values**2)

        with np.errstate(all="ignore"):
            working = np.where(is_sd, np.log(values), np.arctanh(values))
            variances = (errors / slope(values)) ** 2
        return self._by_rubin(names[0], working, variances, natural, slope, level)

    def _by_rubin(
        self,
        names: list[str],
        estimates: Array,
        variances: Array,
        natural: Callable[[Array], Array],
        slope: Callable[[Array], Array],
        level: float,
    ) -> pd.DataFrame:
        """From each table's figures on a working scale, which ``natural`` undoes.

        ``slope`` is that function's, given its value.
        """
        found = Combined.of(estimates, variances, self._complete_df)
        centre, margin = found.estimate, found.margin(level)
        with np.errstate(all="ignore"):
            # One SD at zero would drag a mean of logs down to nothing.
            plain_mean = natural(estimates).mean(axis=0)
            return effect_table(
                names,
                estimate=np.where(np.isnan(found.se), plain_mean, natural(centre)),
                se=found.se * slope(natural(centre)),
                lower=natural(centre - margin),
                upper=natural(centre + margin),
                p=found.p,
                df=found.df,
                fmi=found.fmi,
            )

    def _sections(self) -> list[Section]:
        lines = [
            f"{len(self.results)} imputed tables, combined by Rubin's rules. Limits are from t "
            f"distributions with Barnard and Rubin's df, of {self._complete_df:,.0f} if nothing "
            "were missing. fmi is the fraction of missing information.",
            f"Each table's standard errors: se_method={self.se_method!r}.",
        ]
        return [Section("Pooling", lines)]
