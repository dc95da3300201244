"""The log-likelihood of some rows: for Newton's method, for many draws, and as a graph."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows
from bayes_ic.likelihood import fused, stratified
from bayes_ic.likelihood.integrated import MarginalLikelihood, integrated_term
from bayes_ic.likelihood.readers import DirectReader, Evaluation, PooledReader
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.chain_rule import ChainRule
from bayes_ic.numerics.jet import Jet, Variable
from bayes_ic.numerics.objective import Derivatives, Objective, in_parts
from bayes_ic.numerics.ops import ARRAYS, JETS, Ops
from bayes_ic.numerics.tape import TAPES, Taped
from bayes_ic.outcomes.outcome import Contribution
from bayes_ic.parameters.blocks import Read, span
from bayes_ic.threads import PART, each

#: The rows that are evaluated together for many draws.
_ROWS = 8192
#: With so few rows, NumPy weighs a posterior's draws sooner than a kernel is compiled.
_FEW = 100


class Likelihood:
    """Any regression's log-likelihood, by the general route."""

    def __init__(self, regression: Regression, rows: Rows) -> None:
        self._regression, self._rows = regression, rows

    def _contributions(self, rows: Rows) -> list[Contribution]:
        every = self._regression.outcome.contributions(rows, DirectReader(self._regression))
        return [contribution for contribution in every if len(contribution.index)]

    @cached_property
    def _whole(self) -> list[tuple[Contribution, Array]]:
        weight = self._rows.weight
        return [(own, weight[own.index]) for own in self._contributions(self._rows)]

    def _jets(self, theta: Array) -> Iterator[tuple[Contribution, Jet, Array]]:
        places = self._regression.places
        read = cache(lambda *names: Variable(theta, span(places, names)))
        at = Evaluation(self._regression, JETS, read)
        for contribution, weight in self._whole:
            if isinstance(terms := at.terms(contribution), Jet):  # else nothing was observed
                yield contribution, terms, weight

    def __call__(self, theta: Array) -> Derivatives:
        with np.errstate(all="ignore"):
            weighted = ((terms, weight) for _, terms, weight in self._jets(theta))
            return ChainRule(len(theta)).total(weighted)

    def scores(self, theta: Array) -> Array:
        """The gradient of each row's term, unweighted: (rows, parameters)."""
        found, chain_rule = np.zeros((len(self._rows), len(theta))), ChainRule(len(theta))
        with np.errstate(all="ignore"):
            for contribution, terms, _ in self._jets(theta):
                found[contribution.index] = chain_rule.rows(terms, len(contribution.index))
        return found

    def taped(self, theta: Taped) -> Any:
        """The log-likelihood, as further steps on theta's tape."""
        places = self._regression.places
        at = Evaluation(self._regression, TAPES, lambda *names: theta[span(places, names)])
        pairs = ((np.broadcast_to(at.terms(own), len(w)), w[None]) for own, w in self._whole)
        return sum(TAPES.dot(weights, terms) for terms, weights in pairs)

    @cached_property
    def _in_chunks(self) -> list[tuple[slice, list[Contribution]]]:
        rows = self._rows
        parts = chunks(len(rows), size=_ROWS)
        return [(part, self._contributions(rows.take(part))) for part in parts]

    def _terms(self, thetas: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Some draws, some rows, and their terms."""
        regression = self._regression
        points = regression.outcome.points(self._rows)
        for part, contributions in self._in_chunks:
            width = (part.stop - part.start) * _width(regression) * points
            for draws in chunks(len(thetas), width, 1 << 18):
                at = Evaluation(regression, ARRAYS, regression.reading_draws(thetas[draws]))
                for contribution in contributions:
                    shape = draws.stop - draws.start, len(contribution.index)
                    terms = np.broadcast_to(at.terms(contribution), shape)
                    yield draws, part.start + contribution.index, terms

    def pointwise(self, thetas: Array) -> Array:
        """Each row's term, unweighted: (draws, rows)."""
        found = np.empty((len(thetas), len(self._rows)))
        with np.errstate(all="ignore"):
            for draws, index, terms in self._terms(thetas):
                found[draws, index] = terms
        return found

    def totals(self, thetas: Array) -> Array:
        """The log-likelihood of each draw."""
        found = np.zeros(len(thetas))
        with np.errstate(all="ignore"):
            for draws, index, terms in self._terms(thetas):
                found[draws] += terms @ self._rows.weight[index]
        return found


def _width(regression: Regression) -> int:
    return sum(hazard.width for hazard in regression.hazards.values())


def _has_groups(regression: Regression, rows: Rows) -> bool:
    """Whether there are random effects to integrate out. Rows without groups are typical ones."""
    return rows.group is not None and integrated_term(regression) is not None


def objective(regression: Regression, rows: Rows) -> Objective:
    """The log-likelihood with its derivatives, by the quickest route that there is."""
    if _has_groups(regression, rows):
        return MarginalLikelihood(regression, rows)
    if stratified.suits(regression):
        return stratified.StratifiedLikelihood(regression, rows, dense_objective)
    return dense_objective(regression, rows)


def dense_objective(regression: Regression, rows: Rows) -> Objective:
    """The same, with a Hessian that is an ordinary array however many strata there are."""
    if (quick := fused.objective(regression, rows)) is not None:
        return quick
    return general_objective(regression, rows)


def general_objective(regression: Regression, rows: Rows) -> Objective:
    size = max(PART // _width(regression), 4096) // min(regression.outcome.points(rows), 64)
    return in_parts(lambda own: Likelihood(regression, own), rows, size)


def totals(regression: Regression, rows: Rows) -> Callable[[Array], Array]:
    """The log-likelihood alone, as a function of many parameter vectors."""
    quick = fused.totals(regression, rows) if len(rows) > _FEW else None
    return quick or Likelihood(regression, rows).totals


def many_totals(
    total: Callable[[Array], Array], thetas: Array, advance: Callable[[int], None] | None = None
) -> Array:
    """``totals`` for very many draws, which threads share. ``advance`` hears of their progress."""

    def some(part: slice) -> Array:
        found = total(np.ascontiguousarray(thetas[part]))
        if advance is not None:
            advance(len(found))
        return found

    return np.concatenate(each(some, list(chunks(len(thetas), size=128))))


def scores(regression: Regression, rows: Rows, theta: Array) -> Iterator[tuple[slice, Array]]:
    """The rows' gradients, slice by slice."""
    if _has_groups(regression, rows):
        yield slice(len(rows)), MarginalLikelihood(regression, rows).scores(theta)
        return
    for part in chunks(len(rows), len(theta), 1 << 21):
        yield part, Likelihood(regression, rows.take(part)).scores(theta)


def graph_terms(regression: Regression, rows: Rows, ops: Ops, read: Read) -> tuple[Any, Array]:
    """The rows' terms as a graph, in an order of its own; and the row that each belongs to."""
    contributions = list(regression.outcome.contributions(rows, PooledReader(regression)))
    at = Evaluation(regression, ops, read)
    terms = ops.xp.concatenate([at.terms(contribution) for contribution in contributions])
    return terms, np.concatenate([contribution.index for contribution in contributions])


def graph_log_hazard(regression: Regression, rows: Rows, times: Array, ops: Ops, read: Read) -> Any:
    """Each row's log hazard at a time of its own, as a graph."""
    return Evaluation(regression, ops, read)(PooledReader(regression).log_hazard(rows, times))
