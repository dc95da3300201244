"""The marginal likelihood of a model with random effects, for any hazard and outcome."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.likelihood.integrated.integral import Conditional, Integral
from bayes_ic.likelihood.integrated.laplace import Laplace
from bayes_ic.likelihood.integrated.quadrature import Quadrature
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.objective import Derivatives, added_up
from bayes_ic.terms.groups import group_term
from bayes_ic.terms.integrated import SPREAD, EstimatedEffects, IntegratedEffects
from bayes_ic.threads import each

#: The rows times the nodes that are worked on together.
_POINTS = 1 << 17


def integrated_term(regression: Regression) -> IntegratedEffects | None:
    term = group_term(regression.terms)
    return term if isinstance(term, IntegratedEffects) else None


def lifted(regression: Regression, theta: Array) -> Array:
    """A start away from variances of 0, where the likelihood is level even if it is not highest."""
    if (term := integrated_term(regression)) is None:
        return theta
    diagonal = regression.places[SPREAD].start + np.flatnonzero(np.equal(*term.entries))
    found = theta.copy()
    found[diagonal] = np.copysign(np.maximum(np.abs(theta[diagonal]), 0.1), theta[diagonal])
    return found


def _whole_groups(group: Array, size: int) -> list[Array]:
    """The rows in parts of about this size, none of which splits a group."""
    part = ((np.cumsum(np.bincount(group)) - 1) // size)[group]
    order = np.argsort(part, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(part[order])) + 1)


class MarginalLikelihood:
    """An objective in theta, from which the effects are integrated out."""

    def __init__(self, regression: Regression, rows: Rows) -> None:
        self._regression, self.rows = regression, rows
        self._term = term = cast(IntegratedEffects, integrated_term(regression))
        typical = regression.with_term(term, replace(term, estimated=None))
        self._index = [np.arange(len(rows))]
        if term.nodes > 1:
            size = _POINTS // term.nodes ** len(term.effects) // regression.hazard.width
            self._index = _whole_groups(cast(Array, rows.group)[:, 0], max(size, 500))
        kind = Quadrature if term.nodes > 1 else Laplace
        self._parts: list[Integral] = each(
            lambda own: kind(typical, term, rows.take(own)), self._index
        )

    def __call__(self, theta: Array) -> Derivatives:
        with np.errstate(all="ignore"):
            return added_up(each(lambda part: part(theta), self._parts))

    def _each[T](self, theta: Array, task: Callable[[Integral, Conditional], T]) -> list[T]:
        """For a theta at which the likelihood is finite."""

        def run(part: Integral) -> T:
            with np.errstate(all="ignore"):
                return task(part, cast(Conditional, part.conditional(theta)))

        return each(run, self._parts)

    def value(self, theta: Array) -> float:
        return sum(self._each(theta, lambda part, given: part.value(given)))

    def calibrate(self, theta: Array) -> None:
        for part in self._parts:
            if isinstance(part, Laplace):
                part.calibrate(theta)

    def scores(self, theta: Array) -> Array:
        """Each row's share of the gradient. Only sums over independent groups have a meaning."""
        found = np.empty((len(self.rows), len(theta)))
        scores = self._each(theta, lambda part, given: part.scores(given))
        for index, part, own in zip(self._index, self._parts, scores, strict=True):
            found[index[part.terms.order]] = own
        return found

    def estimated(self, theta: Array) -> EstimatedEffects:
        """Levels without a row that says anything keep their prior."""
        term = self._term
        *arrays, noises = zip(*self._each(theta, Integral.estimates), strict=True)
        places, known, moves = map(np.concatenate, arrays)
        values, slopes = np.zeros(term.count), np.zeros((term.count, len(theta)))
        values[places], slopes[places] = known, moves
        unseen = np.setdiff1d(np.arange(term.count), places)
        prior = term.scaling(term.root(theta[None], self._regression.places)[0])[unseen][:, unseen]
        noise = sparse.block_diag([*noises, prior], format="csr")
        noise = sparse.csr_array(noise[np.argsort(np.append(places, unseen))])
        return EstimatedEffects(values, list(self._regression.sizes), theta, slopes, noise)
