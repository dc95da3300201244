"""The rows' log-likelihood terms as functions of a shift in their predictors."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.likelihood.integrated.shifts import AtShift, shifting_reader
from bayes_ic.likelihood.readers import Evaluation
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.chain_rule import ChainRule
from bayes_ic.numerics.jet import Jet, Variable
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.numerics.ops import JETS
from bayes_ic.numerics.shifted import ShiftedSeries, along, weighted
from bayes_ic.parameters.blocks import span


class ShiftedTerms:
    """Every array of terms follows the order of ``rows``, which is not the one that was given."""

    def __init__(self, regression: Regression, rows: Rows) -> None:
        reader = shifting_reader(regression)
        every = regression.outcome.contributions(replace(rows, group=None), reader)
        self.regression, self.contributions = regression, [own for own in every if len(own.index)]
        self.order = np.concatenate([own.index for own in self.contributions])
        self.rows = rows.take(self.order)
        ends = np.cumsum([len(own.index) for own in self.contributions]).tolist()
        self.parts = list(map(slice, [0, *ends], ends))
        self._repeated: dict[int, ShiftedTerms] = {}

    def at(self, theta: Array) -> "TermsAt":
        return TermsAt(self, theta)

    def repeated(self, times: int) -> "ShiftedTerms":
        """Each of its parts holds the same part of these rows, so many times over."""
        if times not in self._repeated:
            copies = self.rows.take(np.tile(np.arange(len(self.rows)), times))
            self._repeated[times] = ShiftedTerms(self.regression, copies)
        return self._repeated[times]


class TermsAt:
    """At one parameter vector. Shifts are (alternatives, rows), and no term is weighted."""

    def __init__(self, terms: ShiftedTerms, theta: Array) -> None:
        places, self._terms, self.theta = terms.regression.places, terms, theta
        read = cache(lambda *names: Variable(theta, span(places, names)))
        self._typical = Evaluation(terms.regression, JETS, read)

    def _jets(self, shifts: Array) -> list[tuple[Jet, Jet]]:
        found = []
        for contribution, part in zip(self._terms.contributions, self._terms.parts, strict=True):
            at = AtShift(self._terms.regression, self._typical, Jet(shifts[:, part]))
            own = at.terms(contribution)
            found.append((own if isinstance(own, Jet) else 0.0 * at.shift + own, at.shift))
        return found

    def along(self, shift: Array) -> Array:
        """For one shift of each row: the terms, and their first two derivatives in it."""
        found = np.empty((3, len(shift)))
        for (jet, own), part in zip(self._jets(shift[None]), self._terms.parts, strict=True):
            found[0:1, part], (found[1:2, part], found[2:, part]) = jet.value, along(jet, own)
        return found

    def expanded(self, shifts: Array) -> "ShiftExpansion":
        terms = self._terms
        if terms.regression.hazard.takes_alternatives:
            jets = self._jets(shifts)
        else:
            in_a_row = np.concatenate([shifts[:, part].ravel() for part in terms.parts])
            jets = terms.repeated(len(shifts)).at(self.theta)._jets(in_a_row[None])  # noqa: SLF001
        series = [ShiftedSeries(jet, shift) for jet, shift in jets]
        return ShiftExpansion(
            list(zip(series, terms.parts, strict=True)), len(shifts), len(self.theta)
        )


def _like(values: Array, series: ShiftedSeries) -> Array:
    """A series may hold all its alternatives in one row."""
    return values.reshape(series.value.shape)


class ShiftExpansion:
    """The terms' derivatives in theta and in the shift. Weights are (alternatives, rows)."""

    def __init__(self, series: list[tuple[ShiftedSeries, slice]], count: int, size: int) -> None:
        self._series, self._size, self._chain_rule = series, size, ChainRule(size)
        self._jacobians: dict[Jet, Array] = {}
        self.value = np.hstack([own.value.reshape(count, -1) for own, _ in series])
        self.first = np.hstack([own.first.reshape(count, -1) for own, _ in series])
        self.second = np.hstack([own.second.reshape(count, -1) for own, _ in series])

    def total(self, weights: Array) -> Derivatives:
        """The gradient and Hessian in theta of the weighted sum."""
        return self._chain_rule.total(
            (own.averaged(_like(weights[:, part], own)), np.ones(own.value.shape[1]))
            for own, part in self._series
        )

    def _jacobian(self, jet: Jet, series: ShiftedSeries) -> Array:
        if jet not in self._jacobians:
            self._jacobians[jet] = self._chain_rule.rows(jet, series.value.shape[1])
        return self._jacobians[jet]

    def _by_row(self, weights: Array, terms: Callable[[ShiftedSeries], dict[Jet, Array]]) -> Array:
        found = np.zeros((weights.shape[1], self._size))
        for own, part in self._series:
            for jet, slope in terms(own).items():
                summed = weighted(_like(weights[:, part], own), slope)
                each = summed[:, None] * self._jacobian(jet, own)
                found[part] += each.reshape(-1, *found[part].shape).sum(axis=0)
        return found

    def scores(self, weights: Array) -> Array:
        """Each row's weighted sum of gradients: (rows, parameters)."""
        return self._by_row(weights, lambda own: own.linear)

    def mixed(self, weights: Array) -> Array:
        """The same for the gradients' derivatives in the shift."""
        return self._by_row(weights, lambda own: own.mixed)

    def mixed_total(self, weights: Array) -> Array:
        """The sum of those over the rows."""
        found = np.zeros(self._size)
        for own, part in self._series:
            for jet, slope in own.mixed.items():
                found += weighted(_like(weights[:, part], own), slope) @ self._jacobian(jet, own)
        return found

    def group_scores(self, group: Array, groups: int, weight: Array) -> Array:
        """The gradient of each group's sum, at each alternative: (groups, alternatives, theta)."""
        count = len(self.value)
        found = np.zeros((groups * count, self._size))
        for own, part in self._series:
            places = _like(group[part] * count + np.arange(count)[:, None], own).T.ravel()
            starts = np.arange(0, len(places) + 1, len(own.value))
            for jet, slope in own.linear.items():
                values = _like(slope.reshape(count, -1) * weight[part], own).T.ravel()
                summing = sparse.csc_array((values, places, starts), (len(found), len(starts) - 1))
                found += summing @ self._jacobian(jet, own)
        return found.reshape(groups, count, -1)
