"""A fast path for the search's many fits, which also gives what scores a new function.

A term is a column of covariates times one of a few functions of time. So a unit's derivatives are
found once for those functions, and only then multiplied by the columns.
"""

from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.families.hare.basis import Basis, split
from bayes_ic.families.hare.episodes import Moments, RowEpisodes
from bayes_ic.numerics.objective import Derivatives, added_up
from bayes_ic.threads import each


class Columns(NamedTuple):
    """A block with its covariates' values, and the terms' covariate parts: (terms, units)."""

    block: RowEpisodes
    values: list[Array]
    terms: Array
    #: The exact events' log hazards add up to a linear function of theta, with this slope.
    exact: Array


class BasisLikelihood:
    """Inside, the terms are in order of their functions of time. ``back`` undoes that."""

    def __init__(self, blocks: list[RowEpisodes], basis: Basis, offset: float) -> None:
        self.basis, self._offset = basis, offset
        knots = [split(term)[0] for term in basis.terms]
        self._knots = list(dict.fromkeys(knots))
        function = np.array([self._knots.index(knot) for knot in knots])
        self._order = np.argsort(function, kind="stable")
        self.function, self.back = function[self._order], np.argsort(self._order)
        self._edges = np.searchsorted(self.function, np.arange(len(self._knots) + 1))
        self.columns = each(self._columns, blocks)
        self.use_nodes(())

    def _columns(self, block: RowEpisodes) -> Columns:
        basis, (who, times, counts) = self.basis, block.events
        terms = [basis.terms[at] for at in self._order]
        values = [own.values(block.who.x) for own in basis.variables]
        exact = np.zeros(len(terms))
        if len(who):
            in_time = basis.in_time(self._knots, times)[:, self.function]
            exact = counts @ (basis.of_subjects(terms, who.x) * in_time)
        return Columns(block, values, basis.in_covariates(terms, values, len(block.who)).T, exact)

    def use_nodes(self, extra: Sequence[float]) -> None:
        self.time = self.basis.time_basis(extra)
        self.functions = self.splines(self._knots)
        self._last: dict[int, tuple[Array, Moments]] = {}
        self._located = each(
            lambda own: [
                self.time.locate(x.times) for x in (own.block.survived, own.block.bounded)
            ],
            self.columns,
        )

    def with_nodes(self, extra: Sequence[float]) -> "BasisLikelihood":
        """The same, on B-splines that can express functions with these further knots."""
        finer = copy(self)
        finer.use_nodes(extra)
        return finer

    def splines(self, knots: Sequence[float | None]) -> Array:
        """The B-spline coefficients of some functions of time, in columns."""
        return self.time.express(lambda times: self.basis.in_time(knots, times))

    def moments(self, theta: Array, at: int) -> Moments:
        """Of the block at this place. The last are kept, since a fit's are used for scoring."""
        if at not in self._last or not np.array_equal(self._last[at][0], theta):
            own, splines = self.columns[at], self.functions[:, self.function] * theta[self._order]
            splines[:, 0] += self._offset  # the first term is the constant
            logs = own.terms.T @ splines.T
            self._last[at] = theta, Moments.of(own.block, self.time, self._located[at], logs)
        return self._last[at][1]

    def by_term(self, by_function: Array, at: int) -> Array:
        """Values for the last few functions of time, each times the columns of its terms."""
        edges = self._edges[-len(by_function) - 1 :]
        columns = self.columns[at].terms[edges[0] :]
        found = np.empty(columns.shape)
        for values, (first, stop) in zip(by_function, pairwise(edges - edges[0]), strict=True):
            np.multiply(columns[first:stop], values, out=found[first:stop])
        return found

    @np.errstate(all="ignore")
    def __call__(self, theta: Array) -> Derivatives:
        each_block = each(lambda at: self._of_block(theta, at), range(len(self.columns)))
        value, gradient, hessian = added_up(each_block)
        return Derivatives(value, gradient[self.back], np.asarray(hessian)[self.back][:, self.back])

    def _of_block(self, theta: Array, at: int) -> Derivatives:
        (block, _, columns, exact), moments = self.columns[at], self.moments(theta, at)
        slopes, gradient = moments.slope(self.functions), exact.copy()
        hessian = np.zeros((len(theta), len(theta)))
        for function, (first, stop) in enumerate(pairwise(self._edges)):
            own, later = columns[first:stop], self.functions[:, function:]
            gradient[first:stop] += own @ slopes[function]
            weighted = self.by_term(moments.curvature(later[:, :1], later), at)
            hessian[first:, first:stop] = weighted @ own.T
            hessian[first:stop, stop:] = hessian[stop:, first:stop].T
        if block.is_split:
            rises = moments.coupled(self.functions[:, self.function], columns)
            hessian += (rises * moments.bend) @ rises.T
        linear = exact @ theta[self._order] + block.events[2].sum() * self._offset
        return Derivatives(moments.value + linear, gradient, hessian)
