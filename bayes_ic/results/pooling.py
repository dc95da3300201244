"""``pool``: from the results of imputed tables to one, with any cautions about it."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.errors import ConvergenceWarning, DataWarning, listed, warn
from bayes_ic.results import agreement
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fit import Fit
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.pooled import UNSETTLED, Pooled, PooledFit, PooledPosterior, left_out
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import Result, forecaster
from bayes_ic.results.rubin import Combined
from bayes_ic.results.uncertainty import critical

#: The most by which a standard error should vary, for its size, with a new set of imputations.
MAX_NOISE = 0.05


@with_shared_text
def pool(results: Iterable[Result] | Mapping[Any, Result]) -> PooledFit | PooledPosterior:
    r"""Combine the results of one analysis on several imputed tables.

    Impute the missing values with any tool, fit or sample the same model on each completed table,
    and pool. Posteriors have their draws mixed. Fits follow Rubin's rules: from :math:`m` estimates
    :math:`Q_i` with variances :math:`U_i`,

    .. math:: \bar Q = \frac{1}{m} \sum_i Q_i, \qquad T = \bar U + (1 + 1/m) B,

    where :math:`B` is the variance between the estimates. The limits are
    :math:`\bar Q \pm t \sqrt T`, with Barnard and Rubin's degrees of freedom. Each prediction is
    made in every table, for the same covariates and times, and then pooled in the same way.

    Parameters
    ----------
    results : list or dict of Fit, or of Posterior
        One for each table, and at least two. The keys of a dict name the tables in messages.

    Returns
    -------
    PooledFit or PooledPosterior
        It has the tables, predictions and plots of a result, and works in ``compare`` and
        ``plot_comparison``. Checks and likelihoods belong to single tables, in its ``results``.

    Raises
    ------
    ValueError
        If the results differ in their kind, model, formula, arguments, estimator, terms or number
        of subjects, or if a fit has no standard errors.

    Warns
    -----
    ConvergenceWarning
        If a result did not converge, or there are too few imputations.
    DataWarning
        If the tables are identical, or some coefficients are left out because their meaning
        differs between tables, as that of ``scale(age)`` does when ages are imputed.

    References
    ----------
    Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    *Biometrika* 86, 948-955.

    Examples
    --------
    Suppose that five women's treatments were lost. A coin stands in here for an imputation model,
    which should use the outcome and the other covariates.

    $example_pooled
    >>> pooled.summary()[["estimate", "se", "df", "fmi"]].round(2)
    XXX
    >>> pooled.survival(times=24).round(2)
    XXX
    """
    tables = _by_table(results)
    agreement.require_one_analysis(tables)
    members = list(tables.values())
    kind: Any = PooledFit if isinstance(members[0], Fit) else PooledPosterior
    method = " and ".join(sorted({own.method for own in members})) + ", pooled"
    failed = [key for key, own in tables.items() if not own.converged]
    pooled: PooledFit | PooledPosterior
    pooled = kind(method=method, converged=not failed, warnings=[], results=members)
    cautions = list(_cautions(pooled, failed))
    for text, category in cautions:
        warn(text, category)
    pooled.warnings.extend([text for text, _ in cautions] + _own_warnings(tables))
    return pooled


def _by_table(results: Iterable[Result] | Mapping[Any, Result]) -> dict[Hashable, Result]:
    found: dict[Hashable, Result] = {}
    if isinstance(results, Iterable):
        found = dict(results.items() if isinstance(results, Mapping) else enumerate(results))
    if others := [type(own) for own in found.values() if not isinstance(own, Fit | Posterior)]:
        raise ValueError(f"pool takes results of fit() or sample(), not a {others[0].__name__}.")
    if len(found) < 2:
        raise ValueError("Give a list or dict of at least two results, one for each imputed table.")
    return found


def _cautions(pooled: Pooled, failed: list[Hashable]) -> Iterator[tuple[str, type[Warning]]]:
    count = len(pooled.results)
    if failed:
        text = f"The result of table {listed(failed)} did not converge, so the pool is doubtful."
        yield text, ConvergenceWarning
    if agreement.are_identical(forecaster(pooled).members):
        text = (
            f"All {count} tables are identical in the columns that the model uses, so the limits "
            "allow for no imputation. Was each result made from its own table?"
        )
        yield text, DataWarning
    if names := left_out(pooled):
        text = f"Left out, because their meaning differs between tables: {listed(names, 6)}."
        yield f"{text} {UNSETTLED}", DataWarning
    shares = _imputed_shares(pooled)
    if len(shares):
        # A standard error's relative noise is about share / sqrt(2 (m - 1)).
        needed = int(np.ceil(1 + (shares.max() / MAX_NOISE) ** 2 / 2))
        if needed > count:
            text = (
                f"{count} imputations are too few: the missing values cause about "
                f"{shares.max():.0%} of the variance of {shares.idxmax()}, so its limits would "
                f"change with a new set. Use about {needed} or more."
            )
            yield text, ConvergenceWarning


def _imputed_shares(pooled: Pooled) -> pd.Series:
    """The share of the variance that is imputed, by coefficient or else by group's curve."""
    members = forecaster(pooled).members
    data = members[0].data
    if terms := agreement.shared_coefficients(members):
        names = [repr(term) for term in terms]
        moments = [_of_terms(fitted, terms) for fitted in members]
    elif data.roles.by_group:
        names = [f"the curve of {label!r}" for label in data.stratum_labels] or ["the curve"]
        middle = np.median(np.concatenate([fitted.data.rows.midpoints for fitted in members]))
        moments = [_of_groups(fitted, float(middle)) for fitted in members]
    else:
        return pd.Series([], dtype=float)
    estimates, variances = np.swapaxes(moments, 0, 1)
    return pd.Series(Combined.of(estimates, variances, np.inf).share, names).dropna()


def _of_terms(fitted: Fitted, terms: list[str]) -> tuple[Array, Array]:
    table, errors = fitted.interpretation.coefficients, fitted.uncertainty
    rows = [table.names.index(term) for term in terms]
    return table(errors.theta)[rows], np.diag(errors.covariance(table.matrix[rows]))


def _of_groups(fitted: Fitted, time: float) -> tuple[Array, Array]:
    count = fitted.data.strata
    groups = Subjects(np.zeros((count, 0)), np.arange(count))
    estimate, lower, upper = fitted.predictor.band("survival", groups, np.array([time]), 0.95)[
        ..., 0
    ]
    return estimate, ((upper - lower) / (2 * critical(0.95))) ** 2


def _own_warnings(tables: Mapping[Hashable, Result]) -> list[str]:
    """Each of the tables' warnings once, with the tables that have it unless all do."""
    having = defaultdict(list)
    for key, result in tables.items():
        for text in dict.fromkeys(result.warnings):
            having[text].append(key)
    return [
        text if len(keys) == len(tables) else f"Table {listed(keys, 5)}: {text}"
        for text, keys in having.items()
    ]
