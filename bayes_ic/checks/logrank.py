"""Generalised log-rank and Wilcoxon tests: linear rank tests on the pooled NPMLE's scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.checks.rank_sums import classical_sums, permutation_sums
from bayes_ic.data import columns
from bayes_ic.data.columns import Table
from bayes_ic.data.formula.parsing import callers_names
from bayes_ic.data.observations import Observations
from bayes_ic.data.roles import Roles
from bayes_ic.data.validation import observe
from bayes_ic.errors import DataError, choose, whole_number
from bayes_ic.inference.resampling import Seed, repeat
from bayes_ic.progress import waiting
from bayes_ic.results import display
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.predictions import beside
from bayes_ic.threads import serial_blas

_NAMES = {
    "sun": "Log-rank test (Sun's scores)",
    "finkelstein": "Log-rank test (Finkelstein's scores)",
    "wilcoxon": "Wilcoxon test",
}


@dataclass(frozen=True, repr=False)
class RankTest(display.Printed):
    """The outcome of ``logrank_test``.

    Attributes
    ----------
    statistic : float
        The chi-squared statistic.
    df : int
        Its degrees of freedom.
    p : float
        The p-value: from the permutations if there were any, and otherwise ``p_asymptotic``.
    p_asymptotic : float
        The p-value from the chi-squared distribution.
    groups : DataFrame
        The columns that define the groups, each group's size ``n``, and its summed ``score``. A
        positive score means earlier events than in the pooled sample. For the log-rank tests it is
        the observed minus the expected number of events.
    method : str
        The name of the test.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> test = bi.logrank_test("Interval(left, right) ~ treatment", bi.datasets.load("cosmesis"))
    >>> test.groups.round(1)
      treatment   n  score
    0        RT  46   -9.2
    1       RCT  48    9.2
    """

    statistic: float
    df: int
    p: float
    p_asymptotic: float
    groups: pd.DataFrame
    method: str

    def _sections(self) -> list[display.Section]:
        line = display.chi_squared(self.statistic, self.df, self.p)
        return [display.Section(self.method, [line], self.groups)]


def _shuffled(scores: Array, stratum: Array, design: Array, rng: np.random.Generator) -> Array:
    """The groups' sums after one permutation within strata. The rows are in order of stratum."""
    return scores[np.argsort(stratum + rng.uniform(size=len(stratum)))] @ design


@with_shared_text
def logrank_test(
    formula: str,
    data: Table,
    *,
    scores: str = "sun",
    variance: str = "permutation",
    trend: bool | Sequence[float] | Array = False,
    strata: str | Sequence[str] | None = None,
    weights: str | None = None,
    closed: str = "right",
    missing: str = "raise",
    permutations: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> RankTest:
    r"""Test whether groups share one survival curve, by a generalised log-rank or Wilcoxon test.

    Let :math:`S` be Turnbull's estimate from the pooled groups. A subject whose event lies in
    :math:`(L, R]` has the log-rank score

    .. math:: c = \frac{S(R) \Lambda(R) - S(L) \Lambda(L)}{S(L) - S(R)},

    where :math:`\Lambda` is the sum of the discrete hazards (Sun), or :math:`-\log S`
    (Finkelstein). The Wilcoxon score is :math:`S(L) + S(R) - 1`. If :math:`U` holds each group's
    sum of centred scores, and :math:`V` is its covariance under permutation of the group labels,
    the statistic is :math:`U^\top V^- U`.

    That covariance assumes that the visits follow the same pattern in every group. If they do not,
    or if subjects enter late, use the Wald test of ``CoxPH``.

    Parameters
    ----------
    formula : str
        The response and the groups, such as ``"Interval(left, right) ~ treatment"``. Several
        columns make a group of each combination.
    data : DataFrame or dict
        The table that holds those columns; a polars or Arrow table will do too.
    scores : {"sun", "finkelstein", "wilcoxon"}, default "sun"
        The first two give log-rank tests. The last gives more weight to early differences.
    variance : {"permutation", "classical"}, default "permutation"
        "classical" is the hypergeometric variance of R's ``survdiff`` and SAS's ``LIFETEST``, for
        the log-rank test on exact and right-censored times. It allows late entry.
    trend : bool or sequence of float, default False
        Test for a trend across the groups, on 1 degree of freedom. True uses their values if they
        are numbers, and 1, 2, ... in their order if not. A sequence gives a value for each group.
    strata : str or list of str, optional
        Compare groups only within this column's levels, or these columns' combinations.
    weights : str, optional
        A column of frequency weights: the whole number of subjects that each row stands for.
    closed : {"right", "both"}, default "right"
        Whether an event lies in (left, right] or in [left, right].
    missing : {"raise", "drop"}, default "raise"
        Whether a row with a missing value is an error, or is left out.
    permutations : int, optional
        Take the p-value from this many random permutations within strata, in place of the
        chi-squared distribution.
    $random_seed
    n_jobs : int, optional
        The number of processes for the permutations. It does not change the result.
    progressbar : bool, default True
        Whether to show progress during a long wait.

    Returns
    -------
    RankTest
        With ``statistic``, ``df``, ``p``, ``p_asymptotic``, ``method`` and the table ``groups``.

    References
    ----------
    Finkelstein, D. M. (1986). A proportional hazards model for interval-censored failure time data.
    *Biometrics* 42, 845-854.

    Sun, J. (1996). A non-parametric test for interval-censored failure time data with application
    to AIDS studies. *Statistics in Medicine* 15, 1387-1395.

    Fay, M. P. and Shaw, P. A. (2010). Exact and asymptotic weighted logrank tests for interval
    censored data: the interval R package. *Journal of Statistical Software* 36(2), 1-34.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> test = bi.logrank_test("Interval(left, right) ~ treatment", data)
    >>> round(test.statistic, 2), test.df, round(test.p, 3)
    (7.14, 1, 0.008)
    """
    choose("scores", scores, _NAMES)
    roles = Roles(
        formula, weights=weights, strata=strata, closed=closed, missing=missing, by_group=True
    )
    choose("variance", variance, ("permutation", "classical"))
    if variance == "classical" and (scores != "sun" or permutations is not None):
        raise ValueError("variance='classical' takes neither other scores nor permutations.")
    observed = observe(roles, data, callers_names())
    observed.refuse_outcomes("A rank test", "Use the p of a model's summary().")
    if variance == "classical":
        problem = "variance='classical' is for exact and right-censored times; there is an interval"
        columns.refuse(observed.frame.index, observed.table.bounded, problem, "Leave it out.")
    elif observed.rows.entry.any():
        raise DataError(
            "Rank tests by permutation do not allow late entry. Use CoxPH; or without intervals, "
            "variance='classical'."
        )
    (group, labels), stratum = _groups(observed), _strata(observed)
    rows = replace(observed.rows, stratum=stratum)
    with waiting("Finding the scores", progressbar), serial_blas():
        if variance == "classical":
            method, found = "Log-rank test (classical)", classical_sums(rows, group, len(labels))
        else:
            method, found = (
                _NAMES[scores],
                permutation_sums(rows, group, len(labels), closed == "both", scores),
            )
    contrast = np.eye(len(labels))
    if trend is not False:
        contrast, method = _trend(trend, labels)[:, None], method + " for trend"
    statistic, df, inverse = found.tested(contrast)
    p = asymptotic = float(special.chdtrc(df, statistic))
    if permutations is not None:
        each = rows.each_subject()
        each = each[np.argsort(stratum[each], kind="stable")]
        task = partial(_shuffled, found.scores[each], stratum[each], contrast[group[each]])
        count = whole_number("permutations", permutations, 1)
        drawn = np.array(repeat(task, count, random_seed, n_jobs, "Permuting", progressbar))
        permuted = ((drawn @ inverse) * drawn).sum(axis=1)
        as_extreme = int((permuted >= statistic * (1 - 1e-9)).sum())
        p = (1 + as_extreme) / (1 + count)
        method += f", {count:,} permutations"
    sizes = np.bincount(group, rows.weight, len(labels)).astype(int)
    groups = beside(labels, pd.DataFrame({"n": sizes, "score": found.sums}))
    return RankTest(statistic, df, p, asymptotic, groups, method)


def _groups(observed: Observations) -> tuple[Array, pd.DataFrame]:
    """Each row's group, and a table with the values that define each group."""
    cells = observed.strata_table
    names = [name for name in observed.stratifiers if name not in observed.roles.strata_columns]
    group = _combinations(cells, names)
    if not group.any():
        raise DataError(
            "The test needs at least two groups on the right side, such as ~ treatment."
        )
    labels = cells[names].iloc[np.unique(group, return_index=True)[1]]
    return group[observed.rows.stratum], labels


def _strata(observed: Observations) -> Array:
    """Each row's level of ``strata``. The rows' own ``stratum`` tells the groups apart as well."""
    stratum = _combinations(observed.strata_table, list(observed.roles.strata_columns))
    return stratum[observed.rows.stratum]


def _combinations(table: pd.DataFrame, names: list[str]) -> Array:
    """For each row, a number for its combination of these columns."""
    if not names:
        return np.zeros(len(table), int)
    return table.groupby(names, observed=True).ngroup().to_numpy()


def _trend(trend: bool | Sequence[float] | Array, labels: pd.DataFrame) -> Array:
    """The value that the trend gives each group."""
    if trend is True:
        if labels.shape[1] > 1:
            raise DataError("A trend needs one column of groups, or a value for each group.")
        levels = pd.Series(labels.iloc[:, 0].tolist())
        if columns.is_number(levels):
            return columns.numbers(levels)
        return np.arange(len(labels)) + 1.0
    values = np.asarray(trend, dtype=float)
    if values.shape != (len(labels),) or not np.isfinite(values).all():
        raise DataError(
            f"trend needs a number for each of the {len(labels)} groups, in their order."
        )
    return values
