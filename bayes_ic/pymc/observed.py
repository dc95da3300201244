"""The observed variable, for one of our laws or for any PyMC distribution."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import constant_fold
from pymc.util import check_dist_not_registered
from pytensor.graph import Variable

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Roles
from bayes_ic.data.rows import Rows
from bayes_ic.data.validation import validated
from bayes_ic.engine.observed import observed_intervals, observed_regression
from bayes_ic.errors import DataError
from bayes_ic.hazards.links import Linked
from bayes_ic.inference.graph_ops import CONSTANT_GRAPH
from bayes_ic.likelihood.regression import Regression
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.outcomes.outcome import MAIN, Reader, Reading
from bayes_ic.pymc.inputs import FORMULA, as_table
from bayes_ic.pymc.law import EventLaw, parts_of
from bayes_ic.terms.groups import SampledEffects


def IntervalCensored(
    name: str,
    law: Any,
    left: ArrayLike,
    right: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    dims: str | None = None,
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
    table, roles = as_table(left=left, right=right, entry=entry, weights=weights)
    data, count = validated(Roles(FORMULA, **roles), table, None), len(table)
    # Each subject's group is its row, which is how it finds its own law.
    subjects = replace(data.subjects, group=data.position[data.expanded, None])
    both = dims or f"{name}_subject", f"{name}_end"
    labels = pm.modelcontext(None).coords.get(both[0])
    if labels is not None and len(labels) != len(subjects):
        raise DataError(f"{dims!r} has {len(labels):,} labels, for {len(subjects):,} subjects.")
    if isinstance(law, EventLaw):
        return _of_law(name, both, subjects, law, count)
    if not isinstance(law, Variable) or law.owner is None or not hasattr(law.owner.op, "ndim_supp"):
        raise TypeError("law must be a baseline's ph(eta) or po(eta), or a PyMC .dist().")
    check_dist_not_registered(law)
    _check_length("The law", law, count)
    return _of_distribution(name, both, subjects, change_dist_size(law, (count,)))


def _row(subjects: Rows) -> Array:
    assert subjects.group is not None
    return subjects.group[:, 0]


def _check_length(what: str, values: Any, count: int) -> None:
    (shape,) = constant_fold([pt.as_tensor(values).shape], raise_not_constant=False)
    if isinstance(shape, np.ndarray) and tuple(shape) not in ((), (1,), (count,)):
        raise DataError(f"{what} has the shape {tuple(shape.tolist())}, for {count:,} rows.")


def _of_law(name: str, dims: tuple[str, str], subjects: Rows, law: EventLaw, count: int) -> Any:
    baseline, link, eta, stratum, theta = parts_of(law)
    _check_length("eta", eta, count)
    _check_length("strata", stratum, count)
    if subjects.entry.min() < baseline.origin:
        raise DataError(
            f"The baseline starts at its first entry, {baseline.origin:g}, and these subjects "
            "before that. Give the same entry= to both."
        )
    subjects = replace(subjects, stratum=np.broadcast_to(stratum, count)[_row(subjects)])
    regression = Regression.of(Linked(baseline, link), SampledEffects.intercepts(count))
    vector = pt.concatenate([pt.full(count, eta.squeeze()), theta])
    return observed_regression(name, dims, subjects, regression, vector)


def _of_distribution(name: str, dims: tuple[str, str], subjects: Rows, law: Any) -> Any:
    row = _row(subjects)
    reader = _DistributionReader(law)
    parts = [own for own in IntervalOutcome().contributions(subjects, reader) if len(own.index)]
    each = [own.formula(CONSTANT_GRAPH, *(read(None) for read in own.readings)) for own in parts]
    own_terms = pt.concatenate(each)[np.argsort(np.concatenate([own.index for own in parts]))]

    def terms(rows: Rows, known: Any, times: Any) -> Any:
        if not np.array_equal([rows.left, rows.right], [subjects.left, subjects.right]):
            raise DataError(f"{name!r} is built for its own intervals. Build the model on the new.")
        return known

    copy = np.arange(len(row)) - np.searchsorted(row, row)
    times = change_dist_size(law, (copy.max() + 1,), expand=True)
    if subjects.entry.any():
        lower = np.full(law.type.shape, -np.inf)
        lower[row] = np.where(subjects.entry > 0, np.nextafter(subjects.entry, np.inf), -np.inf)
        lower = lower if "float" in law.dtype else np.ceil(lower)
        times = pm.Truncated.dist(law, lower, None, size=(copy.max() + 1, len(lower)))
    vectors = [own_terms, times[copy, row].astype("float64")]
    return observed_intervals(name, dims, subjects, vectors, terms, lambda rng, _, drawn: drawn)


class _DistributionReader(Reader):
    """H and log h from a distribution with one member for each row."""

    def __init__(self, law: Any) -> None:
        self._law = law

    def _at(self, function: Any, rows: Rows, times: Array) -> Any:
        """The other members are read at a time that is known to be sound, and left out."""
        every = np.full(self._law.type.shape, times[times > 0].max())
        every[_row(rows)] = np.where(times > 0, times, every[0])
        return function(self._law, every)[_row(rows)] * (times > 0)

    def _total(self, rows: Rows, times: Array) -> Any:
        return -self._at(pm.logccdf, rows, times) if times.any() else pt.zeros(len(times))

    def rises(self, rows: Rows, *ends: Array, part: str = MAIN) -> list[Reading]:
        totals = [self._total(rows, times) for times in ends]
        return [self.data(high - low) for low, high in itertools.pairwise(totals)]

    def log_hazard(self, rows: Rows, times: Array, part: str = MAIN) -> Reading:
        return lambda at: self._at(pm.logp, rows, times) + self._total(rows, times)

    def data(self, values: Array) -> Reading:
        return lambda at: values

    def jumps(self, part: str = MAIN) -> None:
        return None

    def kinks(self, part: str = MAIN) -> Array:
        return np.empty(0)

    def predictor(self, rows: Rows, part: str) -> Reading:
        raise NotImplementedError("A distribution has no predictor.")

    def parameters(self, block: str) -> Reading:
        raise NotImplementedError("A distribution has no blocks.")
