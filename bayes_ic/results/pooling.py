"""``pool``: from the results of imputed tables to one, with any cautions about it."""

from collections.abc import Iterable, Iterator, Mapping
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
from bayes_ic.results.pooled import UNSETTLED, gathered
from bayes_ic.results.pooled_fit import PooledFit
from bayes_ic.results.pooled_posterior import PooledPosterior
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import Result, internals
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
        One for each table, and at least two. Messages number the tables from 0, in this order.

    Returns
    -------
    PooledFit or PooledPosterior
        It has the tables, predictions and plots of a result, and can be saved, compared and
        reported. Checks and likelihoods belong to single tables, in its ``results``.

    Raises
    ------
    ValueError
        If the results differ in their kind, model, formula, arguments, estimator, terms or levels,
        or if a fit has no standard errors.

    Warns
    -----
    ConvergenceWarning
        If a result did not converge, or there are too few imputations.
    DataWarning
        If the tables are identical, or differ in their number of subjects; or if coefficients are
        left out because their meaning differs between tables, as those of ``bs(age, df=4)`` do
        when imputed ages move its knots.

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
                      estimate    se     df   fmi
    term
    treatment[T.RCT]     -0.53  0.18  82.79  0.08
    >>> pooled.survival(times=24).round(2)
       row treatment  time  estimate  lower  upper
    0    0        RT  24.0      0.72   0.60   0.82
    1    1       RCT  24.0      0.47   0.34   0.59
    """
    members = _listed_results(results)
    kind: Any = PooledFit if isinstance(members[0], Fit) else PooledPosterior
    method = " and ".join(sorted({own.method for own in members})) + ", pooled"
    converged = all(own.converged for own in members)
    pooled: PooledFit | PooledPosterior
    pooled = kind(method=method, converged=converged, warnings=[], results=members)
    for text, category in _cautions(members):
        warn(text, category)
        pooled.warnings.append(text)
    pooled.warnings.extend(gathered([own.warnings for own in members]))
    return pooled


def _listed_results(results: Iterable[Result] | Mapping[Any, Result]) -> list[Result]:
    found: list[Result] = []
    if isinstance(results, Iterable):
        found = list(results.values() if isinstance(results, Mapping) else results)
    if others := [type(own) for own in found if not isinstance(own, Fit | Posterior)]:
        raise ValueError(f"pool takes results of fit() or sample(), not a {others[0].__name__}.")
    if len(found) < 2:
        raise ValueError("Give a list or dict of at least two results, one for each imputed table.")
    return found


def _cautions(results: list[Result]) -> Iterator[tuple[str, type[Warning]]]:
    count = len(results)
    members, shared = [internals(own) for own in results], agreement.Agreement.of(results)
    if failed := [at for at, own in enumerate(results) if not own.converged]:
        text = f"The result of table {listed(failed)} did not converge, so the pool is doubtful."
        yield text, ConvergenceWarning
    if agreement.are_identical(members):
        text = (
            f"All {count} tables are identical in the columns that the model uses, so the limits "
            "allow for no imputation. Was each result made from its own table?"
        )
        yield text, DataWarning
    if np.ptp(sizes := [sum(own.counts.values()) for own in results]):
        text = (
            f"The tables have from {min(sizes):,} to {max(sizes):,} subjects. Pooling is for one "
            "sample imputed several times, and not for separate samples. Did missing='drop', or a "
            "subgroup that rests on imputed values, leave some out?"
        )
        yield text, DataWarning
    if names := shared.left_out:
        text = f"Left out, because their meaning differs between tables: {listed(names, 6)}."
        yield f"{text} {UNSETTLED}", DataWarning
    shares = _imputed_shares(members, shared.coefficients)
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


def _imputed_shares(members: list[Fitted], terms: list[str]) -> pd.Series:
    """The share of the variance that is imputed, by coefficient or else by group's curve."""
    data = members[0].data
    if terms:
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
    return table(errors.theta)[rows], errors.variances(table.matrix[rows])


def _of_groups(fitted: Fitted, time: float) -> tuple[Array, Array]:
    count = fitted.data.strata
    groups = Subjects(np.zeros((count, 0)), np.arange(count))
    band = fitted.predictor.band("survival", groups, np.array([time]), 0.95)
    estimate, lower, upper = band[..., 0]
    return estimate, ((upper - lower) / (2 * critical(0.95))) ** 2
