"""The observed variables, for one of our laws or for any PyMC distribution."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import constant_fold
from pymc.util import check_dist_not_registered
from pytensor.graph import Variable

from bayes_ic.data.observations import Observations
from bayes_ic.data.roles import CURE, PREVALENT, Roles
from bayes_ic.data.rows import Rows
from bayes_ic.data.validation import validated
from bayes_ic.engine.observed import observed_regression
from bayes_ic.engine.outcomes import closing_times, study_outcome
from bayes_ic.errors import DataError
from bayes_ic.hazards.links import Linked
from bayes_ic.likelihood.regression import Part, Regression
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.outcomes.outcome import MAIN, Outcome
from bayes_ic.outcomes.study import StudyOutcome
from bayes_ic.outcomes.testing import ImperfectTests as TestsOutcome
from bayes_ic.pymc.distributions import observed_distribution, row_of
from bayes_ic.pymc.inputs import FORMULA, as_table
from bayes_ic.pymc.law import EventLaw, parts_of
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.terms.groups import SampledEffects

#: An error rate that is a tensor is expanded about this value.
_TYPICAL = 0.9


@with_shared_text
def IntervalCensored(
    name: str,
    law: Any,
    left: ArrayLike,
    right: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    dims: str | None = None,
    cure: Any = None,
    cure_type: str | None = None,
    prevalent: Any = None,
    right_truncation: ArrayLike | None = None,
    origin: tuple[ArrayLike, ArrayLike] | None = None,
    growth: float | None = None,
) -> Any:
    r"""Observe, in the current PyMC model, that each event lies in (left, right].

    .. math:: p(L, R) = \{S(L) - S(R)\} / S(E)

    Here :math:`S` is the law's survival and :math:`E` the entry. An exact time has the density in
    place of the difference. There is a log-likelihood term for each subject, so ``az.loo`` works.
    Predictive draws are exact times after entry, with both ends equal.

    Parameters
    ----------
    name : str
        The variable's name.
    law : EventLaw or distribution
        What a baseline's ``ph`` or ``po`` returned, or any ``.dist()`` that has a ``logcdf``. It is
        one for all rows, or one for each.
    left, right : array of float
        ``right`` is inf or NaN for right censoring, and equals ``left`` for an exact time. A
        ``left`` of 0 or NaN is left censoring, which includes any mass that a law has below 0.
    entry : array of float, optional
        The times at which subjects came under observation (left truncation).
    weights : array of int, optional
        Counts of identical subjects. A row of weight 3 gives three terms.
    dims : str, optional
        The subjects' dimension; by default ``<name>_subject``.
    $block_shares
    right_truncation : array of float, optional
        The cutoffs by which the events had to come, for the rows to be in the data.
    origin : pair of arrays, optional
        The first and the last time at which each origin can have been, on the clock of the others.
    growth : float, optional
        The exponential rate at which such an origin becomes more likely.

    Returns
    -------
    TensorVariable
        The observed variable, with a row for each subject and a column for each end.

    Examples
    --------
    >>> import pymc as pm
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> with pm.Model() as model:
    ...     law = pm.Weibull.dist(pm.Gamma("shape", 2, 1), pm.HalfNormal("scale", 50))
    ...     observed = bi.pymc.IntervalCensored("y", law, data["left"], data["right"])
    >>> model.named_vars_to_dims["y"]
    ('y_subject', 'y_end')
    """
    first, last = (None, None) if origin is None else origin
    ends = {"left": left, "right": right, "first": first, "last": last}
    table, named = as_table(**ends, entry=entry, weights=weights, right_truncation=right_truncation)
    formula = FORMULA if origin is None else "Interval(left, right, origin=(first, last)) ~ 1"
    shares = {CURE: cure, PREVALENT: prevalent}
    roles = Roles(formula, cure_type=cure_type, growth=growth, **named, **_having(shares))
    return _observed(name, dims, law, validated(roles, table, None), shares, {})


@with_shared_text
def ImperfectTests(
    name: str,
    law: Any,
    time: ArrayLike,
    result: ArrayLike,
    *,
    sensitivity: Any = 1.0,
    specificity: Any = 1.0,
    id: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cure: Any = None,
    cure_type: str | None = None,
    prevalent: Any = None,
    dims: str | None = None,
) -> Any:
    """Observe, in the current PyMC model, the results of tests that can err.

    Errors are independent, given the event time. There is a log-likelihood term for each subject.

    Parameters
    ----------
    name : str
        The variable's name.
    law : EventLaw or distribution
        As for ``IntervalCensored``: one for all rows, or one for each. A subject has that of its
        first row.
    time, result : array
        Each test's time, and 1 if it was positive.
    sensitivity, specificity : float or scalar tensor, default 1
        The chance of a right result after the event, and before it.
    id : array, optional
        Each test's subject. Without it, each row is one.
    entry, weights : array, optional
        As for ``IntervalCensored``.
    $block_shares
    dims : str, optional
        The subjects' dimension; by default ``<name>_subject``.

    Returns
    -------
    TensorVariable
        The observed variable. For each subject it shows the interval that contradicts the fewest
        tests, though the likelihood is that of the tests themselves.

    Examples
    --------
    >>> import pymc as pm
    >>> import bayes_ic as bi
    >>> with pm.Model() as model:
    ...     law = pm.Exponential.dist(pm.HalfNormal("rate", 0.1))
    ...     specificity = pm.Beta("specificity", 98, 2)
    ...     y = bi.pymc.ImperfectTests("y", law, [5, 10, 20], [0, 0, 1], specificity=specificity)
    >>> model.named_vars_to_dims["y"]
    ('y_subject', 'y_end')
    """
    table, named = as_table(time=time, result=result, id=id, entry=entry, weights=weights)
    formula = f"{'CurrentStatus' if id is None else 'Tests'}(time, result) ~ 1"
    given = {"sensitivity": sensitivity, "specificity": specificity}
    unknown = {rate: own for rate, own in given.items() if not isinstance(own, Real)}
    shares = {CURE: cure, PREVALENT: prevalent}
    rates: dict[str, Any] = given | dict.fromkeys(unknown, _TYPICAL)
    roles = Roles(formula, cure_type=cure_type, **named, **rates, **_having(shares))
    return _observed(name, dims, law, validated(roles, table, None), shares, unknown)


def _having(shares: dict[str, Any]) -> dict[str, Any]:
    return {part: True for part, own in shares.items() if own is not None}


def _observed(
    name: str,
    dims: str | None,
    law: Any,
    data: Observations,
    shares: dict[str, Any],
    rates: dict[str, Any],
) -> Any:
    """``shares`` are log odds by row, and ``rates`` the error rates that are tensors."""
    count = data.source.rows
    # Each subject's group is its row, which is how it finds its own law.
    subjects = replace(data.subjects, group=data.position[data.expanded, None])
    both = dims or f"{name}_subject", f"{name}_end"
    labels = pm.modelcontext(None).coords.get(both[0])
    if labels is not None and len(labels) != len(subjects):
        raise DataError(f"{dims!r} has {len(labels):,} labels, for {len(subjects):,} subjects.")
    given = {part: _by_row(part, shares[part], count) for part in data.roles.parts}
    given |= {rate: _by_row(rate, pm.math.logit(own), 1) for rate, own in rates.items()}
    outcome: Outcome = IntervalOutcome()
    if data.outcomes:
        tests = TestsOutcome(data.roles.rates, tuple(rates)) if data.roles.rates else None
        outcome = study_outcome(data, False, tests)
    if isinstance(law, EventLaw):
        return _of_law(name, both, subjects, law, count, outcome, given)
    if not isinstance(law, Variable) or law.owner is None or not hasattr(law.owner.op, "ndim_supp"):
        raise TypeError("law must be a baseline's ph(eta) or po(eta), or a PyMC .dist().")
    check_dist_not_registered(law)
    _check_length("The law", law, count)
    return observed_distribution(
        name, both, subjects, change_dist_size(law, (count,)), outcome, given
    )


def _check_length(what: str, values: Any, count: int) -> None:
    (shape,) = constant_fold([pt.as_tensor(values).shape], raise_not_constant=False)
    if isinstance(shape, np.ndarray) and tuple(shape) not in ((), (1,), (count,)):
        raise DataError(f"{what} has the shape {tuple(shape.tolist())}, for {count:,} rows.")


def _by_row(what: str, values: Any, count: int) -> Any:
    if isinstance(values, bool | str):
        raise TypeError(f"{what} is a tensor of log odds here, such as pm.Normal({what!r}).")
    _check_length(what, values, count)
    return pt.full(count, pt.as_tensor(values).astype("float64").squeeze())


def _of_law(
    name: str,
    dims: tuple[str, str],
    subjects: Rows,
    law: EventLaw,
    count: int,
    outcome: Outcome,
    given: dict[str, Any],
) -> Any:
    baseline, link, eta, stratum, theta = parts_of(law)
    eta = _by_row("eta", eta, count)
    _check_length("strata", stratum, count)
    if subjects.entry.min() < baseline.origin:
        raise DataError(
            f"The baseline starts at its first entry, {baseline.origin:g}, and these subjects "
            "before that. Give the same entry= to both."
        )
    subjects = replace(subjects, stratum=np.broadcast_to(stratum, count)[row_of(subjects)])
    if isinstance(outcome, StudyOutcome):
        closing = closing_times(subjects, int(stratum.max()) + 1, CURE in given)
        outcome = replace(outcome, population=replace(outcome.population, closing=closing))
    by_row = (SampledEffects.intercepts(count),)
    parts = {part: Part(by_row) for part in (CURE, PREVALENT) if part in given}
    regression = Regression({MAIN: Part(by_row, Linked(baseline, link))} | parts, outcome)
    vector = pt.concatenate([eta, *given.values(), theta])
    return observed_regression(name, dims, subjects, regression, vector)
