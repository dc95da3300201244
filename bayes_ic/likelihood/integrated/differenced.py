"""The same as ``terms``, for an outcome that sums over several points for each row.

A Jet of such sums cannot hold alternatives side by side. So each shift is a constant of its own
evaluation, and the derivatives in it are central differences.
"""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.likelihood.integrated.shifts import AtShift, shifting_reader
from bayes_ic.likelihood.readers import Evaluation
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.chain_rule import ChainRule
from bayes_ic.numerics.jet import Jet, Variable
from bayes_ic.numerics.matrices import Indicators
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.numerics.ops import ARRAYS, JETS
from bayes_ic.parameters.blocks import span

_STEP = 3e-3


class _AtEachRow(AtShift):
    """Its shift has a value for each row, which that row's points find by their ``cluster``."""

    def shift_of(self, rows: Any) -> Any:
        return self.shift[..., rows.cluster]

    def risk_of(self, rows: Any) -> Any:
        return self.risk[..., rows.cluster]


class DifferencedTerms:
    def __init__(self, regression: Regression, rows: Rows) -> None:
        self.regression, self.rows, self.order = regression, rows, np.arange(len(rows))
        numbered = replace(rows, group=None, cluster=self.order)
        every = regression.outcome.contributions(numbered, shifting_reader(regression))
        self.contributions = [own for own in every if len(own.index)]

    def at(self, theta: Array) -> "DifferencedAt":
        return DifferencedAt(self, theta)


class DifferencedAt:
    def __init__(self, terms: DifferencedTerms, theta: Array) -> None:
        self._terms, self.theta, regression = terms, theta, terms.regression
        read = cache(lambda *names: Variable(theta, span(regression.places, names)))
        self._jets = Evaluation(regression, JETS, read)
        self._arrays = Evaluation(regression, ARRAYS, regression.reading_draws(theta[None]))

    def along(self, shift: Array) -> Array:
        """For one shift of each row: the terms, and their first two derivatives in it."""
        shifts = shift + _STEP * np.array([[-1], [0], [1]])
        at, found = _AtEachRow(self._terms.regression, self._arrays, shifts), np.empty(shifts.shape)
        for own in self._terms.contributions:
            found[:, own.index] = at.terms(own)
        before, here, after = found
        bend = (after + before - 2 * here) / _STEP**2
        return np.array([here, (after - before) / (2 * _STEP), bend])

    def jets(self, shift: Array) -> list[tuple[Jet, Array]]:
        at = _AtEachRow(self._terms.regression, self._jets, shift)
        found = [(at.terms(own), own.index) for own in self._terms.contributions]
        return [(jet, index) for jet, index in found if isinstance(jet, Jet)]

    def scores(self, shift: Array) -> Array:
        """They are 0 where they are not finite, since the terms there are too low to matter."""
        found, chain_rule = np.zeros((len(shift), len(self.theta))), ChainRule(len(self.theta))
        for jet, index in self.jets(shift):
            found[index] = chain_rule.rows(jet, len(index))
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)

    def expanded(self, shifts: Array) -> "DifferencedExpansion":
        return DifferencedExpansion(self, shifts)


class DifferencedExpansion:
    """Weights are (alternatives, rows)."""

    def __init__(self, at: DifferencedAt, shifts: Array) -> None:
        self._at = at
        self.value, *slopes = np.stack([at.along(own) for own in shifts], axis=1)
        # An alternative that is too unlikely to be computed has no weight. Any sound one will do.
        sound = np.isfinite(sum(slopes)) & (self.value > -300)
        best = shifts[
            np.nan_to_num(self.value, nan=-np.inf).argmax(axis=0), np.arange(len(sound.T))
        ]
        self._shifts = np.where(sound, shifts, best)
        self.first, self.second = np.where(sound, slopes, 0.0)

    @cached_property
    def _scores(self) -> Array:
        return np.array([self._at.scores(own) for own in self._shifts])

    @cached_property
    def _mixed(self) -> Array:
        scores = self._at.scores
        rises = [scores(own + _STEP) - scores(own - _STEP) for own in self._shifts]
        return np.array(rises) / (2 * _STEP)

    def total(self, weights: Array) -> Derivatives:
        return ChainRule(len(self._at.theta)).total(
            (jet, own[index])
            for shift, own in zip(self._shifts, weights, strict=True)
            if own.any()
            for jet, index in self._at.jets(shift)
        )

    def scores(self, weights: Array) -> Array:
        return np.asarray(np.einsum("ki,kip->ip", weights, self._scores))

    def mixed(self, weights: Array) -> Array:
        return np.asarray(np.einsum("ki,kip->ip", weights, self._mixed))

    def mixed_total(self, weights: Array) -> Array:
        return np.asarray(self.mixed(weights).sum(axis=0))

    def group_scores(self, group: Array, groups: int, weight: Array) -> Array:
        summing = Indicators(group, groups).transposed(weight)
        return np.stack([summing @ own for own in self._scores], axis=1)
